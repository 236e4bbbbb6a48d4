"""The standard error of a record's loss per customer, by the regenerative method.

The queue starts afresh each time that a customer departs at one and the same x. The *cycles*
between those times are independent, so their residuals, loss − mean loss × customers, give the
error. Cycles are joined into batches, which also covers several servers and players who learn.

An episode starts empty and is cut off in the middle of a cycle. That biases its loss by about the
residual before its first cycle less the residual after its last. Over many episodes the bias stays
while the noise shrinks, so it is estimated too.

Only sums are kept, for every x that may turn out to be the commonest, so memory does not grow.
"""

import copy
import math
from typing import NamedTuple

import numpy as np

from diaggym.base.jit import kernel

_BATCHES = 200  # a batch has at least one in this many of the customers so far
_MOST_LEVELS = 256
_MOST_MARKS = 2**18

# A pair of columns holds a loss and its customers. For each sub-environment:
_TOTAL = 0
_AT_START = 2
# For each x and sub-environment: the totals at the latest batch and cycle, and before the first.
_AT_BATCH = 0
_AT_CYCLE = 2
_HEAD = 4
# For each x: the number of cycles, the sum of their squared sizes, and two of `_add_moments`.
_CYCLES = 0
_SQUARES = 1
_OF_BATCHES = 2
_OF_ENDS = 8
_COLUMNS = 14


class Uncertainty(NamedTuple):
    """The first three are of the loss per customer, and the others count customers."""

    error: float  # NaN with fewer than two batches
    bias: float  # its size, as far as it stands out from noise
    largest_bias: float  # that the record leaves plausible
    cycle: float  # the size of a customer's cycle, on average
    episode: float  # the mean size of an episode


class _Sums(NamedTuple):
    levels: np.ndarray  # the x at which cycles may end
    level_of: np.ndarray  # by x: its place in `levels`, or −1
    totals: np.ndarray
    latest_queue: np.ndarray  # at each sub-environment's latest departure
    marks: np.ndarray
    by_level: np.ndarray


class CycleSums:
    """Running sums over the decisions of `num_envs` sub-environments."""

    def __init__(self, max_queue: int, num_envs: int) -> None:
        room = min(_MOST_LEVELS, max(_MOST_MARKS // num_envs, 1))
        levels = np.append(np.arange(1, max_queue, math.ceil(max_queue / room)), max_queue)
        level_of = np.full(max_queue + 1, -1)
        level_of[levels] = np.arange(len(levels))
        self._sums = _Sums(
            levels=levels,
            level_of=level_of,
            totals=np.zeros((num_envs, 4)),
            latest_queue=np.zeros(num_envs, np.int64),
            marks=np.zeros((len(levels), num_envs, 6)),
            by_level=np.zeros((len(levels), _COLUMNS)),
        )

    @property
    def totals(self) -> np.ndarray:
        """The loss and the customers of each sub-environment."""
        return self._sums.totals[:, _TOTAL : _TOTAL + 2]

    def add(
        self,
        decisions: np.ndarray,
        losses: np.ndarray,
        departures: np.ndarray,
        ends: np.ndarray | None = None,
    ) -> np.ndarray:
        """Add the steps `decisions`, of shape (steps, num_envs), which index the next two.

        `departures` has the x at which a customer departs, or 0. `ends` marks the steps after
        which an episode ends. Returns how often each decision was made.
        """
        ends = np.zeros((0, 0), bool) if ends is None else np.ascontiguousarray(ends)
        decisions = np.ascontiguousarray(decisions, np.int32).view(np.uint32)
        counts = np.zeros(len(losses), np.int64)
        _add(*self._sums, decisions, losses, departures, ends, counts)
        return counts

    def end_episodes(self, mask: np.ndarray) -> None:
        """End the episodes of these sub-environments."""
        self.add(np.zeros((1, len(mask)), np.int32), np.zeros(1), np.zeros(1, np.int64), mask[None])

    def uncertainty(self) -> Uncertainty:
        """At the commonest x, if the episodes ended now."""
        loss, customers = self.totals.sum(axis=0).tolist()
        if not customers:
            return Uncertainty(math.nan, 0.0, 0.0, 0.0, 0.0)
        ended = copy.deepcopy(self)
        ended.end_episodes(np.ones(len(self.totals), bool))
        level = ended._sums.by_level[:, _CYCLES].argmax()
        sums = ended._sums.by_level[level]
        mean = loss / customers

        unfinished = self.totals - ended._sums.marks[level, :, _AT_BATCH : _AT_BATCH + 2]
        batches, _, squares = _residuals(sums[_OF_BATCHES:_OF_ENDS], mean)
        batches += np.count_nonzero(unfinished.any(axis=1))
        squares += np.square(unfinished @ [1, -mean]).sum()
        error = math.sqrt(squares * batches / (batches - 1)) if batches > 1 else math.nan
        episodes, imbalance, noise = _residuals(sums[_OF_ENDS:], mean)
        return Uncertainty(
            error=error / customers,
            bias=math.sqrt(max(imbalance**2 - noise, 0.0)) / customers,
            largest_bias=(abs(imbalance) + 2 * math.sqrt(noise)) / customers,
            cycle=float(sums[_SQUARES]) / customers,
            episode=customers / episodes,
        )


def _residuals(moments: np.ndarray, mean: float) -> tuple[float, float, float]:
    """Their number, their sum and the sum of their squares."""
    count, loss, customers, loss_squared, product, customers_squared = moments.tolist()
    squares = loss_squared - 2 * mean * product + mean**2 * customers_squared
    is_rounding = squares < 1e-11 * loss_squared
    return count, loss - mean * customers, 0.0 if is_rounding else squares


@kernel
def _add_moments(by_level: np.ndarray, level: int, at: int, loss: float, customers: float) -> None:
    by_level[level, at] += 1.0
    by_level[level, at + 1] += loss
    by_level[level, at + 2] += customers
    by_level[level, at + 3] += loss * loss
    by_level[level, at + 4] += loss * customers
    by_level[level, at + 5] += customers * customers


@kernel
def _add(
    levels: np.ndarray,
    level_of: np.ndarray,
    totals: np.ndarray,
    latest_queue: np.ndarray,
    marks: np.ndarray,
    by_level: np.ndarray,
    decisions: np.ndarray,
    losses: np.ndarray,
    departures: np.ndarray,
    ends: np.ndarray,
    counts: np.ndarray,
) -> None:
    steps, num_envs = decisions.shape
    everyone = 0.0
    for i in range(num_envs):
        everyone += totals[i, _TOTAL + 1]
    loss_so_far = np.empty(steps + 1)
    queues = np.empty(steps + 1, np.uint32)
    for i in range(num_envs):
        loss = totals[i, _TOTAL]
        customers = totals[i, _TOTAL + 1]
        step = 0
        while step < steps:
            # Gather an episode's departures without a branch, which would be a poor guess.
            count = np.uint64(0)
            has_ended = False
            while step < steps and not has_ended:
                decision = decisions[np.uint64(step), i]
                counts[decision] += 1
                loss += losses[decision]
                loss_so_far[count] = loss
                queues[count] = departures[decision]
                count += np.uint64(departures[decision] > 0)
                has_ended = len(ends) > 0 and ends[step, i]
                step += 1
            for j in range(count):
                customers += 1.0
                everyone += 1.0
                latest_queue[i] = queues[j]
                if level_of[queues[j]] < 0:
                    continue
                level = np.uint64(level_of[queues[j]])
                reached = loss_so_far[j]
                start = marks[level, i, _AT_CYCLE + 1]
                if start <= totals[i, _AT_START + 1]:
                    start = totals[i, _AT_START + 1]
                    marks[level, i, _HEAD] = reached - totals[i, _AT_START]
                    marks[level, i, _HEAD + 1] = customers - start
                marks[level, i, _AT_CYCLE] = reached
                marks[level, i, _AT_CYCLE + 1] = customers
                by_level[level, _CYCLES] += 1.0
                by_level[level, _SQUARES] += (customers - start) ** 2
                size = customers - marks[level, i, _AT_BATCH + 1]
                if size * _BATCHES >= everyone:
                    batch_loss = reached - marks[level, i, _AT_BATCH]
                    _add_moments(by_level, level_of[queues[j]], _OF_BATCHES, batch_loss, size)
                    marks[level, i, _AT_BATCH] = reached
                    marks[level, i, _AT_BATCH + 1] = customers
            if has_ended:
                _end_episode(levels, totals, marks, by_level, i, loss, customers, latest_queue[i])
                latest_queue[i] = 0
        totals[i, _TOTAL] = loss
        totals[i, _TOTAL + 1] = customers


@kernel
def _end_episode(
    levels: np.ndarray,
    totals: np.ndarray,
    marks: np.ndarray,
    by_level: np.ndarray,
    i: int,
    loss: float,
    customers: float,
    queue: int,
) -> None:
    own_loss = loss - totals[i, _AT_START]
    own_customers = customers - totals[i, _AT_START + 1]
    for level in range(len(levels) if own_customers else 0):
        if marks[level, i, _AT_CYCLE + 1] > totals[i, _AT_START + 1]:
            unfinished = customers - marks[level, i, _AT_CYCLE + 1]
            net_loss = marks[level, i, _HEAD] - (loss - marks[level, i, _AT_CYCLE])
            net_customers = marks[level, i, _HEAD + 1] - unfinished
        else:  # it never came up to this x, or never came back down
            unfinished = own_customers
            sign = 1.0 if queue < levels[level] else -1.0
            net_loss = sign * own_loss
            net_customers = sign * own_customers
        _add_moments(by_level, level, _OF_ENDS, net_loss, net_customers)
        by_level[level, _SQUARES] += unfinished**2
    totals[i, _AT_START] = loss
    totals[i, _AT_START + 1] = customers
