"""The pathway: every way that one customer can go, with the queue left out.

At a node the server may declare the customer, or take one of the node's *moves*: work at some rate
and fee, which leads to one of two later nodes. Every exact engine reads this graph.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from diaggym.base.errors import TooLargeError
from diaggym.base.jit import kernel
from diaggym.model.parameters import (
    EXTENSIONS,
    Model,
    most_tests,
    payoffs,
    rows_of_tests,
    waiting_cost,
)
from diaggym.pathway import dynamics, graph_building, layout

MAX_NODES = 3_000_000
MAX_FREE_MOVES = 8_000_000


class Pathway(NamedTuple):
    """Node 0 is a newcomer, and children come after their parents."""

    customers: np.ndarray  # (n,) records of `dynamics.CUSTOMER`
    starts: np.ndarray  # (n + 1,) the moves of node i are starts[i]:starts[i + 1]
    action: np.ndarray  # (m,)
    work: np.ndarray  # (m, 4) rate, sensitivity, specificity and fee
    premium: np.ndarray  # (m,) what the move adds to the best declaration, on average, less its fee
    children: np.ndarray  # (m, 2) after a negative and a positive result; −1 if it cannot happen
    probabilities: np.ndarray  # (m, 2)
    loss: float = 0.0  # bounds what a customer loses by the nodes that were left out

    @property
    def rate(self) -> np.ndarray:
        return self.work[:, dynamics.RATE]

    @property
    def fee(self) -> np.ndarray:
        return self.work[:, dynamics.FEE]

    @property
    def accuracy(self) -> np.ndarray:
        return self.work[:, dynamics.SENSITIVITY : dynamics.SPECIFICITY + 1]

    @property
    def owner(self) -> np.ndarray:
        """The node of each move."""
        return np.repeat(np.arange(len(self.customers)), np.diff(self.starts))


def build_pathway(
    model: Model,
    every_node: bool | int = False,
    max_nodes: int = MAX_NODES,
    price: float | None = None,
) -> Pathway:
    """The pathway, with tests only where they might pay if time costs `price`, or else c(1).

    With `every_node` it has all tests, or all while k is below that number. `max_nodes` counts
    the nodes that have a move.
    """
    check_size(model)
    price = waiting_cost(model, 1) if price is None else price
    depth = most_tests(model) if every_node is True else int(every_node)
    param_array = dynamics.pack_params(model)
    cost = least_cost(model, price)
    root = graph_building.first_layer(model.base_rate)
    nodes, links, loss = graph_building.unfold(param_array, root, cost, depth, max_nodes)
    if math.isinf(loss):
        raise TooLargeError(
            f"the belief lattice has over {max_nodes:,} nodes, the limit: lower max_tests, "
            "or use diaggym.simulate"
        )
    return Pathway._make((*graph_building.describe(param_array, nodes, links), loss))


def least_cost(model: Model, price: float) -> float:
    """The least that a test, or a stage of one, costs in time and fees."""
    if model.test_stages > 1:
        return price / (model.test_stages * max(rows_of_tests(model))[0])
    return min([price / rate + fee for rate, _, _, fee in rows_of_tests(model)])


def check_size(model: Model) -> None:
    """Refuse a free order that has too many moves. Equally accurate tests give fewer beliefs."""
    if model.test_order != "free":
        return
    rows = rows_of_tests(model)
    count = most_tests(model)
    alike = Counter(row[1:3] for row in rows * (count // len(rows))).values()
    nodes = math.prod(2 ** (size - 1) * (size + 2) for size in alike)
    tests_left = sum(size * (size + 1) / (2 * size + 4) for size in alike)
    moves = nodes * tests_left * model.test_stages * (2 if model.follow_up_rate else 1)
    if moves > MAX_FREE_MOVES:
        raise TooLargeError(
            f"a free order among these {count} tests has {moves:.2g} moves, above the limit of "
            f"{MAX_FREE_MOVES:,}: offer fewer tests, or use diaggym.simulate"
        )


def restricted(pathway: Pathway, kept: np.ndarray) -> Pathway:
    """Only the moves in the mask `kept`, and the nodes that they lead to."""
    reached = _reached(pathway.starts, pathway.children, kept)
    owner = pathway.owner
    kept = kept & reached[owner]
    number = np.append(np.cumsum(reached) - 1, -1).astype(np.int32)
    starts = np.searchsorted(number[owner[kept]], np.arange(reached.sum() + 1))
    by_move = (pathway.action[kept], pathway.work[kept], pathway.premium[kept])
    children = number[pathway.children[kept]]
    probabilities = pathway.probabilities[kept]
    return Pathway(
        pathway.customers[reached], starts, *by_move, children, probabilities, pathway.loss
    )


@kernel
def _reached(starts: np.ndarray, children: np.ndarray, kept: np.ndarray) -> np.ndarray:
    reached = np.zeros(len(starts), np.bool_)  # the spare entry takes impossible results
    reached[0] = True
    for node in range(len(starts) - 1):
        for move in range(starts[node], starts[node + 1] if reached[node] else 0):
            if kept[move]:
                reached[children[move, 0]] = reached[children[move, 1]] = True
    return reached[:-1]


def beliefs_by_count(model: Model) -> Iterator[np.ndarray]:
    """The sorted beliefs that the first k tests of the list can lead to, for each k from 0."""
    param_array = dynamics.pack_params(replace(model, **EXTENSIONS))
    layer = graph_building.first_layer(model.base_rate)
    for _ in range(most_tests(model)):
        yield np.sort(layer["belief"])
        links = np.zeros((len(layer), 4), np.int32)
        links[:, graph_building.OWNER] = np.arange(len(layer))
        layer = graph_building.next_layer(param_array, layer, 0, links)
    yield np.sort(layer["belief"])


def declaration_values(model: Model, customers: np.ndarray) -> np.ndarray:
    """What the best declaration pays for each customer."""
    positive, negative = payoffs(model, customers["belief"])
    if model.follow_up_rate:
        return np.where(customers["treated"], positive, negative)
    return np.maximum(positive, negative)


def node_rows(model: Model, customers: np.ndarray) -> np.ndarray:
    """What one server's observation shows of each customer: the entries after x."""
    return row_maker(model)(customers)


def row_maker(model: Model) -> Callable[[np.ndarray], np.ndarray]:
    """`node_rows` for many calls with one model."""
    param_array = dynamics.pack_params(model)
    width = len(layout.column_names(model)) - layout.first_column(model.servers) + 2

    def make_rows(customers: np.ndarray) -> np.ndarray:
        entries = np.empty(len(customers) * width)
        _observe(param_array, customers, width, entries)
        return entries.reshape(-1, width)

    return make_rows


@kernel
def _observe(
    param_array: np.ndarray, customers: np.ndarray, width: int, entries: np.ndarray
) -> None:
    params = dynamics.unpack_params(param_array, True)
    for i in range(len(customers)):
        customer = dynamics.read_record(customers, i)
        dynamics.write_entries(params, customer, customer.belief, entries, i * width)
