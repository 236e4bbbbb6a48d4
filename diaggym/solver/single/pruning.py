"""Cut a pathway down to what the optimum can use, and solve the Bellman equation there."""

from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from diaggym.base.errors import TooLargeError
from diaggym.base.intrinsics import empty, zeros
from diaggym.base.jit import kernel
from diaggym.base.progress import report_during
from diaggym.model.parameters import (
    Model,
    is_papers_model,
    rows_of_tests,
    stakes,
    tabulate_waiting_cost,
    waiting_cost,
)
from diaggym.pathway.dynamics import RATE
from diaggym.pathway.graph import MAX_NODES, Pathway, restricted
from diaggym.solver.single.bellman import find_surplus

MAX_NODES_DIFFERENT_TESTS = 300_000
MAX_SOLVED_STATES = 2_000_000_000
_QUICK_STATES = 20_000_000  # solved in under a second
# All that the solver needs of a `Pathway`: starts, work, premium, children and probabilities.
Moves: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Optimum(NamedTuple):
    """The solution, in the symbols of `bellman`."""

    nodes: np.ndarray  # those at which work may pay
    surplus: float
    error: float
    root_values: np.ndarray
    queue_limits: np.ndarray  # for each of `nodes`, the x from which it declares

    def prices(self, model: Model) -> np.ndarray:
        """c(x) + h − λ·e_x for every x: what a unit of time spent working costs, all told."""
        return tabulate_waiting_cost(model) + self.surplus - model.arrival_rate * self.root_values


def node_limit(model: Model) -> int:
    """Different tests soon have more nodes than a grid would. Elsewhere memory is the limit."""
    has_grid = len(rows_of_tests(model)) > 1 and is_papers_model(model)
    return MAX_NODES_DIFFERENT_TESTS if has_grid else MAX_NODES


def moves_of(pathway: Pathway) -> Moves:
    return pathway.starts, pathway.work, pathway.premium, pathway.children, pathway.probabilities


def check_state_count(model: Model, moves: int) -> None:
    if moves * model.max_queue > MAX_SOLVED_STATES:
        raise TooLargeError(
            f"{moves:,} beliefs times {model.max_queue:,} queue lengths is above the "
            f"solver's limit of {MAX_SOLVED_STATES:,} states: lower max_queue or max_tests"
        )


def optimise(model: Model, moves: Moves) -> Optimum:
    costs = tabulate_waiting_cost(model)
    pays, values = _paying(moves, costs[1])
    nodes, starts, rate, premium, children, probabilities = _compact(moves, pays, values)
    check_state_count(model, len(rate))
    find = partial(
        find_surplus,
        starts,
        rate,
        premium,
        children,
        probabilities,
        model.arrival_rate,
        costs,
        values[0],
    )
    states = len(rate) * model.max_queue
    found = find() if states < _QUICK_STATES else report_during(f"solving {states:,} states", find)
    return Optimum(nodes, *found)


def pruned(model: Model, pathway: Pathway) -> Pathway:
    """The moves that pay without a queue, and where they lead. The optimum needs no others."""
    return restricted(pathway, _paying(moves_of(pathway), float(waiting_cost(model, 1)))[0])


def rounding_allowance(model: Model) -> float:
    """What floating point may add to the error of a gain, with room to spare."""
    return 1e-13 * model.arrival_rate * sum(stakes(model))


@kernel
def _paying(moves: Moves, price: float) -> tuple[np.ndarray, np.ndarray]:
    """Which moves beat declaring if time costs `price`, and each node's value: equation (C1)."""
    starts, work, premium, children, probabilities = moves
    pays = empty((len(premium),), np.bool_)
    value = zeros((len(starts),), np.float64)
    for node in range(len(starts) - 2, -1, -1):
        for move in range(starts[node], starts[node + 1]):
            total = premium[move] - price / work[move, RATE]
            for j in range(children.shape[1]):
                total += probabilities[move, j] * value[children[move, j]]
            pays[move] = total > 0.0
            value[node] = max(value[node], total)
    return pays, value


@kernel
def _compact(
    moves: Moves, pays: np.ndarray, value: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The reached nodes with a paying move, and those moves for `bellman`.

    All other nodes become one, which is numbered last.
    """
    starts, work, premium, children, probabilities = moves
    reached = zeros((len(starts),), np.bool_)
    nodes = empty((len(starts),), np.int64)
    reached[0] = True
    width = children.shape[1]
    count = 0
    size = 0
    for node in range(len(starts) - 1):
        if reached[node] and value[node] > 0.0:
            nodes[count] = node
            count += 1
            for move in range(starts[node], starts[node + 1]):
                size += pays[move]
                for j in range(width if pays[move] else 0):
                    reached[children[move, j]] = True
    position = empty((len(starts),), np.uint32)
    for node in range(len(starts)):
        position[node] = count
    for new in range(count):
        position[nodes[new]] = new

    new_starts = zeros((count + 1,), np.uint32)
    rate = empty((size,), np.float64)
    new_premium = empty((size,), np.float64)
    new_children = empty((size, width), np.uint32)
    new_probabilities = empty((size, width), np.float64)
    at = 0
    for new in range(count):
        for move in range(starts[nodes[new]], starts[nodes[new] + 1]):
            if pays[move]:
                rate[at] = work[move, RATE]
                new_premium[at] = premium[move]
                for j in range(width):
                    new_children[at, j] = position[children[move, j]]
                    new_probabilities[at, j] = probabilities[move, j]
                at += 1
        new_starts[new + 1] = at
    return nodes[:count], new_starts, rate, new_premium, new_children, new_probabilities
