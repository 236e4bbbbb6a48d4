"""Rules of thumb for choosing the next test of a free order."""

import itertools
from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np
from scipy.special import entr

import diaggym
from diaggym import Action, Model
from diaggym.toolkit import (
    Chooser,
    InputError,
    layout,
    look_up_tests,
    most_tests,
    result_probability,
    waiting_cost,
    with_tests,
)
from diaggym_agents.heuristics.decision_rule import Rule
from diaggym_agents.heuristics.pricing import priced, tuned_by_factor
from diaggym_agents.heuristics.tuning import hill_climb

_MAX_EXHAUSTIVE_TESTS = 6  # up to this many, every order is tried
_MAX_ORDERED_TESTS = 12  # of more, only the most informative are used


def best_fixed_order(model: Model, *, order: list[int] | None = None) -> Rule:
    """Follow the optimum within the best fixed order of the tests that a search finds."""
    if order is None:
        order = [test + 1 for test in _best_order(model)]
    if max(order) > most_tests(model):
        raise InputError(f"order has test {max(order)}, but there are {most_tests(model)} tests")
    tests = np.array(order) - 1
    policy = _solved(model, tests.tolist()).policy

    def choose(queue: np.ndarray, customers: np.ndarray) -> np.ndarray:
        columns = [queue, np.minimum(customers["tests_done"], len(tests)), customers["belief"]]
        if model.test_stages > 1:
            columns.append(customers["stage"] / model.test_stages)
        if model.follow_up_rate:
            columns.append(customers["treated"])
        actions = policy(np.column_stack(columns))
        next_test = tests[_is_done(customers, tests).argmin(axis=1)]
        return np.where(actions == Action.TEST, layout.action_of_test(next_test), actions)

    return Rule(model, choose, {"order": order})


def _best_order(model: Model) -> tuple[int, ...]:
    price = waiting_cost(model, 1)
    information = _information_per_cost(model, np.array([model.base_rate]), np.array([price]))[0]
    start = tuple(np.argsort(-information, kind="stable")[:_MAX_ORDERED_TESTS].tolist())
    gain = cache(lambda order: _solved(model, order).gain)
    if len(start) <= _MAX_EXHAUSTIVE_TESTS:
        return max(itertools.permutations(start), key=gain)
    return hill_climb(gain, start, _with_one_test_moved)


def _solved(model: Model, order: Sequence[int]) -> diaggym.Solution:
    return diaggym.solve(with_tests(model, order, test_order="fixed", max_queue=model.max_queue))


def most_informative(model: Model, *, f: float | None = None) -> Rule:
    """Take the test with the most information for its time and fee; stop as queue_priced does."""

    def chooser_for(prices: np.ndarray) -> Chooser:
        stopping_rule = priced(model, prices)

        def choose(queue: np.ndarray, customers: np.ndarray) -> np.ndarray:
            actions = stopping_rule(queue, customers)
            testing = layout.is_test(model, actions)
            price = prices.take(queue[testing], mode="clip")
            information = _information_per_cost(model, customers["belief"][testing], price)
            information[_is_done(customers[testing], np.arange(information.shape[1]))] = -1
            actions[testing] = layout.action_of_test(information.argmax(axis=1))
            return actions

        return choose

    return tuned_by_factor(model, chooser_for, f)


def _information_per_cost(model: Model, beliefs: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """By belief and test: the mutual information of result and type, over the test's cost."""
    rate, sensitivity, specificity, fee = look_up_tests(model, np.arange(most_tests(model)))
    belief = beliefs[:, None]
    noise = result_probability(belief, _entropy(sensitivity), _entropy(specificity))
    information = _entropy(result_probability(belief, sensitivity, 1 - specificity)) - noise
    return information / (prices[:, None] / rate + fee + 1e-300)


def _entropy(probability: np.ndarray) -> np.ndarray:
    probability = np.clip(probability, 0, 1)
    return entr(probability) + entr(1 - probability)


def _is_done(customers: np.ndarray, tests: np.ndarray) -> np.ndarray:
    """By customer and test."""
    return (customers["tests_mask"][:, None] >> tests & 1) > 0


def _with_one_test_moved(order: tuple[int, ...]) -> Iterable[tuple[int, ...]]:
    for taken, put in itertools.product(range(len(order)), repeat=2):
        rest = order[:taken] + order[taken + 1 :]
        yield (*rest[:put], order[taken], *rest[put:])
