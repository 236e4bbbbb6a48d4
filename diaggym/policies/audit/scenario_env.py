"""Check an environment that is given as the scenario, for a policy that has none of its own."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from diaggym.base.callables import takes_masks
from diaggym.base.errors import InputError
from diaggym.base.optional_libraries import is_instance, is_torch_module
from diaggym.base.warnings import warn
from diaggym.model.parameters import Model
from diaggym.policies.audit.task import ScoringTask
from diaggym.policies.audit.wrapper_chain import is_environment
from diaggym.policies.audit.wrappers import WrapperAudit, audit_wrappers

# TorchRL's transforms that change neither observations nor actions.
_PLAIN_TRANSFORMS = {
    "Compose",
    "DoubleToFloat",
    "InitTracker",
    "ModuleList",
    "RewardClipping",
    "RewardScaling",
    "RewardSum",
    "StepCounter",
    "VecGymEnvTransform",
}


def check_scenario_env(policy: object, task: ScoringTask, source: object) -> None:
    """If `source` changes observations or actions, refuse a bare network and warn otherwise.

    Nothing shows whether a function was written for the outside of a wrapper or the inside.
    """
    if source is None or isinstance(source, Model | str | PathLike | Mapping):
        return
    wrappers = _audit_any_library(source, takes_masks(policy))
    task.require_same_layout(wrappers.base_envs)
    if wrappers.is_plain:
        return
    message = (
        f"the environment given as the scenario {wrappers.summary}, but a policy is shown plain "
        "observations, and its actions are taken as they are. Make the same change in a function, "
        "and pass diaggym.load_model(env) as the scenario"
    )
    if is_torch_module(policy) and (wrappers.change or not wrappers.warning):
        raise InputError(message)
    warn(message)


def _audit_any_library(env: Any, masked: bool) -> WrapperAudit:
    """Go down through the environments of TorchRL and Tianshou to a Gymnasium one."""
    if is_environment(env):
        return audit_wrappers(env, masked)
    if is_instance(env, "torchrl.envs", "TransformedEnv"):
        names = {type(part).__name__ for part in env.transform.modules()} - _PLAIN_TRANSFORMS
        if names:
            listed = ", ".join(sorted(names))
            return WrapperAudit(warning=f"has {listed}, which may change observations or actions")
        return _audit_any_library(env.base_env, masked)
    if is_instance(env, "torchrl.envs", "GymWrapper"):
        return audit_wrappers(env._env, masked)
    if is_instance(env, "tianshou.env", "DummyVectorEnv"):
        return audit_wrappers(env.workers[0].env, masked)
    return WrapperAudit(warning=f"is a {type(env).__name__}, which cannot be inspected")
