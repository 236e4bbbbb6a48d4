"""The problem without a queue (the paper's Appendix C), where a test costs c(1)/μ_k + fee_k:

J_s(k, p) = max{r*(p), −c(1)/μ_k − fee_k + E J_s(k + 1, p′)}
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from diaggym.base import usage
from diaggym.base.errors import TooLargeError
from diaggym.base.formulas import POSITIVE, TEST, FloatOrArray
from diaggym.base.validation import checked_index
from diaggym.model.loading import ModelSource, load_model
from diaggym.model.parameters import (
    MAX_TESTS_LIMIT,
    Model,
    declaration_value,
    payoffs,
    require_papers_model,
    stakes,
    tabulate_tests,
    waiting_cost,
)
from diaggym.pathway.observations import act_on_each, checked_states
from diaggym.solver.single import value_function
from diaggym.solver.single.piecewise_linear import Level, declaring_level, ends, next_level
from diaggym.solver.single.q_values import NodeValues


class ListedOrder:
    """The best rule for the tests in their listed order, were a unit of time to cost `price`."""

    def __init__(self, model: Model, price: float, tolerance: float = 1e-14) -> None:
        self._model = model
        self._threshold = priced_threshold(model, price)
        (level,) = _levels(model, [price], tolerance)
        above_negative = level.value(len(level.starts), np.array([model.base_rate])).item()
        self.value = payoffs(model, model.base_rate)[1] + sum(stakes(model)) * above_negative
        self.intervals = ends(*level)

    def interval_after(self, tests_done: int | np.ndarray) -> np.ndarray:
        return self.intervals.take(
            value_function.tests_left(self._model, tests_done), axis=0, mode="clip"
        )

    def choose(self, _: np.ndarray, customers: np.ndarray) -> np.ndarray:
        return _choose(customers, self.interval_after(customers["tests_done"]), self._threshold)


class PricedByQueue:
    """A `ListedOrder` for each x, at the price `prices[x]`, worked out when first needed."""

    def __init__(self, model: Model, prices: np.ndarray, tolerance: float) -> None:
        self._model = model
        self._prices = prices
        self._tolerance = tolerance
        self._row_of = np.full(len(prices), -1)  # by x: where its intervals begin, once known
        self._last_row_of = np.zeros(len(prices), np.int64)
        self._intervals = np.empty((0, 2))

    def choose(self, queue: np.ndarray, customers: np.ndarray) -> np.ndarray:
        queue = np.minimum(np.maximum(queue, 1), len(self._prices) - 1)
        if (is_new := self._row_of[queue] < 0).any():
            self._add(np.unique(queue[is_new]))
        rows = self._row_of[queue] + value_function.tests_left(self._model, customers["tests_done"])
        intervals = self._intervals.take(np.minimum(rows, self._last_row_of[queue]), axis=0)
        return _choose(customers, intervals, priced_threshold(self._model, self._prices[queue]))

    def _add(self, queues: np.ndarray) -> None:
        levels = _levels(self._model, self._prices[queues].tolist(), self._tolerance)
        tables = [ends(*level) for level in levels]
        lengths = np.array([len(table) for table in tables])
        stops = len(self._intervals) + lengths.cumsum()
        self._intervals = np.concatenate([self._intervals, *tables])
        self._last_row_of[queues] = stops - 1
        self._row_of[queues] = stops - lengths


def _levels(model: Model, prices: list[float], tolerance: float) -> Iterator[Level]:
    """The value functions for each price."""
    tests = tabulate_tests(model)
    total_stakes = sum(stakes(model))
    for price in prices:
        kinks_at = min(priced_threshold(model, price), 1.0)
        yield Level(
            *next_level(
                *declaring_level(kinks_at),
                price,
                tests,
                model.max_tests or MAX_TESTS_LIMIT,
                model.max_tests is None,
                0.0,
                total_stakes,
                kinks_at,
                tolerance,
            )
        )


def _choose(
    customers: np.ndarray, intervals: np.ndarray, threshold: float | np.ndarray
) -> np.ndarray:
    """Test inside a customer's interval, and see any work through that is under way."""
    belief = customers["belief"]
    testing = value_function.is_between(intervals, belief)
    declared = value_function.best_declaration(belief, threshold)
    actions = np.where(testing | (customers["stage"] > 0), TEST, declared)
    return np.where(customers["treated"], POSITIVE, actions)


class _FreeOrder:
    """As `ListedOrder`, with the choice of tests."""

    def __init__(self, model: Model, price: float) -> None:
        self._values = NodeValues(model, np.full(2, price), 0.0)
        self.value = declaration_value(model, model.base_rate) + self._values.root_value()

    def choose(self, queue: np.ndarray, customers: np.ndarray) -> np.ndarray:
        return self._values.choose(np.ones_like(queue), customers)


@dataclass(frozen=True, eq=False)
class UncongestedSolution:
    """The optimum without a queue, from `solve_uncongested`.

    Attributes:
        model: the `Model` that was solved.
        gain: the reward per unit of time if nobody had to wait for a server. It is not what
            `policy` earns in the real queue, which can be far less.
    """

    model: Model = field(repr=False)
    gain: float
    _rule: ListedOrder | _FreeOrder = field(repr=False)
    trained_observation = "belief"  # so that `simulate` refuses to show it results

    @usage.counted("a solution's methods")
    def policy(self, observations: ArrayLike) -> np.ndarray:
        """The action for each observation. It ignores the length of the queue.

        Args:
            observations: of shape (entries,) or (..., entries).

        Returns:
            Integer actions of shape (...).

        Raises:
            ValueError: if an observation is no state of the model.
        """
        states = checked_states(self.model, observations, any_queue=True)
        return act_on_each(self.model, states, self._rule.choose)

    def thresholds(self, k: int) -> tuple[float, float]:
        """The interval of beliefs in which the rule tests.

        Args:
            k: the results so far.

        Returns:
            (low, high): test while low < p < high.

        Raises:
            ModelError: in a free order.
            ValueError: if k is no whole number from 0 to `max_tests`.
        """
        if self.model.test_order == "free":
            require_papers_model(self.model, "a threshold at any belief")
        tests_done = checked_index("k", k, self.model.max_tests)
        low, high = cast(ListedOrder, self._rule).interval_after(tests_done).tolist()
        return low, high


@usage.counted("solve_uncongested")
def solve_uncongested(model: ModelSource) -> UncongestedSolution:
    """Find the best rule if every customer had a server of their own.

    A customer's time then costs c(1), the waiting cost of one customer alone.

    Args:
        model: a scenario's name, id or file, a mapping of fields, a `Model` or an environment.

    Returns:
        The rule, its thresholds and its gain.

    Raises:
        ModelError: if the model is wrong.
        TooLargeError: if a free order has too many tests.

    Example:
        >>> import diaggym
        >>> round(diaggym.solve_uncongested("FiveTests").gain, 2)
        34.61
    """
    model = load_model(model)
    rule = _priced_rule(model, float(waiting_cost(model, 1)))
    return UncongestedSolution(model, model.arrival_rate * rule.value, rule)


def upper_bound(model: Model) -> float:
    """A gain that no policy beats, for a model of any size: the uncongested one.

    Customers in service may share a waiting cost that is less than c(1) each. Where a free order
    is too large even for that, the bound is the gain from knowing every type.
    """
    busy = np.arange(1, model.servers + 1)
    try:
        value = _priced_rule(model, float((waiting_cost(model, busy) / busy).min())).value
    except TooLargeError:
        value = payoffs(model, model.base_rate)[1] + model.base_rate * stakes(model)[0]
    return model.arrival_rate * value


def priced_threshold(model: Model, price: FloatOrArray) -> FloatOrArray | float:
    """The belief from which declaring positive is better, once a follow-up's time is paid for."""
    if model.follow_up_rate is None:
        return model.threshold_belief
    return model.threshold_belief + price / (model.follow_up_rate * sum(stakes(model)))


def _priced_rule(model: Model, price: float) -> ListedOrder | _FreeOrder:
    return (_FreeOrder if model.test_order == "free" else ListedOrder)(model, price)
