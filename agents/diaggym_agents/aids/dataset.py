"""The aids for a log, where no wrapper can apply them."""

from dataclasses import replace

import numpy as np

from diaggym import Dataset
from diaggym.toolkit import usage
from diaggym_agents.aids.observations import count_encoding
from diaggym_agents.aids.queue_limit import QueueCounts
from diaggym_agents.aids.wrapper import Step
from diaggym_agents.policies.encoders import Encoder


def apply_aids_to_dataset(
    data: Dataset, encoder: Encoder, centred: bool, reward_rms: float, counts: QueueCounts | None
) -> Dataset:
    """The log as the wrappers of `apply_aids` would show it, had they seen all of it beforehand."""
    if counts:
        is_real = np.ones(len(data), bool)
        arrays = (data.observations, data.actions, data.rewards, data.durations)
        counts.add(Step(*arrays, is_real, data.timeouts))
        usage.count("queue_limit")
    rewards = data.rewards
    if centred:
        rewards = rewards - _centre(data, encoder) * (data.durations == 0)
        usage.count("reward_centring")
    if reward_rms:
        rewards = rewards * reward_rms / (np.sqrt(np.mean(rewards**2)) or 1.0)
    count_encoding(encoder)
    return replace(
        data,
        observations=encoder(data.observations),
        next_observations=encoder(data.next_observations),
        observation_space=encoder.space(),
        rewards=rewards,
    )


def _centre(data: Dataset, encoder: Encoder) -> float:
    """The best action's mean reward for an untested customer. One realized reward says little."""
    tests_done = data.observations[:, 1 : 2 * encoder.servers : 2]
    chosen = (data.durations == 0) & ~tests_done.any(axis=1)
    actions = data.actions[chosen]
    means = [data.rewards[chosen][actions == action].mean() for action in np.unique(actions)]
    return float(max(means, default=0.0))
