"""Bound the optimal gain on a grid of beliefs, when the exact lattice is too large.

Upper bound: split each posterior between its two neighbours on the grid, keeping its mean. That
only adds information, as the value is convex in the belief, so the optimum can only rise.

Lower bound: a rule that remembers only the nearest grid point can really be followed. Its gain
is computed exactly, over pairs of true type and grid point.
"""

import math

import numpy as np

from diaggym.base import formulas
from diaggym.base.errors import TooLargeError
from diaggym.model.parameters import (
    Model,
    look_up_tests,
    most_tests,
    stakes,
    waiting_cost,
)
from diaggym.pathway.graph import MAX_NODES, least_cost
from diaggym.solver.single.pruning import Moves, Optimum, optimise
from diaggym.solver.single.stationary import NodeChain, solve_stationary

POINTS = 3000
FEWEST_POINTS = 300
_MAX_RULE_STATES = 300_000_000


def bound_surplus(model: Model) -> tuple[float, Optimum]:
    """A surplus gain that some policy earns, and the optimum on the grid, which none can beat."""
    stages = most_tests(model)
    if stages * FEWEST_POINTS > MAX_NODES:
        raise TooLargeError(
            f"{stages:,} tests are above the belief grid's limit of "
            f"{MAX_NODES // FEWEST_POINTS:,}: lower max_tests"
        )
    grid = _points(model, min(POINTS, MAX_NODES // stages))
    upper = optimise(model, _split_moves(model, grid))
    if not upper.queue_limits.any():
        return 0.0, upper
    metrics, _ = solve_stationary(model, _rounding_rule(model, grid, upper))
    lower = metrics.gain - model.never_test_gain
    return min(max(lower, 0.0), upper.surplus), upper


def _points(model: Model, count: int) -> np.ndarray:
    """Beliefs even in log-odds, θ among them, wide enough that no test pays at either end."""
    positive, negative = stakes(model)
    cost = least_cost(model, waiting_cost(model, 1))
    if formulas.perfect_information_value(model.threshold_belief, positive, negative) <= cost:
        return np.array([0.0, 1.0])
    low = math.log(cost / (positive - cost))
    high = math.log((negative - cost) / cost)
    centre = math.log(negative / positive)
    step = (high - low) / count
    steps = np.arange(math.floor((low - centre) / step), math.ceil((high - centre) / step) + 1)
    beliefs = 1.0 / (1.0 + np.exp(-(centre + step * steps)))
    return np.unique(np.concatenate([[0.0], beliefs, [1.0]]))


def _stage_beliefs(model: Model, grid: np.ndarray, tests_done: int) -> np.ndarray:
    return grid if tests_done else np.array([model.base_rate])


def _node_number(grid: np.ndarray, tests_done: np.ndarray | int, point: np.ndarray) -> np.ndarray:
    """The root is node 0; then comes a whole grid for each k from 1."""
    return np.where(tests_done == 0, 0, 1 + (tests_done - 1) * len(grid) + point)


def _split(
    model: Model, grid: np.ndarray, tests_done: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By node and result: its probability, the grid point below and the share of the next."""
    _, sensitivity, specificity, _ = look_up_tests(model, tests_done)
    belief = _stage_beliefs(model, grid, tests_done)[:, None]
    if_positive = np.array([1 - sensitivity, sensitivity])
    probability = formulas.result_probability(
        belief, if_positive, np.array([specificity, 1 - specificity])
    )
    after = belief * if_positive / np.maximum(probability, 1e-300)
    below = np.clip(np.searchsorted(grid, after, side="right") - 1, 0, len(grid) - 2)
    return probability, below, (after - grid[below]) / (grid[below + 1] - grid[below])


def _nodes(model: Model, grid: np.ndarray, stages: int) -> tuple[np.ndarray, np.ndarray]:
    tests_done = np.append(0, np.repeat(np.arange(1, stages), len(grid)))
    return tests_done, np.append(model.base_rate, np.tile(grid, stages - 1))


def _split_moves(model: Model, grid: np.ndarray) -> Moves:
    """One move for each node, with four children."""
    tests_done, belief = _nodes(model, grid, most_tests(model))
    children = []
    probabilities = []
    for stage in range(most_tests(model)):
        probability, below, share_above = _split(model, grid, stage)
        children.append(_node_number(grid, stage + 1, np.hstack([below, below + 1])))
        probabilities.append(
            np.hstack([probability * (1 - share_above), probability * share_above])
        )
    links = np.minimum(np.vstack(children), len(tests_done)).astype(np.int32)
    work = np.ascontiguousarray(look_up_tests(model, tests_done).T)
    _, sensitivity, specificity, fee = work.T
    premium = formulas.information_value(belief, sensitivity, specificity, *stakes(model)) - fee
    return np.arange(len(tests_done) + 1), work, premium, links, np.vstack(probabilities)


def _rounding_rule(model: Model, grid: np.ndarray, upper: Optimum) -> NodeChain:
    """Act as the grid's optimum does, on a belief rounded to the nearest point."""
    stages = (int(upper.nodes[-1]) - 1) // len(grid) + 2
    tests_done, belief = _nodes(model, grid, stages + 1)
    children = np.full((len(tests_done), 2), -1, np.int32)
    for stage in range(stages):
        _, below, share_above = _split(model, grid, stage)
        children[tests_done == stage] = _node_number(grid, stage + 1, below + (share_above > 0.5))

    limits = np.zeros(len(tests_done), np.int64)
    limits[upper.nodes] = upper.queue_limits
    # Any rule gives a lower bound, so one that stops early to save memory does too.
    levels = min(limits.max(), _MAX_RULE_STATES // len(tests_done))
    tests = np.arange(1, levels + 1)[:, None] < np.minimum(limits, levels)
    positive = belief >= model.threshold_belief
    departing = np.stack([~tests & positive, ~tests & ~positive], axis=2).view(np.uint8)
    work = np.ascontiguousarray(look_up_tests(model, tests_done).T)
    is_result = np.ones(len(tests_done), bool)
    starts = np.arange(len(tests_done) + 1)
    return NodeChain(starts, work, children, is_result, departing, tests.view(np.uint8))
