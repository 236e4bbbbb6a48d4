"""Rules of thumb for choosing the next test of a free order."""

import itertools
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
from scipy.special import entr

import diaggym
from diaggym import Model
from diaggym.toolkit import (
    TEST,
    Chooser,
    is_test,
    look_up_tests,
    most_tests,
    result_probability,
    waiting_cost,
    with_tests,
)
from diaggym_agents.heuristics.decision_rule import Rule
from diaggym_agents.heuristics.pricing import priced, tuned_by_factor
from diaggym_agents.heuristics.tuning import climb

_ALL_ORDERS_UP_TO, _MOST_ORDERED = 6, 12


def best_fixed_order(model: Model) -> Rule:
    """Follow the optimum within the best fixed order of the tests that a search finds."""
    merit = _merits(model, np.array([model.base_rate]), np.array([waiting_cost(model, 1)]))[0]
    start = tuple(np.argsort(-merit, kind="stable")[:_MOST_ORDERED].tolist())

    def solved(order: tuple[int, ...]) -> diaggym.Solution:
        return diaggym.solve(
            with_tests(model, order, test_order="fixed", max_queue=model.max_queue)
        )

    gain = cache(lambda order: solved(order).gain)
    if len(start) <= _ALL_ORDERS_UP_TO:
        order = max(itertools.permutations(start), key=gain)
    else:
        order = climb(gain, start, _with_one_test_moved)
    policy, listed = solved(order).policy, np.array(order)

    def choose(queue: np.ndarray, customers: np.ndarray) -> np.ndarray:
        columns = [queue, np.minimum(customers["tests_done"], len(order)), customers["belief"]]
        columns += [customers["stage"] / model.test_stages] * (model.test_stages > 1)
        columns += [customers["treated"]] * bool(model.follow_up_rate)
        actions = policy(np.column_stack(columns))
        next_test = listed[(customers["tests_mask"][:, None] >> listed & 1).argmin(axis=1)]
        return np.where(actions == TEST, _action_of(next_test), actions)

    return Rule(model, choose, {"order": [test + 1 for test in order]})


def most_informative(model: Model) -> Rule:
    """Take the test with the most information for its time and fee; stop as queue_priced does."""

    def chooser_for(prices: np.ndarray) -> Chooser:
        would = priced(model, prices)

        def choose(queue: np.ndarray, customers: np.ndarray) -> np.ndarray:
            actions = would(queue, customers)
            rows = np.flatnonzero(is_test(model, actions))
            merit = _merits(model, customers["belief"][rows], prices.take(queue[rows], mode="clip"))
            merit[customers["tests_mask"][rows, None] >> np.arange(merit.shape[1]) & 1 > 0] = -1
            actions[rows] = _action_of(merit.argmax(axis=1))
            return actions

        return choose

    return tuned_by_factor(model, chooser_for)


def _merits(model: Model, beliefs: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """By belief and test: the mutual information of result and type, over the test's cost."""
    rate, sensitivity, specificity, fee = look_up_tests(model, np.arange(most_tests(model)))
    belief = beliefs[:, None]
    noise = result_probability(belief, _entropy(sensitivity), _entropy(specificity))
    information = _entropy(result_probability(belief, sensitivity, 1 - specificity)) - noise
    return information / (prices[:, None] / rate + fee + 1e-300)


def _entropy(chance: Any) -> Any:
    chance = np.clip(chance, 0, 1)
    return entr(chance) + entr(1 - chance)


def _action_of(test: np.ndarray) -> np.ndarray:
    return np.where(test > 0, test + 2, TEST)


def _with_one_test_moved(order: tuple[int, ...]) -> Iterable[tuple[int, ...]]:
    for taken, put in itertools.product(range(len(order)), repeat=2):
        rest = order[:taken] + order[taken + 1 :]
        yield (*rest[:put], order[taken], *rest[put:])
