"""Differential Q-learning (Wan, Naik and Sutton, 2021) with a network, replay and double targets.

    δ = r − ρ + Q_target(s′, argmax_a′ Q(s′, a′)) − Q(s, a)

The network descends δ², and ρ moves by a small multiple of the batch's mean δ. With
`discount` < 1 and `gain_step` = 0 this is ordinary double DQN.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gymnasium.vector import VectorEnv

from diaggym.toolkit import whole_number
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import learner_settings
from diaggym_agents.training.continuing_env import Experience, PersistentExploration, Step, stages
from diaggym_agents.training.torch_networks import (
    frozen,
    offset_basis,
    perceptron,
    set_learning_rate,
    without_barred,
)

__all__ = ["learn"]


@dataclass(frozen=True)
class Settings:
    hidden: list[int]
    learning_rate: float  # falls linearly to 0
    gain_step: float  # ρ's step size at the start; it falls with the learning rate
    discount: float
    batch_size: int  # one batch per step of the vector environment
    buffer_size: int
    target_step: float  # how far the target network moves to the learned one after each batch
    exploration: float  # the chance of starting a burst of one random action
    longest_burst: int


class _Replay:
    """The latest transitions, each as one row: observation, outcome, action, reward."""

    def __init__(self, capacity: int, width: int) -> None:
        self._rows, self._width = np.empty((capacity, 2 * width + 2), np.float32), width
        self.added = 0

    def add(self, observations: np.ndarray, step: Step) -> None:
        rows = np.column_stack([observations, step.outcomes, step.actions, step.rewards])[step.real]
        self._rows[(self.added + np.arange(len(rows))) % len(self._rows)] = rows
        self.added += len(rows)

    def sample(self, size: int, rng: np.random.Generator) -> tuple[torch.Tensor, ...]:
        chosen = rng.integers(min(self.added, len(self._rows)), size=size)
        return torch.from_numpy(self._rows.take(chosen, 0)).split([self._width] * 2 + [1, 1], 1)


def learn(env: VectorEnv, seed: int, steps: int, **changes: Any) -> Iterator[Snapshot]:
    """Learn for at most `steps` steps in all copies together, yielding snapshots on the way."""
    settings = Settings(**learner_settings("differential_dqn", changes))
    steps = whole_number("steps", steps, 1)
    rng, experience = np.random.default_rng([seed, 1]), Experience(env, seed)
    width, action_count = experience.observations.shape[1], experience.action_count
    generator = torch.Generator().manual_seed(seed)
    network = perceptron([width, *settings.hidden, action_count], generator, last_scale=0.1)
    target = copy.deepcopy(network).requires_grad_(False)
    weights, target_weights = list(network.parameters()), list(target.parameters())
    optimizer = torch.optim.Adam(weights, fused=True)
    replay = _Replay(min(settings.buffer_size, steps), width)
    explorer = PersistentExploration(experience.copies, action_count, settings.longest_burst, rng)
    to_values, masked = offset_basis(action_count), experience.masked

    def best_actions(rows: torch.Tensor) -> torch.Tensor:
        return without_barred(network(rows) @ to_values, rows, masked).max(1, keepdim=True).indices

    gain, total_rounds = 0.0, steps // experience.copies

    for rounds in stages(total_rounds, experience.copies):
        for number in rounds:
            observations = experience.observations
            with torch.no_grad():
                greedy = best_actions(torch.from_numpy(observations)).numpy()[:, 0]
            actions = explorer.apply(greedy, settings.exploration, experience.barred())
            replay.add(observations, experience.step(actions))
            if not replay.added:
                continue

            before, after, taken, rewards = replay.sample(settings.batch_size, rng)
            with torch.no_grad():
                following = (target(after) @ to_values).gather(1, best_actions(after))
                goal = rewards - gain + settings.discount * following
            errors = goal - (network(before) @ to_values).gather(1, taken.long())

            remaining = 1 - number / total_rounds
            set_learning_rate(optimizer, settings.learning_rate * remaining)
            optimizer.zero_grad()
            errors.square().mean().backward()
            optimizer.step()
            with torch.no_grad():
                gain += settings.gain_step * remaining * errors.mean().item()
                for slow, fast in zip(target_weights, weights, strict=True):
                    slow.lerp_(fast, settings.target_step)
        yield Snapshot(frozen(network, masked).followed_by(to_values.numpy()), gain)
