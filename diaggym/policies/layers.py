"""The layers of an environment: wrappers and vectorisers of Gymnasium and Stable-Baselines3."""

from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv, VectorRewardWrapper

from diaggym.envs.single import DiagnosisEnv
from diaggym.envs.vector import DiagnosisVectorEnv
from diaggym.policies.networks import is_instance
from diaggym.policies.workers import on_each_worker

VEC_ENVS = "stable_baselines3.common.vec_env"
# These write files or open windows, and change nothing.
_RECORDERS = {"Monitor", "VecMonitor", "RecordVideo", "VecVideoRecorder", "HumanRendering"}
_WELL_KNOWN = _RECORDERS | {
    *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
    *("NormalizeReward", "RenderCollection", "DictInfoToList", "VecNormalize", "VecCheckNan"),
    *("SyncVectorEnv", "AsyncVectorEnv", "DummyVecEnv", "SubprocVecEnv"),
}
_METHODS = ("step", "reset", "step_async", "step_wait", "action_masks", "env_method")


def is_environment(thing: Any) -> bool:
    return isinstance(thing, gym.Env | VectorEnv) or is_vec_env(thing)


def is_vec_env(thing: Any) -> bool:
    return is_instance(thing, VEC_ENVS, "VecEnv")


def is_normalizer(layer: Any) -> bool:
    return is_instance(layer, VEC_ENVS, "VecNormalize")


def is_base(layer: Any) -> bool:
    return isinstance(layer, DiagnosisEnv | DiagnosisVectorEnv)


def is_remote(layer: Any) -> bool:
    """Whether the layers below are in other processes."""
    subprocess_env = is_instance(layer, VEC_ENVS, "SubprocVecEnv")
    return subprocess_env or isinstance(layer, gym.vector.AsyncVectorEnv)


def is_recorder(layer: Any) -> bool:
    return _is_from_a_library(type(layer)) and type(layer).__name__ in _RECORDERS


def is_ours(kind: type) -> bool:
    """Our own environments, such as the benchmark's, which only count steps."""
    package = kind.__module__.partition(".")[0]
    return package in ("diaggym", "diaggym_bench") or kind.__module__ == "diaggym_agents.vec_env"


def is_well_known(layer: Any) -> bool:
    """Whether a layer need not be tried out. What `VecNormalize` does is known, and repeated."""
    kind = type(layer)
    if any(name in vars(layer) for name in _METHODS):
        return False
    if is_ours(kind) or (_is_from_a_library(kind) and kind.__name__ in _WELL_KNOWN):
        return True
    return any(
        all(getattr(kind, name, None) is getattr(plain, name, None) for name in _METHODS)
        for plain in (gym.RewardWrapper, VectorRewardWrapper)
    )


def below(layer: Any) -> list[Any]:
    """The next layer, or one for each copy."""
    own = vars(layer)
    for found in ([own.get("venv")], [own.get("env")], own.get("envs")):
        if isinstance(found, list | tuple) and found and all(map(is_environment, found)):
            return list(found)
    held = [each for each in own.values() if is_environment(each) and is_base(each.unwrapped)]
    return held if len(held) == 1 and not is_base(layer) else []


def all_layers(env: Any) -> list[Any]:
    """Those in this process, from the outside in."""
    return [env, *(layer for inner in below(env) for layer in all_layers(inner))]


def wrapped_sub_envs(env: VectorEnv, wrapper: type) -> list[bool]:
    """Which copies are inside such a wrapper, or inside its vector form."""
    base, name = env.unwrapped, _class_name(wrapper)
    if is_remote(base):
        inner = on_each_worker(base, _wrapper_names)
    else:
        inner = [_wrapper_names(copy) for copy in below(base)] or [set()] * env.num_envs
    outer = _wrapper_names(env)
    return [name in outer | names for names in inner]


def _wrapper_names(env: Any) -> set[str]:
    """Names, since not every class can be sent from one process to another."""
    names: set[str] = set()
    while env is not env.unwrapped:
        for layer in (env, vars(env).get("wrapper", env)):  # the second, if it vectorises one
            for kind in type(layer).__mro__:
                names |= {_class_name(kind), _class_name(_single_form(kind))}
        env = env.env
    return names


def _single_form(kind: type) -> type:
    if not _is_from_a_library(kind):
        return kind
    name = kind.__name__.removeprefix("Vector")
    return getattr(gym, name, None) or getattr(gym.wrappers, name, kind)


def _class_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}".replace("__mp_main__", "__main__")


def _is_from_a_library(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in ("gymnasium", "stable_baselines3")
