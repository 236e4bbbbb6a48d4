"""Whether a policy was made for the observations and actions that it is scored on."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from diaggym.base.errors import InputError
from diaggym.base.warnings import warn
from diaggym.model.parameters import Model, most_tests
from diaggym.pathway.layout import column_names
from diaggym.pathway.observations import observation_space
from diaggym.policies.calling import takes_masks
from diaggym.policies.layers import is_environment
from diaggym.policies.libraries import environments_in
from diaggym.policies.networks import is_network
from diaggym.policies.stacks import Stack, look_into

WRAP_IT = "pass a function that applies the same change and calls model.predict"


class Task(NamedTuple):
    """What a policy is scored on."""

    model: Model
    observation: str
    space: spaces.Box
    actions: int
    allow_memory: bool

    @property
    def counts(self) -> np.ndarray:
        """Which entries of an observation are whole numbers: x and each k."""
        return np.array([name[0] in "xk" for name in column_names(self.model)])


def check_plain_policy(policy: Any, task: Task, source: Any) -> None:
    """For a policy that has no environment of its own."""
    _require_observation(getattr(policy, "trained_observation", task.observation), task)
    space = getattr(policy, "observation_space", None)
    if (bounds := getattr(policy, "trained_bounds", None)) is not None:
        check_bounds([bounds], task)
    elif _could_be_plain(space, task):
        check_bounds([space.high[:2]], task)  # type: ignore[union-attr]
    elif isinstance(space, spaces.Box) and space.shape == task.space.shape:
        warn(f"the policy was made for observations in {space}, but is shown {task.space}")
    if source is None or isinstance(source, Model | str | PathLike | Mapping):
        return
    envs, doubt = ([source], None) if is_environment(source) else environments_in(source)
    stacks = [Stack(doubt=doubt), *(look_into(env, takes_masks(policy)) for env in envs)]
    stack = next((each for each in stacks if not each.is_plain), stacks[-1])
    _check_source(stack, task, is_network(policy))


def bounds_of(model: Model) -> tuple[int, int]:
    return model.max_queue, most_tests(model)


def check_bounds(trained: Iterable[Sequence[float]], task: Task) -> None:
    """`trained` has the longest queue and the most tests of each environment that it learned in."""
    known, scored = {(int(queue), int(tests)) for queue, tests in trained}, bounds_of(task.model)
    if known and scored not in known:
        queue, tests = max(known)
        warn(
            f"the policy was trained with other bounds (max_queue {queue}, max_tests {tests}) than "
            f"it is scored with ({scored[0]} and {scored[1]}): is it the right scenario?"
        )


def require_same_layout(stack: Stack, task: Task) -> None:
    """The DiagGym environments at the bottom of a stack must show what the policy will be shown."""
    for model, observation in stack.bases:
        _require_observation(observation, task)
        theirs, ours = (", ".join(column_names(each)) for each in (model, task.model))
        if theirs != ours:
            raise InputError(f"the model learned from ({theirs}), but the scenario shows ({ours})")


def require_plain_space(space: Any, task: Task) -> None:
    if _could_be_plain(space, task):
        return
    other = "belief" if task.observation == "results" else "results"
    if task.model.servers == 1 and _could_be_plain(
        space, task._replace(space=observation_space(task.model, other))
    ):
        _require_observation(other, task)
    raise InputError(f"the model learned from changed observations, in {space}: {WRAP_IT}")


def _require_observation(observation: str, task: Task) -> None:
    if observation != task.observation:
        raise InputError(
            f"the policy or its environment is for observation={observation!r}, but it would be "
            f"shown {task.observation!r}: use diaggym.simulate(..., observation={observation!r})"
        )


def _check_source(stack: Stack, task: Task, is_bare_network: bool) -> None:
    """Nobody can tell whether a function was written for the outside of a wrapper or the inside."""
    require_same_layout(stack, task)
    if stack.is_plain:
        return
    cause = "normalises the observations" if stack.normalizes else "changes the actions"
    message = (
        f"the environment given as the scenario {stack.change or stack.doubt or cause}, but a "
        "policy is shown plain observations, and its actions are taken as they are. Make the same "
        "change in a function, and pass diaggym.load_model(env) as the scenario"
    )
    if is_bare_network and (stack.change or not stack.doubt):
        raise InputError(message)
    warn(message)


def _could_be_plain(space: Any, task: Task) -> bool:
    """Whether a scenario like the task's, with any bounds, has this observation space."""
    if not isinstance(space, spaces.Box) or space.shape != task.space.shape:
        return False
    whole = np.isfinite(space.high) & (space.high == np.floor(space.high))
    scaled = (space.high == 1).all() and not (task.space.high == 1).all()
    same = np.where(task.counts, whole, space.high == task.space.high) & (
        space.low == task.space.low
    )
    return bool(same.all()) and not scaled
