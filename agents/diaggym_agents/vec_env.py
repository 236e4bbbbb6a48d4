"""A Gymnasium vector environment behind Stable-Baselines3's own `VecEnv` interface."""

from collections.abc import Sequence
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from diaggym.toolkit import wrapped_sub_envs
from diaggym_agents.aids.autoreset import autoreset_mode

__all__ = ["StableBaselinesVecEnv"]

_Answer = TypeVar("_Answer")


class StableBaselinesVecEnv(VecEnv):
    """Let Stable-Baselines3 train on a Gymnasium vector environment.

    With DiagGym's own vector environment, one compiled call steps all sub-environments. In every
    method, `indices` picks sub-environments: a number, several numbers, or None for all.

    Args:
        env: any Gymnasium vector environment with array observations. It must reset in the same
            step, or else support `options["reset_mask"]`.

    Attributes:
        env: that environment.

    Example:
        >>> import gymnasium as gym
        >>> import numpy as np
        >>> from diaggym_agents.vec_env import StableBaselinesVecEnv
        >>> env = StableBaselinesVecEnv(gym.make_vec("diaggym/FiveTests-v0", 4))
        >>> env.reset().shape
        (4, 3)
        >>> observations, rewards, dones, infos = env.step(np.zeros(4, int))
        >>> dones.tolist(), list(infos[0])
        ([False, False, False, False], ['duration'])
    """

    _is_transparent = True  # changes no observation or action, so scoring need not probe it

    def __init__(self, env: VectorEnv) -> None:
        self.env = env
        self._resets_itself = autoreset_mode(env) is AutoresetMode.SAME_STEP
        self._actions = np.zeros(env.num_envs, np.int64)
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> np.ndarray:
        """Reset every sub-environment. What `seed` and `set_options` were given is used once.

        Returns:
            The observations, with one row for each sub-environment.
        """
        # The library leaves seed + i for sub-environment i. Only the first is used, and the
        # environment derives the rest, so that runs with neighbouring seeds share no stream.
        seed = self._seeds[0]
        options = self._options
        if not any(options):
            observations, _ = self.env.reset(seed=seed)
        else:
            self.env.reset(seed=seed)
            for given, mask in zip(options, np.eye(self.num_envs, dtype=bool), strict=True):
                observations, _ = self.env.reset(options={**given, "reset_mask": mask})
        self._reset_seeds()
        self._reset_options()
        return np.array(observations)

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the actions for `step_wait`.

        Args:
            actions: one for each sub-environment.
        """
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        """Take the step, and reset each sub-environment whose episode has ended.

        Returns:
            Observations, float32 rewards, whether the episode ended, and an info dict, each by
            sub-environment. Where it ended, the observation is the next episode's first, and the
            info has "terminal_observation" and "TimeLimit.truncated".
        """
        observations, rewards, terminated, truncated, info = self.env.step(self._actions)
        observations = np.array(observations)
        ended = terminated | truncated
        infos = _split_info(info, self.num_envs)
        if ended.any():
            final = info["final_obs"] if self._resets_itself else observations
            for i in np.flatnonzero(ended):
                infos[i].pop("final_obs", None)
                infos[i] |= infos[i].pop("final_info", {})
                infos[i]["terminal_observation"] = np.array(final[i])
                infos[i]["TimeLimit.truncated"] = not terminated[i]
            if not self._resets_itself:
                observations = np.array(self.env.reset(options={"reset_mask": ended.copy()})[0])
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        """Close the environment."""
        self.env.close()

    def get_images(self) -> Sequence[Any]:
        """Render the environment.

        Returns:
            A frame for each sub-environment, or None for each if nothing is rendered.
        """
        return self.env.render() or [None] * self.num_envs

    def has_attr(self, attr_name: str) -> bool:
        """Look for an attribute.

        Args:
            attr_name: its name.

        Returns:
            Whether the vector environment, one of its wrappers or every sub-environment has it.
        """
        if self._layer_with(attr_name) is not None:
            return True
        if self._has_single_envs():
            return all(self._call("has_wrapper_attr", attr_name))
        return hasattr(type(self.env.unwrapped), attr_name)  # as `model`, which differs among them

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Read an attribute.

        Args:
            attr_name: its name. The two spaces are those of one sub-environment.
            indices: the sub-environments to answer for.

        Returns:
            A value for each of `indices`. One that the vector environment holds is repeated.

        Raises:
            AttributeError: if there is no such attribute.
        """
        if attr_name in ("observation_space", "action_space"):
            attr_name = f"single_{attr_name}"
        if not self.has_attr(attr_name):  # asking would end a worker's process
            raise AttributeError(f"the environment has no attribute {attr_name!r}")
        if (layer := self._layer_with(attr_name)) is not None:
            return self._select([getattr(layer, attr_name)] * self.num_envs, indices)
        if self._has_single_envs():
            return self._select(self._call("get_wrapper_attr", attr_name), indices)
        return self._select(self._call(attr_name), indices)

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        """Set an attribute for all sub-environments.

        Args:
            attr_name: its name.
            value: its new value.
            indices: None, or all the sub-environments.

        Raises:
            ValueError: if `indices` leaves one out.
        """
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise ValueError(
                "the sub-environments share their attributes, so set them for all at once"
            )
        if (layer := self._layer_with(attr_name)) is None and self._has_single_envs():
            self._call("set_wrapper_attr", attr_name, value)
        else:
            setattr(layer or self.env.unwrapped, attr_name, value)

    def env_method(
        self,
        method_name: str,
        *arguments: object,
        indices: VecEnvIndices = None,
        **keywords: object,
    ) -> list[Any]:
        """Call a method that answers for every sub-environment, such as `action_masks`.

        Args:
            method_name: its name.
            *arguments: passed to it.
            indices: the sub-environments whose answers are wanted. The call reaches all of them.
            **keywords: passed to it.

        Returns:
            An answer for each of `indices`.

        Raises:
            AttributeError: if there is no such method.
        """
        if self._layer_with(method_name) is None and self.has_attr(method_name):
            answers = self._call(method_name, *arguments, **keywords)
        else:
            answers = self.get_attr(method_name, 0)[0](*arguments, **keywords)
        return self._select([None] * self.num_envs if answers is None else answers, indices)

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        """Look for a wrapper.

        Args:
            wrapper_class: its class. A vector wrapper also counts as its form for a single
                environment, such as `gym.ObservationWrapper`.
            indices: the sub-environments to answer for.

        Returns:
            For each of `indices`, whether such a wrapper is around it.
        """
        return self._select(wrapped_sub_envs(self.env, wrapper_class), indices)

    def _layer_with(self, name: str) -> VectorEnv | None:
        """The outermost vector layer that has the attribute."""
        layer = self.env
        while not hasattr(layer, name):
            if not isinstance(layer, VectorWrapper):
                return None
            layer = layer.env
        return layer

    def _has_single_envs(self) -> bool:
        """Whether each sub-environment is an object of its own."""
        return isinstance(self.env.unwrapped, SyncVectorEnv | AsyncVectorEnv)

    def _call(self, name: str, *arguments: object, **keywords: object) -> Sequence[object]:
        return self.env.unwrapped.call(name, *arguments, **keywords)  # type: ignore[attr-defined]

    def _select(self, answers: Sequence[_Answer], indices: VecEnvIndices) -> list[_Answer]:
        return [answers[i] for i in self._get_indices(indices)]


def _split_info(info: dict[str, Any], num_envs: int) -> list[dict[str, Any]]:
    """A dict for each sub-environment, from an array for each key and a mask under "_key"."""
    if info.keys() == {"duration", "_duration"}:  # the usual case, made fast
        return [{"duration": duration} for duration in info["duration"].tolist()]
    infos: list[dict[str, Any]] = [{} for _ in range(num_envs)]
    for key, values in info.items():
        if key.startswith("_") and key[1:] in info:
            continue
        if isinstance(values, dict):
            values = _split_info(values, num_envs)
        elif np.shape(values)[:1] != (num_envs,):
            values = [values] * num_envs
        for i in np.flatnonzero(info.get(f"_{key}", np.ones(num_envs))):
            infos[i][key] = values[i]
    return infos


def silence(model: BaseAlgorithm) -> None:
    """Without a logger of its own, each call of `learn` leaves an empty temporary folder."""
    model.set_logger(Logger(folder=None, output_formats=[]))
