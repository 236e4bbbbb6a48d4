"""Gymnasium wrappers for DiagGym's environments."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
import numpy.typing as npt
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from diaggym.base.errors import InputError
from diaggym.base.warnings import warn
from diaggym.envs.common import EnvAttributes, autoreset_mode_of
from diaggym.model.environments import environment_attribute
from diaggym.model.loading import load_model
from diaggym.pathway.layout import empty_state
from diaggym.policies.audit import audit_wrappers
from diaggym.scoring.decisions import DecisionScore
from diaggym.scoring.recording import ScoreRecorder

__all__ = ["RecordScore"]

_SINGLE_MASK = np.ones(1, bool)


class RecordScore:
    """Score the decisions that reach an environment, whoever makes them and however.

    Put it directly on what `gym.make` or `gym.make_vec` returns, and other wrappers above it. It
    works with `observation="results"` too, and changes no observation, reward or random draw.

    At the end of an episode, `info["score"]` is the score of that episode's decisions: 1 is
    optimal, 0 is never testing, and NaN means that nobody was declared. In a vector environment it
    is an array, and `info["_score"]` marks the episodes that ended.

    Args:
        env: a DiagGym environment, single or vector. The result is a `gymnasium.Wrapper` or a
            `gymnasium.vector.VectorWrapper` to match.

    Raises:
        ValueError: if `env` is no DiagGym environment, or if a wrapper in it changes the
            observations or the actions.
        diaggym.TooLargeError: if the model is too large to solve.

    Example:
        >>> import gymnasium as gym
        >>> import diaggym
        >>> env = diaggym.wrappers.RecordScore(gym.make("diaggym/FiveTests-v0"))
        >>> _ = env.reset(seed=0)
        >>> for _ in range(1000):
        ...     *_, info = env.step(diaggym.Action.DECLARE_POSITIVE)
        >>> info["score"], env.result().score
        (0.0, 0.0)
    """

    def __new__(cls, env: gym.Env | VectorEnv | None = None) -> "RecordScore":
        if cls is not RecordScore:
            return object.__new__(cls)
        return object.__new__(_VectorRecordScore if isinstance(env, VectorEnv) else _RecordScore)

    def __init__(self, env: gym.Env | VectorEnv) -> None:
        if not isinstance(env, gym.Env | VectorEnv):
            raise InputError(
                "RecordScore takes what gym.make or gym.make_vec returns, not a "
                f"{type(env).__name__}: wrap the Gymnasium environments inside it"
            )
        model = load_model(env)
        wrappers = audit_wrappers(env, masked=False)
        if not wrappers.is_plain:
            raise InputError(
                f"the environment {wrappers.summary}: put RecordScore directly on what gym.make "
                "returns, and other wrappers above it"
            )
        super().__init__(env)  # type: ignore[call-arg]
        self._base: Any = env.unwrapped
        self._hides_beliefs = "results" in environment_attribute(env, "observation_kind")
        self._recorder = ScoreRecorder(model, env.num_envs if isinstance(env, VectorEnv) else 1)

    def result(self) -> DecisionScore:
        """The score of all decisions since the wrapper was made or last cleared.

        Returns:
            A `DecisionScore`, as from `diaggym.score_decisions`, but with empty `losses` and
            `kinds`. It covers all sub-environments and episodes, those under way too. Its `score`
            is NaN until a customer has been declared.

        Warns:
            UserWarning: if the decisions show that the queue has not settled.

        Example:
            >>> import gymnasium as gym
            >>> import diaggym
            >>> envs = diaggym.wrappers.RecordScore(gym.make_vec("diaggym/FiveTests-v0", 8))
            >>> policy = diaggym.solve("FiveTests").policy
            >>> observations, _ = envs.reset(seed=0)
            >>> for _ in range(500):
            ...     observations, *_ = envs.step(policy(observations))
            >>> round(envs.result().score, 6)
            1.0
        """
        result, is_biased = self._recorder.result()
        if is_biased:
            warn(str(result.caveat))
        return result

    def clear(self) -> None:
        """Leave the decisions so far out of `result`. `info["score"]` is not affected.

        Use it to score training in parts, or to drop the steps before the queue has settled.

        Example:
            >>> import gymnasium as gym
            >>> import diaggym
            >>> env = diaggym.wrappers.RecordScore(gym.make("diaggym/FiveTests-v0"))
            >>> _ = env.reset(seed=0)
            >>> for _ in range(100):
            ...     _ = env.step(diaggym.Action.DECLARE_POSITIVE)
            >>> env.clear()
            >>> env.result().customers
            0
        """
        self._recorder.clear()

    def _start_episodes(
        self, mask: np.ndarray, observations: np.ndarray, options: dict[str, Any] | None
    ) -> None:
        """After a reset of the sub-environments in `mask`."""
        recorder = self._recorder
        recorder.end_episodes(mask)
        recorder.states[mask] = np.atleast_2d(observations)[mask]
        if self._hides_beliefs:
            recorder.states[mask, 2] = np.frombuffer(self._belief_bytes())[mask]
        if options and options.get("state") is not None:
            recorder.check_states()

    def _belief_bytes(self) -> bytes:
        """Each sub-environment's belief in float64, for where the observations hide it."""
        if isinstance(self._base, EnvAttributes):
            return self._base._belief_bytes()
        return b"".join(self._base.call("_belief_bytes"))


class _RecordScore(RecordScore, gym.Wrapper, RecordConstructorArgs):
    """`RecordScore` of a single environment."""

    _is_transparent = True

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._start_episodes(_SINGLE_MASK, observation, options)
        return observation, info

    def step(self, action: int) -> tuple[np.ndarray, SupportsFloat, bool, bool, dict[str, Any]]:
        outcome = self.env.step(action)
        observation, _, _, truncated, info = outcome
        recorder = self._recorder
        recorder.actions.append(action)
        recorder.next_states += observation.tobytes()
        if self._hides_beliefs:
            recorder.next_beliefs += self._base._belief_bytes()
        if len(recorder.actions) >= recorder.batch_size:
            recorder.flush()
        if truncated:
            info["score"] = recorder.end_episodes(_SINGLE_MASK).item()
        return outcome


class _VectorRecordScore(RecordScore, VectorWrapper):
    """`RecordScore` of a vector environment."""

    _is_transparent = True

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self._mode = autoreset_mode_of(env)
        self._empty = empty_state(load_model(env))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        # Read first, as Gymnasium's vectorizers take it out of the options.
        mask = np.array((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        observations, info = self.env.reset(seed=seed, options=options)
        self._start_episodes(mask, observations, options)
        return observations, info

    def step(
        self, actions: npt.ArrayLike
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        outcome = self.env.step(actions)
        observations, _, _, truncated, info = outcome
        recorder = self._recorder
        recorder.actions += np.asarray(actions, np.uint8).tobytes()
        recorder.next_states += observations.tobytes()
        if self._hides_beliefs:
            recorder.next_beliefs += self._belief_bytes()
        if len(recorder.actions) >= recorder.batch_size:
            recorder.flush()
        if np.count_nonzero(truncated):
            scores = np.where(truncated, recorder.end_episodes(truncated), 0.0)
            for each in (info, info.get("final_info", {})):
                each.update(score=scores.copy(), _score=truncated.copy())
            if self._mode is AutoresetMode.NEXT_STEP:
                recorder.states[truncated] = self._empty  # the step that restarts loses nothing
        return outcome
