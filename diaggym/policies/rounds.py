"""Choose the batches in which `determinism` asks a policy about its states again."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from diaggym.base.results import Visits
from diaggym.base.row_index import first_rows
from diaggym.pathway import layout

_CALLS_PER_STATE = 20  # on average and all told, where each row costs a call
_MOST_CALLS_IN_ROUNDS = 20_000


class Query(NamedTuple):
    """Observations, and what the policy answered."""

    observations: np.ndarray
    answers: np.ndarray


class Batch(NamedTuple):
    """Some rows of a `Query`."""

    indices: np.ndarray
    observations: np.ndarray
    answers: np.ndarray


def mixed_batches(
    recorded: Query, sizes: list[int], rounds: int, stride: int, weighted: int
) -> Iterator[Batch]:
    """A round takes every `stride`-th row, so that all rows come in turn, each time in new places.

    If that leaves rows out, it adds `weighted` rows from those that matter most to the score: short
    queues, and the small batches of early tests. `sizes` are those of the recorded batches.
    """
    queue_lengths = recorded.observations[:, layout.QUEUE]
    count = len(queue_lengths)
    if rounds == 1:  # all recorded batches in one, in reverse
        yield _batch(recorded, np.arange(count - 1, -1, -stride))
        return
    # Batches of unlike make-up show a policy that takes statistics over its batch.
    sample = np.arange(0, count, stride)
    for order in (sample, sample[queue_lengths[sample].argsort()]):
        for part in np.array_split(order, min(len(order), 3)):
            yield _batch(recorded, part)
    if stride == 1:
        indices, observations, answers = _batch(recorded, np.concatenate([sample, sample]))
        for number in range(rounds):
            start = -(number + 1) % count
            rotated = slice(start, start + count)
            yield Batch(indices[rotated], observations[rotated], answers[rotated])
        return
    weights = np.repeat(1 / np.array(sizes, np.float32), sizes) / np.maximum(queue_lengths, 1)
    cumulative = weights.cumsum(dtype=np.float64)
    uniform = np.random.default_rng(0).random((rounds, weighted))
    added = cumulative.searchsorted(uniform * cumulative[-1])
    for number in range(rounds):
        in_turn = np.arange(number % stride, count, stride)
        yield _batch(recorded, np.concatenate([np.roll(in_turn, number + 1), added[number]]))


def batches_by_visits(recorded: Query, visits: Visits, rounds: int) -> Iterator[Batch]:
    """For a policy that makes a call for each row, and has had every recorded row twice.

    A state takes part in rounds in proportion to how often the policy decides there, since so does
    the effect on the score of another answer there.
    """
    count = len(recorded.observations)
    rows = np.concatenate([recorded.observations, visits.states.astype(np.float32)])
    first, which = first_rows(rows)
    first = first[first < count]
    rates = np.bincount(which[count:], visits.rates, len(first))[: len(first)]
    calls = min(_CALLS_PER_STATE * len(first) - 2 * count, _MOST_CALLS_IN_ROUNDS)
    rounds_of_state = _share_out(calls, rates, rounds)
    for number in range(rounds_of_state.max()):
        yield _batch(recorded, first[rounds_of_state > number])


def _share_out(total: int, weights: np.ndarray, most: int) -> np.ndarray:
    """Whole numbers in proportion to `weights`, capped at `most`, with a sum of up to `total`."""
    descending = np.sort(weights[weights > 0])[::-1]
    # For each number of entries that are capped, the factor that shares out what is left.
    factors = (total - most * np.arange(len(descending))) / descending[::-1].cumsum()[::-1]
    fits = np.flatnonzero(factors * descending <= most)
    if len(fits) == 0:
        return most * (weights > 0)
    return np.clip(factors[fits[0]] * weights, 0, most).astype(np.int64)


def _batch(recorded: Query, indices: np.ndarray) -> Batch:
    observations = recorded.observations.take(indices, axis=0)
    return Batch(indices, observations, recorded.answers.take(indices, axis=0))
