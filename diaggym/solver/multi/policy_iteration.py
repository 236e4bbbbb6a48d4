"""Policy iteration: improve the choices by one sweep, then let their values nearly settle.

Only the sweep's bounds end it. Whenever they stop closing, the shifts between levels are trusted
less, which moves the method towards plain iteration.
"""

import math
from typing import NamedTuple

import numpy as np

from diaggym.base.errors import TooLargeError
from diaggym.base.progress import report
from diaggym.model.parameters import Model, stakes, tabulate_waiting_cost
from diaggym.solver.multi import policy_evaluation
from diaggym.solver.multi.balance import Flows
from diaggym.solver.multi.bellman import Equation, pause_gain, sweep
from diaggym.solver.multi.nodes import ROOT, Nodes
from diaggym.solver.multi.states import Lineups, States, checked_count, every_state, totals

_TOLERANCE = 1e-12  # of the stakes, per customer
_SETTLED, _ROUGH = 0.1, 0.3
_PATIENCE, _MAX_SWEEPS = 30, 1_000_000
_EPSILON = float(np.finfo(float).eps)


class Values(NamedTuple):
    """The solution when only some nodes may be tested. Line-ups hold these by their `number`."""

    number: np.ndarray  # by node; all that are released at once share the highest
    lineups: Lineups
    states: States
    value: np.ndarray  # W by state
    choice: np.ndarray  # by state: TEST, or 1 + 2i to release place i
    surplus: float  # h
    error: float
    pause_gain: float


def iterate(model: Model, nodes: Nodes, kept: np.ndarray) -> Values:
    """Solve the equation with tests at the nodes of the mask `kept`."""
    count = int(kept.sum())
    size = checked_count(model, count, 1)
    report(f"solving {size:,} states", 0.0)
    number = np.where(kept, np.cumsum(kept) - 1, count).astype(np.int32)
    children = number[nodes.children[kept]]
    lineups, states = every_state(model, children, np.arange(count), np.array([count]))
    links, earning = lineups.links, nodes.rate * nodes.premium
    rate, probabilities = (
        np.append(nodes.rate[kept], 0.0),
        np.vstack([nodes.probabilities[kept], [0, 0]]),
    )
    equation = Equation(
        *states,
        *links,
        result_rates=rate[:, None] * probabilities,
        earning=totals(links.members, np.append(earning[kept], -math.inf)),
        stay=1 / (model.arrival_rate + totals(links.members, rate)),
        costs=tabulate_waiting_cost(model),
        arrival_rate=model.arrival_rate,
    )
    choice = np.zeros(size, np.int32)
    flows = Flows(model, states, links, rate, probabilities, choice, np.eye(1 + 2 * model.servers))
    value, surplus, error = _Iteration(model, equation, flows, choice).run()
    pausing = pause_gain(equation, surplus, value, earning[ROOT])
    return Values(number, lineups, states, value, choice, surplus, error, pausing)


class _Iteration:
    def __init__(self, model: Model, equation: Equation, flows: Flows, choice: np.ndarray) -> None:
        self._model, self._equation, self._flows, self._choice = model, equation, flows, choice
        self._value, self._ending = np.zeros(len(choice)), np.empty(len(choice), np.int32)
        self._surplus, self._trust, self._sweeps, self._widest, self._done = 0.0, 1.0, 0, 0.0, 0.0
        self._tolerance = _TOLERANCE * sum(stakes(model))
        self._rounding = 4 * _EPSILON * model.steps_per_time / model.arrival_rate  # for |W| = 1

    def run(self) -> tuple[np.ndarray, float, float]:
        """W, h and a bound on its error."""
        arrival_rate, carry, rounds = self._model.arrival_rate, False, 0
        while True:
            before, rounds = self._surplus, rounds + 1
            low, high, largest, switched = sweep(
                self._equation, before, self._value, self._choice, carry
            )
            span, rounding = high - low, self._rounding * largest
            if span <= self._tolerance + 2 * rounding:
                error = span / 2 + (2 + self._model.servers) * rounding
                return self._value, before + arrival_rate * (low + high) / 2, arrival_rate * error
            self._widest = max(self._widest, span)
            self._settle(_SETTLED * span if switched else 0.0)
            self._trust /= 1 if rounds % _PATIENCE else 2
            # Once h is found, only long queues are left, and testing would creep up them slowly.
            is_found = abs(self._surplus - before) < 1e-3 * arrival_rate * span
            carry = is_found and switched and rounds > 2 and self._trust > 0.1

    def _settle(self, goal: float) -> None:
        """Sweep with the present choices until the span of a change is `goal`, or stops falling."""
        equation, flows, arrival_rate = self._equation, self._flows, self._model.arrival_rate
        ticks = policy_evaluation.ticks_of(equation, self._choice, self._ending)
        value, shifts = self._value[ticks.state], np.zeros(len(equation.costs))
        cap = len(shifts) * (sum(stakes(self._model)) + equation.costs[-1] / arrival_rate)
        span, least, stalled, is_rough = math.inf, math.inf, 0, True
        while span > goal and stalled < _PATIENCE:
            if is_rough or stalled:
                flows.sweep()
                levels = policy_evaluation.Levels(
                    flows.ratios, flows.returns, flows.time_shares(), cap
                )
                weights, is_rough = (
                    flows.inflow[ticks.state] * ticks.time,
                    flows.changes.max() > _ROUGH,
                )
            value, self._surplus, wanted, span, largest = policy_evaluation.step(
                ticks, levels, weights, arrival_rate, self._surplus, value, shifts
            )
            shifts, goal = (
                self._trust * wanted - value[0],
                max(goal, self._tolerance / 2 + self._rounding * largest),
            )
            least, stalled = min(least, span), 0 if span < least else stalled + 1
            self._note(max(span, goal))
        self._trust /= 1 if span <= goal else 2
        np.take(value - value[0], self._ending, out=self._value, mode="clip")

    def _note(self, span: float) -> None:
        self._sweeps += 1
        if self._sweeps > _MAX_SWEEPS:
            raise TooLargeError("the values of this model settle too slowly: use diaggym.simulate")
        done = math.log(self._widest / span) / math.log(self._widest / self._tolerance)
        self._done = max(self._done, done)
        report(f"solving {len(self._value):,} states", self._done or None)
