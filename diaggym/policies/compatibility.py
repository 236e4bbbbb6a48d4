"""Check what a policy says of itself, through the protocols of `diaggym.base.types`."""

from diaggym.base.callables import owner_of
from diaggym.base.errors import USE_SIMULATE, HasMemoryError, InputError
from diaggym.base.types import (
    PolicyLike,
    has_memory,
    has_trained_bounds,
    has_trained_context,
    has_trained_observation,
)
from diaggym.policies.audit import ScoringTask


def check_trained_scenario(policy: PolicyLike, task: ScoringTask) -> None:
    """Refuse a policy for other observations, and warn about one for other bounds."""
    owner = owner_of(policy)  # a method, such as `solution.policy`, speaks through its object
    if has_trained_observation(owner):
        task.require_observation(owner.trained_observation)
    if has_trained_context(owner):
        task.require_context(tuple(owner.trained_context))
    if has_trained_bounds(owner) and (bounds := owner.trained_bounds) is not None:
        task.check_bounds([bounds])


def with_empty_memory(policy: PolicyLike, allow_memory: bool) -> PolicyLike:
    """`policy.fresh()` if the policy has memory, and otherwise the policy itself."""
    if not has_memory(policy):
        return policy
    if not allow_memory:
        raise HasMemoryError(f"a policy with memory {USE_SIMULATE}")
    if not hasattr(policy, "fresh"):
        raise InputError("a policy with has_memory needs fresh(), which gives it an empty one")
    return policy.fresh()
