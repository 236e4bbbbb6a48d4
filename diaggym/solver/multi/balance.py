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

import numpy as np

from diaggym.base.formulas import TEST
from diaggym.base.jit import kernel
from diaggym.model.parameters import Model, uniformization_rate
from diaggym.pathway.dynamics import inlined
from diaggym.solver.multi.states import Links, States, sum_in_service

_BELOW, _ABOVE = range(2)
_NOTHING = 1e-140  # so small that it cannot show, yet its square is still a number


class CutBalance:
    """`choice` is a row of `table` for each state. The first rows are the pure actions."""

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
        moves = (rate[:, None] * probabilities / ticks, self.eventful, model.arrival_rate / ticks)
        self._problem = (*states, *links, *moves, choice, table)
        self._passes = np.zeros((len(links.members), 2))

    def sweep(self, upward: bool = True) -> None:
        by_level = (self.ratios, self.returns, self.changes)
        _sweep(*self._problem, upward, self._passes, self.inflow, *by_level)

    def time_shares(self) -> np.ndarray:
        """The share of time on each level, to which the flow across the cut above is in ratio."""
        with np.errstate(divide="ignore"):
            logs = np.cumsum(np.log(self.ratios.astype(np.longdouble)))
        shares = np.exp((logs - logs.max()).astype(float))
        return shares / shares.sum()


@inlined
def _declared_servers(choice: int, table: np.ndarray, busy: int) -> tuple[int, int]:
    """The range of servers from which a choice may declare."""
    return (0, busy) if choice >= table.shape[1] else (max(choice - 1, 0) // 2, (choice + 1) // 2)


@inlined
def _departure_probability(choice: int, table: np.ndarray, busy: int) -> float:
    first, last = _declared_servers(choice, table, busy)
    probability = 0.0
    for action in range(1 + 2 * first, 1 + 2 * last):
        probability += table[choice, action]
    return probability


@kernel
def _sweep(
    starts: np.ndarray,
    config: np.ndarray,
    members: np.ndarray,
    tested: np.ndarray,
    without: np.ndarray,
    joined: np.ndarray,
    result_probabilities: np.ndarray,
    eventful: np.ndarray,
    arrival_probability: float,
    choice: np.ndarray,
    table: np.ndarray,
    upward: bool,
    passes: np.ndarray,
    inflow: np.ndarray,
    ratios: np.ndarray,
    returns: np.ndarray,
    changes: np.ndarray,
) -> None:
    """Renew every level from its two neighbours. `passes` is zero before and after."""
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
                    probability = (
                        table[choice[s], 1 + 2 * server] + table[choice[s], 2 + 2 * server]
                    )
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
            asked = 1.0 / (leaving + tick * eventful[c])  # again after a tick without an event
            down += above * asked * leaving
            below = below * asked * tick
            above = above * asked * tick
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
