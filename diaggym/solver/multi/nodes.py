"""The pathway of a fixed order, where a node has one test or none, and where to prune it."""

from typing import NamedTuple

import numpy as np

from diaggym.base.jit import kernel
from diaggym.model.parameters import Model, extensions_of, tabulate_waiting_cost
from diaggym.pathway.graph import build_pathway
from diaggym.pathway.graph_building import ROOT

_MAX_NODES = 500_000


class Nodes(NamedTuple):
    """Sorted by k and then p, so a falling configuration is in the order of an observation."""

    customers: np.ndarray  # (n,) records of `dynamics.CUSTOMER`
    rate: np.ndarray  # (n,) of the test; 0 where there is none
    fee: np.ndarray  # (n,)
    premium: np.ndarray  # (n,) what the test adds to the best declaration, less its fee
    children: np.ndarray  # (n, 2) a result that cannot happen repeats the other one
    probabilities: np.ndarray  # (n, 2)
    loss: float  # bounds what a customer loses by the nodes that were left out


def build_nodes(model: Model, depth: int, price: float) -> Nodes:
    """Every test while k < `depth`, and later ones where they might pay if time costs `price`."""
    assert set(extensions_of(model)) <= {"servers"}
    pathway = build_pathway(model, depth, _MAX_NODES, price)
    order = np.lexsort((pathway.customers["belief"], pathway.customers["tests_done"]))
    number = np.argsort(order).astype(np.int32)
    owner = number[pathway.owner]
    children = pathway.children

    def by_node(by_move: np.ndarray) -> np.ndarray:
        table = np.zeros((len(order), *by_move.shape[1:]), by_move.dtype)
        table[owner] = by_move
        return table

    children = number[np.where(children < 0, children[:, ::-1], children)]
    moves = (pathway.rate, pathway.fee, pathway.premium, children, pathway.probabilities)
    rate, fee, premium, children, probabilities = map(by_node, moves)
    return Nodes(
        pathway.customers[order], rate, fee, premium, children, probabilities, pathway.loss
    )


def pruned_nodes(model: Model) -> tuple[Nodes, np.ndarray]:
    """The nodes, and the mask of those that the uncongested rule reaches and tests at."""
    nodes = build_nodes(model, 1, least_price(model))
    worth = worth_testing(nodes, least_price(model))
    return nodes, worth & reached(nodes, worth, np.array([ROOT]))


def least_price(model: Model) -> float:
    """The least that one more customer adds to the waiting cost."""
    return float(np.diff(tabulate_waiting_cost(model)).min())


def worth_testing(nodes: Nodes, price: float) -> np.ndarray:
    """Where the uncongested rule tests if time costs `price`. A newcomer is never ruled out."""
    worth = (
        _option_values(nodes.rate, nodes.premium, nodes.children, nodes.probabilities, price) > 0
    )
    worth[ROOT] = True
    return worth


def reached(nodes: Nodes, tested: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The mask of the nodes that tests in the mask `tested` lead to, from the nodes `starts`."""
    mask = np.zeros(len(tested), bool)
    mask[starts] = True
    _mark_reached(mask, tested, nodes.children)
    return mask


@kernel
def _option_values(
    rate: np.ndarray,
    premium: np.ndarray,
    children: np.ndarray,
    probabilities: np.ndarray,
    price: float,
) -> np.ndarray:
    """J_s − r*, by equation (C1)."""
    value = np.zeros(len(rate))
    for node in range(len(rate) - 1, -1, -1):
        if rate[node] > 0:
            later = probabilities[node, 0] * value[children[node, 0]]
            later += probabilities[node, 1] * value[children[node, 1]]
            value[node] = max(premium[node] - price / rate[node] + later, 0.0)
    return value


@kernel
def _mark_reached(mask: np.ndarray, tested: np.ndarray, children: np.ndarray) -> None:
    for node in range(len(mask)):
        if mask[node] and tested[node]:
            mask[children[node, 0]] = mask[children[node, 1]] = True
