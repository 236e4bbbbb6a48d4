"""The stationary distribution of a policy over the states (x, node), for each true type.

The flow of probability down across the cut above level x equals the flow up, and all of it
re-enters at the root. So a level is the sum of two passes, one for the arrivals from below and one
for a unit flow into the root, weighted so that the cut balances:

    re-entry = (up-flow of the first pass) / (down-flow of the second)

Every term is a sum of positive numbers, and the division is applied to the levels below as a
multiplication. A policy that overloads the queue therefore neither cancels nor overflows.
"""

from typing import NamedTuple

import numpy as np

from diaggym.base.formulas import NEGATIVE, POSITIVE
from diaggym.base.intrinsics import empty, zeros
from diaggym.base.jit import kernel, subroutine
from diaggym.base.results import RAREST_VISIT, Metrics, Visits, accuracy
from diaggym.model.parameters import Model, uniformization_rate, waiting_cost
from diaggym.pathway.dynamics import FEE, RATE, SENSITIVITY, SPECIFICITY
from diaggym.pathway.graph import Pathway, node_rows
from diaggym.pathway.layout import action_count

# What a pass adds up: ticks of work, results, fees, then declarations by type and answer.
_TICKS, _RESULTS, _FEES, _DECLARED = range(4)
_TOTALS = 7


class NodeChain(NamedTuple):
    """A policy on the nodes and moves that it can reach, which are laid out as in a `Pathway`.

    Its probabilities are by level, from x = 1. Nothing is worked on at the top level.
    """

    starts: np.ndarray
    work: np.ndarray
    children: np.ndarray
    is_result: np.ndarray  # (m,) whether the move completes a test
    departing: np.ndarray  # (levels, n, 2) the probability of departing as positive and as negative
    working: np.ndarray  # (levels, m) the probability of each move


class NodeDistribution:
    """The `ChainDistribution` of a chain on a pathway."""

    def __init__(self, model: Model, pathway: Pathway, chain: NodeChain) -> None:
        self._model = model
        self._pathway = pathway
        self._chain = chain
        self.metrics, _ = solve_stationary(model, chain)
        self.longest_queue = 1 + int(chain.working.any(axis=1).argmin())

    def visits(self) -> Visits:
        model = self._model
        pathway = self._pathway
        chain = self._chain
        _, rates = solve_stationary(model, chain, keep_visits=True)
        is_met = rates > RAREST_VISIT * model.arrival_rate
        level, node = np.nonzero(is_met)
        probabilities = np.zeros((len(node), action_count(model)), chain.working.dtype)
        probabilities[:, [POSITIVE, NEGATIVE]] = chain.departing[level, node]
        row = np.cumsum(is_met).reshape(is_met.shape) - 1
        owner = pathway.owner
        at, move = np.nonzero((chain.working > 0) & is_met[:, owner])
        probabilities[row[at, owner[move]], pathway.action[move]] = chain.working[at, move]
        states = np.column_stack([level + 1, node_rows(model, pathway.customers)[node]])
        return Visits(states, rates[level, node], probabilities)


def solve_stationary(
    model: Model, chain: NodeChain, keep_visits: bool = False
) -> tuple[Metrics, np.ndarray]:
    """The metrics and, with `keep_visits`, the decisions per unit of time by level and node."""
    levels, nodes, _ = chain.departing.shape
    visits = np.zeros((levels if keep_visits else 0, nodes))
    shrink = np.ones(levels + 1)
    totals = _solve_levels(
        *chain, model.arrival_rate, uniformization_rate(model), model.base_rate, shrink, visits
    )
    weights = shrink[:0:-1].cumprod()[::-1]  # which turn totals into rates per unit of time
    rates = totals * weights[:, None]
    time_at_level = rates[:, _TICKS] / uniformization_rate(model)
    queue = np.arange(1, levels + 1)
    true_negatives, false_positives, false_negatives, true_positives = (
        rates[:, _DECLARED:].sum(axis=0).tolist()
    )
    gain = (
        true_positives * model.true_positive_value
        + true_negatives * model.true_negative_value
        - false_negatives * model.false_negative_cost
        - false_positives * model.false_positive_cost
        - rates[:, _FEES].sum()
        - time_at_level @ waiting_cost(model, queue)
    )
    visits *= weights[: len(visits), None]
    metrics = Metrics(
        gain=float(gain),
        mean_queue=float(time_at_level @ queue),
        tests_per_customer=float(rates[:, _RESULTS].sum() / model.arrival_rate),
        positive_accuracy=accuracy(true_positives, false_negatives),
        negative_accuracy=accuracy(true_negatives, false_positives),
    )
    return metrics, visits


@subroutine
def _propagate(
    flow: np.ndarray,
    graph: tuple[np.ndarray, ...],
    departing: np.ndarray,
    working: np.ndarray,
    arrival_rate: float,
    uniformization_rate: float,
    ticks: np.ndarray,
    visits: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Push `flow[node, type]` from root to leaves on one level, and use it up."""
    starts, work, children, is_result = graph
    for j in range(_TOTALS):
        totals[j] = 0.0
    for node in range(len(departing)):
        negatives = flow[node, 0]
        positives = flow[node, 1]
        flow[node, 0] = flow[node, 1] = ticks[node, 0] = ticks[node, 1] = visits[node] = 0.0
        if negatives + positives < 1e-290:  # nothing, or so little that arithmetic on it is slow
            continue
        as_positive = departing[node, 0]
        as_negative = departing[node, 1]
        busy = 0.0
        event_rate = 0.0
        for move in range(starts[node], starts[node + 1]):
            busy += working[move]
            event_rate += working[move] * (arrival_rate + work[move, RATE])
        # After a tick in which nothing happened, the policy is asked again.
        repeats = 1.0 / (as_positive + as_negative + event_rate / uniformization_rate)
        negatives = negatives * repeats
        positives = positives * repeats
        visits[node] = negatives + positives
        totals[_DECLARED] += negatives * as_negative
        totals[_DECLARED + 1] += negatives * as_positive
        totals[_DECLARED + 2] += positives * as_negative
        totals[_DECLARED + 3] += positives * as_positive
        totals[_TICKS] += visits[node] * busy
        ticks[node, 0] = negatives * busy
        ticks[node, 1] = positives * busy
        for move in range(starts[node], starts[node + 1]):
            if working[move] > 0:
                completed = working[move] * work[move, RATE] / uniformization_rate
                sensitivity = work[move, SENSITIVITY]
                specificity = work[move, SPECIFICITY]
                totals[_RESULTS] += visits[node] * completed * is_result[move]
                totals[_FEES] += visits[node] * completed * work[move, FEE]
                flow[children[move, 0], 0] += negatives * completed * specificity
                flow[children[move, 0], 1] += positives * completed * (1.0 - sensitivity)
                flow[children[move, 1], 0] += negatives * completed * (1.0 - specificity)
                flow[children[move, 1], 1] += positives * completed * sensitivity


@kernel
def _solve_levels(
    starts: np.ndarray,
    work: np.ndarray,
    children: np.ndarray,
    is_result: np.ndarray,
    departing: np.ndarray,
    working: np.ndarray,
    arrival_rate: float,
    uniformization_rate: float,
    base_rate: float,
    shrink: np.ndarray,
    visits: np.ndarray,
) -> np.ndarray:
    """Each level's totals. `shrink` gets the factor by which a level scales those below it."""
    levels, nodes, _ = departing.shape
    graph = (starts, work, children, is_result)
    totals = zeros((levels, _TOTALS), np.float64)
    below = empty((_TOTALS,), np.float64)
    root = empty((_TOTALS,), np.float64)
    flow = zeros((nodes + 1, 2), np.float64)  # row -1 takes the results that cannot happen
    fresh = zeros((nodes + 1, 2), np.float64)  # the unit flow into the root
    ticks = empty((nodes, 2), np.float64)
    fresh_ticks = empty((nodes, 2), np.float64)
    own_visits = empty((nodes,), np.float64)
    fresh_visits = empty((nodes,), np.float64)
    arrival_probability = arrival_rate / uniformization_rate
    flow[0, 0] = arrival_rate * (1.0 - base_rate)
    flow[0, 1] = arrival_rate * base_rate
    elapsed = 1.0  # time spent on the levels so far, starting with the empty system
    for level in range(levels):
        fresh[0, 0] = 1.0 - base_rate
        fresh[0, 1] = base_rate
        here = (graph, departing[level], working[level], arrival_rate, uniformization_rate)
        _propagate(flow, *here, ticks, own_visits, below)
        _propagate(fresh, *here, fresh_ticks, fresh_visits, root)
        up = below[_TICKS] * arrival_probability
        down = root[_DECLARED] + root[_DECLARED + 1] + root[_DECLARED + 2] + root[_DECLARED + 3]
        if up == 0.0:
            down = 1.0
        elapsed = down * elapsed + (down * below[_TICKS] + up * root[_TICKS]) / uniformization_rate
        shrink[level] = down / elapsed
        up = up / elapsed
        elapsed = 1.0
        for j in range(_TOTALS):
            totals[level, j] = shrink[level] * below[j] + up * root[j]
        for node in range(nodes):
            for kind in range(2):
                testing = shrink[level] * ticks[node, kind] + up * fresh_ticks[node, kind]
                flow[node, kind] = testing * arrival_probability
            if len(visits):
                visits[level, node] = shrink[level] * own_visits[node] + up * fresh_visits[node]
        if up == 0.0:
            break
    return totals
