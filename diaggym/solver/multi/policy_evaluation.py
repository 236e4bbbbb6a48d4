"""Policy evaluation: the values of fixed choices, on the few states in which time passes.

A declaration takes no time, so its state has the value of the tick that it ends in. Between sweeps
each level is shifted by the solution of a small problem with one unknown for each way into a level
(after Schweitzer, Puterman and Kindle, doi:10.1287/opre.33.3.589). That takes out the slow movement
of the queue.
"""

import math
from typing import NamedTuple

import numpy as np

from diaggym.base.formulas import TEST
from diaggym.base.jit import inlined, kernel
from diaggym.pathway import layout
from diaggym.solver.multi.bellman import BellmanEquation


class Ticks(NamedTuple):
    """In the order of a sweep, W = own − time·h + time·λ·W[arrival] + Σ probability·W[result]."""

    starts: np.ndarray  # by level
    state: np.ndarray
    own: np.ndarray
    time: np.ndarray
    arrival: np.ndarray
    ends: np.ndarray  # the results of tick t are ends[t]:ends[t + 1]
    result: np.ndarray
    probability: np.ndarray


class Levels(NamedTuple):
    """From `CutBalance`."""

    ratios: np.ndarray
    returns: np.ndarray
    shares: np.ndarray
    cap: float  # on a shift's step, which has no bound under choices that trap the queue


@kernel
def ticks_of(equation: BellmanEquation, choice: np.ndarray, ending: np.ndarray) -> Ticks:
    """Also sets `ending`, the tick that each state ends in."""
    starts, config, members, tested, without, joined, rates, earning, stay, costs, _ = equation
    top = len(starts) - 2
    servers = members.shape[1]
    count = 0
    entries = 0
    here = 0
    firsts = np.zeros(top + 2, np.int64)
    state = np.empty(len(choice), np.int32)
    for x in range(top + 1):
        below = here
        here = starts[x] - config[starts[x]]
        for s in range(starts[x + 1] - 1, starts[x] - 1, -1):
            c = np.uint64(s - here)
            if choice[s] == TEST:
                state[count] = s
                ending[s] = count
                count += 1
                for server in range(min(x, servers)):
                    entries += 2 * (server == 0 or members[c, server] != members[c, server - 1])
            else:
                rest = without[c, np.uint32(layout.server_of(choice[s]))]
                ending[s] = ending[np.uint64(below + (joined[rest] if x > servers else rest))]
        firsts[x + 1] = count
    own = np.empty(count)
    time = np.empty(count)
    arrival = np.empty(count, np.uint32)
    ends = np.zeros(count + 1, np.uint32)
    entry = 0
    result = np.empty(entries, np.uint32)
    probability = np.zeros(entries)
    for x in range(top):
        here = starts[x] - config[starts[x]]
        above = starts[x + 1] - config[starts[x + 1]]
        for t in range(firsts[x], firsts[x + 1]):
            at = state[t] - here
            own[t] = (earning[at] - costs[x]) * stay[at]
            time[t] = stay[at]
            for server in range(min(x, servers)):
                entry += 2 * (server == 0 or members[at, server] != members[at, server - 1])
                for kind in range(2):
                    result[entry - 2 + kind] = ending[here + tested[at, server, kind]]
                    probability[entry - 2 + kind] += rates[members[at, server], kind] * stay[at]
            arrival[t] = ending[above + joined[at]]
            ends[t + 1] = entry
    return Ticks(firsts, state[:count], own, time, arrival, ends, result, probability)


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
    starts, _, own, time, arrival, ends, result, probability = ticks
    new = np.empty(len(old))
    drifts = np.zeros(len(shifts))
    largest = 0.0
    for x in range(len(shifts) - 1):
        fixed = arrival_rate * shifts[x + 1] - surplus
        for t in range(np.uint64(starts[x]), np.uint64(starts[x + 1])):
            total = own[t] + time[t] * (arrival_rate * old[arrival[t]] + fixed)
            for entry in range(ends[t], ends[t + np.uint64(1)]):
                total += probability[entry] * new[result[entry]]
            new[t] = total
            largest = max(largest, abs(total))
    low = math.inf
    high = -math.inf
    drift = 0.0
    for x in range(len(shifts) - 1):
        moved = weight = 0.0
        for t in range(np.uint64(starts[x]), np.uint64(starts[x + 1])):
            change = new[arrival[t]] - (old[arrival[t]] + shifts[x + 1])
            low = min(low, change)
            high = max(high, change)
            moved += weights[t] * change
            weight += weights[t]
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
    steps = np.zeros(len(ratios) + 1)
    busiest = shares.argmax()
    for x in range(len(ratios) - 1, busiest, -1):
        steps[x] = _capped(ratios[x] * (steps[x + 1] + drifts[x] - mean), cap)
    for x in range(busiest):
        steps[x + 1] = _capped(steps[x] / ratios[x] - drifts[x] + mean, cap)
    shifts = np.zeros(len(ratios))
    reentry = 0.0
    for x in range(1, len(ratios)):
        shifts[x] = reentry + steps[x]
        reentry += _capped(returns[x] * (steps[x + 1] + drifts[x] - mean), cap)
    return shifts
