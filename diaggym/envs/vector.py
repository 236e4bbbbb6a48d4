"""Many diagnostic queues, stepped by one compiled kernel."""

import operator
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from diaggym.base import usage
from diaggym.base.errors import InputError
from diaggym.base.validation import whole_number
from diaggym.envs import common, rendering
from diaggym.envs.queues import Queues
from diaggym.envs.stepping import NO_LIMIT
from diaggym.model.loading import ModelSource
from diaggym.model.parameters import Model


class DiagnosisVectorEnv(common.EnvAttributes, VectorEnv):
    """Independent sub-environments of DiagGym's task, all stepped by one compiled kernel.

    `gymnasium.make_vec` makes it. Each sub-environment is as `diaggym.envs.single.DiagnosisEnv`
    specifies, with a random stream of its own. Observations are float32 (num_envs, entries).

    Args:
        num_envs: the number of sub-environments.
        model: a scenario's name, id or file, a mapping of fields or a `diaggym.Model`.
        reward: "expected", "realized" or "shaped".
        max_episode_steps: after so many steps an episode is truncated; None or -1 for never.
            `make_vec` gives 1,000.
        autoreset_mode: Gymnasium's `NEXT_STEP`, `SAME_STEP` or `DISABLED`. Under `NEXT_STEP` the
            step that resets ignores its action, pays 0 and has a duration of 0.
        render_mode: None, "ansi" or "rgb_array".
        observation: "belief", or "results" to show the latest result in the place of p.
        disable_env_checker: has no effect. It is taken because `gymnasium.make` takes it.
        **overrides: new values for fields of the model.

    Raises:
        ValueError: if an argument is wrong.

    Example:
        >>> import gymnasium as gym
        >>> import numpy as np
        >>> import diaggym
        >>> envs = gym.make_vec("diaggym/Workup-v0", 256)
        >>> observations, _ = envs.reset(seed=0)
        >>> observations, rewards, _, truncated, info = envs.step(np.zeros(256, int))
        >>> observations.shape, info["duration"].shape
        ((256, 3), (256,))
    """

    metadata = {  # noqa: RUF012
        "render_modes": common.RENDER_MODES,
        "render_fps": 4,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }
    # Kept from a reset of all sub-environments on, and only with a render mode.
    _latest_steps: rendering.LatestSteps | None = None

    def __init__(
        self,
        num_envs: int = 1,
        model: ModelSource = "FiveTests",
        reward: str = "expected",
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        *,
        observation: str = "belief",
        disable_env_checker: bool | None = None,
        **overrides: object,
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs, 1)
        self._limit = NO_LIMIT
        if max_episode_steps not in (None, -1):
            self._limit = whole_number("max_episode_steps (-1 for none)", max_episode_steps, 1)
        self._queues = self._new_queues(common.make_model(model, overrides), reward, observation)
        self.render_mode = common.checked_render_mode(render_mode)
        self.metadata = self.metadata | {"autoreset_mode": AutoresetMode(autoreset_mode)}
        self._mode = self.metadata["autoreset_mode"]
        self.single_observation_space = self._queues.space
        self.single_action_space = gym.spaces.Discrete(self._queues.action_count)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._everyone = np.ones(self.num_envs, bool)
        self._started = False

    @property
    def autoreset_mode(self) -> AutoresetMode:
        """When a truncated sub-environment is reset."""
        return self._mode

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode in every sub-environment, or in some.

        Args:
            seed: one number for all, or a list with a number or None for each.
            options: "state" is one start state for all, or one for each. "reset_mask" has a boolean
                for each sub-environment, and resets only those that are True.

        Returns:
            The observations (num_envs, entries), and an info with a "duration" of 0 for each.

        Raises:
            ValueError: if the seeds or an option are wrong.
            gymnasium.error.ResetNeeded: if the first reset leaves out a sub-environment.
        """
        options = options or {}
        starts = self._start_states(options)
        if starts is not None and starts.ndim == 2 and len(starts) != self.num_envs:
            raise InputError(f"expected one state or {self.num_envs}, not {len(starts)}")
        mask = np.array(options.get("reset_mask", self._everyone))
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be {self.num_envs} booleans")
        if not self._started and not mask.all():
            raise gym.error.ResetNeeded("reset every sub-environment once before using reset_mask")
        if seed is not None or not self._started:
            self._queues.streams[mask] = self._new_streams(seed)[mask]
        self._started = True
        if self.render_mode is not None and mask.all():
            self._latest_steps = rendering.LatestSteps(self._queues)
        return self._restart(mask, starts), {"duration": np.zeros(self.num_envs), "_duration": mask}

    def step(
        self, actions: ArrayLike
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Step every sub-environment.

        Args:
            actions: integers (num_envs,).

        Returns:
            The observations (num_envs, entries), then rewards, terminations and truncations
            (num_envs,), and an info with each step's "duration". Under `SAME_STEP` a truncation
            adds "final_obs", with a row for every sub-environment, and its mask "_final_obs".

        Raises:
            ValueError: if an action is wrong. Nothing has then changed.
            gymnasium.error.ResetNeeded: before the first reset, or after a truncation under
                `DISABLED`.
        """
        count = self.num_envs
        if not self._started:
            raise gym.error.ResetNeeded("call reset before step")
        actions = np.asarray(actions)
        if actions.dtype.kind == "O":
            actions = np.array(actions.tolist())
        if actions.shape != (count,) or actions.dtype.kind not in "iu":
            raise InputError(
                f"expected {count} integer actions, not {actions.dtype} of shape {actions.shape}"
            )
        if self._mode is AutoresetMode.DISABLED and (self._queues.ages >= self._limit).any():
            raise gym.error.ResetNeeded(
                "autoreset is disabled: first reset those that were truncated"
            )
        latest = self._latest_steps
        if latest is not None:
            before = self._queues.states()
        observations, rewards, durations, ended = self._queues.step(
            np.ascontiguousarray(actions, np.int64), self._limit
        )
        if latest is not None:
            latest.record(before, actions, rewards)
        if usage.folder is not None and not self._is_metered:
            usage.count("steps", count)
        truncated = self._queues.ages >= self._limit if ended else np.zeros(count, bool)
        info: dict[str, Any] = {"duration": durations, "_duration": self._everyone.copy()}
        if ended and self._mode is AutoresetMode.SAME_STEP:
            info["final_obs"] = observations
            info["_final_obs"] = truncated.copy()
            info["final_info"] = {"duration": durations.copy(), "_duration": truncated.copy()}
            info["_final_info"] = truncated.copy()
            observations = self._restart(truncated, None)
        return observations, rewards, np.zeros(count, bool), truncated, info

    def action_masks(self) -> np.ndarray:
        """Which actions can be taken now.

        Returns:
            Booleans (num_envs, actions), False for an action that would have the effect of another.
        """
        return self._queues.action_masks()

    def render(self) -> tuple[str | np.ndarray | None, ...] | None:  # type: ignore[override]
        """Show each sub-environment's latest step and the state that it led to.

        One that has just been reset, also automatically, shows the start of its new episode.

        Returns:
            Text or a picture for each sub-environment, or None without a `render_mode`.
        """
        if self.render_mode is None:
            return None
        latest = self._latest_steps
        queues = self._queues
        return tuple(
            rendering.render(self.render_mode, queues, i, state, latest[i] if latest else None)
            for i, state in enumerate(queues.states())
        )

    def call(self, name: str, *arguments: object, **keywords: object) -> tuple[Any, ...]:
        """Call a method or read an attribute, as `gymnasium.vector.SyncVectorEnv.call` does.

        Args:
            name: of the method or attribute.
            *arguments: for a method.
            **keywords: for a method.

        Returns:
            What each sub-environment would answer as a single environment.

        Raises:
            ValueError: for "step" and "reset".
        """
        found = getattr(self, f"single_{name}" if name.endswith("_space") else name)
        if name in ("action_masks", "render"):
            answers = found(*arguments, **keywords)
            return (None,) * self.num_envs if answers is None else tuple(answers)
        if name in ("step", "reset"):
            raise InputError(
                f"sub-environments {name} together: use the vector environment's own {name}"
            )
        return (found(*arguments, **keywords) if callable(found) else found,) * self.num_envs

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Read an attribute.

        Args:
            name: of the attribute.

        Returns:
            Its value for each sub-environment.
        """
        return self.call(name)

    def set_attr(self, name: str, values: object) -> None:
        """Set an attribute, which the sub-environments share.

        Args:
            name: of the attribute.
            values: one value, or a list that repeats it for each sub-environment.

        Raises:
            ValueError: if the values differ.
            AttributeError: for the model, its fields, and what else the environment was made with.
        """
        if name in ("max_episode_steps", "num_envs", "model"):
            self._refuse_change(name)
        if not isinstance(values, list | tuple):
            values = [values] * self.num_envs
        if len(values) != self.num_envs or any(value != values[0] for value in values):
            raise InputError(
                f"the {self.num_envs} sub-environments share {name}, so give one value for all"
            )
        setattr(self, name, values[0])

    def _new_queues(self, model: Model, reward: str, observation: str) -> Queues:
        return Queues(model, self.num_envs, reward, observation)

    def _start_states(self, options: dict[str, Any]) -> np.ndarray | None:
        return common.start_states(self.model, options, allowed=("state", "reset_mask"))

    def _new_streams(self, seed: Any) -> np.ndarray:
        """Hashed starting points, so that neighbouring seeds share no stream."""
        if np.ndim(seed) == 0:
            super().reset(seed=None if seed is None else operator.index(seed))
            return self.np_random.integers(2**64, size=self.num_envs, dtype=np.uint64)
        if len(seed) != self.num_envs:
            raise InputError(f"expected one seed or {self.num_envs}, not {len(seed)}")
        streams = self._queues.streams.copy() if self._started else self._new_streams(None)
        for index, own in enumerate(seed):
            if own is not None:  # None keeps the stream
                streams[index] = np.random.SeedSequence(own).generate_state(1, np.uint64)[0]
        return streams

    def _restart(self, mask: np.ndarray, starts: np.ndarray | None) -> np.ndarray:
        self._queues.restart(mask, starts)
        return self._queues.observe()
