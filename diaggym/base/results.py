"""What both exact engines return."""

import math
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Method: TypeAlias = Literal["auto", "exact", "grid"]
RAREST_VISIT = 1e-25  # per customer: `Visits` leaves out the states that are met less often


class ActionValues(Protocol):
    """The optimum's answers for float64 rows of states that have been checked."""

    def policy(self, states: np.ndarray) -> np.ndarray: ...

    def q_values(self, states: np.ndarray) -> np.ndarray: ...


class BellmanSolution(NamedTuple):
    """The fields of a `Solution`, after its model."""

    gain: float
    error_bound: float
    method: Literal["exact", "grid"]
    values: ActionValues


class Metrics(NamedTuple):
    """The long-run averages of a policy, as in `Evaluation`. They need no optimum."""

    gain: float
    mean_queue: float
    tests_per_customer: float
    positive_accuracy: float
    negative_accuracy: float


class Visits(NamedTuple):
    """The states with customers that a policy meets in the long run, and what it does there."""

    states: np.ndarray  # (n, entries)
    rates: np.ndarray  # (n,) decisions there per unit of time
    probabilities: np.ndarray  # (n, actions) 0 for a masked action


class ChainDistribution(Protocol):
    """Where a policy takes the queue in the long run."""

    metrics: Metrics
    longest_queue: int  # the policy never lets more customers gather

    def visits(self) -> Visits:
        """State by state, which takes more time and memory than the metrics."""


class SparseArrays(NamedTuple):
    """The arrays of a `SparseMDP`."""

    states: np.ndarray
    transitions: tuple["csr_array", ...]
    rewards: np.ndarray
    masks: np.ndarray


def accuracy(right: float, wrong: float) -> float:
    """The share of right declarations, which is NaN for a type that never comes."""
    return float(right / (right + wrong)) if right + wrong > 0 else math.nan
