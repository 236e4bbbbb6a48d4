"""Tune a rule's parameter by exact evaluation, or by simulation where that is too large."""

import itertools
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from typing import TypeVar

import numpy as np

from diaggym import TooLargeError
from diaggym.toolkit import CheckedPolicy, Simulation, count_states, evaluate_exactly
from diaggym_agents.heuristics.decision_rule import Rule

_Parameter = TypeVar("_Parameter")


def gain_function(make_rule: Callable[[_Parameter], Rule]) -> Callable[[_Parameter], float]:
    """The gain as a cached function of a rule's parameter."""

    @cache
    def gain(parameter: _Parameter) -> float:
        rule = make_rule(parameter)
        checked = CheckedPolicy(rule, rule.model, trusted=True)
        with suppress(TooLargeError):
            # With many servers, finding out that a rule reaches too much would take seconds.
            if rule.model.servers == 1 or count_states(rule.model) <= 100_000:
                return evaluate_exactly(checked, rule.model, max_states=3_000_000).metrics.gain
        return Simulation(rule.model, 200_000, 0, "shaped").estimate(checked, scored=False).gain

    return gain


def best_count(gain: Callable[[int], float], largest: int) -> int:
    """The best whole number from 0 to `largest`: a grid search, and then a local one."""
    small = range(min(largest, 16) + 1)
    geometric = np.geomspace(1, largest, 16).round().astype(int).tolist()
    best = max(sorted({*small, *geometric}), key=gain)
    return hill_climb(gain, best, lambda at: range(max(at - 2, 0), min(at + 2, largest) + 1))


def grid_neighbours(step: float, point: tuple[float, float]) -> Iterable[tuple[float, float]]:
    """The point and its eight neighbours."""
    first, second = ((value - step, value, value + step) for value in point)
    return itertools.product(first, second)


def hill_climb(
    gain: Callable[[_Parameter], float],
    start: _Parameter,
    neighbours: Callable[[_Parameter], Iterable[_Parameter]],
) -> _Parameter:
    """Move to the best neighbour for as long as that helps."""
    point = start
    while gain(best := max(neighbours(point), key=gain)) > gain(point) + 1e-12 * abs(gain(point)):
        point = best
    return point
