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
from diaggym.pathway import layout
from diaggym.pathway.graph_building import ROOT
from diaggym.solver.multi import policy_evaluation
from diaggym.solver.multi.balance import CutBalance
from diaggym.solver.multi.bellman import BellmanEquation, pause_gain, sweep
from diaggym.solver.multi.nodes import Nodes
from diaggym.solver.multi.states import (
    Configurations,
    States,
    checked_count,
    every_state,
    sum_in_service,
)

_TOLERANCE = 1e-12  # of the stakes, per customer
_SETTLED = 0.1  # evaluation ends at this share of the span that the improvement left
_ROUGH = 0.3  # the balance is renewed while a level changes by more than this share
_PATIENCE = 30  # sweeps without progress
_MAX_SWEEPS = 1_000_000
_EPSILON = float(np.finfo(float).eps)


class RelativeValues(NamedTuple):
    """The solution if only some nodes may be tested, which configurations hold by `number`."""

    number: np.ndarray  # by node; all that are declared at once share the highest
    configs: Configurations
    states: States
    value: np.ndarray  # W by state
    choice: np.ndarray  # by state: TEST, or the positive declaration for whoever departs
    surplus: float  # h
    error: float
    pause_gain: float


def iterate_policies(model: Model, nodes: Nodes, kept: np.ndarray) -> RelativeValues:
    """Solve the equation with tests at the nodes of the mask `kept`."""
    count = int(kept.sum())
    size = checked_count(model, count, 1)
    report(f"solving {size:,} states", 0.0)
    number = np.where(kept, np.cumsum(kept) - 1, count).astype(np.int32)
    children = number[nodes.children[kept]]
    configs, states = every_state(model, children, np.arange(count), np.array([count]))
    links = configs.links
    earning = nodes.rate * nodes.premium
    rate = np.append(nodes.rate[kept], 0.0)
    probabilities = np.vstack([nodes.probabilities[kept], [0, 0]])
    equation = BellmanEquation(
        *states,
        *links,
        result_rates=rate[:, None] * probabilities,
        earning=sum_in_service(links.members, np.append(earning[kept], -math.inf)),
        stay=1 / (model.arrival_rate + sum_in_service(links.members, rate)),
        costs=tabulate_waiting_cost(model),
        arrival_rate=model.arrival_rate,
    )
    choice = np.zeros(size, np.int32)
    balance = CutBalance(
        model, states, links, rate, probabilities, choice, np.eye(layout.action_count(model))
    )
    value, surplus, error = _PolicyIteration(model, equation, balance, choice).run()
    pausing = pause_gain(equation, surplus, value, earning[ROOT])
    return RelativeValues(number, configs, states, value, choice, surplus, error, pausing)


class _PolicyIteration:
    """The state of one solve. It writes the improved choices to `choice`."""

    def __init__(
        self, model: Model, equation: BellmanEquation, balance: CutBalance, choice: np.ndarray
    ) -> None:
        self._model = model
        self._equation = equation
        self._balance = balance
        self._choice = choice
        self._value = np.zeros(len(choice))
        self._ending = np.empty(len(choice), np.int32)
        self._surplus = 0.0
        self._trust = 1.0
        self._sweeps = 0
        self._widest = 0.0
        self._fraction = 0.0
        self._tolerance = _TOLERANCE * sum(stakes(model))
        self._rounding = 4 * _EPSILON * model.steps_per_time / model.arrival_rate  # for |W| = 1

    def run(self) -> tuple[np.ndarray, float, float]:
        """W, h and a bound on its error."""
        arrival_rate = self._model.arrival_rate
        carry = False
        rounds = 0
        while True:
            before = self._surplus
            rounds += 1
            low, high, largest, switched = sweep(
                self._equation, before, self._value, self._choice, carry
            )
            span = high - low
            rounding = self._rounding * largest
            if span <= self._tolerance + 2 * rounding:
                error = span / 2 + (2 + self._model.servers) * rounding
                return self._value, before + arrival_rate * (low + high) / 2, arrival_rate * error
            self._widest = max(self._widest, span)
            self._evaluate(_SETTLED * span if switched else 0.0)
            self._trust /= 1 if rounds % _PATIENCE else 2
            # Once h is found, only long queues are left, and testing would creep up them slowly.
            is_found = abs(self._surplus - before) < 1e-3 * arrival_rate * span
            carry = is_found and switched and rounds > 2 and self._trust > 0.1

    def _evaluate(self, target: float) -> None:
        """Evaluate the present choices until the span of a change is `target`, or stops falling."""
        equation = self._equation
        balance = self._balance
        arrival_rate = self._model.arrival_rate
        ticks = policy_evaluation.ticks_of(equation, self._choice, self._ending)
        value = self._value[ticks.state]
        shifts = np.zeros(len(equation.costs))
        cap = len(shifts) * (sum(stakes(self._model)) + equation.costs[-1] / arrival_rate)
        span = math.inf
        least = math.inf
        stalled = 0
        is_rough = True
        while span > target and stalled < _PATIENCE:
            if is_rough or stalled:
                balance.sweep()
                levels = policy_evaluation.Levels(
                    balance.ratios, balance.returns, balance.time_shares(), cap
                )
                weights = balance.inflow[ticks.state] * ticks.time
                is_rough = balance.changes.max() > _ROUGH
            value, self._surplus, wanted, span, largest = policy_evaluation.step(
                ticks, levels, weights, arrival_rate, self._surplus, value, shifts
            )
            shifts = self._trust * wanted - value[0]
            target = max(target, self._tolerance / 2 + self._rounding * largest)
            stalled = 0 if span < least else stalled + 1
            least = min(least, span)
            self._count_sweep(max(span, target))
        self._trust /= 1 if span <= target else 2
        np.take(value - value[0], self._ending, out=self._value, mode="clip")

    def _count_sweep(self, span: float) -> None:
        self._sweeps += 1
        if self._sweeps > _MAX_SWEEPS:
            raise TooLargeError("the values of this model settle too slowly: use diaggym.simulate")
        fraction = math.log(self._widest / span) / math.log(self._widest / self._tolerance)
        self._fraction = max(self._fraction, fraction)
        report(f"solving {len(self._value):,} states", self._fraction or None)
