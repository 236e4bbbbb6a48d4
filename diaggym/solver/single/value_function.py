"""Thresholds and action values at any belief, from the functions of `piecewise_linear`."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from diaggym.base import formulas
from diaggym.model.parameters import (
    Model,
    best_earning_rate,
    look_up_tests,
    most_tests,
    payoffs,
    stakes,
    tabulate_tests,
    uniformization_rate,
)
from diaggym.pathway import layout
from diaggym.solver.single.piecewise_linear import (
    Level,
    declaring_level,
    interval_table,
    next_level,
)
from diaggym.solver.single.pruning import Optimum

_MAX_KEPT_KINKS = 3_000_000


class ValueFunction:
    """Φ(x, k, p) for given h and e_x. Nothing is computed until it is asked for."""

    def __init__(self, model: Model, optimum: Optimum, tolerance: float) -> None:
        self._model = model
        self._optimum = optimum
        self._tolerance = tolerance
        self._kept: list[tuple[int, Level]] = []

    @cached_property
    def intervals(self) -> np.ndarray:
        """(low, high) by x and by tests left. The last row and column serve all larger values."""
        return interval_table(self._cost_rates[: self._top + 1], *self._constants)

    def interval_at(self, queue: int | np.ndarray, tests_done: int | np.ndarray) -> np.ndarray:
        """(low, high) along a last axis, for whole numbers or arrays of them."""
        levels, width, _ = self.intervals.shape
        left = np.minimum(tests_left(self._model, tests_done), width - 1)
        return self.intervals[np.minimum(queue, levels - 1), left]

    def policy(self, states: np.ndarray) -> np.ndarray:
        queue, tests_done, belief = _columns(states)
        testing = is_between(self.interval_at(queue, tests_done), belief)
        return np.where(
            testing, formulas.TEST, best_declaration(belief, self._model.threshold_belief)
        )

    def q_values(self, states: np.ndarray) -> np.ndarray:
        model = self._model
        queue, tests_done, belief = _columns(states)
        values = np.empty((len(queue), 3))
        values[:, formulas.POSITIVE], values[:, formulas.NEGATIVE] = payoffs(model, belief)
        values[:, formulas.TEST] = values[:, 1:].max(axis=1)  # a masked test declares
        asked = np.flatnonzero(
            (queue > 0) & (queue < model.max_queue) & (tests_done < most_tests(model))
        )
        values[asked, formulas.TEST] += self._advantage(
            queue[asked], tests_done[asked], belief[asked]
        )
        values[queue == 0] = 0.0
        return values - values.max(axis=1, keepdims=True)

    @cached_property
    def _cost_rates(self) -> np.ndarray:
        return self._optimum.prices(self._model)

    @cached_property
    def _constants(self) -> tuple[np.ndarray, int, bool, float, float, float, float]:
        """The arguments of `next_level` that are the same on every level."""
        model = self._model
        tests = (tabulate_tests(model), most_tests(model), model.max_tests is None)
        scales = (sum(stakes(model)), model.threshold_belief, self._tolerance)
        return (*tests, model.arrival_rate, *scales)

    @cached_property
    def _top(self) -> int:
        """The longest queue at which some belief may be tested, or 0."""
        paying = np.flatnonzero(self._cost_rates[1:-1] < best_earning_rate(self._model))
        return int(paying.max(initial=-1)) + 1

    def _levels(self) -> Iterator[tuple[int, Level]]:
        """Every level from the top. They are kept for the next call unless they are large."""
        if self._kept:
            yield from self._kept
            return
        level = declaring_level(self._model.threshold_belief)
        kept = []
        size = 0
        for queue in range(self._top, 0, -1):
            price = self._cost_rates[queue]
            level = Level(*next_level(level.kinks, level.starts, price, *self._constants))
            size += len(level.kinks)
            if size <= _MAX_KEPT_KINKS:
                kept.append((queue, level))
            yield queue, level
        self._kept = kept if size <= _MAX_KEPT_KINKS else []

    def _advantage(
        self, queue: np.ndarray, tests_done: np.ndarray, belief: np.ndarray
    ) -> np.ndarray:
        """What one tick of testing, followed by the optimum, gains over declaring."""
        model = self._model
        rate, sensitivity, specificity, fee = look_up_tests(model, tests_done)
        worth = formulas.information_value(belief, sensitivity, specificity, *stakes(model))
        total = rate * (worth - fee) - self._cost_rates[queue]
        left = np.minimum(tests_left(model, tests_done), self.intervals.shape[1])
        rows_at = dict(_groups(queue))
        above = declaring_level(model.threshold_belief)
        for x, level in self._levels():
            for r, chosen in _groups(left[rows_at[x]]) if x in rows_at else ():
                i = rows_at[x][chosen]
                idle_rate = uniformization_rate(model) - model.arrival_rate - rate[i]
                total[i] += model.arrival_rate * self._option(above, r, belief[i])
                total[i] += idle_rate * self._option(level, r, belief[i])
                for a, b in ((sensitivity, 1 - specificity), (1 - sensitivity, specificity)):
                    probability = formulas.result_probability(belief[i], a[i], b[i])
                    after = belief[i] * a[i] / np.maximum(probability, 1e-300)
                    total[i] += rate[i] * probability * self._option(level, r - 1, after)
            above = level
        return total / uniformization_rate(model)

    def _option(self, level: Level, left: int, belief: np.ndarray) -> np.ndarray:
        """Ψ = Φ − r*."""
        declaring = np.maximum(belief - self._model.threshold_belief, 0.0)
        return sum(stakes(self._model)) * (level.value(left, belief) - declaring)


def tests_left(model: Model, tests_done: int | np.ndarray) -> np.ndarray:
    """With unlimited tests the answer is the same for every k."""
    if model.max_tests is None:
        return np.full(np.shape(tests_done), most_tests(model))
    return np.maximum(model.max_tests - tests_done, 0)


def best_declaration(belief: np.ndarray, threshold: float | np.ndarray) -> np.ndarray:
    """Positive from the threshold up, as far as an observation's float32 can tell."""
    positive = belief.astype(np.float32) >= np.float32(threshold)
    return np.where(positive, formulas.POSITIVE, formulas.NEGATIVE)


def is_between(interval: np.ndarray, belief: np.ndarray) -> np.ndarray:
    return (interval[..., 0] < belief) & (belief < interval[..., 1])


def _columns(states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return (
        states[:, layout.QUEUE].astype(np.int64),
        states[:, layout.TESTS_DONE].astype(np.int64),
        states[:, layout.BELIEF],
    )


def _groups(keys: np.ndarray) -> Iterable[tuple[int, np.ndarray]]:
    """Each distinct key with the positions that hold it."""
    order = np.argsort(keys, kind="stable")
    distinct, starts = np.unique(keys[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)
