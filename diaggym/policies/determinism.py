"""Check that a policy's answers depend on the observation alone.

Every batch is repeated. Then come many rounds of mixed batches, since a random number that is drawn
once for a batch, or in one state only, shows in few of them. A network may round differently in
another batch, so only two answers to the very same batch prove sampling or memory.

The effort depends on counts alone, so that the verdict is the same on every machine.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from diaggym.base.errors import USE_SIMULATE, HasMemoryError
from diaggym.base.global_rng import GlobalStates
from diaggym.base.types import BatchPolicy
from diaggym.base.warnings import warn
from diaggym.pathway import layout
from diaggym.policies.audit import RngMonitor

# How far probabilities may differ when a batch is repeated, and from one batch to another.
_SAME_BATCH_TOLERANCE = 1e-5
_OTHER_BATCH_TOLERANCE = 1e-3
# The shares of answers that may change with the batch before a warning, and before a refusal.
_SHARE_TO_WARN = 2e-3
_SHARE_TO_REFUSE = 0.2
# An answer that changes with probability 1/30 survives 120 queries less than once in 50 times.
_ROUNDS = 120
_ROUNDS_IF_DRAWING = 600
_QUERIES_IF_DRAWING = 100  # of each state, or else there is a warning
_FEW_STATES = 2048  # up to here, a round holds every state


class _RowLimits(NamedTuple):
    """Numbers of rows that bound the cost of the check."""

    recorded: int  # past these, an ever smaller share of the batches is recorded
    sampled: int  # in a round, where there are more than `_FEW_STATES`
    if_drawing: int  # in a round, at most, for a policy that may draw random numbers
    weighted: int  # added to a round that does not hold every state


_BATCH_LIMITS = _RowLimits(recorded=2_000_000, sampled=512, if_drawing=50_000, weighted=256)
# Here each row costs a call.
_PER_OBSERVATION_LIMITS = _RowLimits(recorded=50_000, sampled=64, if_drawing=500, weighted=32)


class _Query(NamedTuple):
    observations: np.ndarray
    answers: np.ndarray


class DeterminismCheck:
    """A `BatchPolicy` that passes queries on to another, and records them for `confirm`."""

    def __init__(self, policy: BatchPolicy, rngs: RngMonitor, is_per_observation: bool) -> None:
        self._policy = policy
        self._rngs = rngs
        self._limits = _PER_OBSERVATION_LIMITS if is_per_observation else _BATCH_LIMITS
        self._global_states = GlobalStates()
        self._queries: list[_Query] = []
        self._rows_seen = 0
        self._rng = np.random.default_rng(0)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        answers = self._policy(observations)
        if len(observations) and self._rng.random() * self._rows_seen < self._limits.recorded:
            compact = answers.astype(np.uint8 if answers.ndim == 1 else np.float32)
            self._queries.append(_Query(observations.copy(), compact))
        self._rows_seen += len(observations)
        return answers

    def confirm(self) -> None:
        """Raise `HasMemoryError` if an answer cannot be repeated."""
        queries = self._queries
        self._queries = []
        if not queries:
            return
        count = sum(len(query.observations) for query in queries)
        with self._global_states:
            draws = self._rngs.are_drawn_from(lambda: self._repeat(queries))
            if draws or self._rngs.may_draw_unseen():
                rounds = _ROUNDS_IF_DRAWING
                needed = max(_FEW_STATES, math.ceil(count * _QUERIES_IF_DRAWING / rounds))
                rows_per_round = min(needed, self._limits.if_drawing)
            else:
                rounds = _ROUNDS
                rows_per_round = count if count <= _FEW_STATES else self._limits.sampled
            stride = math.ceil(count / rows_per_round)
            self._query_mixed_batches(queries, rounds, stride)
        if draws and rounds // stride < _QUERIES_IF_DRAWING:
            warn(
                "the policy draws random numbers. No answer changed when it was asked again, but "
                "it has too many states to be sure. If it samples, return the probabilities instead"
            )

    def _repeat(self, queries: list[_Query]) -> None:
        for index in self._rng.permutation(len(queries)):
            self._require_same(*queries[index])

    def _require_same(self, observations: np.ndarray, answers: np.ndarray) -> None:
        differs = _differences(self._policy(observations), answers) > _SAME_BATCH_TOLERANCE
        if differs.any():
            raise HasMemoryError(
                "the policy gave different answers to the same observation, "
                f"{observations[differs][0].tolist()}. If it samples or explores, turn that off or "
                f"return the probabilities instead. A policy with memory {USE_SIMULATE}"
            )

    def _query_mixed_batches(self, queries: list[_Query], rounds: int, stride: int) -> None:
        rows = np.concatenate([query.observations for query in queries])
        width = max(query.answers[0].size for query in queries)
        recorded = np.concatenate([_with_width(query.answers, width) for query in queries])
        queried = np.zeros(len(rows), bool)
        changed = np.zeros(len(rows), bool)
        for chosen in self._mixed_batches(queries, rounds, stride):
            batch = rows.take(chosen, axis=0)
            answers = self._policy(batch)
            queried[chosen] = True
            differences = _differences(answers, recorded.take(chosen, axis=0))
            if (differences > _SAME_BATCH_TOLERANCE).any():
                for _ in range(3):
                    self._require_same(batch, answers)
                changed[chosen[differences > _OTHER_BATCH_TOLERANCE]] = True
        if changed.sum() > 2 + _SHARE_TO_WARN * queried.sum():
            message = (
                f"at {changed.sum()} of {queried.sum()} observations, such as "
                f"{rows[changed][0].tolist()}, the policy's answer depends on the rest of the "
                "batch. Is a network left in training mode, or is there a memory or a fixed random "
                "seed?"
            )
            if changed.sum() > _SHARE_TO_REFUSE * queried.sum():
                raise HasMemoryError(f"{message} Such a policy {USE_SIMULATE}")
            warn(message)

    def _mixed_batches(
        self, queries: list[_Query], rounds: int, stride: int
    ) -> Iterator[np.ndarray]:
        """Row indices. A round takes every `stride`-th row, so that all rows come in turn.

        If that leaves rows out, it adds a sample weighted towards those that matter most to the
        score: short queues, and the small batches of early tests.
        """
        by_query = [query.observations[:, layout.QUEUE] for query in queries]
        weights = np.concatenate([1 / (len(each) * np.maximum(each, 1.0)) for each in by_query])
        count = len(weights)
        cumulative = weights.cumsum(dtype=np.float64)
        uniform = self._rng.random((rounds, 0 if stride == 1 else self._limits.weighted))
        weighted = cumulative.searchsorted(uniform * cumulative[-1])
        # Batches of unlike make-up show a policy that takes statistics over its batch.
        sample = np.arange(0, count, stride)
        queue_lengths = np.concatenate(by_query)
        for order in (sample, sample[queue_lengths[sample].argsort()]):
            yield from np.array_split(order, min(len(order), 3))
        for number in range(rounds):
            in_turn = np.arange(number % stride, count, stride)
            yield np.concatenate([np.roll(in_turn, number + 1), weighted[number]])


def _with_width(answers: np.ndarray, width: int) -> np.ndarray:
    """Actions as one-hot probabilities, if other answers are rows of `width` probabilities."""
    return np.eye(width, dtype=np.float32)[answers] if answers.ndim == 1 < width else answers


def _differences(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each row, the largest difference in the probability of an action."""
    width = max(first[0].size, second[0].size)
    if width == 1:
        return first != second
    return np.abs(_with_width(first, width) - _with_width(second, width)).max(axis=1)
