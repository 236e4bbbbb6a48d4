"""Run a function on environments that live in other processes.

Their libraries can only call an environment's methods there, so a method is attached for one call.
"""

from __future__ import annotations

import gc
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import gymnasium as gym

if TYPE_CHECKING:
    from diaggym.policies.audit.wrapper_chain import RemoteEnv

_Result = TypeVar("_Result")
_METHOD = "diaggym_remote_call"


def call_in_workers(remote: RemoteEnv, function: Callable[[gym.Env], _Result]) -> list[_Result]:
    """`function(env)` for each sub-environment of a `SubprocVecEnv` or an `AsyncVectorEnv`."""
    if remote.closed or getattr(remote, "waiting", False):
        raise RuntimeError("the processes are closed or busy")
    call = remote.call if isinstance(remote, gym.vector.AsyncVectorEnv) else remote.env_method
    call("__setattr__", _METHOD, _call_in_worker)
    results = list(call(_METHOD, function))
    for result in results:
        if isinstance(result, RuntimeError):
            raise result
    return results


def _call_in_worker(function: Callable[[gym.Env], _Result]) -> _Result | RuntimeError:
    """An error would end the worker, so it is returned."""
    try:
        # An attached function gets no `self`, so the environment is found by the attribute.
        envs = [each for each in gc.get_objects() if issubclass(type(each), gym.Env)]
        (env,) = (each for each in envs if _METHOD in vars(each))
        delattr(env, _METHOD)
        return function(env)
    except Exception as error:
        return RuntimeError(repr(error))
