"""The one way in which an engine questions a policy, whichever library it comes from."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from diaggym.base import usage
from diaggym.base.errors import HasMemoryError, InputError
from diaggym.base.warnings import warn
from diaggym.model.parameters import Model
from diaggym.pathway.layout import action_count
from diaggym.pathway.observations import action_masks, observation_space
from diaggym.policies import stable_baselines
from diaggym.policies.adapters import adapted_like, innermost, setting_around
from diaggym.policies.answers import read_choices
from diaggym.policies.calling import USE_SIMULATE, Caller, Setting, owner_of, ways_to_call
from diaggym.policies.fit import Task, check_plain_policy
from diaggym.policies.inside import Watched, models_to_watch
from diaggym.policies.networks import have_nan_weights
from diaggym.policies.reach import within_reach
from diaggym.policies.repeats import Transcript
from diaggym.policies.stacks import Stack

Policy: TypeAlias = Callable[[np.ndarray], Any]


class CheckedPolicy:
    """`source` is what the user gave as the scenario, which may be an environment.

    With `allow_memory`, row i of every batch is copy i of a simulation. `trusted` skips all
    checks, for our own policies.
    """

    def __init__(
        self,
        policy: Any,
        model: Model,
        *,
        allow_memory: bool = False,
        observation: str = "belief",
        source: Any = None,
        trusted: bool = False,
    ) -> None:
        self._ask: Policy = policy
        self._trusted = trusted
        if trusted and not getattr(policy, "has_memory", False):
            return
        space, actions = observation_space(model, observation), action_count(model)
        task = Task(model, observation, space, actions, allow_memory)
        self._ask = _as_it_acts(policy, task, source)
        if not allow_memory:
            self._ask = Transcript(self._ask, policy)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        """`(n,)` integer actions or `(n, actions)` probabilities, for float32 observations."""
        with usage.paused(self._trusted):  # what another's policy calls is not ours
            return np.asarray(self._ask(observations))

    def confirm(self) -> None:
        """After the last question: raise `HasMemoryError` unless the answers can be repeated."""
        if isinstance(self._ask, Transcript):
            self._ask.confirm()


def _as_it_acts(policy: Any, task: Task, source: Any) -> Policy:
    inner, watched = innermost(policy), []
    if "torch" in sys.modules and have_nan_weights(within_reach(inner)):
        # The largest of NaN outputs is the first action, and no library complains.
        warn("a network of the policy has weights that are NaN: did its training diverge?")
    stack = stable_baselines.stack_around(inner, task, source)
    if stack is None:
        check_plain_policy(owner_of(inner), task, source)
        stack, watched = Stack(), models_to_watch(inner, task)
    if getattr(inner, "has_memory", False):
        if not hasattr(inner, "fresh") and task.allow_memory:
            raise InputError("a policy with has_memory needs fresh(), which gives it an empty one")
        if not task.allow_memory:
            raise HasMemoryError(f"a policy with memory {USE_SIMULATE}")
        inner = inner.fresh()
    meant = np.array(stack.actions or range(task.actions))
    setting = Setting(
        len(meant),
        lambda observations: action_masks(task.model, observations)[..., meant],
        stack.normalized if stack.normalizes else None,
        task.allow_memory,
    )
    policy = adapted_like(policy, inner, setting)
    ways = ways_to_call(policy, setting_around(policy, setting))
    ask = Caller(ways, partial(read_choices, actions=len(meant)))
    if stack.actions is None:
        return Watched(ask, watched) if watched else ask
    return lambda observations: _renamed(ask(observations), meant, task.actions)


def _renamed(answers: np.ndarray, meant: np.ndarray, actions: int) -> np.ndarray:
    return meant[answers] if answers.ndim == 1 else answers @ np.eye(actions)[meant]
