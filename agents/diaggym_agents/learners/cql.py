"""Conservative Q-learning (Kumar, Zhou, Tucker and Levine, 2020), with a network.

    δ = r − r̄ + γ·V(s′) − Q(s, a)
    loss = mean of δ² + α·(τ·log Σ_b exp(Q(s, b)/τ) − Q(s, a))

The mean is over the whole log, and r̄ is its mean reward. The second term lowers the values of
actions that the log seldom shows. Equal steps are counted once with a weight, so each update can
have the exact gradient. V(s) slowly follows max_a Q(s, a), as a target network would.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from diaggym import Dataset
from diaggym.toolkit import whole_number
from diaggym_agents.policies.greedy import offset_basis
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import algorithm_settings
from diaggym_agents.training.torch_networks import mlp, set_learning_rate, to_numpy
from diaggym_agents.training.transition_counts import count_transitions

__all__ = ["learn"]


@dataclass(frozen=True)
class Settings:
    """See `learn`."""

    hidden: list[int]
    learning_rate: float
    weight_decay: float
    discount: float
    conservatism: float
    temperature: float
    updates: int
    target_step: float

    def __post_init__(self) -> None:
        whole_number("updates", self.updates, 1)
        if not self.temperature > 0:
            raise ValueError(f"temperature must be positive, but is {self.temperature}")


def learn(data: Dataset, seed: int, steps: int, **changes: object) -> Iterator[Snapshot]:
    """Learn a network of action values that stay low for actions which a log seldom shows.

    Args:
        data: a log. An update takes time in proportion to its distinct observations.
        seed: seeds the network.
        steps: how many of the log's steps to use, from its beginning.
        **changes: settings to replace. The defaults are those of the offline track.

            - hidden: the widths of the hidden layers, each of which is normalised.
            - learning_rate: Adam's step size, which falls linearly to 0.
            - weight_decay: AdamW's, which keeps the network from fitting the rewards' noise.
            - discount: γ.
            - conservatism: α. With 0 this is fitted Q-iteration.
            - temperature: τ, in units of the reward.
            - updates: the gradient steps.
            - target_step: how far V moves to the network's values at each update.

    Yields:
        One snapshot, whose `policy` maps a batch of observations to greedy actions.

    Raises:
        ValueError: if a setting is unknown or out of range, or `steps` is not a positive whole
            number.
    """
    settings = Settings(**algorithm_settings("cql", changes))
    log = count_transitions(data, steps)
    action_count = log.counts.shape[1]
    generator = torch.Generator().manual_seed(seed)
    sizes = [log.observations.shape[1], *settings.hidden, action_count]
    network = mlp(sizes, generator, last_scale=0.1, normalised=True)
    basis = torch.from_numpy(offset_basis(action_count))
    optimizer = torch.optim.AdamW(
        network.parameters(), weight_decay=settings.weight_decay, fused=True
    )
    observations = torch.from_numpy(log.observations)
    frequencies = log.counts / log.counts.sum()
    rewards = log.rewards - (frequencies * log.rewards).sum()
    weights = torch.from_numpy(frequencies.astype(np.float32))
    temperature = settings.temperature
    target_values = np.zeros(len(rewards))

    for update in range(settings.updates):
        q_values = network(observations) @ basis
        values = q_values.detach().numpy().max(axis=1)
        target_values += settings.target_step * (values - target_values)
        targets = rewards + settings.discount * log.expected(target_values)
        errors = torch.from_numpy(targets.astype(np.float32)) - q_values
        gaps = -temperature * torch.log_softmax(q_values / temperature, dim=1)
        loss = (weights * (errors.square() + settings.conservatism * gaps)).sum()
        set_learning_rate(optimizer, settings.learning_rate * (1 - update / settings.updates))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    yield Snapshot(to_numpy(network).followed_by(basis.numpy()))
