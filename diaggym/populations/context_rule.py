"""Show a policy each model's context after the usual observation."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Self

import numpy as np
import numpy.typing as npt
from gymnasium import spaces

from diaggym.base.callables import free_keywords, owner_of, takes_masks
from diaggym.base.errors import InputError
from diaggym.base.types import PolicyLike
from diaggym.model.loading import ModelSource, load_model
from diaggym.model.parameters import Model
from diaggym.pathway import layout
from diaggym.pathway.observations import action_masks, observation_space
from diaggym.policies.adapters import innermost, is_per_observation
from diaggym.policies.audit import ScoringTask, audit_policy
from diaggym.policies.compatibility import check_trained_scenario
from diaggym.policies.encoded import EncodedPolicy


class ContextRule:
    """What `Population.with_context` returns. `example` is any model of the population."""

    def __init__(
        self,
        policy: PolicyLike,
        names: tuple[str, ...],
        context: Callable[[Model], np.ndarray],
        example: Model,
    ) -> None:
        inner = innermost(policy)
        self.observation = getattr(owner_of(inner), "trained_observation", "belief")
        task = _task_with_context(example, self.observation, names)
        check_trained_scenario(inner, task)
        audit = audit_policy(inner, task, None)
        self.policy = EncodedPolicy(policy, len(task.space.low), task.num_actions, audit)
        self._context = context
        self.takes_masks = takes_masks(inner) or "action_masks" in free_keywords(inner)
        self.calls_by_row = is_per_observation(policy)

    def __call__(self, model: ModelSource) -> "ContextPolicy":
        if isinstance(model, np.ndarray):
            raise InputError(
                "with_context makes a rule, not a policy: pass it to diaggym.evaluate_population, "
                "or take rule(model) as the policy for one model"
            )
        loaded = load_model(model)
        return ContextPolicy(self, loaded, self._context(loaded))


class ContextPolicy:
    """A `ContextRule`'s policy for one model. It takes plain observations."""

    def __init__(self, rule: ContextRule, model: Model, context: np.ndarray) -> None:
        self.has_memory = rule.policy.has_memory
        self.trained_observation = rule.observation
        self._policy = rule.policy.fresh() if self.has_memory else rule.policy
        self._masks = partial(action_masks, model) if rule.takes_masks else None
        self._context = context
        self._calls_by_row = rule.calls_by_row

    def fresh(self) -> Self:
        """The same policy with an empty memory."""
        other = copy(self)
        other._policy = self._policy.fresh()
        return other

    def __call__(self, observations: npt.ArrayLike) -> np.ndarray:
        plain = np.asarray(observations, np.float32)
        if plain.ndim == 1:
            return self(plain[None])[0]
        width = plain.shape[1]
        rows = np.empty((len(plain), width + len(self._context)), np.float32)
        rows[:, :width] = plain
        rows[:, width:] = self._context
        return self._policy(rows, self._masks(plain) if self._masks else None)


def _task_with_context(model: Model, observation: str, names: tuple[str, ...]) -> ScoringTask:
    """The context has no bounds, since a policy may be scored on a shifted population."""
    plain = observation_space(model, observation)
    unbounded = np.full(len(names), np.inf, np.float32)
    space = spaces.Box(np.append(plain.low, -unbounded), np.append(plain.high, unbounded))
    actions = layout.action_count(model)
    return ScoringTask(model, observation, space, actions, True, names, any_bounds=True)
