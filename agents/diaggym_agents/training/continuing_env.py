"""Step any Gymnasium vector environment as a continuing task, for the learners here."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv

from diaggym_agents.policies.greedy import as_rows

CHECKPOINTS, FIRST_CHECKPOINT = 10, 1000


class Step(NamedTuple):
    """What followed one action in each copy. Observations are rows of float32."""

    rewards: np.ndarray
    outcomes: np.ndarray  # the observation to bootstrap from
    real: np.ndarray  # false where there is nothing to learn, as the copy is between episodes
    cut: np.ndarray  # true where the next step does not carry on from the outcome
    actions: np.ndarray  # the actions to learn from: see `Experience`
    durations: np.ndarray  # the time that each step took, or 1 if the environment does not say


def autoreset_mode(env: VectorEnv) -> AutoresetMode:
    """In Gymnasium 1.2.0, vectorizers of one kind of environment share their `metadata`."""
    is_wrappers_own = env.metadata is not env.unwrapped.metadata
    stated = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
    actual = getattr(env.unwrapped, "autoreset_mode", stated)
    return AutoresetMode(stated if is_wrappers_own else actual)


class Experience:
    """A time limit is never a terminal state, and a terminal state leads on to the next start.

    Under `NEXT_STEP` that start comes one step late. The copy then seems to stand still, and its
    last transition is reported with the dummy step, whose own action counts for nothing.

    `masked` says that each observation ends with a flag for each action, 1 where it is barred.
    """

    def __init__(self, env: VectorEnv, seed: int) -> None:
        if not isinstance(env.single_action_space, spaces.Discrete):
            raise ValueError(f"the actions must be Discrete, not {env.single_action_space}")
        self.copies, self.action_count = env.num_envs, int(env.single_action_space.n)
        self.masked: bool = getattr(env, "flags_barred_actions", False)
        self._env, self._first_action = env, int(env.single_action_space.start)
        self._mode = autoreset_mode(env)
        self._everyone, self._ones = np.ones(self.copies, bool), np.ones(self.copies)
        self._ending: tuple[Step, np.ndarray] | None = None  # a step, and where it terminated
        self.observations = as_rows(env.reset(seed=seed)[0])

    def step(self, actions: np.ndarray) -> Step:
        observed, rewards, terminated, truncated, info = self._env.step(
            actions + self._first_action
        )
        before, self.observations = self.observations, as_rows(observed)
        rewards, durations = np.array(rewards, np.float64), info.get("duration", self._ones)
        cut, ended = truncated & ~terminated, terminated | truncated
        step = Step(rewards, self.observations, self._everyone, cut, actions, durations)
        if self._ending is not None:
            step, self._ending = _completed(step, *self._ending), None
        if not ended.any():
            return step
        if self._mode is AutoresetMode.NEXT_STEP:
            self.observations[terminated] = before[terminated]
            self._ending = step._replace(actions=step.actions.copy()), np.array(terminated)
            return step._replace(real=step.real & ~terminated)
        if self._mode is AutoresetMode.DISABLED:
            self.observations = as_rows(self._env.reset(options={"reset_mask": ended})[0])
        final = step.outcomes if self._mode is AutoresetMode.DISABLED else info["final_obs"]
        outcomes = self.observations.copy()
        for copy in np.flatnonzero(cut):
            outcomes[copy] = np.ravel(final[copy])
        return step._replace(outcomes=outcomes)

    def barred(self) -> np.ndarray | None:
        """Which actions are barred now, if any can be."""
        return self.observations[:, -self.action_count :] > 0 if self.masked else None


def _completed(step: Step, ending: Step, terminated: np.ndarray) -> Step:
    """`step`, with the transitions that were held back in the place of its dummy ones."""
    held = {
        name: np.where(terminated, getattr(ending, name), getattr(step, name))
        for name in ("rewards", "actions", "durations")
    }
    return step._replace(real=~ending.cut, **held)


def stages(rounds: int, steps_per_round: int = 1) -> Iterator[range]:
    """Split a run's rounds into the stretches after which a learner yields its policy.

    Their ends are spaced by ratio, from 1,000 steps on.
    """
    if rounds < 1:
        raise ValueError("too few steps: every copy of the environment needs at least one")
    first = min(max(FIRST_CHECKPOINT / steps_per_round, 1), rounds)
    ends = sorted({round(end) for end in np.geomspace(first, rounds, CHECKPOINTS).tolist()})
    return (range(start, end) for start, end in zip([0, *ends], ends, strict=False))


class PersistentExploration:
    """Explore by repeating one random action a Zipf(2) number of times.

    A pay-off that needs several like actions in a row is then within reach (Dabney, Ostrovski
    and Barreto, 2021).
    """

    def __init__(self, copies: int, actions: int, longest: int, rng: np.random.Generator) -> None:
        self._action_count, self._longest, self._rng = actions, longest, rng
        self._remaining, self._held = np.zeros(copies, np.int64), np.zeros(copies, np.int64)

    def apply(
        self, greedy: np.ndarray, chance: float, barred: np.ndarray | None = None
    ) -> np.ndarray:
        """`greedy`, except where a burst is under way or begins, which it does with `chance`.

        A burst ends when its action is barred.
        """
        begin = np.flatnonzero((self._remaining <= 0) & (self._rng.random(len(greedy)) < chance))
        self._remaining[begin] = np.minimum(self._rng.zipf(2.0, len(begin)), self._longest)
        self._held[begin] = self._rng.integers(self._action_count, size=len(begin))
        if barred is not None:
            self._remaining[barred[np.arange(len(greedy)), self._held]] = 0
        actions = np.where(self._remaining > 0, self._held, greedy)
        self._remaining -= 1
        return actions
