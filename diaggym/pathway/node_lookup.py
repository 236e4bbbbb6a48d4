"""Find the node of a customer whose belief was rounded on its way through an observation."""

import numpy as np
from numpy.typing import ArrayLike

from diaggym.base.errors import RowError, TooLargeError
from diaggym.base.jit import kernel
from diaggym.model.parameters import Model, is_papers_model, most_tests
from diaggym.pathway.graph import build_pathway, node_rows
from diaggym.pathway.observations import checked_states, customers_in

FLOAT32_SLACK = 1e-6
THREE_DIGITS_SLACK = 1e-3


class NodeFinder:
    """An index of a pathway's nodes, which are given as their `customers`."""

    def __init__(self, model: Model, customers: np.ndarray) -> None:
        self._model = model
        keys = progress_keys(model, customers)
        self._order = np.lexsort((customers["belief"], keys))
        self._sorted = keys[self._order], customers["belief"][self._order]

    def find(self, customers: np.ndarray, slack: float = FLOAT32_SLACK) -> np.ndarray:
        """For each customer, the node with the same progress and the nearest belief, or −1."""
        flat = customers.ravel()
        keys = progress_keys(self._model, flat)
        found = _nearest(*self._sorted, keys, flat["belief"].copy(), slack)
        return np.where(found < 0, -1, self._order[found]).reshape(customers.shape)

    def require(self, customers: np.ndarray, slack: float = FLOAT32_SLACK) -> np.ndarray:
        """As `find`, but a customer without a node is an error that names their row."""
        nodes = self.find(customers, slack)
        if (nodes < 0).any():
            where = tuple(np.argwhere(nodes < 0)[0])
            tests_done = customers[where]["tests_done"]
            belief = customers[where]["belief"]
            cause = f"no results of this model lead to p = {belief:.7g} at k = {tests_done}"
            raise RowError(cause, int(where[0]))
        return nodes


def progress_keys(model: Model, customers: np.ndarray) -> np.ndarray:
    """A whole number for all that is known of each customer, but for the belief."""
    tests = customers["tests_done"]
    if model.test_order == "free":
        tests = customers["tests_mask"] * most_tests(model) + customers["under_way"]
    return (tests * model.test_stages + customers["stage"]) * 2 + customers["treated"]


@kernel
def _nearest(
    keys: np.ndarray, beliefs: np.ndarray, asked_keys: np.ndarray, asked: np.ndarray, slack: float
) -> np.ndarray:
    found = np.full(len(asked), -1)
    for i in range(len(asked)):
        low = 0
        high = len(keys)
        key = asked_keys[i]
        distance = slack
        while low < high:
            middle = (low + high) // 2
            if keys[middle] < key or (keys[middle] == key and beliefs[middle] < asked[i]):
                low = middle + 1
            else:
                high = middle
        for near in range(max(low - 1, 0), min(low + 1, len(keys))):
            if keys[near] == key and abs(beliefs[near] - asked[i]) <= distance:
                found[i] = near
                distance = abs(beliefs[near] - asked[i])
    return found


def snap_to_nodes(model: Model, observations: ArrayLike) -> np.ndarray:
    """The reachable states that observations, rounded to three digits or more, were taken from."""
    states = checked_states(model, observations)
    rows = states.reshape(-1, states.shape[-1])
    customers = customers_in(model, rows)
    depth = int(customers["tests_done"].max(initial=0)) + 1
    try:
        nodes = build_pathway(model, every_node=depth).customers
    except TooLargeError:
        if is_papers_model(model):  # it has a value at any belief, and its beliefs lie dense
            return states
        raise
    found = NodeFinder(model, nodes).require(customers, THREE_DIGITS_SLACK)
    rows[:, 1:] = node_rows(model, nodes[found.ravel()]).reshape(len(rows), rows.shape[1] - 1)
    return states
