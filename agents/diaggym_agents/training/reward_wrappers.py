"""Give DiagGym's rewards a level and a size that suit a learner, from what it sees alone."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from diaggym import Action

_MEASURED_STEPS = 4096


class CentredReleases(VectorWrapper):
    """Take off each release, a step of no duration, the best pay seen for an untested customer.

    Everyone who arrives is released once, so all policies lose the same per unit of time. But an
    arrival is no longer worth a whole pay-off, whose luck would drown what a test is worth.
    """

    def __init__(self, env: VectorEnv, servers: int) -> None:
        super().__init__(env)
        self._counts, self._centre = slice(1, 2 * servers, 2), -np.inf

    def reset(self, **arguments: Any) -> tuple[np.ndarray, dict[str, Any]]:
        observations, info = self.env.reset(**arguments)
        self._untested = ~observations[:, self._counts].any(axis=1)
        return observations, info

    def step(self, actions: np.ndarray) -> tuple[Any, ...]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        released = info["duration"] == 0
        self._centre = rewards[released & self._untested].max(initial=self._centre)
        if self._centre > -np.inf:
            rewards = rewards - self._centre * released
        self._untested = ~observations[:, self._counts].any(axis=1)
        return observations, rewards, terminated, truncated, info


class SizedRewards(VectorWrapper):
    """Scale the rewards so that those of the first steps have `size` as their root mean square."""

    def __init__(self, env: VectorEnv, size: float) -> None:
        super().__init__(env)
        self._size, self._squares, self._count = size, 0.0, 0

    def step(self, actions: np.ndarray) -> tuple[Any, ...]:
        observations, rewards, *rest = self.env.step(actions)
        if self._count < _MEASURED_STEPS or not self._squares:
            self._squares += float(rewards @ rewards)
            self._count += len(rewards)
        scale = np.sqrt(self._squares / self._count) or 1.0
        return observations, rewards / scale * self._size, *rest


def measure_reward_scale(env: VectorEnv, seed: int, rounds: int) -> float:
    """The mean size of a reward while testing, from `rounds` steps of doing nothing else."""
    env.reset(seed=seed)
    sizes = []
    for _ in range(rounds):
        _, rewards, _, _, info = env.step(np.full(env.num_envs, Action.TEST))
        sizes += np.abs(rewards[(info["duration"] > 0) & (rewards != 0)]).tolist()
    return float(np.mean(sizes)) if sizes else 1.0
