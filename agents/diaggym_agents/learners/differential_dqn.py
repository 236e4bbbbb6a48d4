"""Differential Q-learning (Wan, Naik and Sutton, 2021) with a network, replay and double targets.

    δ = r − ρ + γ·Q_target(s′, argmax_a′ Q(s′, a′)) − Q(s, a)

The network descends δ², and ρ moves by a small multiple of the batch's mean δ. With γ < 1 and
`gain_step` = 0 this is ordinary double DQN.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from gymnasium.vector import VectorEnv

from diaggym.toolkit import whole_number
from diaggym_agents.policies.greedy import offset_basis
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import algorithm_settings
from diaggym_agents.training.checkpoints import checkpoint_ranges
from diaggym_agents.training.continuing_env import ContinuingEnv, Transitions
from diaggym_agents.training.exploration import ExtendedEpsilonGreedy
from diaggym_agents.training.torch_networks import (
    apply_masks,
    mlp,
    set_learning_rate,
    to_numpy,
)

__all__ = ["learn"]


@dataclass(frozen=True)
class Settings:
    """See `learn`."""

    hidden: list[int]
    learning_rate: float
    gain_step: float
    discount: float
    batch_size: int
    buffer_size: int
    target_step: float
    exploration: float
    longest_burst: int


def learn(env: VectorEnv, seed: int, steps: int, **changes: object) -> Iterator[Snapshot]:
    """Learn a network of action values by differential Q-learning, from replay.

    Args:
        env: a Gymnasium vector environment with `Discrete` actions and array observations, in any
            autoreset mode.
        seed: seeds the environment and the learner.
        steps: the most steps, summed over the sub-environments.
        **changes: settings to replace. The defaults are those of the assisted track.

            - hidden: the widths of the hidden layers.
            - learning_rate: Adam's step size, which falls linearly to 0.
            - gain_step: the step size of ρ, which falls linearly to 0.
            - discount: γ.
            - batch_size: the transitions in a batch. There is one batch for each step of `env`.
            - buffer_size: how many of the latest transitions are kept for replay.
            - target_step: how far the target network moves to the learned one after each batch.
            - exploration: the probability of starting a burst of one random action.
            - longest_burst: the most steps for which a random action is repeated.

    Yields:
        A snapshot at up to ten checkpoints, spaced geometrically from 1,000 steps to the end. Its
        `policy` maps a batch of observations to greedy actions, and its `mean_reward` is ρ.

    Raises:
        ValueError: if a setting is unknown, if the actions are not `Discrete`, if `steps` is not a
            positive whole number, or if `steps` is too few for one update.
    """
    settings = Settings(**algorithm_settings("differential_dqn", changes))
    steps = whole_number("steps", steps, 1)
    rng = np.random.default_rng([seed, 1])
    generator = torch.Generator().manual_seed(seed)
    task = ContinuingEnv(env, seed)
    network = mlp([task.width, *settings.hidden, task.action_count], generator, last_scale=0.1)
    target_network = copy.deepcopy(network).requires_grad_(False)
    weight_pairs = list(zip(target_network.parameters(), network.parameters(), strict=True))
    basis = torch.from_numpy(offset_basis(task.action_count))
    optimizer = torch.optim.Adam(network.parameters(), fused=True)
    replay = _ReplayBuffer(min(settings.buffer_size, steps), task.width)
    explorer = ExtendedEpsilonGreedy(task.num_envs, task.action_count, settings.longest_burst, rng)
    total_iterations = steps // task.num_envs
    gain = 0.0

    def greedy_actions(observations: torch.Tensor) -> torch.Tensor:
        values = apply_masks(network(observations) @ basis, observations, task.has_masks)
        return values.max(1, keepdim=True).indices

    for iterations in checkpoint_ranges(total_iterations, task.num_envs):
        for iteration in iterations:
            current = task.observations
            with torch.no_grad():
                greedy = greedy_actions(torch.from_numpy(current)).numpy()[:, 0]
            step = task.step(explorer.act(greedy, settings.exploration, task.masked_actions()))
            replay.add(current, step)
            if not replay.added:
                continue

            observations, next_observations, actions, rewards = replay.sample(
                settings.batch_size, rng
            )
            with torch.no_grad():
                next_actions = greedy_actions(next_observations)
                next_values = (target_network(next_observations) @ basis).gather(1, next_actions)
                targets = rewards - gain + settings.discount * next_values
            errors = targets - (network(observations) @ basis).gather(1, actions.long())

            remaining = 1 - iteration / total_iterations
            set_learning_rate(optimizer, settings.learning_rate * remaining)
            optimizer.zero_grad()
            errors.square().mean().backward()
            optimizer.step()
            with torch.no_grad():
                gain += settings.gain_step * remaining * errors.mean().item()
                for target_weight, weight in weight_pairs:
                    target_weight.lerp_(weight, settings.target_step)
        yield Snapshot(to_numpy(network, task.has_masks).followed_by(basis.numpy()), gain)


class _ReplayBuffer:
    """The latest transitions, each as one row: observation, next observation, action, reward."""

    def __init__(self, capacity: int, width: int) -> None:
        self.added = 0
        self._widths = [width, width, 1, 1]
        self._rows = np.empty((capacity, sum(self._widths)), np.float32)

    def add(self, observations: np.ndarray, step: Transitions) -> None:
        columns = [observations, step.next_observations, step.actions, step.rewards]
        rows = np.column_stack(columns)[step.valid]
        self._rows[(self.added + np.arange(len(rows))) % len(self._rows)] = rows
        self.added += len(rows)

    def sample(self, size: int, rng: np.random.Generator) -> tuple[torch.Tensor, ...]:
        chosen = rng.integers(min(self.added, len(self._rows)), size=size)
        return torch.from_numpy(self._rows.take(chosen, 0)).split(self._widths, 1)
