"""A Gymnasium vector environment behind Stable-Baselines3's own `VecEnv` interface."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from diaggym.toolkit import wrapped_sub_envs
from diaggym_agents.training.continuing_env import autoreset_mode

__all__ = ["StableBaselinesVecEnv"]


class StableBaselinesVecEnv(VecEnv):
    """`StableBaselinesVecEnv(gym.make_vec("diaggym/FiveTests-v0", 64))` uses the native kernel.

    The environment must reset in the same step, or else support `options["reset_mask"]`.
    """

    def __init__(self, env: VectorEnv) -> None:
        self.env = env
        self._resets_itself = autoreset_mode(env) is AutoresetMode.SAME_STEP
        self._actions = np.zeros(env.num_envs, np.int64)
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> np.ndarray:
        # The library leaves seed + i for copy i. Only the first is used, and the environment
        # derives the rest, so that runs with neighbouring seeds share no stream.
        seed, options = self._seeds[0], self._options
        if all(not given for given in options):
            observations, _ = self.env.reset(seed=seed)
        else:
            self.env.reset(seed=seed)
            for given, mask in zip(options, np.eye(self.num_envs, dtype=bool), strict=True):
                observations, _ = self.env.reset(options={**given, "reset_mask": mask})
        self._reset_seeds()
        self._reset_options()
        return np.array(observations)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, info = self.env.step(self._actions)
        observations, ended = np.array(observations), terminated | truncated
        infos = _by_copy(info, self.num_envs)
        if ended.any():
            final = info["final_obs"] if self._resets_itself else observations
            for copy in np.flatnonzero(ended):
                infos[copy].pop("final_obs", None)
                infos[copy] |= infos[copy].pop("final_info", {})
                infos[copy]["terminal_observation"] = np.array(final[copy])
                infos[copy]["TimeLimit.truncated"] = not terminated[copy]
            if not self._resets_itself:
                observations = np.array(self.env.reset(options={"reset_mask": ended.copy()})[0])
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Sequence[Any]:
        return self.env.render() or [None] * self.num_envs

    def has_attr(self, attr_name: str) -> bool:
        if self._owner(attr_name) is not None:
            return True
        return self._has_single_copies() and all(self._call("has_wrapper_attr", attr_name))

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name in ("observation_space", "action_space"):
            attr_name = f"single_{attr_name}"
        if not self.has_attr(attr_name):  # asking would end a worker's process
            raise AttributeError(f"the environment has no attribute {attr_name!r}")
        if (owner := self._owner(attr_name)) is None:
            return self._chosen(self._call("get_wrapper_attr", attr_name), indices)
        return self._chosen([getattr(owner, attr_name)] * self.num_envs, indices)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise ValueError("the copies share their attributes, so set them for all at once")
        if (owner := self._owner(attr_name)) is None and self._has_single_copies():
            self._call("set_wrapper_attr", attr_name, value)
        else:
            setattr(owner or self.env.unwrapped, attr_name, value)

    def env_method(
        self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        """Call a method that answers for every copy, such as `action_masks`."""
        if self._owner(method_name) is None and self.has_attr(method_name):
            answers = self._call(method_name, *arguments, **keywords)
        else:
            answers = self.get_attr(method_name, 0)[0](*arguments, **keywords)
        return self._chosen([None] * self.num_envs if answers is None else answers, indices)

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        """A vector wrapper also counts as its single form, such as `gym.ObservationWrapper`."""
        return self._chosen(wrapped_sub_envs(self.env, wrapper_class), indices)

    def _owner(self, name: str) -> VectorEnv | None:
        """The outermost vector layer that has the attribute."""
        layer = self.env
        while not hasattr(layer, name):
            if not isinstance(layer, VectorWrapper):
                return None
            layer = layer.env
        return layer

    def _has_single_copies(self) -> bool:
        return isinstance(self.env.unwrapped, SyncVectorEnv | AsyncVectorEnv)

    def _call(self, name: str, *arguments: Any, **keywords: Any) -> Sequence[Any]:
        return self.env.unwrapped.call(name, *arguments, **keywords)  # type: ignore[attr-defined]

    def _chosen(self, answers: Sequence[Any], indices: VecEnvIndices) -> list[Any]:
        return [answers[i] for i in self._get_indices(indices)]


def _by_copy(info: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """Gymnasium has an array for each key, and under "_key" the copies that it holds for."""
    if info.keys() == {"duration", "_duration"}:
        return [{"duration": duration} for duration in info["duration"].tolist()]
    infos: list[dict[str, Any]] = [{} for _ in range(count)]
    for key, values in info.items():
        if key.startswith("_") and key[1:] in info:
            continue
        if isinstance(values, dict):
            values = _by_copy(values, count)
        elif np.shape(values)[:1] != (count,):
            values = [values] * count
        for copy in np.flatnonzero(info.get(f"_{key}", np.ones(count))):
            infos[copy][key] = values[copy]
    return infos


def silence(model: BaseAlgorithm) -> None:
    """Without a logger of its own, each call of `learn` leaves an empty temporary folder."""
    model.set_logger(Logger(folder=None, output_formats=[]))
