"""Check that a policy's answers depend on the observation alone.

Every batch is repeated. Then come many rounds of mixed batches, since a random number that is drawn
once for a batch, or in one state only, shows in few of them. A network may round differently in
another batch, so only two answers to the very same batch prove sampling or memory.

The effort depends on counts alone, so that the verdict is the same on every machine.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from diaggym.base.errors import USE_SIMULATE, HasMemoryError
from diaggym.base.global_rng import GlobalStates
from diaggym.base.results import ChainDistribution
from diaggym.base.types import BatchPolicy
from diaggym.base.warnings import warn
from diaggym.pathway import layout
from diaggym.policies.audit import RngMonitor
from diaggym.policies.rounds import Batch, Query, batches_by_visits, mixed_batches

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


class DeterminismCheck:
    """A `BatchPolicy` that passes queries on to another, and records them for `confirm`.

    `rounds` lowers the number of mixed batches, unless the policy may draw random numbers.
    """

    def __init__(
        self,
        policy: BatchPolicy,
        rngs: RngMonitor,
        is_per_observation: bool,
        rounds: int | None = None,
    ) -> None:
        self._policy = policy
        self._rounds = _ROUNDS if rounds is None else rounds
        self._rngs = rngs
        self._is_per_observation = is_per_observation
        self._limits = _PER_OBSERVATION_LIMITS if is_per_observation else _BATCH_LIMITS
        self._global_states = GlobalStates()
        self._queries: list[Query] = []
        self._rows_seen = 0
        self._rng = np.random.default_rng(0)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        answers = self._policy(observations)
        if len(observations) and self._rng.random() * self._rows_seen < self._limits.recorded:
            self._queries.append(Query(observations.copy(), _compact(answers)))
        self._rows_seen += len(observations)
        return answers

    def confirm(self, distribution: ChainDistribution | None = None) -> None:
        """Raise `HasMemoryError` if an answer cannot be repeated."""
        queries = self._queries
        self._queries = []
        if not queries:
            return
        with self._global_states:
            draws = self._rngs.are_drawn_from(lambda: self._repeat(queries))
            if draws or self._rngs.may_draw_unseen():
                queries_per_state = self._query_often(queries)
            else:
                self._query_where_it_matters(queries, distribution)
        if draws and queries_per_state < _QUERIES_IF_DRAWING:
            warn(
                "the policy draws random numbers. No answer changed when it was asked again, but "
                "it has too many states to be sure. If it samples, return the probabilities instead"
            )

    def _query_often(self, queries: list[Query]) -> int:
        """For a policy that may draw random numbers. Returns the least queries of any state."""
        count = sum(len(query.observations) for query in queries)
        needed = max(_FEW_STATES, math.ceil(count * _QUERIES_IF_DRAWING / _ROUNDS_IF_DRAWING))
        stride = math.ceil(count / min(needed, self._limits.if_drawing))
        self._query_mixed_batches(queries, _ROUNDS_IF_DRAWING, stride)
        return _ROUNDS_IF_DRAWING // stride

    def _query_where_it_matters(
        self, queries: list[Query], distribution: ChainDistribution | None
    ) -> None:
        if distribution and self._is_per_observation:
            recorded = _joined(queries)
            batches = batches_by_visits(recorded, distribution.visits(), self._rounds)
            self._compare(recorded, batches)
            return
        if distribution:
            kept = (_up_to(distribution.longest_queue, query) for query in queries)
            queries = [query for query in kept if len(query.observations)]
        count = sum(len(query.observations) for query in queries)
        stride = 1 if count <= _FEW_STATES else math.ceil(count / self._limits.sampled)
        self._query_mixed_batches(queries, self._rounds, stride)

    def _query_mixed_batches(self, queries: list[Query], rounds: int, stride: int) -> None:
        recorded = _joined(queries)
        sizes = [len(query.observations) for query in queries]
        batches = mixed_batches(recorded, sizes, rounds, stride, self._limits.weighted)
        self._compare(recorded, batches)

    def _repeat(self, queries: list[Query]) -> None:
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

    def _compare(self, recorded: Query, batches: Iterable[Batch]) -> None:
        rows = recorded.observations
        queried = np.zeros(len(rows), bool)
        changed = np.zeros(len(rows), bool)
        is_all_queried = False
        for chosen, observations, expected in batches:
            answers = self._policy(observations)
            if not is_all_queried:
                queried[chosen] = True
                is_all_queried = bool(queried.all())
            if _compact(answers).tobytes() == expected.tobytes():
                continue
            differences = _differences(answers, expected)
            if (differences > _SAME_BATCH_TOLERANCE).any():
                for _ in range(3):
                    self._require_same(observations, answers)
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


def _joined(queries: list[Query]) -> Query:
    width = max(query.answers[0].size for query in queries)
    observations = np.concatenate([query.observations for query in queries])
    answers = np.concatenate([_with_width(query.answers, width) for query in queries])
    return Query(observations, answers)


def _up_to(longest_queue: int, query: Query) -> Query:
    is_kept = query.observations[:, layout.QUEUE] <= longest_queue
    return query if is_kept.all() else Query(*(part.compress(is_kept, axis=0) for part in query))


def _compact(answers: np.ndarray) -> np.ndarray:
    return answers.astype(np.uint8 if answers.ndim == 1 else np.float32)


def _with_width(answers: np.ndarray, width: int) -> np.ndarray:
    """Actions as one-hot probabilities, if other answers are rows of `width` probabilities."""
    return np.eye(width, dtype=np.float32)[answers] if answers.ndim == 1 < width else answers


def _differences(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each row, the largest difference in the probability of an action."""
    width = max(first[0].size, second[0].size)
    if width == 1:
        return first != second
    return np.abs(_with_width(first, width) - _with_width(second, width)).max(axis=1)
