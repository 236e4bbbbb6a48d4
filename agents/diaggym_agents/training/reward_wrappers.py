"""Centre and scale DiagGym's rewards for a learner, from what it sees alone."""

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from diaggym import Action
from diaggym_agents.training.wrappers import ResetResult, StepResult

_MEASURED_STEPS = 4096


class CentreRewards(VectorWrapper):
    """Subtract from each departure the best reward seen for an untested customer.

    A departure is a step of no duration. Everyone who arrives departs once, so all policies lose
    the same per unit of time. But an arrival is no longer worth a whole payoff, whose variance
    would drown what a test is worth.
    """

    def __init__(self, env: VectorEnv, servers: int) -> None:
        super().__init__(env)
        self._tests_done_columns = slice(1, 2 * servers, 2)
        self._centre = -np.inf

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> ResetResult:
        observations, info = self.env.reset(seed=seed, options=options)
        self._untested = ~observations[:, self._tests_done_columns].any(axis=1)
        return observations, info

    def step(self, actions: np.ndarray) -> StepResult:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        departed = info["duration"] == 0
        self._centre = rewards[departed & self._untested].max(initial=self._centre)
        if self._centre > -np.inf:
            rewards = rewards - self._centre * departed
        self._untested = ~observations[:, self._tests_done_columns].any(axis=1)
        return observations, rewards, terminated, truncated, info


class ScaleRewards(VectorWrapper):
    """Scale the rewards so that those of the first 4,096 steps have the root mean square `rms`."""

    def __init__(self, env: VectorEnv, rms: float) -> None:
        super().__init__(env)
        self._rms = rms
        self._squares = 0.0
        self._count = 0

    def step(self, actions: np.ndarray) -> StepResult:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if self._count < _MEASURED_STEPS or not self._squares:
            self._squares += float(rewards @ rewards)
            self._count += len(rewards)
        scale = np.sqrt(self._squares / self._count) or 1.0
        return observations, rewards / scale * self._rms, terminated, truncated, info


def measure_reward_scale(env: VectorEnv, seed: int, iterations: int) -> float:
    """The mean absolute reward while testing, from `iterations` steps of `Action.TEST`."""
    env.reset(seed=seed)
    sizes = []
    for _ in range(iterations):
        _, rewards, _, _, info = env.step(np.full(env.num_envs, Action.TEST))
        sizes += np.abs(rewards[(info["duration"] > 0) & (rewards != 0)]).tolist()
    return float(np.mean(sizes)) if sizes else 1.0
