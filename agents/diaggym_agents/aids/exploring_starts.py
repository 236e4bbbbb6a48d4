"""Begin some episodes with a queue."""

from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from diaggym_agents.aids.autoreset import SameStepAutoreset, StepResult
from diaggym_agents.aids.wrapper import AnyEnv, BatchWrapper, SingleForm, VectorForm
from diaggym_agents.policies.encoders import Encoder


class ExploringStarts(BatchWrapper):
    """Begin an episode with a queue of random length, with some probability.

    A learner then meets long queues, and needs no queue limit. Only the assisted track allows this.
    The first episode starts from the empty system. A vector environment becomes one that resets in
    the same step.

    Args:
        env: a DiagGym environment, single or vector, that shows (x, k, p) with the belief p.
        probability: that a later episode starts with a queue, whose length is uniform from 1 to
            `max_queue`.
        seed: seeds these draws.

    Raises:
        ValueError: if `probability` is not from 0 to 1, or if `env` shows other observations.
    """

    def __init__(self, env: AnyEnv, *, probability: float = 0.3, seed: int = 0) -> None:
        if not 0 <= probability <= 1:
            raise ValueError(f"the probability must be from 0 to 1, not {probability}")
        super().__init__(SameStepAutoreset(env) if isinstance(env, VectorEnv) else env)
        self._probability = probability
        self._max_queue = Encoder.of("features", env).max_queue
        self._rng = np.random.default_rng([seed, 2])

    def _draw(self, empty: np.ndarray, may_start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which sub-environments get a queue, and the states to start from."""
        chosen = may_start & (self._rng.random(len(empty)) < self._probability)
        states = empty.copy()
        states[chosen, 0] = self._rng.integers(1, self._max_queue + 1, chosen.sum())
        return chosen, states


class _StartSingle(ExploringStarts, SingleForm):
    _has_started = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        chosen, states = self._draw(
            observation[None], np.array([self._has_started and not options])
        )
        self._has_started = True
        return super().reset(options={"state": states[0]}) if chosen[0] else (observation, info)


class _StartVector(ExploringStarts, VectorForm):
    def step(self, actions: np.ndarray) -> StepResult:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if truncated.any():
            for mask, state in self._resets(*self._draw(observations, truncated)):
                observations, _ = self.env.reset(options={"reset_mask": mask, "state": state})
        return observations, rewards, terminated, truncated, info

    def _resets(
        self, chosen: np.ndarray, states: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """A mask and a state for each call of `reset` that is needed."""
        # Gymnasium's own vector environments give every sub-environment the same options.
        if isinstance(self.unwrapped, SyncVectorEnv | AsyncVectorEnv):
            return [(np.arange(len(chosen)) == i, states[i]) for i in np.flatnonzero(chosen)]
        return [(chosen, states)] if chosen.any() else []
