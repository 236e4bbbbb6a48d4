"""Find the wrappers that a Stable-Baselines3 model acts behind, whole or in part, live or reloaded.

In the code such a model is an `agent`, to tell it from DiagGym's `Model`.
"""

from __future__ import annotations

import gc
import sys
from itertools import compress
from typing import TYPE_CHECKING, TypeGuard

from gymnasium import spaces

from diaggym.base.callables import owner_of, takes_masks
from diaggym.base.errors import USE_SIMULATE, HasMemoryError, InputError
from diaggym.base.optional_libraries import is_instance, is_torch_module
from diaggym.base.types import PolicyLike
from diaggym.base.warnings import warn
from diaggym.policies.audit.task import USE_A_FUNCTION, USE_WITH_CONTEXT, ScoringTask, bounds_of
from diaggym.policies.audit.training_state import (
    ALGORITHM_MODULE,
    check_training,
    is_algorithm,
    learned_without_masks,
)
from diaggym.policies.audit.wrapper_chain import is_environment
from diaggym.policies.audit.wrappers import WrapperAudit, audit_wrappers

if TYPE_CHECKING:
    import torch
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.policies import BaseModel

    from diaggym.policies.audit.training_state import Agent

_STACKED_FRAMES = f"Stacked frames are memory, which {USE_SIMULATE}"


def audit_agent(policy: PolicyLike, task: ScoringTask, source: object) -> WrapperAudit | None:
    """The wrappers that the scorer must repeat, or None if the policy is no part of such a model.

    Raises:
        InputError: if the scorer cannot repeat what the model learned behind.
    """
    part = owner_of(policy)
    agent = _agent_of(part)
    if agent is None:
        return None
    masked = takes_masks(agent)
    if hasattr(getattr(agent, "policy", agent), "lstm_actor") and not task.allow_memory:
        raise HasMemoryError(f"a recurrent model has memory, so it {USE_SIMULATE}")
    if is_algorithm(agent) and not _is_part_of(part, agent):
        _check_shared_weights(agent, masked)
        return None
    if masked and not takes_masks(policy):
        raise InputError("this part of the model takes no action masks: pass the whole model")
    known = _known_wrappers(agent, task, source, masked)
    wrappers = known or WrapperAudit()
    _require_same_spaces(agent, wrappers, task)
    warning = check_training(agent, wrappers, task)
    # A plain environment as the scenario may only name the task, and says nothing of the training.
    if known is None or (wrappers.is_plain and is_algorithm(agent) and agent.env is None):
        warn(
            "the model came without its environment, so nothing shows whether wrappers changed "
            "its observations, actions or masks. It is scored as if none did. To have that "
            "checked, load it with env=<the one that it learned in> and force_reset=False"
        )
    elif wrappers.warning:
        warn(f"the model's environment {wrappers.warning}. It is scored as if that changed nothing")
    elif warning:
        warn(warning)
    elif masked and learned_without_masks(agent, wrappers, task):
        warn(
            "the model learned without action masks, but is scored with them. To go without, "
            "pass a function that calls model.predict"
        )
    return wrappers


def audit_encoded_agent(policy: PolicyLike, shape: tuple[int, ...]) -> WrapperAudit | None:
    """As `audit_agent`, for a model that will be given encoded observations of this shape."""
    part = owner_of(policy)
    agent = _agent_of(part)
    if agent is None or (is_algorithm(agent) and not _is_part_of(part, agent)):
        return None
    if (taken := agent.observation_space.shape) != shape:
        raise InputError(
            f"the model takes observations of shape {taken}, but the aids give {shape}: "
            f"{USE_A_FUNCTION}"
        )
    if not is_environment(env := getattr(agent, "env", None)):
        warn(
            "the model came without its environment, so nothing shows whether wrappers outside the "
            "aids changed its observations, actions or masks. It is scored as if none did"
        )
        return None
    wrappers = audit_wrappers(env, takes_masks(agent), encoded=True)
    if wrappers.change:
        raise InputError(
            f"besides the aids, the model's environment {wrappers.change}: {USE_A_FUNCTION}"
        )
    if wrappers.warning:
        warn(f"the model's environment {wrappers.warning}. It is scored as if that changed nothing")
    return wrappers


def _agent_of(part: object) -> Agent | None:
    """The model that `part` belongs to, or else `part` if it is one of the library's networks."""
    if is_algorithm(part):
        return part
    if is_torch_module(part) and (algorithm := _algorithm_with_weights_of(part)) is not None:
        return algorithm
    return part if _is_library_network(part) else None


def _algorithm_with_weights_of(network: torch.nn.Module) -> BaseAlgorithm | None:
    """A network does not know its model, so that is sought among all live objects."""
    if ALGORITHM_MODULE not in sys.modules:
        return None
    classes = [sys.modules[ALGORITHM_MODULE].BaseAlgorithm]
    for each in classes:
        classes += each.__subclasses__()
    weights = set(map(id, network.parameters()))
    objects = gc.get_objects()  # a million or so, hence no Python loop over them
    for algorithm in compress(objects, map(set(classes).__contains__, map(type, objects))):
        policy = vars(algorithm).get("policy")
        if is_torch_module(policy) and not weights.isdisjoint(map(id, policy.parameters())):
            return algorithm
    return None


def _is_library_network(value: object) -> TypeGuard[BaseModel]:
    return is_instance(value, "stable_baselines3.common.policies", "BaseModel")


def _is_part_of(part: object, agent: BaseAlgorithm) -> bool:
    return part is agent or any(part is each for each in agent.policy.modules())


def _check_shared_weights(agent: BaseAlgorithm, masked: bool) -> None:
    """A user's own module with a model's weights may or may not repeat what its wrappers do."""
    if masked or agent.env is None or not audit_wrappers(agent.env, masked).is_plain:
        warn(
            f"the module shares weights with a {type(agent).__name__} that may rely on wrappers "
            "or masks, and is scored without them. Pass that model, or a function that does as "
            "they do"
        )


def _known_wrappers(
    agent: Agent, task: ScoringTask, source: object, masked: bool
) -> WrapperAudit | None:
    """Those of the model's own environment, or of the scenario's if only they change anything."""
    own = getattr(agent, "env", None)
    envs = [own] if source is own else [own, source]
    audits = [audit_wrappers(env, masked) for env in envs if is_environment(env)]
    for audit in audits:
        task.require_same_layout(audit.base_envs)
        if audit.change:
            message = f"the model's environment {audit.change}: {USE_A_FUNCTION}"
            if agent.observation_space.shape != task.space.shape:
                message += f". {_STACKED_FRAMES}"
            raise InputError(message)
    changing = [audit for audit in audits if not audit.is_plain]
    if len({(audit.action_map, audit.normalizes) for audit in changing}) > 1:
        raise InputError(
            "the model's environment and the one given as the scenario have different wrappers: "
            "pass diaggym.load_model(env) as the scenario"
        )
    return next(iter(changing + audits), None)


def _require_same_spaces(agent: Agent, wrappers: WrapperAudit, task: ScoringTask) -> None:
    space = agent.observation_space
    if space.shape != task.space.shape and task.context:
        raise InputError(
            f"the model takes observations of shape {space.shape}, but with the population's "
            f"context they have shape {task.space.shape}. If it learned without a context, pass "
            "the rule `lambda model: policy`"
        )
    if space.shape != task.space.shape:
        raise InputError(
            f"the model takes observations of shape {space.shape}, but the scenario's have shape "
            f"{task.space.shape}. If it is the right scenario, {USE_A_FUNCTION}. {_STACKED_FRAMES}"
            f". If it reads a population's context, {USE_WITH_CONTEXT}"
        )
    num_actions = len(wrappers.action_map) if wrappers.action_map else task.num_actions
    if agent.action_space != spaces.Discrete(num_actions):
        raise InputError(
            f"the model's actions are {agent.action_space}, but the scenario has {num_actions}. "
            f"If it is the right scenario, {USE_A_FUNCTION}"
        )
    if is_environment(getattr(agent, "env", None)) and not wrappers.warning:
        task.check_bounds(bounds_of(env.model) for env in wrappers.base_envs if not env.population)
    else:
        task.require_plain_space(space)
