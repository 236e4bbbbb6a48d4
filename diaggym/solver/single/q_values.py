"""Action values at the nodes of a pathway, once it is known what time costs at each x."""

from functools import lru_cache

import numpy as np

from diaggym.base.errors import TooLargeError
from diaggym.base.formulas import NEGATIVE, POSITIVE, TIE
from diaggym.base.jit import kernel
from diaggym.model.parameters import Model, most_tests, payoffs, uniformization_rate
from diaggym.pathway import layout
from diaggym.pathway.dynamics import RATE
from diaggym.pathway.graph import Pathway, build_pathway, declaration_values
from diaggym.pathway.layout import action_count
from diaggym.pathway.node_lookup import NodeFinder
from diaggym.pathway.observations import customers_in, effective_action_table
from diaggym.solver.single.pruning import moves_of

MAX_VALUES = 200_000_000


class NodeValues:
    """Ψ(x, n) of `bellman`, where a unit of time costs `prices[x]`, which must not fall with x.

    Nothing is worked on beyond the prices.
    """

    def __init__(self, model: Model, prices: np.ndarray, arrival_rate: float) -> None:
        self._model = model
        self._prices = prices
        self._arrival_rate = arrival_rate
        self._depth = -1

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _depth=-1)  # an old pickle's tables may have other field names

    def policy(self, states: np.ndarray) -> np.ndarray:
        """The best action for each row. A tie goes to the declaration."""
        return self.choose(
            states[:, layout.QUEUE].astype(np.int64), customers_in(self._model, states)[:, 0]
        )

    def choose(self, queue: np.ndarray, customers: np.ndarray) -> np.ndarray:
        model = self._model
        nodes = self._find(customers)
        advantage = self._advantages(queue, nodes)
        customers = self._pathway.customers[nodes]
        positive = customers["belief"] >= model.threshold_belief - TIE
        positive = customers["treated"] > 0 if model.follow_up_rate else positive
        declaration = np.where(positive, POSITIVE, NEGATIVE)
        return np.where(advantage.max(axis=1) > 0, advantage.argmax(axis=1), declaration)

    def q_values(self, states: np.ndarray) -> np.ndarray:
        model = self._model
        queue = states[:, layout.QUEUE].astype(np.int64)
        nodes = self._find(customers_in(model, states)[:, 0])
        values = self._advantages(queue, nodes)
        customers = self._pathway.customers[nodes]
        best_payoff = declaration_values(model, customers)
        positive, negative = payoffs(model, customers["belief"])
        values[:, NEGATIVE] = negative - best_payoff
        departing = np.flatnonzero(customers["treated"] | (not model.follow_up_rate))
        values[departing, POSITIVE] = (positive - best_payoff)[departing]
        values = np.take_along_axis(values, effective_action_table(model, states), axis=1)
        values[queue == 0] = 0.0
        if np.isinf(values).any():
            raise TooLargeError("the beliefs after so many tests are too many for their q_values")
        return values - values.max(axis=1, keepdims=True)

    def root_value(self) -> float:
        """Ψ(1, root)."""
        self._solve_to(1)
        return _value(*self._table, 0, 1)

    def _find(self, customers: np.ndarray) -> np.ndarray:
        depth = min(int(customers["tests_done"].max(initial=0)) + 1, most_tests(self._model))
        if depth > self._depth:
            self._solve_to(depth)
        if not self._is_whole and (self._finder.find(customers) < 0).any():
            raise TooLargeError("the beliefs after so many tests are too many to look one up")
        return self._finder.require(customers)

    def _solve_to(self, depth: int) -> None:
        """Unfold every test up to `depth` and some more, or else those that may pay."""
        model = self._model
        ample = most_tests(model) if model.test_order == "free" else max(2 * depth, 12)
        for tried in dict.fromkeys((min(ample, most_tests(model)), depth, 0)):
            try:
                pathway, finder = indexed_pathway(model, tried)
                break
            except TooLargeError:
                if tried == 0:
                    raise
        table = _tabulate(*moves_of(pathway), self._prices, self._arrival_rate)
        if len(table[0]) == 0:
            raise TooLargeError(f"work may pay in over {MAX_VALUES:,} states: lower max_queue")
        self._pathway = pathway
        self._finder = finder
        self._table = table
        self._depth = tried or most_tests(model)
        self._is_whole = tried > 0

    def _advantages(self, queue: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """By action: what one tick of it gains over the best declaration; −∞ if it is no move."""
        found = np.full((len(nodes), action_count(self._model)), -np.inf)
        rates = (self._arrival_rate, uniformization_rate(self._model))
        graph = (self._pathway.action, *moves_of(self._pathway), *self._table)
        _fill_advantages(*graph, self._prices, *rates, queue, nodes, found)
        return found


@lru_cache(maxsize=1)
def indexed_pathway(model: Model, depth: int) -> tuple[Pathway, NodeFinder]:
    pathway = build_pathway(model, every_node=depth)
    return pathway, NodeFinder(model, pathway.customers)


@kernel
def _value(spans: np.ndarray, values: np.ndarray, node: int, queue: int) -> float:
    """A node's values are stored from x = 1 for as long as they are positive."""
    return values[spans[node, 0] + queue - 1] if 0 < queue <= spans[node, 1] else 0.0


@kernel
def _tabulate(
    starts: np.ndarray,
    work: np.ndarray,
    premium: np.ndarray,
    children: np.ndarray,
    probabilities: np.ndarray,
    prices: np.ndarray,
    arrival_rate: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Where each node's values begin and how many they are, and the values. Empty if too many."""
    spans = np.zeros((len(starts), 2), np.int64)
    values = np.empty(2 * len(prices))
    size = 0
    most_moves = 1
    for node in range(len(starts) - 1):  # `np.diff` takes seconds to compile
        most_moves = max(most_moves, starts[node + 1] - starts[node])
    earned = np.empty((len(prices), most_moves))
    for node in range(len(starts) - 2, -1, -1):
        first = starts[node]
        count = starts[node + 1] - starts[node]
        top = 0
        for queue in range(1, len(prices)):
            for move in range(first, first + count):
                total = premium[move]
                for j in range(2):
                    total += probabilities[move, j] * _value(
                        spans, values, children[move, j], queue
                    )
                earned[queue, move - first] = work[move, RATE] * total - prices[queue]
                if earned[queue, move - first] > 0.0:
                    top = queue
            if top < queue:
                break
        if size + top > MAX_VALUES:
            return spans[:0], values[:0]
        if size + top > len(values):
            values = np.concatenate((values, np.empty(len(values))))
        above = 0.0
        for queue in range(top, 0, -1):
            best = 0.0
            for i in range(count):
                total = earned[queue, i] + arrival_rate * above
                best = max(best, total / (arrival_rate + work[first + i, RATE]))
            values[size + queue - 1] = above = best
        spans[node, 0] = size
        spans[node, 1] = top
        size += top
    return spans, values[:size]


@kernel
def _fill_advantages(
    action: np.ndarray,
    starts: np.ndarray,
    work: np.ndarray,
    premium: np.ndarray,
    children: np.ndarray,
    probabilities: np.ndarray,
    spans: np.ndarray,
    values: np.ndarray,
    prices: np.ndarray,
    arrival_rate: float,
    uniformization_rate: float,
    queues: np.ndarray,
    nodes: np.ndarray,
    found: np.ndarray,
) -> None:
    for i in range(len(nodes)):
        node = nodes[i]
        queue = queues[i]
        here = _value(spans, values, node, queue)
        above = _value(spans, values, node, queue + 1)
        for move in range(starts[node], starts[node + 1] if 0 < queue < len(prices) else 0):
            total = premium[move] - here
            for j in range(2):
                total += probabilities[move, j] * _value(spans, values, children[move, j], queue)
            change = work[move, RATE] * total + arrival_rate * (above - here) - prices[queue]
            found[i, action[move]] = here + change / uniformization_rate
