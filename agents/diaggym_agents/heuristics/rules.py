"""The heuristics, by name. They know the model, and apply to each customer in service.

Where a rule names no test, it takes them in their listed order. `diaggym list` shows the docstring
of each, so it is one line. The keyword arguments of each are its parameters, which None leaves to
be tuned.
"""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import expit, logit

import diaggym
from diaggym import Model
from diaggym.toolkit import (
    BatchPolicy,
    InputError,
    ListedOrder,
    ModelSource,
    information_value,
    layout,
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
from diaggym_agents.heuristics.parameters import checked_parameters
from diaggym_agents.heuristics.pricing import priced, shared_cost, tuned_by_factor
from diaggym_agents.heuristics.tuning import best_count, gain_function, grid_neighbours, hill_climb


def never_test(model: Model) -> Rule:
    """Declare at once, without a test."""
    return Rule(model, testing_while(model, lambda queue, customers: False))


def always_test(model: Model) -> Rule:
    """Test until the tests run out or the queue is full."""
    return Rule(model, testing_while(model, lambda queue, customers: True))


def random(model: Model) -> BatchPolicy:
    """Take every action with the same probability."""
    count = layout.action_count(model)
    return lambda observations: np.full((len(observations), count), 1 / count)


def fixed_count(model: Model, *, n: int | None = None) -> Rule:
    """Give everyone n tests, unless their type is certain."""

    def rule(n: int) -> Rule:
        def needs_test(_: np.ndarray, customers: np.ndarray) -> np.ndarray:
            belief = customers["belief"]
            return (customers["tests_done"] < n) & (belief > 0) & (belief < 1)

        return Rule(model, testing_while(model, needs_test), {"n": n})

    return rule(best_count(gain_function(rule), min(most_tests(model), 256)) if n is None else n)


def myopic(model: Model) -> Rule:
    """Test while the next test alone pays for its fee and its waiting."""
    positive_stake, negative_stake = stakes(model)
    total_stake = positive_stake + negative_stake

    def pays(queue: np.ndarray, customers: np.ndarray) -> np.ndarray:
        rate, sensitivity, specificity, fee = look_up_tests(model, customers["tests_done"])
        price = shared_cost(model, queue)
        follow_up_cost = (priced_threshold(model, price) - model.threshold_belief) * total_stake
        positive = positive_stake - follow_up_cost
        negative = negative_stake + follow_up_cost
        value = information_value(customers["belief"], sensitivity, specificity, positive, negative)
        return value - fee > price * (1 - customers["stage"] / model.test_stages) / rate

    return Rule(model, testing_while(model, pays))


def uncongested(model: Model) -> Rule:
    """Follow the optimal rule for a system without a queue."""
    choose = priced(model, np.full(2, waiting_cost(model, 1)))
    return Rule(model, lambda queue, customers: choose(np.ones_like(queue), customers))


def cutoff(model: Model, *, m: int | None = None) -> Rule:
    """Follow the uncongested rule while fewer than m customers are present."""
    below = uncongested(model).choose
    above = never_test(model).choose

    def rule(m: int) -> Rule:
        def choose(queue: np.ndarray, customers: np.ndarray) -> np.ndarray:
            return np.where(queue < m, below(queue, customers), above(queue, customers))

        return Rule(model, choose, {"m": m})

    return rule(best_count(gain_function(rule), model.max_queue) if m is None else m)


def static(model: Model, *, low: float | None = None, high: float | None = None) -> Rule:
    """Test while the belief is in one fixed interval (Wald's rule)."""

    def between(low: float, high: float) -> Rule:
        def is_inside(_: np.ndarray, customers: np.ndarray) -> np.ndarray:
            belief = customers["belief"].astype(np.float32)
            return (low < belief) & (belief < high)

        return Rule(model, testing_while(model, is_inside), {"low": low, "high": high})

    def rule(log_odds: tuple[float, float]) -> Rule:
        return between(*map(float, expit(log_odds)))

    if low is not None and high is not None:
        return between(low, high)
    # An interval that tests at all holds the base rate, and none need pass the uncongested ones.
    intervals = ListedOrder(model, float(waiting_cost(model, 1)), tolerance=1e-11).intervals
    beliefs = [intervals.min(), model.base_rate, intervals.max()]
    lowest, prior, highest = logit(np.clip(beliefs, 1e-9, 1 - 1e-9))
    fractions = np.linspace(0.1, 1, 9) ** 2
    lows = prior - fractions * (prior - lowest)
    highs = prior + fractions * (highest - prior)
    gain = gain_function(rule)
    best = max([(prior, prior), *itertools.product(lows, highs)], key=gain)
    for step in (highest - lowest) / np.array([16, 32, 64, 128]):
        best = hill_climb(gain, best, partial(grid_neighbours, step))
    return rule(best)


def queue_priced(model: Model, *, f: float | None = None) -> Rule:
    """Follow the uncongested rule, but price time at f times the present waiting cost."""
    return tuned_by_factor(model, partial(priced, model), f)


HEURISTICS: dict[str, Callable[..., BatchPolicy]] = {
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
    """The names of the heuristics that apply to a model."""
    return tuple(ALL_HEURISTICS if model.test_order == "free" else HEURISTICS)


@usage.counted("heuristic")
def heuristic(name: str, model: ModelSource, **parameters: object) -> BatchPolicy:
    """Make a rule of thumb into a policy, with its parameters given or tuned for the model.

    Each rule but "random" says when to test, and otherwise makes the better declaration. With
    several servers it applies to each customer in service. Parameters are tuned by exact
    evaluation, or by a seeded simulation where that would be too large.

    Args:
        name: one of these.

            - "never_test": declare at once, without a test.
            - "always_test": test until the tests run out or the queue is full.
            - "random": take every action with the same probability.
            - "fixed_count": give everyone n tests, unless their type is certain.
            - "myopic": test while the next test alone pays for its fee and its waiting.
            - "uncongested": follow the optimal rule for a system without a queue.
            - "cutoff": follow that rule while fewer than m customers are present.
            - "static": test while the belief is between low and high (Wald's rule).
            - "queue_priced": follow the rule for a system without a queue, as if time cost f
              times the present waiting cost.
            - "best_fixed_order": follow the optimum within the best order of the tests that a
              search finds. It needs `test_order="free"`.
            - "most_informative": stop as "queue_priced" does, and take the test with the most
              information for its time and fee. It needs `test_order="free"`.
        model: a scenario's name, id or file, a `Model` or an environment.
        **parameters: values to use in the place of tuning, as in `m=3`. Give all of the rule's
            parameters, or none. They are those of the result's `parameters`.

    Returns:
        A policy from observations with beliefs, of shape (n, entries), to actions of shape (n,).
        Its `parameters` is a dict of the values: n, m, low and high, f, or order, in which
        tests count from 1. "random" has no `parameters`, and returns probabilities of shape
        (n, actions).

    Raises:
        ValueError: if the name is unknown, or a parameter is unknown, missing or wrong.
        ModelError: if the model is not valid, or the rule needs a free order and it has none.

    Example:
        >>> import diaggym
        >>> from diaggym_agents import heuristic
        >>> policy = heuristic("cutoff", "FiveTests")
        >>> policy.parameters
        {'m': 3}
        >>> round(diaggym.evaluate(policy, "FiveTests").score, 3)
        0.744
        >>> heuristic("cutoff", "FiveTests", m=5).parameters
        {'m': 5}
    """
    if name not in ALL_HEURISTICS:
        raise InputError(f"unknown heuristic {name!r}; {suggestion(name, ALL_HEURISTICS)}")
    model = diaggym.load_model(model)
    if name not in heuristics_for(model):
        raise diaggym.ModelError(f"{name} chooses among tests, so it needs test_order='free'")
    make = ALL_HEURISTICS[name]
    return make(model, **checked_parameters(make, parameters))
