"""Answer Stable-Baselines3's `env_is_wrapped` for a Gymnasium vector environment."""

from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv

from diaggym.policies.audit.remote_calls import call_in_workers
from diaggym.policies.audit.wrapper_chain import inner_layers, is_library_class, is_remote


def wrapped_sub_envs(env: VectorEnv, wrapper: type) -> list[bool]:
    """For each sub-environment, whether it is inside such a wrapper, or inside its vector form."""
    base = env.unwrapped
    if is_remote(base):
        inner = call_in_workers(base, _wrapper_names)
    else:
        inner = [_wrapper_names(each) for each in inner_layers(base)] or [set()] * env.num_envs
    outer = _wrapper_names(env)
    return [_class_name(wrapper) in outer | names for names in inner]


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
    """Gymnasium's wrapper of single environments that matches one of its vector wrappers."""
    if not is_library_class(kind):
        return kind
    name = kind.__name__.removeprefix("Vector")
    return getattr(gym, name, None) or getattr(gym.wrappers, name, kind)


def _class_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}".replace("__mp_main__", "__main__")
