"""The Bellman equation, which is the paper's (5), on a pathway, solved level by level.

Measure everything from declaring at once: h = g − λ·r*(p0) is the surplus gain, Ψ(x, n) what the
option to work is worth at node n, and e_x = Ψ(x, root). Over the moves a of a node, (5) becomes

    Ψ(x, n) = max{0, [−c(x) − h + λ(Ψ(x+1, n) + e_x) + μ_a(premium_a + E Ψ(x, n′))] / (λ + μ_a)}
    h = λ·e_1

For a given h, go down in x. A pass from leaves to root is convex and piecewise linear in the one
unknown e_x, so Newton's method ends exactly. The residual λ·e_1 − h is convex in h with a slope
of −1 or less: Newton's method solves it too, and its size bounds the error in h.
"""

import math
from typing import NamedTuple

import numpy as np

from diaggym.base.intrinsics import empty, resized, zeros
from diaggym.base.jit import inlined, long_kernel, subroutine

# Columns of a table of values: Ψ and its derivatives in e_x and in h.
_VALUE, _BY_ROOT, _BY_SURPLUS = range(3)
_MAX_ITERATIONS = 200
_ONE = np.uint32(1)  # keeps an index unsigned, which spares the test for a negative one


class _Workspace(NamedTuple):
    """What `_descend` writes as it goes."""

    above: np.ndarray  # (n + 1, 3) the values of the level above
    here: np.ndarray  # (n + 1, 3)
    candidates: np.ndarray  # (n,) the nodes that may test on this level, from leaves to root
    deepest: np.ndarray  # by x, one more than the last node whose known limit is x


@inlined
def _level_pass(
    is_binary: bool,
    candidates: np.ndarray,
    starts: np.ndarray,
    terms: np.ndarray,
    children: np.ndarray,
    weights: np.ndarray,
    arrival_rate: float,
    drift: float,
    above: np.ndarray,
    here: np.ndarray,
) -> None:
    """Fill `here` for the candidates, from leaves to root, where `drift` = λ·e_x − c(x) − h.

    `is_binary` says that each node has one move with two children. As a constant, it compiles to a
    loop without inner ones.
    """
    for node in candidates:
        best = best_by_root = best_by_surplus = 0.0
        move = node if is_binary else starts[node]
        per_time = drift + arrival_rate * above[node, _VALUE]
        per_time_by_surplus = arrival_rate * above[node, _BY_SURPLUS] - 1.0
        while True:
            time = terms[move, 1]
            value = terms[move, 0] + time * per_time
            by_root = time * arrival_rate
            by_surplus = time * per_time_by_surplus
            for j in range(2 if is_binary else children.shape[1]):
                child = children[move, j]
                weight = weights[move, j]
                value += weight * here[child, _VALUE]
                by_root += weight * here[child, _BY_ROOT]
                by_surplus += weight * here[child, _BY_SURPLUS]
            # Arithmetic in place of a branch, which the processor could not predict.
            better = np.float64(value > best)
            best = max(best, value)
            best_by_root = better * by_root + (1.0 - better) * best_by_root
            best_by_surplus = better * by_surplus + (1.0 - better) * best_by_surplus
            move += _ONE
            if is_binary or move == starts[node + _ONE]:
                break
        here[node, _VALUE] = best
        here[node, _BY_ROOT] = best_by_root
        here[node, _BY_SURPLUS] = best_by_surplus


@subroutine
def _uncongested_limits(
    starts: np.ndarray,
    rate: np.ndarray,
    premium: np.ndarray,
    children: np.ndarray,
    probabilities: np.ndarray,
    waiting_costs: np.ndarray,
    value: np.ndarray,
    testing: np.ndarray,
    limits: np.ndarray,
) -> None:
    """Fill `limits` with the first x at which each node would stop even if nobody else arrived.

    Time costs c(x) + h − λ·e_x, which is c(x) or more, so the optimum has stopped there too.
    `value`, which starts as zeros, and `testing` are room to work in.
    """
    count = len(limits)
    for node in range(count):
        limits[node] = 1
        testing[node] = count - 1 - node
    for queue in range(1, len(waiting_costs) - 1):
        before = count
        count = 0
        for i in range(before):
            node = testing[i]
            best = 0.0
            for move in range(starts[node], starts[node + _ONE]):
                total = premium[move] - waiting_costs[queue] / rate[move]
                for j in range(children.shape[1]):
                    total += probabilities[move, j] * value[children[move, j]]
                best = max(best, total)
            value[node] = best
            testing[count] = node
            limits[node] += best > 0.0
            count += best > 0.0
        if count == 0:
            break


@inlined
def _select(known_limits: np.ndarray, queue: int, end: int, chosen: np.ndarray) -> int:
    """Fill `chosen` with the nodes before `end` that may test with this queue, and count them."""
    count = np.uint64(0)
    for i in range(end):
        node = np.uint32(end - 1 - i)
        chosen[count] = node
        count += np.uint64(known_limits[node] > queue)
    return int(np.int64(count))


@subroutine
def _descend(
    starts: np.ndarray,
    terms: np.ndarray,
    children: np.ndarray,
    weights: np.ndarray,
    arrival_rate: float,
    waiting_costs: np.ndarray,
    best_rate: float,
    surplus: float,
    rounding: float,
    known_limits: np.ndarray,
    root_values: np.ndarray,
    queue_limits: np.ndarray,
    workspace: _Workspace,
) -> float:
    """Solve every level for one h, starting from the guesses in `root_values`.

    No node tests at or above its `known_limits`. Returns de_1/dh, or NaN as soon as h shows
    itself too low.
    """
    above, here, chosen, deepest = workspace
    is_binary = (len(terms) == len(starts) - 1) & (children.shape[1] == 2)
    for queue in range(len(deepest)):
        deepest[queue] = 0
    for node in range(len(queue_limits)):
        queue_limits[node] = 0
        deepest[known_limits[node]] = node + 1
        for column in range(3):
            above[node, column] = here[node, column] = 0.0
    end = 0
    for queue in range(len(waiting_costs) - 2, 0, -1):
        end = max(end, deepest[queue + 1])
        cost = waiting_costs[queue] + surplus
        if cost >= best_rate:  # no test pays here, nor on any level above
            root_values[queue] = 0.0
            continue
        candidates = chosen[: _select(known_limits, queue, end, chosen)]
        root = min(max(root_values[queue], root_values[queue + 1]), surplus / arrival_rate)
        for iteration in range(_MAX_ITERATIONS):
            drift = arrival_rate * root - cost
            given = (candidates, starts, terms, children, weights, arrival_rate, drift, above, here)
            if is_binary:
                _level_pass(True, *given)
            else:
                _level_pass(False, *given)
            residual = here[0, _VALUE] - root
            slack = max(1.0 - here[0, _BY_ROOT], 1e-16)
            # After one step the iterates rise, so a residual below zero is only rounding.
            if residual <= rounding and (iteration > 0 or residual >= -rounding):
                break
            root = max(root + residual / slack, 0.0)
            if arrival_rate * root > cost * (1.0 + 1e-9):  # at the answer, λ·e_x ≤ h
                return math.nan
        else:
            raise ArithmeticError("a level of the Bellman equation did not converge")
        root_values[queue] = root
        root_by_surplus = here[0, _BY_SURPLUS] / slack
        for node in candidates:
            here[node, _BY_SURPLUS] += here[node, _BY_ROOT] * root_by_surplus
            queue_limits[node] = max(queue_limits[node], (queue + 1) * (here[node, _VALUE] > 0.0))
        above, here = here, above
    return above[0, _BY_SURPLUS]


@long_kernel
def find_surplus(
    starts: np.ndarray,
    rate: np.ndarray,
    premium: np.ndarray,
    children: np.ndarray,
    probabilities: np.ndarray,
    arrival_rate: float,
    waiting_costs: np.ndarray,
    uncongested_value: float,
) -> tuple[float, float, np.ndarray, np.ndarray]:
    """h, a bound on its error, e_x for every x, and the x from which each node stops testing."""
    root_values = zeros((len(waiting_costs),), np.float64)
    queue_limits = zeros((len(starts) - 1,), np.int64)
    terms = empty((len(rate), 2), np.float64)
    weights = empty(probabilities.shape, np.float64)
    best_rate = 0.0
    for move in range(len(rate)):
        time = 1.0 / (arrival_rate + rate[move])
        terms[move, 0] = time * rate[move] * premium[move]
        terms[move, 1] = time
        for j in range(probabilities.shape[1]):
            weights[move, j] = time * rate[move] * probabilities[move, j]
        best_rate = max(best_rate, rate[move] * premium[move])

    # The server cannot earn faster than its best test pays, nor more than without a queue.
    low = 0.0
    high = max(min(arrival_rate * uncongested_value, best_rate), 0.0)
    surplus = high
    precision = 2e-15 * high
    overshoots = False
    nodes = len(queue_limits)
    workspace = _Workspace(
        zeros((nodes + 1, 3), np.float64),
        zeros((nodes + 1, 3), np.float64),
        empty((nodes,), np.uint32),
        empty((len(waiting_costs),), np.int64),
    )
    known_limits = empty((nodes,), np.int64)
    _uncongested_limits(
        starts,
        rate,
        premium,
        children,
        probabilities,
        waiting_costs,
        zeros((nodes + 1,), np.float64),
        workspace.candidates,
        known_limits,
    )
    for _ in range(_MAX_ITERATIONS):
        slope = _descend(
            starts,
            terms,
            children,
            weights,
            arrival_rate,
            waiting_costs,
            best_rate,
            surplus,
            0.5 * precision / arrival_rate,
            known_limits,
            root_values,
            queue_limits,
            workspace,
        )
        if math.isnan(slope):
            low = max(surplus, precision)
            surplus = 0.5 * (surplus + high)
            overshoots = True
            continue
        residual = arrival_rate * root_values[1] - surplus
        step = residual / (1.0 - arrival_rate * slope)
        if residual > 0.0:  # every later h is higher, and so tests in fewer states
            low = surplus
            known_limits = resized(queue_limits, nodes)  # a copy
        else:
            high = surplus
        if abs(step) <= precision or high - low <= precision:
            return surplus, min(abs(residual), high - low), root_values, queue_limits
        # A Newton step lands on the gain of a real policy, so below the answer. Where one has
        # landed too low to evaluate, the next from afar would too.
        is_far = overshoots and residual < -0.1 * surplus and 0.02 < step / (low - surplus) < 1.0
        landing = max(surplus + (0.5 * step if is_far else step), 0.0)
        surplus = landing if low < landing < high or low == landing == 0.0 else 0.5 * (low + high)
    raise ArithmeticError("the Bellman equation did not converge")
