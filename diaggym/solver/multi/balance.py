"""The stationary flow through each state under a policy, from the balance across cuts.

As much probability flows down across the cut below level x as flows up. So a level is the sum of
two passes, one for a unit of arrivals from below and one for a unit of departures from above,
weighted so that the cut above it balances too:

    ratio_x = (flow across the cut above) / (flow across the cut below)
            = (share of the first pass that goes up) / (share of the second that goes down)

Only the make-up of the two units is found by iteration, and it settles as fast as customers are
replaced, however slowly the queue moves. Each level has its own scale and nothing is subtracted, so
a policy that overloads the queue neither cancels nor overflows.
"""

from typing import NamedTuple

import numpy as np

from diaggym.base.formulas import NEGATIVE, POSITIVE, TEST
from diaggym.base.jit import inlined, kernel
from diaggym.model.parameters import Model, uniformization_rate
from diaggym.pathway import layout
from diaggym.solver.multi.states import Links, States, sum_in_service

_BELOW, _ABOVE = range(2)
_NOTHING = 1e-140  # so small that it cannot show, yet its square is still a number


class _Chain(NamedTuple):
    """A policy's uniformized chain."""

    states: States
    links: Links
    result_probabilities: np.ndarray  # in a tick, by node and result
    eventful: np.ndarray  # by configuration: the probability that anything happens in a tick
    arrival_probability: float
    choice: np.ndarray
    table: np.ndarray


class _Flow(NamedTuple):
    """What a sweep renews, as in `CutBalance`."""

    inflow: np.ndarray
    ratios: np.ndarray
    returns: np.ndarray
    changes: np.ndarray


class CutBalance:
    """The flows so far, which each `sweep` brings nearer to the stationary ones.

    `choice` has a row of `table`, the probabilities of the actions, for each state. The first rows
    are the pure actions. `rate` and `probabilities` are those of each node's test and its results.
    """

    def __init__(
        self,
        model: Model,
        states: States,
        links: Links,
        rate: np.ndarray,
        probabilities: np.ndarray,
        choice: np.ndarray,
        table: np.ndarray,
    ) -> None:
        ticks = uniformization_rate(model)
        self.inflow = np.zeros(len(choice))  # for a unit of flow across the cut below
        self.inflow[0] = 1.0
        self.ratios = np.ones(len(states.starts) - 1)
        self.returns = np.zeros(len(self.ratios))  # the odds that a departure from above goes back
        self.changes = np.zeros(len(self.ratios))  # of each level in the last sweep, as a share
        self.eventful = (model.arrival_rate + sum_in_service(links.members, rate)) / ticks
        results = rate[:, None] * probabilities / ticks
        arrival = model.arrival_rate / ticks
        self._chain = _Chain(states, links, results, self.eventful, arrival, choice, table)
        self._passes = np.zeros((len(links.members), 2))

    def sweep(self, upward: bool = True) -> None:
        flow = _Flow(self.inflow, self.ratios, self.returns, self.changes)
        _sweep(self._chain, flow, self._passes, upward)

    def time_shares(self) -> np.ndarray:
        """The share of time on each level, to which the flow across the cut above is in ratio."""
        with np.errstate(divide="ignore"):
            logs = np.cumsum(np.log(self.ratios.astype(np.longdouble)))
        shares = np.exp((logs - logs.max()).astype(float))
        return shares / shares.sum()


@inlined
def _declared_servers(choice: int, table: np.ndarray, busy: int) -> tuple[int, int]:
    """The range of servers from which a choice may declare."""
    if choice >= table.shape[1]:  # a mixed action
        return 0, busy
    server = layout.server_of(choice)
    return max(server, 0), server + 1


@inlined
def _departure_probability(choice: int, table: np.ndarray, busy: int) -> float:
    first, last = _declared_servers(choice, table, busy)
    probability = 0.0
    for server in range(first, last):
        probability += table[choice, layout.declare_action(server, POSITIVE)]
        probability += table[choice, layout.declare_action(server, NEGATIVE)]
    return probability


@kernel
def _sweep(chain: _Chain, renewed: _Flow, passes: np.ndarray, upward: bool) -> None:
    """Renew every level from its two neighbours. `passes` is zero before and after."""
    states, links, result_probabilities, eventful, arrival_probability, choice, table = chain
    starts, config = states
    members, tested, without, joined = links
    inflow, ratios, returns, changes = renewed
    top = len(starts) - 2
    servers = members.shape[1]
    for step in range(top):
        x = step + 1 if upward else top - step
        from_below = from_above = 0.0
        for s in range(starts[x - 1], starts[x]):
            if inflow[s] > 0 and table[choice[s], TEST] > 0:
                c = config[s]
                tick = table[choice[s], TEST]
                leaving = _departure_probability(choice[s], table, min(x - 1, servers))
                flow = inflow[s] * tick / (leaving + tick * eventful[c])
                passes[joined[c], _BELOW] += flow
                from_below += flow
        if from_below == 0:  # the solver wants the ratios of levels that are never reached, too
            passes[config[starts[x]], _BELOW] = from_below = 1.0
        for s in range(starts[x + 1], starts[min(x + 2, top + 1)]):
            if inflow[s] > 0 and choice[s] != TEST:
                c = config[s]
                busy = min(x + 1, servers)
                leaving = _departure_probability(choice[s], table, busy)
                visits = inflow[s] / (leaving + table[choice[s], TEST] * eventful[c])
                for server in range(*_declared_servers(choice[s], table, busy)):
                    probability = table[choice[s], layout.declare_action(server, POSITIVE)]
                    probability += table[choice[s], layout.declare_action(server, NEGATIVE)]
                    rest = without[c, server]
                    passes[joined[rest] if x >= servers else rest, _ABOVE] += visits * probability
                from_above += visits * leaving
        is_known = from_above > 0
        busy = min(x, servers)
        up = 0.0
        back = 0.0
        down = 0.0
        for s in range(starts[x], starts[x + 1]):
            c = config[s]
            below = passes[c, _BELOW]
            above = passes[c, _ABOVE if is_known else _BELOW]
            if below + above < _NOTHING:
                continue
            tick = table[choice[s], TEST]
            leaving = _departure_probability(choice[s], table, busy)
            repeats = 1.0 / (leaving + tick * eventful[c])  # again after a tick without an event
            down += above * repeats * leaving
            below = below * repeats * tick
            above = above * repeats * tick
            up += below * arrival_probability
            back += above * arrival_probability
            for server in range(busy if tick > 0 else 0):
                for result in range(2):
                    probability = result_probabilities[members[c, server], result]
                    passes[tested[c, server, result], _BELOW] += below * probability
                    passes[tested[c, server, result], _ABOVE] += above * probability
        returning = up / from_below / max(down, _NOTHING)
        ratios[x] = returning * (from_above if is_known else from_below)
        returns[x] = back / max(down, _NOTHING)
        change = 0.0
        total = 0.0
        for s in range(starts[x], starts[x + 1]):
            c = config[s]
            flow = passes[c, _BELOW] / from_below
            flow += returning * passes[c, _ABOVE if is_known else _BELOW]
            change = change + abs(flow - inflow[s])
            total += flow
            inflow[s] = flow if flow > _NOTHING else 0.0
            passes[c, _BELOW] = passes[c, _ABOVE] = 0.0
        changes[x] = change / total
