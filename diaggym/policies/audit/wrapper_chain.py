"""Walk and classify the layers of an environment of Gymnasium or Stable-Baselines3.

A layer is a wrapper, a vector environment made of others, or the base environment itself.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, VectorEnv, VectorRewardWrapper

from diaggym.base.optional_libraries import is_instance
from diaggym.envs.single import DiagnosisEnv
from diaggym.envs.vector import DiagnosisVectorEnv
from diaggym.policies.audit.task import BaseEnv

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import SubprocVecEnv, VecEnv, VecNormalize

    Layer: TypeAlias = gym.Env | VectorEnv | VecEnv
    RemoteEnv: TypeAlias = AsyncVectorEnv | SubprocVecEnv

_VEC_ENVS = "stable_baselines3.common.vec_env"
# These write files or open windows, and change nothing.
_RECORDERS = {"HumanRendering", "Monitor", "RecordVideo", "VecMonitor", "VecVideoRecorder"}
_WELL_KNOWN = _RECORDERS | {
    "AsyncVectorEnv",
    "DictInfoToList",
    "DummyVecEnv",
    "NormalizeReward",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RenderCollection",
    "SubprocVecEnv",
    "SyncVectorEnv",
    "TimeLimit",
    "VecCheckNan",
    "VecNormalize",  # changes observations, but the scorer repeats that
}
_STEPPING_METHODS = ("step", "reset", "step_async", "step_wait", "action_masks", "env_method")


def is_environment(value: object) -> TypeGuard[Layer]:
    return isinstance(value, gym.Env | VectorEnv) or is_vec_env(value)


def is_vec_env(value: object) -> TypeGuard[VecEnv]:
    return is_instance(value, _VEC_ENVS, "VecEnv")


def is_normalizer(layer: Layer) -> TypeGuard[VecNormalize]:
    return is_instance(layer, _VEC_ENVS, "VecNormalize")


def is_base_env(layer: Layer) -> TypeGuard[DiagnosisEnv | DiagnosisVectorEnv]:
    return isinstance(layer, DiagnosisEnv | DiagnosisVectorEnv)


def describe_base(env: DiagnosisEnv | DiagnosisVectorEnv) -> BaseEnv:
    """What it shows. A population's classes are in a higher layer, so they are not named here."""
    if env._source_name != "population":
        return BaseEnv(env.model, env.observation_kind)
    drawing: Any = env
    population = drawing.population
    return BaseEnv(population._widest, env.observation_kind, population, drawing.context_names)


def core_class(kind: type) -> type | None:
    """The environment of DiagGym's own that a class is, or else derives from."""
    ours = (each for each in kind.__mro__ if each.__module__.startswith("diaggym."))
    return next(
        (each for each in ours if issubclass(each, DiagnosisEnv | DiagnosisVectorEnv)), None
    )


def is_remote(layer: Layer) -> TypeGuard[RemoteEnv]:
    """Whether the layers inside it are in other processes."""
    return isinstance(layer, AsyncVectorEnv) or is_instance(layer, _VEC_ENVS, "SubprocVecEnv")


def is_recorder(layer: Layer) -> bool:
    return is_library_class(type(layer)) and type(layer).__name__ in _RECORDERS


def is_library_class(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in ("gymnasium", "stable_baselines3")


def is_transparent(kind: type) -> bool:
    """Whether a class of ours is known to pass observations, actions and masks on unchanged.

    A class says so with `_is_transparent = True` in its own body. A subclass may change anything,
    so it does not inherit the mark.
    """
    return kind is core_class(kind) or vars(kind).get("_is_transparent", False)


def is_well_known(layer: Layer) -> bool:
    """Whether a layer needs no probing."""
    kind = type(layer)
    if any(name in vars(layer) for name in _STEPPING_METHODS):  # patched on the instance
        return False
    if is_transparent(kind) or (is_library_class(kind) and kind.__name__ in _WELL_KNOWN):
        return True
    return any(
        all(getattr(kind, name, None) is getattr(base, name, None) for name in _STEPPING_METHODS)
        for base in (gym.RewardWrapper, VectorRewardWrapper)
    )


def inner_layers(layer: Layer) -> list[Layer]:
    """The next layer inwards, or one for each sub-environment."""
    attributes = vars(layer)
    for found in ([attributes.get("venv")], [attributes.get("env")], attributes.get("envs")):
        if isinstance(found, list | tuple) and found and all(map(is_environment, found)):
            return list(found)
    envs = filter(is_environment, attributes.values())
    held = [env for env in envs if is_base_env(env.unwrapped)]
    return held if len(held) == 1 and not is_base_env(layer) else []


def all_layers(env: Layer) -> list[Layer]:
    """The layers in this process, from the outside in."""
    return [env, *(layer for inner in inner_layers(env) for layer in all_layers(inner))]
