"""Find the stack that a Stable-Baselines3 model acts in, whole or in part, live or reloaded."""

import gc
import sys
from itertools import compress
from typing import Any

from gymnasium import spaces

from diaggym.base.errors import HasMemoryError, InputError
from diaggym.base.warnings import warn
from diaggym.policies import fit
from diaggym.policies.calling import USE_SIMULATE, owner_of, takes_masks
from diaggym.policies.fit import WRAP_IT, Task
from diaggym.policies.layers import is_environment
from diaggym.policies.networks import is_instance, is_network
from diaggym.policies.stacks import Stack, look_into
from diaggym.policies.traces import ALGORITHMS, doubt_about_training, learned_without_masks


def stack_around(policy: Any, task: Task, source: Any) -> Stack | None:
    """None if the policy is no such model. Raises unless the scorer can repeat the stack."""
    part = owner_of(policy)
    agent = _agent_of(part)
    if agent is None:
        return None
    masked = takes_masks(agent)
    if hasattr(getattr(agent, "policy", agent), "lstm_actor") and not task.allow_memory:
        raise HasMemoryError(f"a recurrent model has memory, so it {USE_SIMULATE}")
    if not _is_within(part, agent):
        _check_borrowed_weights(agent, masked)
        return None
    if masked and not takes_masks(policy):
        raise InputError("this part of the model takes no action masks: pass the whole model")
    stack = _known_stack(agent, task, source, masked)
    _require_fit(agent, stack, task)
    doubt = doubt_about_training(agent, stack or Stack(), task)
    # A plain environment as the scenario may only name the task, and says nothing of the training.
    if stack is None or (stack.is_plain and getattr(agent, "env", False) is None):
        doubt = (
            "the model came without its environment, so nothing shows whether wrappers changed "
            "its observations, actions or masks. It is scored as if none did. To have that "
            "checked, load it with env=<the one that it learned in> and force_reset=False"
        )
    elif stack.doubt:
        doubt = f"the model's environment {stack.doubt}. It is scored as if that changed nothing"
    elif masked and learned_without_masks(agent, stack, task):
        doubt = doubt or (
            "the model learned without action masks, but is scored with them. To go without, "
            "pass a function that calls model.predict"
        )
    if doubt:
        warn(doubt)
    return stack or Stack()


def _agent_of(part: Any) -> Any:
    """The model that has these weights. A network does not know its model, so that is sought."""
    if is_instance(part, ALGORITHMS, "BaseAlgorithm"):
        return part
    if ALGORITHMS not in sys.modules or not is_network(part):
        return part if _is_like_a_model(part) else None
    kinds = [sys.modules[ALGORITHMS].BaseAlgorithm]
    for kind in kinds:
        kinds += kind.__subclasses__()
    weights, wanted = set(map(id, part.parameters())), set(kinds)
    things = gc.get_objects()
    for thing in compress(things, map(wanted.__contains__, map(type, things))):
        network = vars(thing).get("policy")
        if is_network(network) and not weights.isdisjoint(map(id, network.parameters())):
            return thing
    return part if _is_like_a_model(part) else None


def _is_like_a_model(thing: Any) -> bool:
    return is_instance(thing, "stable_baselines3.common.policies", "BaseModel")


def _is_within(part: Any, agent: Any) -> bool:
    return part is agent or any(part is each for each in agent.policy.modules())


def _check_borrowed_weights(agent: Any, masked: bool) -> None:
    """The user's own module may or may not repeat what the model's wrappers do."""
    if masked or agent.env is None or not look_into(agent.env, masked).is_plain:
        warn(
            f"the module shares weights with a {type(agent).__name__} that may rely on wrappers "
            "or masks, and is scored without them. Pass that model, or a function that does as "
            "they do"
        )


def _known_stack(agent: Any, task: Task, source: Any, masked: bool) -> Stack | None:
    """The model's own environment, or the scenario's where only that one changes anything."""
    own = getattr(agent, "env", None)
    envs = [env for env in (own, None if source is own else source) if is_environment(env)]
    stacks = [look_into(env, masked) for env in envs]
    for stack in stacks:
        fit.require_same_layout(stack, task)
        if stack.change:
            memory = f". Stacked frames are memory, which {USE_SIMULATE}" * (
                "Frame" in stack.change
            )
            raise InputError(f"the model's environment {stack.change}: {WRAP_IT}{memory}")
    changing = [stack for stack in stacks if not stack.is_plain]
    if len({(stack.actions, stack.normalizes) for stack in changing}) > 1:
        raise InputError(
            "the model's environment and the one given as the scenario have different wrappers: "
            "pass diaggym.load_model(env) as the scenario"
        )
    return next(iter(changing + stacks), None)


def _require_fit(agent: Any, stack: Stack | None, task: Task) -> None:
    space = agent.observation_space
    if space.shape != task.space.shape:
        raise InputError(
            f"the model takes observations of shape {space.shape}, but the scenario's have shape "
            f"{task.space.shape}. If it is the right scenario, {WRAP_IT}. Stacked frames are "
            f"memory, which {USE_SIMULATE}"
        )
    actions = len(stack.actions) if stack and stack.actions else task.actions
    if agent.action_space != spaces.Discrete(actions):
        raise InputError(
            f"the model's actions are {agent.action_space}, but the scenario has {actions}. If it "
            f"is the right scenario, {WRAP_IT}"
        )
    is_its_own = is_environment(getattr(agent, "env", None)) and stack and not stack.doubt
    if stack and is_its_own:
        fit.check_bounds([fit.bounds_of(model) for model, _ in stack.bases], task)
    else:
        fit.require_plain_space(space, task)
        fit.check_bounds([space.high[:2]], task)
