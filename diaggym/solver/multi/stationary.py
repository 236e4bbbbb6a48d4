"""The stationary distribution of a policy with several servers, and its metrics."""

import math
from itertools import pairwise

import numpy as np

from diaggym.base.errors import TooLargeError
from diaggym.base.formulas import NEGATIVE, POSITIVE, TEST
from diaggym.base.progress import report
from diaggym.base.results import RAREST_VISIT, Metrics, Visits, accuracy
from diaggym.model.parameters import Model, payoffs, uniformization_rate, waiting_cost
from diaggym.pathway import layout
from diaggym.solver.multi.balance import CutBalance
from diaggym.solver.multi.reachable import ConfigChain
from diaggym.solver.multi.states import observations_of, sum_in_service

_TOLERANCE = 1e-12
_ROUNDING = 4e-15
_MAX_SWEEPS = 200_000


class ConfigDistribution:
    """The `ChainDistribution` of a chain, from its `visit_rates`."""

    def __init__(self, model: Model, chain: ConfigChain, rates: np.ndarray) -> None:
        self._model = model
        self._chain = chain
        self._rates = rates
        self.metrics = _metrics(model, chain, rates)
        self.longest_queue = int(chain.states.queue.max())

    def visits(self) -> Visits:
        nodes, links, states, choice, table, _ = self._chain
        met = 1 + np.flatnonzero(self._rates[1:] > RAREST_VISIT * self._model.arrival_rate)
        members = links.members[states.config[met]]
        rows = observations_of(self._model, nodes, states.queue[met], members)
        return Visits(rows, self._rates[met], table[choice[met]])


def visit_rates(model: Model, chain: ConfigChain) -> np.ndarray:
    """Decisions per unit of time, by state."""
    nodes, links, states, choice, table, _ = chain
    balance = CutBalance(model, states, links, nodes.rate, nodes.probabilities, choice, table)
    shares = _converge(balance, f"scoring {len(choice):,} states")
    leaving = table[:, 1:].sum(axis=1)[choice]
    visits = balance.inflow / (leaving + table[choice, TEST] * balance.eventful[states.config])
    cut_flows = model.arrival_rate * np.append(shares[0], shares[:-1])
    return visits * np.repeat(cut_flows, np.diff(states.starts))


def _converge(balance: CutBalance, what: str) -> np.ndarray:
    """Sweep until what is left to change, at the rate seen so far, is below the tolerance."""
    report(what, 0.0)
    shares = balance.time_shares()
    changes = [math.inf] * 4
    for sweeps in range(_MAX_SWEEPS):
        balance.sweep(upward=True)
        balance.sweep(upward=False)
        before = shares
        shares = balance.time_shares()
        # A level that is rarely met still decides how much lies beyond it.
        weights = np.maximum(shares, np.append(0, shares[:-1]))
        change = float(weights @ balance.changes + 1e-6 * balance.changes.max())
        change += float(np.abs(shares - before).sum()) / len(shares)
        changes = [*changes[1:], change]
        report(what, math.log(max(change, _TOLERANCE)) / math.log(_TOLERANCE))
        rate = max(new / old if old else 0.0 for old, new in pairwise(changes))
        noise = _ROUNDING * min(1 + sweeps / 100, 25)  # rounding piles up over a slow approach
        if max(changes[-2:]) <= max(_TOLERANCE * (1 - rate), noise):
            return shares
    raise TooLargeError("this policy's distribution settles too slowly: use diaggym.simulate")


def _metrics(model: Model, chain: ConfigChain, visits: np.ndarray) -> Metrics:
    nodes, links, states, choice, table, _ = chain
    queue = states.queue
    members = links.members
    belief = nodes.customers["belief"]
    time = visits * table[choice, TEST] / uniformization_rate(model)
    time_by_config = np.bincount(states.config, time, len(members))
    declared = np.zeros((2, len(belief)))  # positive and negative, by node
    for server in range(members.shape[1]):
        node = np.maximum(members[states.config, server], 0)
        for by_node, kind in zip(declared, (POSITIVE, NEGATIVE), strict=True):
            rates = visits * table[choice, layout.declare_action(server, kind)]
            by_node += np.bincount(node, rates, len(belief))
    true_positives, false_negatives = declared @ belief
    false_positives, true_negatives = declared @ (1 - belief)
    gain = (declared * payoffs(model, belief)).sum() - time @ waiting_cost(model, queue)
    result_rate = float(time_by_config @ sum_in_service(members, nodes.rate))
    return Metrics(
        gain=float(gain - time_by_config @ sum_in_service(members, nodes.rate * nodes.fee)),
        mean_queue=float(time @ queue),
        tests_per_customer=result_rate / model.arrival_rate,
        positive_accuracy=accuracy(true_positives, false_negatives),
        negative_accuracy=accuracy(true_negatives, false_positives),
    )
