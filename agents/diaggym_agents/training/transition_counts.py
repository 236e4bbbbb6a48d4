"""What a log says of each distinct observation and action."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from diaggym import Dataset
from diaggym.toolkit import first_rows, whole_number


class TransitionCounts(NamedTuple):
    """Each distinct observation is a state, also one that the log shows only as a successor."""

    observations: np.ndarray  # of each state
    counts: np.ndarray  # n(s, a)
    rewards: np.ndarray  # the mean by state and action, or 0 where n is 0
    probabilities: sparse.csr_array  # a row for each entry of `counts`, and a column for each s′
    reward_std: float  # over all steps, or 1 if that is 0

    def expected(self, values: np.ndarray) -> np.ndarray:
        """The mean of `values` over the logged successors, by state and action."""
        return (self.probabilities @ values).reshape(self.counts.shape)

    def visited(self, min_visits: int) -> np.ndarray:
        """Which states have that many steps or, if none has, the most."""
        visits = self.counts.sum(axis=1)
        return visits >= min(min_visits, visits.max())


def number_states(data: Dataset) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct observations, and which of them each step starts from and leads to.

    Rounding to float32 has merged beliefs that differ by the order of the results. A pair that it
    left apart would be two states, which costs data but adds no bias.
    """
    rows = np.concatenate([data.observations, data.next_observations])
    first, numbers = first_rows(rows)
    states, next_states = np.split(numbers, 2)
    return rows[first], states, next_states


def count_transitions(data: Dataset, steps: int) -> TransitionCounts:
    """Of the first `steps` steps."""
    data = data[: whole_number("steps", steps, 1)]
    observations, states, next_states = number_states(data)
    shape = (len(observations), int(data.action_space.n))
    pairs = np.ravel_multi_index((states, data.actions), shape)
    counts = np.bincount(pairs, minlength=shape[0] * shape[1])
    weights = 1 / counts[pairs]
    rewards = np.bincount(pairs, weights * data.rewards, len(counts))
    entries = (weights, (pairs, next_states))
    probabilities = sparse.csr_array(entries, shape=(len(counts), len(observations)))
    reward_std = float(data.rewards.std()) or 1.0
    return TransitionCounts(
        observations, counts.reshape(shape), rewards.reshape(shape), probabilities, reward_std
    )
