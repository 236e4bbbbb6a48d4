"""The value at every belief, not only the reachable ones, as a list of kinks.

Given h and the e_x of `bellman`, u(p) = (Φ(x, k, p) − r−(p)) / (total stakes) is convex and
piecewise linear:

    u(p) = Σ_i w_i · max(0, p − p_i),    Σ w_i = 1

Declaring is the one kink (θ, 1). A sum of functions merges their lists. A result with likelihoods
(a, b) under the two types carries a kink (q, w) back to (b·q/z, w·z), with z = a(1 − q) + b·q.
The maximum with declaring gathers the outer kinks into two, which are the thresholds.

A *level* holds the functions of one x, by the number of tests left: kinks[starts[r]:starts[r+1]]
is the function with r tests left, and the last function also serves every larger r.
"""

from typing import NamedTuple

import numpy as np

from diaggym.base.intrinsics import empty, zeros
from diaggym.base.jit import kernel, subroutine

_AT, _WEIGHT = range(2)


class Level(NamedTuple):
    kinks: np.ndarray  # (n, 2) position and weight
    starts: np.ndarray

    def value(self, left: int, beliefs: np.ndarray) -> np.ndarray:
        """u(p) with `left` tests left."""
        left = min(left, len(self.starts) - 2)
        at, weight = self.kinks[self.starts[left] : self.starts[left + 1]].T
        passed = np.searchsorted(at, beliefs)
        slope = np.append(0.0, np.cumsum(weight))
        offset = np.append(0.0, np.cumsum(weight * at))
        return slope[passed] * beliefs - offset[passed]


def declaring_level(threshold: float) -> Level:
    """The level on which no test is run."""
    return Level(np.array([[threshold, 1.0]]), np.array([0, 1]))


@kernel
def _carry_back(
    kinks: np.ndarray, if_positive: float, if_negative: float, share: float
) -> np.ndarray:
    """`share` · P(result | p) · u(posterior), as a function of the belief before the result."""
    carried = empty(kinks.shape, np.float64)
    size = 0
    for i in range(len(kinks)):
        scale = if_positive * (1.0 - kinks[i, _AT]) + if_negative * kinks[i, _AT]
        if scale * share > 0.0:
            carried[size, _AT] = if_negative * kinks[i, _AT] / scale
            carried[size, _WEIGHT] = kinks[i, _WEIGHT] * scale * share
            size += 1
    return carried[:size]


@kernel
def _add(first: np.ndarray, second: np.ndarray, share_of_second: float) -> np.ndarray:
    total = empty((len(first) + len(second), 2), np.float64)
    i = j = 0
    for n in range(len(total)):
        if j == len(second) or (i < len(first) and first[i, _AT] <= second[j, _AT]):
            total[n, _AT] = first[i, _AT]
            total[n, _WEIGHT] = first[i, _WEIGHT]
            i += 1
        else:
            total[n, _AT] = second[j, _AT]
            total[n, _WEIGHT] = second[j, _WEIGHT] * share_of_second
            j += 1
    return total


@subroutine
def _gather(kinks: np.ndarray, cost: float, start: int, direction: int) -> int:
    """Merge kinks from one end up to where testing overtakes declaring, and return that index."""
    i = start
    weight = kinks[start, _WEIGHT]
    height = 0.0
    while 0 <= i + direction < len(kinks):
        rise = weight * abs(kinks[i + direction, _AT] - kinks[i, _AT])
        if height + rise >= cost:
            break
        i += direction
        height += rise
        weight += kinks[i, _WEIGHT]
    kinks[i, _AT] += direction * (cost - height) / weight
    kinks[i, _WEIGHT] = weight
    return i


@kernel
def _better_of(kinks: np.ndarray, cost: float, threshold: float, tolerance: float) -> np.ndarray:
    """max(declaring, kinks − cost), with neighbours merged while that costs under `tolerance`."""
    advantage = -cost
    for i in range(len(kinks)):
        advantage += kinks[i, _WEIGHT] * max(0.0, threshold - kinks[i, _AT])
    if advantage <= 1e-15:
        kinks[0, _AT] = threshold
        kinks[0, _WEIGHT] = 1.0
        return kinks[:1]
    first = _gather(kinks, cost, 0, 1)
    last = _gather(kinks, cost, len(kinks) - 1, -1)
    size = first + 1
    error = np.inf  # the thresholds themselves are never merged
    for i in range(first + 1, last + 1):
        held = kinks[size - 1, _WEIGHT]
        weight = kinks[i, _WEIGHT]
        if weight < 1e-200 and i < last:
            continue
        move = (kinks[i, _AT] - kinks[size - 1, _AT]) * weight / (held + weight)
        error += move * held
        if error <= tolerance and i < last:
            kinks[size - 1, _AT] += move
            kinks[size - 1, _WEIGHT] += weight
        else:
            kinks[size, _AT] = kinks[i, _AT]
            kinks[size, _WEIGHT] = weight
            size += 1
            error = 0.0
    return kinks[first:size]


@subroutine
def _area(kinks: np.ndarray) -> float:
    """∫u, which stops growing when more tests add nothing."""
    area = 0.0
    for i in range(len(kinks)):
        area += 0.5 * kinks[i, _WEIGHT] * (1.0 - kinks[i, _AT]) ** 2
    return area


@kernel
def next_level(
    above: np.ndarray,
    above_starts: np.ndarray,
    cost_rate: float,
    tests: np.ndarray,
    max_tests: int,
    unlimited: bool,
    arrival_rate: float,
    total_stakes: float,
    threshold: float,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The level below `above`, where `cost_rate` = c(x) + h − λ·e_x.

    With unlimited tests the level is one function, the fixed point. With `arrival_rate` 0 this
    is equation (C1), the problem without congestion.
    """
    declaring = empty((1, 2), np.float64)
    declaring[0, _WEIGHT] = 1.0
    declaring[0, _AT] = threshold
    functions = [declaring]
    for left in range(1, max_tests + 1):
        row = min(max_tests - left, len(tests) - 1)
        rate = tests[row, 0]
        sensitivity = tests[row, 1]
        specificity = tests[row, 2]
        time = 1.0 / (arrival_rate + rate)
        after = functions[-1]
        testing = _add(
            _carry_back(after, sensitivity, 1.0 - specificity, time * rate),
            _carry_back(after, 1.0 - sensitivity, specificity, time * rate),
            1.0,
        )
        same = min(left, len(above_starts) - 2)
        if arrival_rate > 0.0:
            busier = above[above_starts[same] : above_starts[same + 1]]
            testing = _add(testing, busier, time * arrival_rate)
        cost = time * (cost_rate + rate * tests[row, 3]) / total_stakes
        function = _better_of(testing, cost, threshold, tolerance).copy()
        if unlimited:
            functions.pop()
        functions.append(function)
        repeats = len(tests) == 1 and same == len(above_starts) - 2
        if repeats and _area(function) - _area(after) <= 0.01 * tolerance:
            break
    starts = zeros((len(functions) + 1,), np.int64)
    for r in range(len(functions)):
        starts[r + 1] = starts[r] + len(functions[r])
    kinks = empty((starts[-1], 2), np.float64)
    for r in range(len(functions)):
        for i in range(len(functions[r])):
            kinks[starts[r] + i, _AT] = functions[r][i, _AT]
            kinks[starts[r] + i, _WEIGHT] = functions[r][i, _WEIGHT]
    return kinks, starts


@kernel
def interval_table(
    cost_rates: np.ndarray,
    tests: np.ndarray,
    max_tests: int,
    unlimited: bool,
    arrival_rate: float,
    total_stakes: float,
    threshold: float,
    tolerance: float,
) -> np.ndarray:
    """(low, high) by x and by tests left, with a last row for the queues beyond `cost_rates`."""
    kinks = np.ones((1, 2))
    starts = np.arange(2)
    kinks[0, _AT] = threshold
    constants = (tests, max_tests, unlimited, arrival_rate, total_stakes, threshold, tolerance)
    found = []
    width = 1
    for queue in range(len(cost_rates) - 1, 0, -1):
        kinks, starts = next_level(kinks, starts, cost_rates[queue], *constants)
        found.append(ends(kinks, starts))
        width = max(width, len(starts) - 1)
    table = np.full((len(cost_rates) + 1, width, 2), threshold)
    for depth, level in enumerate(found):
        for left in range(width):
            for side in range(2):
                table[len(found) - depth, left, side] = level[min(left, len(level) - 1), side]
    return table


@kernel
def ends(kinks: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """A level's (low, high) by the number of tests left."""
    intervals = empty((len(starts) - 1, 2), np.float64)
    for left in range(len(intervals)):
        intervals[left, 0] = kinks[starts[left], _AT]
        intervals[left, 1] = kinks[starts[left + 1] - 1, _AT]
    return intervals
