"""The values of fixed choices, found on the few states in which they tick.

A release takes no time, so its state has the value of the tick that it ends in. Between sweeps each
level is shifted by the solution of a small problem with one unknown for each way into a level
(after Schweitzer, Puterman and Kindle, doi:10.1287/opre.33.3.589). That takes out the slow movement
of the queue.
"""

import math
from typing import NamedTuple

import numpy as np

from diaggym.base.formulas import TEST
from diaggym.base.jit import kernel
from diaggym.pathway.dynamics import inlined
from diaggym.solver.multi.bellman import Equation


class Ticks(NamedTuple):
    """In the order of a sweep, W = own − time·h + time·λ·W[arrival] + Σ chance·W[result]."""

    starts: np.ndarray  # by level
    state: np.ndarray
    own: np.ndarray
    time: np.ndarray
    arrival: np.ndarray
    ends: np.ndarray  # the results of tick t are ends[t]:ends[t + 1]
    result: np.ndarray
    chance: np.ndarray


class Levels(NamedTuple):
    """From `Flows`."""

    ratios: np.ndarray
    returns: np.ndarray
    shares: np.ndarray
    cap: float  # on a shift's step, which has no bound under choices that trap the queue


@kernel
def ticks_of(equation: Equation, choice: np.ndarray, ending: np.ndarray) -> Ticks:
    """Also sets `ending`, the tick that each state ends in."""
    starts, lineup, members, tested, without, joined, rates, earning, stay, costs, _ = equation
    top, places, count, entries, here = len(starts) - 2, members.shape[1], 0, 0, 0
    firsts, state = np.zeros(top + 2, np.int64), np.empty(len(choice), np.int32)
    for x in range(top + 1):
        below, here = here, starts[x] - lineup[starts[x]]
        for s in range(starts[x + 1] - 1, starts[x] - 1, -1):
            c = np.uint64(s - here)
            if choice[s] == TEST:
                state[count], ending[s], count = s, count, count + 1
                for place in range(min(x, places)):
                    entries += 2 * (place == 0 or members[c, place] != members[c, place - 1])
            else:
                rest = without[c, np.uint32(choice[s] >> 1)]
                ending[s] = ending[np.uint64(below + (joined[rest] if x > places else rest))]
        firsts[x + 1] = count
    own, time, arrival = np.empty(count), np.empty(count), np.empty(count, np.uint32)
    ends, entry = np.zeros(count + 1, np.uint32), 0
    result, chance = np.empty(entries, np.uint32), np.zeros(entries)
    for x in range(top):
        here, above = starts[x] - lineup[starts[x]], starts[x + 1] - lineup[starts[x + 1]]
        for t in range(firsts[x], firsts[x + 1]):
            at = state[t] - here
            own[t], time[t] = (earning[at] - costs[x]) * stay[at], stay[at]
            for place in range(min(x, places)):
                entry += 2 * (place == 0 or members[at, place] != members[at, place - 1])
                for kind in range(2):
                    result[entry - 2 + kind] = ending[here + tested[at, place, kind]]
                    chance[entry - 2 + kind] += rates[members[at, place], kind] * stay[at]
            arrival[t], ends[t + 1] = ending[above + joined[at]], entry
    return Ticks(firsts, state[:count], own, time, arrival, ends, result, chance)


@kernel
def step(
    ticks: Ticks,
    levels: Levels,
    weights: np.ndarray,
    arrival_rate: float,
    surplus: float,
    old: np.ndarray,
    shifts: np.ndarray,
) -> tuple[np.ndarray, float, np.ndarray, float, float]:
    """One sweep: the values, h, the next shifts, the span of the change, and the greatest |W|."""
    starts, _, own, time, arrival, ends, result, chance = ticks
    new, drifts, largest = np.empty(len(old)), np.zeros(len(shifts)), 0.0
    for x in range(len(shifts) - 1):
        fixed = arrival_rate * shifts[x + 1] - surplus
        for t in range(np.uint64(starts[x]), np.uint64(starts[x + 1])):
            total = own[t] + time[t] * (arrival_rate * old[arrival[t]] + fixed)
            for entry in range(ends[t], ends[t + np.uint64(1)]):
                total += chance[entry] * new[result[entry]]
            new[t], largest = total, max(largest, abs(total))
    low, high, drift = math.inf, -math.inf, 0.0
    for x in range(len(shifts) - 1):
        moved = weight = 0.0
        for t in range(np.uint64(starts[x]), np.uint64(starts[x + 1])):
            change = new[arrival[t]] - (old[arrival[t]] + shifts[x + 1])
            low, high = min(low, change), max(high, change)
            moved, weight = moved + weights[t] * change, weight + weights[t]
        drifts[x] = moved / weight if weight > 0 else 0.0
        drift += levels.shares[x] * drifts[x]
    return new, surplus + arrival_rate * drift, _shifts(levels, drifts, drift), high - low, largest


@inlined
def _capped(number: float, cap: float) -> float:
    return min(max(number, -cap), cap)


@kernel
def _shifts(levels: Levels, drifts: np.ndarray, mean: float) -> np.ndarray:
    """What the values lack on entering each level from below.

    That is step_x more than they lack on re-entering the level beneath, where
    step_x = ratio_x·(step_{x+1} + drift_x − mean). It is solved from both ends, which is stable.
    """
    ratios, returns, shares, cap = levels
    steps, busiest = np.zeros(len(ratios) + 1), shares.argmax()
    for x in range(len(ratios) - 1, busiest, -1):
        steps[x] = _capped(ratios[x] * (steps[x + 1] + drifts[x] - mean), cap)
    for x in range(busiest):
        steps[x + 1] = _capped(steps[x] / ratios[x] - drifts[x] + mean, cap)
    shifts, reentry = np.zeros(len(ratios)), 0.0
    for x in range(1, len(ratios)):
        shifts[x] = reentry + steps[x]
        reentry += _capped(returns[x] * (steps[x + 1] + drifts[x] - mean), cap)
    return shifts
