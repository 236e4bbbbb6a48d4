"""Rules that ignore arrivals, and put a price on the server's time instead."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from diaggym import Model, TooLargeError
from diaggym.toolkit import Chooser, NodeValues, PricedByQueue, waiting_cost
from diaggym_agents.heuristics.decision_rule import Rule
from diaggym_agents.heuristics.tuning import gain_function, hill_climb


def shared_cost(model: Model, queue: np.ndarray) -> np.ndarray:
    """c(x), shared evenly among the customers in service."""
    return waiting_cost(model, queue) / np.clip(queue, 1, model.servers)


def priced(model: Model, prices: np.ndarray) -> Chooser:
    """The optimal rule without arrivals, if a unit of time always cost the present `prices[x]`.

    It chooses among the tests of a free order, unless there are too many to solve for.
    """
    if model.test_order == "free":
        with suppress(TooLargeError):
            values = NodeValues(model, prices, arrival_rate=0.0)
            values.root_value()
            return values.choose
    return PricedByQueue(model, prices, tolerance=1e-11).choose


def tuned_by_factor(
    model: Model, chooser_for: Callable[[np.ndarray], Chooser], f: float | None = None
) -> Rule:
    """The rule for the prices f·c(x), by default with the best f."""
    costs = shared_cost(model, np.arange(model.max_queue + 1))

    def rule(factor: float) -> Rule:
        return Rule(model, chooser_for(factor * costs), {"f": factor})

    if f is not None:
        return rule(f)
    gain: Callable[[int], float] = gain_function(lambda exponent: rule(2 ** (exponent / 8)))
    best = max(range(0, 57, 4), key=gain)
    best = hill_climb(gain, best, lambda at: range(max(at - 3, -8), at + 4))
    return rule(2 ** (best / 8))
