"""Step any Gymnasium vector environment as a continuing task, which has no terminal state."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv

from diaggym_agents.aids.autoreset import autoreset_mode
from diaggym_agents.policies.greedy import as_rows


class Transitions(NamedTuple):
    """One step of each sub-environment. Observations are rows of float32."""

    actions: np.ndarray
    rewards: np.ndarray
    next_observations: np.ndarray  # to bootstrap from
    valid: np.ndarray  # false between two episodes, where there is nothing to learn
    truncated: np.ndarray  # true where the next step does not start from `next_observations`

    @classmethod
    def stack(cls, steps: Sequence["Transitions"]) -> "Transitions":
        """Several steps, with time as the first axis."""
        return cls(*map(np.stack, zip(*steps, strict=True)))


class ContinuingEnv:
    """A time limit is never a terminal state, and a terminal state leads on to the next start.

    Under `NEXT_STEP` that start comes one step late. The sub-environment then seems to stand
    still, and its last transition is reported with the dummy step, whose own action is ignored.
    So learn from `Transitions.actions`, and not from the actions that were passed.

    Attributes:
        observations: what to act on next, of shape (num_envs, width).
        has_masks: whether an observation ends with a flag for each action, 1 where it is masked.
    """

    def __init__(self, env: VectorEnv, seed: int) -> None:
        if not isinstance(env.single_action_space, spaces.Discrete):
            raise ValueError(f"the actions must be Discrete, not {env.single_action_space}")
        self.num_envs = env.num_envs
        self.action_count = int(env.single_action_space.n)
        self.has_masks: bool = getattr(env, "flags_masked_actions", False)
        self.observations = as_rows(env.reset(seed=seed)[0])
        self.width: int = self.observations.shape[1]
        self._env = env
        self._first_action = int(env.single_action_space.start)
        self._mode = autoreset_mode(env)
        self._all_valid = np.ones(self.num_envs, bool)
        self._held_back: tuple[Transitions, np.ndarray] | None = None  # and where it terminated

    def step(self, actions: np.ndarray) -> Transitions:
        before = self.observations
        observed, rewards, terminated, truncated, info = self._env.step(
            actions + self._first_action
        )
        self.observations = as_rows(observed)
        rewards = np.array(rewards, np.float64)
        ended = terminated | truncated
        truncated = truncated & ~terminated
        step = Transitions(actions, rewards, self.observations, self._all_valid, truncated)
        if self._held_back is not None:
            step = _replace_dummy_steps(step, *self._held_back)
            self._held_back = None
        if not ended.any():
            return step

        if self._mode is AutoresetMode.NEXT_STEP:
            self.observations[terminated] = before[terminated]
            self._held_back = step._replace(actions=step.actions.copy()), np.array(terminated)
            return step._replace(valid=step.valid & ~terminated)
        if self._mode is AutoresetMode.DISABLED:
            final = self.observations
            self.observations = as_rows(self._env.reset(options={"reset_mask": ended})[0])
        else:
            final = info["final_obs"]
        next_observations = self.observations.copy()
        for i in np.flatnonzero(truncated):
            next_observations[i] = np.ravel(final[i])
        return step._replace(next_observations=next_observations)

    def masked_actions(self) -> np.ndarray | None:
        """Which actions are masked now, by sub-environment. None without `has_masks`."""
        return self.observations[:, -self.action_count :] > 0 if self.has_masks else None


def _replace_dummy_steps(
    step: Transitions, held_back: Transitions, terminated: np.ndarray
) -> Transitions:
    return step._replace(
        actions=np.where(terminated, held_back.actions, step.actions),
        rewards=np.where(terminated, held_back.rewards, step.rewards),
        valid=~held_back.truncated,
    )
