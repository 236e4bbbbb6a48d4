"""Shared types: of a policy, of what it may say about itself, and of numbers."""

from collections.abc import Callable
from typing import Protocol, TypeAlias, TypeGuard

import numpy as np

# Float32 observations (n, width) to actions (n,) or probabilities (n, actions). It is all that an
# engine knows of a policy.
BatchPolicy: TypeAlias = Callable[[np.ndarray], np.ndarray]


class Predictor(Protocol):
    """A trained model, as Stable-Baselines3's and d3rlpy's are."""

    def predict(self, observations: np.ndarray, /) -> object: ...


# What a user may pass as a policy. A torch module is callable.
PolicyLike: TypeAlias = Callable[..., object] | Predictor


class HasMemory(Protocol):
    """A policy whose answers depend on earlier observations, where `has_memory` is true."""

    @property
    def has_memory(self) -> bool: ...

    def fresh(self) -> PolicyLike:
        """The same policy with an empty memory."""


class HasTrainedBounds(Protocol):
    """A policy that knows the bounds of the scenario that it learned in."""

    @property
    def trained_bounds(self) -> tuple[int, int] | None:
        """The `max_queue` and `max_tests` that it learned with. Others get a warning."""


class HasTrainedObservation(Protocol):
    """A policy that knows which kind of observation it reads."""

    @property
    def trained_observation(self) -> str:
        """The kind of observation that it is for, "belief" or "results". The other is refused."""


class HasTrainedContext(Protocol):
    """A policy that knows whether it reads a population's context."""

    @property
    def trained_context(self) -> tuple[str, ...]:
        """The names of the entries that it reads after the usual ones. Others are refused."""


# The protocols are not `runtime_checkable`: from Python 3.12 on, `isinstance` misses an attribute
# that a wrapper forwards with `__getattr__`.
def has_memory(policy: object) -> TypeGuard[HasMemory]:
    """Whether a policy says that it has memory, even if it lacks `fresh`."""
    return bool(getattr(policy, "has_memory", False))


def has_trained_bounds(policy: object) -> TypeGuard[HasTrainedBounds]:
    return getattr(policy, "trained_bounds", None) is not None


def has_trained_observation(policy: object) -> TypeGuard[HasTrainedObservation]:
    return hasattr(policy, "trained_observation")


def has_trained_context(policy: object) -> TypeGuard[HasTrainedContext]:
    return getattr(policy, "trained_context", None) is not None
