"""Rules of thumb, which know the model. With several servers they apply to each customer.

Where a rule names no test, it takes them in their listed order.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, logit

import diaggym
from diaggym import Model
from diaggym.toolkit import (
    InputError,
    ListedOrder,
    ModelSource,
    action_count,
    information_value,
    look_up_tests,
    most_tests,
    priced_threshold,
    stakes,
    suggestion,
    usage,
    waiting_cost,
)
from diaggym_agents.heuristics.decision_rule import Rule, testing_while
from diaggym_agents.heuristics.free_order import best_fixed_order, most_informative
from diaggym_agents.heuristics.pricing import priced, shared_cost, tuned_by_factor
from diaggym_agents.heuristics.tuning import around, best_count, climb, gain_of


def never_test(model: Model) -> Rule:
    """Declare on arrival."""
    return Rule(model, testing_while(model, lambda x, c: False))


def always_test(model: Model) -> Rule:
    """Test until the tests run out or the queue is full."""
    return Rule(model, testing_while(model, lambda x, c: True))


def random(model: Model) -> Callable[[np.ndarray], np.ndarray]:
    """Take every action with the same probability."""
    count = action_count(model)
    return lambda observations: np.full((len(observations), count), 1 / count)


def fixed_count(model: Model) -> Rule:
    """Give everyone n tests, unless their type is certain."""

    def rule(n: int) -> Rule:
        def is_open(_: np.ndarray, customers: np.ndarray) -> np.ndarray:
            return (
                (customers["tests_done"] < n)
                & (customers["belief"] > 0)
                & (customers["belief"] < 1)
            )

        return Rule(model, testing_while(model, is_open), {"n": n})

    return rule(best_count(gain_of(rule), min(most_tests(model), 256)))


def myopic(model: Model) -> Rule:
    """Test while the next test alone pays for its fee and its waiting."""
    total = sum(stakes(model))

    def pays(queue: np.ndarray, customers: np.ndarray) -> np.ndarray:
        rate, sensitivity, specificity, fee = look_up_tests(model, customers["tests_done"])
        price = shared_cost(model, queue)
        moved = (priced_threshold(model, price) - model.threshold_belief) * total
        positive, negative = stakes(model)[0] - moved, stakes(model)[1] + moved
        worth = information_value(customers["belief"], sensitivity, specificity, positive, negative)
        return worth - fee > price * (1 - customers["stage"] / model.test_stages) / rate

    return Rule(model, testing_while(model, pays))


def uncongested(model: Model) -> Rule:
    """Follow the optimal rule for a system without a queue."""
    choose = priced(model, np.full(2, waiting_cost(model, 1)))
    return Rule(model, lambda x, customers: choose(np.ones_like(x), customers))


def cutoff(model: Model) -> Rule:
    """Follow the uncongested rule while fewer than m customers are present."""
    below, above = uncongested(model).choose, never_test(model).choose

    def rule(m: int) -> Rule:
        return Rule(model, lambda x, c: np.where(x < m, below(x, c), above(x, c)), {"m": m})

    return rule(best_count(gain_of(rule), model.max_queue))


def static(model: Model) -> Rule:
    """Test while the belief is in one fixed interval (Wald's rule)."""

    def rule(log_odds: tuple[float, float]) -> Rule:
        low, high = map(float, expit(log_odds))

        def is_inside(_: np.ndarray, customers: np.ndarray) -> np.ndarray:
            belief = customers["belief"].astype(np.float32)
            return (low < belief) & (belief < high)

        return Rule(model, testing_while(model, is_inside), {"low": low, "high": high})

    # An interval that tests at all holds the base rate, and none need pass the uncongested ones.
    intervals = ListedOrder(model, float(waiting_cost(model, 1)), tolerance=1e-11).intervals
    beliefs, gain = [intervals.min(), model.base_rate, intervals.max()], gain_of(rule)
    lowest, root, highest = logit(np.clip(beliefs, 1e-9, 1 - 1e-9))
    fractions = np.linspace(0.1, 1, 9) ** 2
    lows, highs = root - fractions * (root - lowest), root + fractions * (highest - root)
    best = max([(root, root), *itertools.product(lows, highs)], key=gain)
    for step in (highest - lowest) / np.array([16, 32, 64, 128]):
        best = climb(gain, best, partial(around, step))
    return rule(best)


def queue_priced(model: Model) -> Rule:
    """Follow the uncongested rule as if a test's waiting cost f times the present queue's."""
    return tuned_by_factor(model, partial(priced, model))


HEURISTICS: dict[str, Callable[[Model], Any]] = {
    make.__name__: make
    for make in (
        never_test,
        always_test,
        random,
        fixed_count,
        myopic,
        uncongested,
        cutoff,
        static,
        queue_priced,
    )
}
FREE_ORDER_HEURISTICS = {make.__name__: make for make in (best_fixed_order, most_informative)}
ALL_HEURISTICS = HEURISTICS | FREE_ORDER_HEURISTICS


def heuristics_for(model: Model) -> tuple[str, ...]:
    return tuple(ALL_HEURISTICS if model.test_order == "free" else HEURISTICS)


@usage.counted("heuristic")
def heuristic(name: str, model: ModelSource) -> Callable[[np.ndarray], np.ndarray]:
    """The named rule as a policy, tuned for the model."""
    if name not in ALL_HEURISTICS:
        raise InputError(f"unknown heuristic {name!r}; {suggestion(name, ALL_HEURISTICS)}")
    model = diaggym.load_model(model)
    if name not in heuristics_for(model):
        raise diaggym.ModelError(f"{name} chooses among tests, so it needs test_order='free'")
    return ALL_HEURISTICS[name](model)
