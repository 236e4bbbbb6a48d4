"""Run every audit of a policy, and collect what the scorer needs from them."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from diaggym.base.callables import owner_of, takes_masks
from diaggym.base.optional_libraries import is_torch_module
from diaggym.base.types import BatchPolicy, PolicyLike
from diaggym.base.warnings import warn
from diaggym.pathway.layout import column_names
from diaggym.policies.audit.input_monitor import InputMonitor, agents_to_monitor
from diaggym.policies.audit.object_graph import referenced_objects
from diaggym.policies.audit.rng_monitor import RngMonitor
from diaggym.policies.audit.scenario_env import check_scenario_env
from diaggym.policies.audit.stable_baselines import audit_agent, audit_encoded_agent
from diaggym.policies.audit.task import ScoringTask
from diaggym.policies.audit.training_state import is_algorithm
from diaggym.policies.audit.wrappers import WrapperAudit

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm


class PolicyAudit(NamedTuple):
    """What the scorer must repeat of a policy's wrappers, and what it should keep an eye on.

    Attributes:
        rngs: the random generators that the policy could draw from.
        action_map: the environment's action for each of the policy's, if they differ.
        normalize: turns plain observations into those that the policy learned from, if they differ.
        monitored: Stable-Baselines3 models inside the policy that must not get plain observations.
    """

    rngs: RngMonitor
    action_map: tuple[int, ...] | None = None
    normalize: Callable[[np.ndarray], np.ndarray] | None = None
    monitored: tuple[BaseAlgorithm, ...] = ()

    def monitor(self, policy: BatchPolicy) -> BatchPolicy:
        """`policy`, with a warning if its first call hands plain observations to `monitored`."""
        return InputMonitor(policy, self.monitored) if self.monitored else policy


class AuditCache:
    """Audits an agent once for all models with one layout, as that can take a tenth of a second."""

    def __init__(self) -> None:
        self._found: WeakKeyDictionary[object, dict[object, WrapperAudit | None]]
        self._found = WeakKeyDictionary()

    def audit_agent(
        self, policy: PolicyLike, task: ScoringTask, source: object
    ) -> WrapperAudit | None:
        owner = owner_of(policy)
        if not (is_algorithm(owner) or is_torch_module(owner)):
            return None
        found = self._found.setdefault(owner, {})
        key = (takes_masks(policy), task.num_actions, *column_names(task.model))
        if key not in found:
            found[key] = audit_agent(policy, task, source)
        return found[key]


def audit_policy(
    policy: PolicyLike, task: ScoringTask, source: object, cache: AuditCache | None = None
) -> PolicyAudit:
    """Check that a policy, without its adapters, can be scored on `task` as it was trained.

    `source` is what the user gave as the scenario, which may be an environment.

    Raises:
        InputError: if the policy learned behind a wrapper that the scorer cannot repeat.

    Warns:
        UserWarning: if that cannot be ruled out.
    """
    if not task.context and _has_nan_weights(policy):  # else left to the audit of each model
        # The largest of NaN outputs is the first action, and no library complains.
        warn("a network of the policy has weights that are NaN: did its training diverge?")
    rngs = RngMonitor(policy)
    find_wrappers = cache.audit_agent if cache else audit_agent
    if (wrappers := find_wrappers(policy, task, source)) is not None:
        return _repeating(wrappers, rngs)
    owner = owner_of(policy)
    task.check_space_of(owner)
    check_scenario_env(owner, task, source)
    return PolicyAudit(rngs, monitored=agents_to_monitor(policy, task))


def audit_encoded_policy(policy: PolicyLike, shape: tuple[int, ...]) -> PolicyAudit:
    """As `audit_policy`, for a policy that will be given encoded observations of this shape."""
    return _repeating(audit_encoded_agent(policy, shape) or WrapperAudit(), RngMonitor(policy))


def _repeating(wrappers: WrapperAudit, rngs: RngMonitor) -> PolicyAudit:
    normalize = wrappers.normalize if wrappers.normalizes else None
    return PolicyAudit(rngs, wrappers.action_map, normalize)


def _has_nan_weights(policy: PolicyLike) -> bool:
    if (torch := sys.modules.get("torch")) is None:
        return False
    networks = filter(is_torch_module, referenced_objects(policy))
    weights = {id(each): each for network in networks for each in network.parameters()}
    is_lazy = torch.nn.parameter.is_lazy
    return any(not is_lazy(each) and each.isnan().any() for each in weights.values())
