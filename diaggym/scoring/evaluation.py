"""The exact long-run metrics of a policy."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from diaggym.base import usage
from diaggym.base.formulas import NEGATIVE, POSITIVE
from diaggym.model.loading import ModelSource, load_model
from diaggym.model.parameters import Model
from diaggym.pathway.graph import node_rows
from diaggym.pathway.layout import action_count
from diaggym.policies.checked import CheckedPolicy
from diaggym.scoring.regret import RegretSplit, Visits, headroom, split_visits
from diaggym.servers import check_size, long_run_servers
from diaggym.solver.single.reachable import MAX_SCORED_STATES, reachable_chain
from diaggym.solver.single.stationary import solve_stationary
from diaggym.solver.solution import optimum


@dataclass(frozen=True)
class Evaluation:
    """Long-run metrics of a policy. See docs/scoring.md."""

    gain: float  # reward per unit of time
    regret: float  # optimal gain − gain
    score: float  # 1 is optimal and 0 is never testing; NaN where no test pays
    mean_queue: float  # customers in the system, those in service included
    mean_time_in_system: float
    tests_per_customer: float  # completed tests
    positive_accuracy: float  # share of positive customers who are declared positive
    negative_accuracy: float


@usage.counted("evaluate")
def evaluate(policy: Any, model: ModelSource) -> Evaluation:
    """Score a policy exactly, without sampling.

    A policy maps a float32 batch of n observations to n actions, or to n rows of probabilities.
    A torch module or a trained model is a policy too: see docs/libraries.md.
    """
    return _assess_if_solvable(policy, model).evaluation


@usage.counted("split_regret")
def split_regret(policy: Any, model: ModelSource) -> RegretSplit:
    """Split a policy's exact regret by kind of mistake and by state."""
    return _assess_if_solvable(policy, model).split()


class ExactEvaluation:
    """All that follows from questioning a policy once. `metrics` need no optimum."""

    def __init__(self, policy: CheckedPolicy, model: Model, max_states: int) -> None:
        self._model = model
        self._pathway, self._chain = reachable_chain(policy, model, max_states)
        self.metrics: Any = solve_stationary(model, self._chain)

    @cached_property
    def evaluation(self) -> Evaluation:
        return Evaluation(**compare_with_optimum(self._model, self.metrics))

    def split(self) -> RegretSplit:
        return split_visits(self._model, self.visits())

    def visits(self) -> Visits:
        model = self._model
        pathway = self._pathway
        chain = self._chain
        rates = solve_stationary(model, chain, keep_visits=True).visits
        is_seen = rates > 1e-25 * model.arrival_rate
        level, node = np.nonzero(is_seen)
        probabilities = np.zeros((len(node), action_count(model)), chain.working.dtype)
        probabilities[:, [POSITIVE, NEGATIVE]] = chain.departing[level, node]
        row = np.cumsum(is_seen).reshape(is_seen.shape) - 1
        owner = pathway.owner
        at, move = np.nonzero((chain.working > 0) & is_seen[:, owner])
        probabilities[row[at, owner[move]], pathway.action[move]] = chain.working[at, move]
        states = np.column_stack([level + 1, node_rows(model, pathway.customers)[node]])
        return Visits(states, rates[level, node], probabilities)


class _ServersExactEvaluation(ExactEvaluation):
    def __init__(self, policy: CheckedPolicy, model: Model, max_states: int) -> None:
        self._model = model
        self._run = long_run_servers(model, policy, max_states)
        self.metrics = self._run.figures

    def visits(self) -> Visits:
        return Visits(*self._run.visits())


def evaluate_exactly(
    policy: Any, model: ModelSource, max_states: int = MAX_SCORED_STATES
) -> ExactEvaluation:
    source = model
    model = load_model(model)
    checked = (
        policy if isinstance(policy, CheckedPolicy) else CheckedPolicy(policy, model, source=source)
    )
    return (_ServersExactEvaluation if model.servers > 1 else ExactEvaluation)(
        checked, model, max_states
    )


def _assess_if_solvable(policy: Any, source: ModelSource) -> ExactEvaluation:
    if (model := load_model(source)).servers > 1:
        check_size(model)
    return evaluate_exactly(policy, source)


def compare_with_optimum(model: Model, metrics: Any) -> dict[str, float]:
    """The fields of an `Evaluation`, from exact or simulated metrics."""
    surplus = metrics.gain - model.never_test_gain
    if abs(surplus) <= 1e-14 * abs(model.never_test_gain):  # never testing, but for rounding
        surplus = 0.0
    return {
        "gain": metrics.gain,
        "regret": optimum(model).gain - metrics.gain,
        "score": surplus / headroom(model),
        "mean_queue": metrics.mean_queue,
        "mean_time_in_system": metrics.mean_queue / model.arrival_rate,
        "tests_per_customer": metrics.tests_per_customer,
        "positive_accuracy": metrics.positive_accuracy,
        "negative_accuracy": metrics.negative_accuracy,
    }
