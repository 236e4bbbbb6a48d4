"""The Bellman equation for several servers, with rewards counted above never testing:

    W(x, S) = max{ max_i W(x − 1, S without i),
                   [−c(x) − h + λW(x + 1, S) + Σ_i μ_i(premium_i + E W(x, S′))] / (λ + Σ_i μ_i) }

A sweep goes up the levels, and through each from its leaves, so only W(x + 1, ·) is old. It is one
step of value iteration from arrival to arrival, so the bounds of Odoni hold, whatever W and h were
before (doi:10.1287/opre.17.5.857):

    λ·min ΔW ≤ h* − h ≤ λ·max ΔW
"""

import math
from typing import NamedTuple

import numpy as np

from diaggym.base.formulas import POSITIVE, TEST
from diaggym.base.jit import kernel
from diaggym.pathway import layout
from diaggym.pathway.graph_building import IDLE, ROOT


class BellmanEquation(NamedTuple):
    """The arrays of `States` and `Links`, from `every_state`, and the terms by configuration."""

    starts: np.ndarray
    config: np.ndarray
    members: np.ndarray
    tested: np.ndarray
    without: np.ndarray
    joined: np.ndarray
    result_rates: np.ndarray  # by node and result
    earning: np.ndarray  # Σ μ_i·premium_i; −∞ where someone must leave
    stay: np.ndarray  # 1/(λ + Σ μ_i)
    costs: np.ndarray  # c(x)
    arrival_rate: float


@kernel
def sweep(
    equation: BellmanEquation, surplus: float, value: np.ndarray, choice: np.ndarray, carry: bool
) -> tuple[float, float, float, bool]:
    """Renew `value` and `choice`. With `carry`, what a level gains is first added to those above.

    Returns the least and greatest ΔW, the greatest |W|, and whether a tick was added or dropped.
    """
    starts, config, members, tested, without, joined, rates, earning, stay, costs, arrival = (
        equation
    )
    top = len(starts) - 2
    servers = members.shape[1]
    low = math.inf
    high = -math.inf
    largest = 0.0
    switched = False
    here = 0
    rise = 0.0
    rise_above = 0.0
    for x in range(top + 1):
        below = here
        here = starts[x] - config[starts[x]]
        above = starts[x + 1] - config[starts[x + 1]] if x < top else 0
        busy = min(x, servers)
        before = value[starts[x]]
        fixed = arrival * rise_above - costs[x] - surplus
        for s in range(starts[x + 1] - 1, starts[x] - 1, -1):
            c = np.uint64(s - here)
            best = -math.inf
            action = TEST
            for server in range(busy):
                rest = np.uint32(without[c, server])
                declared = value[
                    np.uint64(below + (joined[rest] if x > servers else np.int32(rest)))
                ]
                action = layout.declare_action(server, POSITIVE) if declared > best else action
                best = max(best, declared)
            if x < top and earning[c] > -math.inf:
                total = earning[c] + fixed + arrival * value[np.uint64(above + joined[c])]
                for server in range(busy):
                    node = np.uint32(members[c, server])
                    total += rates[node, 0] * value[np.uint64(here + tested[c, server, 0])]
                    total += rates[node, 1] * value[np.uint64(here + tested[c, server, 1])]
                action = TEST if total * stay[c] > best else action
                best = max(best, total * stay[c])
            at = np.uint64(s)
            step = best - (value[at] + rise)
            switched |= (action == TEST) != (choice[at] == TEST)
            value[at] = best
            choice[at] = action
            low = min(low, step)
            high = max(high, step)
            largest = max(largest, abs(best))
        rise = rise_above
        rise_above = carry * (value[starts[x]] - before)
    return low, high, largest, switched


@kernel
def pause_gain(
    equation: BellmanEquation, surplus: float, value: np.ndarray, root_earning: float
) -> float:
    """The most that a tick could gain per unit of time if its newcomers were left untested.

    A customer who is kept past a pruned node earns no more than their own waiting, but holds a
    server back from a newcomer. So W, plus their uncongested value, bounds the unpruned problem
    up to this amount.
    """
    starts, config, members, tested, _, joined, rates, earning, _, costs, arrival = equation
    top = len(starts) - 2
    servers = members.shape[1]
    most = 0.0
    for x in range(1, top - 1):
        here = starts[x] - config[starts[x]]
        above = starts[x + 1] - config[starts[x + 1]]
        for s in range(starts[x], starts[x + 1]):
            c = s - here
            if members[c, min(x, servers) - 1] != ROOT or earning[c] == -math.inf:
                continue
            total = (
                earning[c] - costs[x] - surplus + arrival * (value[above + joined[c]] - value[s])
            )
            for server in range(servers):
                node = members[c, server]
                if node == ROOT:
                    total -= root_earning
                elif node != IDLE:
                    for result in range(2):
                        later = value[here + tested[c, server, result]]
                        total += rates[node, result] * (later - value[s])
            most = max(most, total)
    return most
