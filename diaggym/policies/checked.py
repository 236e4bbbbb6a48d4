"""The one way in which an engine queries a policy, whichever library it comes from."""

from functools import lru_cache, partial
from typing import cast

import numpy as np

from diaggym.base import usage
from diaggym.base.results import ChainDistribution
from diaggym.base.types import BatchPolicy, PolicyLike, has_memory
from diaggym.model.parameters import Model
from diaggym.pathway.layout import action_count
from diaggym.pathway.observations import action_masks, observation_space
from diaggym.policies.adapters import innermost, is_per_observation, rebuild_adapters, setting_for
from diaggym.policies.audit import AuditCache, PolicyAudit, ScoringTask, audit_policy
from diaggym.policies.calling import Caller, Setting, call_strategies
from diaggym.policies.compatibility import check_trained_scenario, with_empty_memory
from diaggym.policies.determinism import DeterminismCheck
from diaggym.policies.outputs import read_batch

# Making a space takes a tenth of a small evaluation, and the audit only reads it.
_shared_space = lru_cache(maxsize=2)(observation_space)


class CheckedPolicy:
    """A user's policy as a `BatchPolicy` whose answers are validated.

    Args:
        policy: a function of observations, a torch module or an object with `.predict`.
        model: the model that the policy is scored on.
        allow_memory: let answers depend on earlier batches. Row i of every batch must then be
            sub-environment i of one simulation, and `confirm` does nothing.
        observation: the kind of observation that the policy is shown, "belief" or "results".
        source: what the user gave as the scenario. If it is an environment, its wrappers are
            checked.
        check_determinism: record the queries, so that `confirm` can repeat them.
        rounds: the mixed batches in which `confirm` also asks again, if fewer than usual.
        cache: shared by the models of a population. Their bounds differ, so those get no warning.
        trusted: skip all checks. For DiagGym's own policies, which are a `BatchPolicy` already.

    Raises:
        TypeError: if `policy` is no policy.
        HasMemoryError: if the policy says that it has memory, and `allow_memory` is false.
        InputError: if it was trained on other observations or actions than it would be given.

    Warns:
        UserWarning: if it may have been, or if it has weights that are NaN.
    """

    def __init__(
        self,
        policy: PolicyLike,
        model: Model,
        *,
        allow_memory: bool = False,
        observation: str = "belief",
        source: object = None,
        check_determinism: bool = True,
        rounds: int | None = None,
        cache: AuditCache | None = None,
        trusted: bool = False,
    ) -> None:
        self._trusted = trusted
        if trusted and not has_memory(policy):
            self._policy = cast(BatchPolicy, policy)
            return
        space = _shared_space(model, observation)
        task = ScoringTask(
            model,
            observation,
            space,
            action_count(model),
            allow_memory,
            any_bounds=cache is not None,
        )
        inner = innermost(policy)
        check_trained_scenario(inner, task)
        audit = audit_policy(inner, task, source, cache)
        inner = with_empty_memory(inner, allow_memory)
        setting = Setting(task.num_actions, partial(action_masks, model), allow_memory=allow_memory)
        self._policy = as_batch_policy(policy, inner, setting, audit)
        if check_determinism and not allow_memory:
            by_row = is_per_observation(policy)
            self._policy = DeterminismCheck(self._policy, audit.rngs, by_row, rounds)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        """Query the policy.

        Args:
            observations: float32, of shape `(n, width)`.

        Returns:
            Integer actions of shape `(n,)`, or probabilities of shape `(n, actions)`.

        Raises:
            InputError: if the policy returns neither. Its own errors keep their type.
        """
        with usage.paused(self._trusted):  # what a user's policy calls counts as the user's
            return np.asarray(self._policy(observations))

    def confirm(self, distribution: ChainDistribution | None = None) -> None:
        """After the last query, check that each answer depended on its observation alone.

        Args:
            distribution: where the policy spends its time, which is where the queries then go.

        Raises:
            HasMemoryError: if an answer cannot be repeated.

        Warns:
            UserWarning: if some answers change with the batch, or if the policy draws random
                numbers and has too many states to check.
        """
        if isinstance(self._policy, DeterminismCheck):
            self._policy.confirm(distribution)


def as_batch_policy(
    policy: PolicyLike, inner: PolicyLike, outside: Setting, audit: PolicyAudit
) -> BatchPolicy:
    """Call `inner` in the adapters of `policy`, and behind the wrappers that `audit` found.

    `outside` has the actions and the masks of the environment without those wrappers.
    """
    num_actions = cast(int, outside.num_actions)
    action_map = np.array(audit.action_map or range(num_actions))
    masks = outside.masks
    setting = outside._replace(
        num_actions=len(action_map),
        masks=masks and (lambda observations: masks(observations)[..., action_map]),
        normalize=audit.normalize,
    )
    adapted = rebuild_adapters(policy, inner, setting)
    strategies = call_strategies(adapted, setting_for(adapted, setting))
    call = audit.monitor(Caller(strategies, partial(read_batch, actions=len(action_map))))
    if audit.action_map is None:
        return call
    return lambda observations: _map_actions(call(observations), action_map, num_actions)


def _map_actions(answers: np.ndarray, action_map: np.ndarray, num_actions: int) -> np.ndarray:
    """Turn the policy's own actions, or their probabilities, into the environment's."""
    return action_map[answers] if answers.ndim == 1 else answers @ np.eye(num_actions)[action_map]
