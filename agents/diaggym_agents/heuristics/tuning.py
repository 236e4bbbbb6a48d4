"""Tune a rule's parameter by exact evaluation, or by simulation where that is too large."""

import itertools
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from diaggym import TooLargeError
from diaggym.toolkit import CheckedPolicy, Simulation, count_states, evaluate_exactly
from diaggym_agents.heuristics.decision_rule import Rule


def gain_of(make_rule: Callable[[Any], Rule]) -> Callable[[Any], float]:
    """The gain as a function of a rule's parameter."""

    @cache
    def gain(parameter: Any) -> float:
        rule = make_rule(parameter)
        checked = CheckedPolicy(rule, rule.model, trusted=True)
        with suppress(TooLargeError):
            # With many servers, finding out that a rule reaches too much would take seconds.
            if rule.model.servers == 1 or count_states(rule.model) <= 100_000:
                return evaluate_exactly(checked, rule.model, max_states=3_000_000).metrics.gain
        return Simulation(rule.model, 200_000, 0, "shaped").estimate(checked, scored=False).gain

    return gain


def best_count(gain: Callable[[int], float], largest: int) -> int:
    ladder = {
        *range(min(largest, 16) + 1),
        *np.geomspace(1, largest, 16).round().astype(int).tolist(),
    }
    best = max(sorted(ladder), key=gain)
    return climb(gain, best, lambda at: range(max(at - 2, 0), min(at + 2, largest) + 1))


def around(step: float, point: tuple[float, float]) -> Iterable[tuple[float, ...]]:
    return itertools.product(*((value - step, value, value + step) for value in point))


def climb(gain: Callable[[Any], float], start: Any, near: Callable[[Any], Iterable[Any]]) -> Any:
    """Move to the best neighbour for as long as that helps."""
    while gain(best := max(near(start), key=gain)) > gain(start) + 1e-12 * abs(gain(start)):
        start = best
    return start
