"""A policy's long-run metrics: exact where that is affordable, and otherwise simulated."""

import dataclasses
import math
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple, cast

import diaggym
from diaggym import Model, toolkit
from diaggym.toolkit import (
    MAX_SCORED_STATES,
    CheckedPolicy,
    ExactEvaluation,
    GlobalStates,
    HasMemoryError,
    PolicyLike,
    optimum,
)
from diaggym_bench.runs.record import Metrics, Optimum

EXACT_METRICS = tuple(entry.name for entry in dataclasses.fields(diaggym.Evaluation))
_LONG_SIMULATION = 2_000_000  # steps
NO_SCORE = "No test pays here, so never testing is optimal and the score (0/0) is undefined."


class PolicyEvaluation(NamedTuple):
    """A policy's metrics, with the exact evaluation that gave them unless they are simulated."""

    metrics: Metrics
    exact: ExactEvaluation | None


def evaluate_or_simulate(
    policy: PolicyLike,
    model: Model,
    seed: int,
    simulated_steps: int,
    max_states: int = MAX_SCORED_STATES,
    observation: str = "belief",
    num_envs: int | None = None,
) -> PolicyEvaluation:
    """Evaluate exactly, unless the policy samples, has memory or reaches too many states.

    `max_states` of 0 asks for a simulation, and `num_envs` sets the rows of its batches.
    """
    if max_states and observation == "belief" and has_optimum(model):
        # The check for sampling calls the policy, and must not shift its draws in a simulation.
        with suppress(diaggym.TooLargeError, HasMemoryError), GlobalStates(owns_them=True):
            exact = toolkit.evaluate_exactly(policy, model, max_states)
            return PolicyEvaluation(_metrics_of(exact.evaluation), exact)
    # Offset, so that the policy is not scored on the customers that it was trained on.
    run = toolkit.Simulation(model, simulated_steps, seed + 2**32, "shaped", observation, num_envs)
    estimate = toolkit.simulate_in(run, policy, model)
    return PolicyEvaluation(_simulated_metrics(estimate, model), None)


def metrics_by_name(policy: PolicyLike, model: Model) -> dict[str, float | None]:
    """The `Metrics` that a command shows: those of a long simulation, unless they are exact."""
    metrics = evaluate_or_simulate(policy, model, seed=0, simulated_steps=_LONG_SIMULATION).metrics
    return cast(dict[str, float | None], metrics)


@lru_cache(maxsize=16)
def has_optimum(model: Model) -> bool:
    """Whether the model is small enough to solve."""
    try:
        optimum(model)
    except diaggym.TooLargeError:
        return False
    return True


@lru_cache(maxsize=1)
def evaluate_optimum(model: Model) -> PolicyEvaluation:
    policy = CheckedPolicy(optimum(model).policy, model, trusted=True)
    return evaluate_or_simulate(policy, model, seed=0, simulated_steps=500_000)


def optimum_or_bound(model: Model) -> Optimum:
    """The optimal policy's own metrics or else a bound, so that a report needs no solver."""
    fields: dict[str, object]
    never_test = {"never_test_gain": model.never_test_gain}
    if has_optimum(model):
        solution = optimum(model)
        proven = {"gain": solution.gain, "regret": 0.0, "error_bound": solution.error_bound}
        fields = {**evaluate_optimum(model).metrics, **proven, **never_test}
    else:
        fields = {**dict.fromkeys(EXACT_METRICS), **never_test, "upper_bound": None}
        with suppress(diaggym.TooLargeError):
            fields["upper_bound"] = toolkit.upper_bound(model)
    return cast(Optimum, fields)


def _metrics_of(result: diaggym.Evaluation | diaggym.Estimate) -> Metrics:
    values = {name: getattr(result, name, math.nan) for name in EXACT_METRICS}
    return cast(Metrics, values | {"standard_error": None, "score_error": None})


def _simulated_metrics(estimate: diaggym.Estimate, model: Model) -> Metrics:
    metrics = _metrics_of(estimate)
    if math.isnan(estimate.score):
        if has_optimum(model):
            metrics["regret"] = optimum(model).gain - estimate.gain
        return metrics | {"standard_error": estimate.standard_error}
    # The decisions' losses vary less than the rewards, so the gain comes from them too.
    headroom = toolkit.headroom(model)
    return metrics | {
        "gain": model.never_test_gain + estimate.score * headroom,
        "regret": (1 - estimate.score) * headroom,
        "standard_error": estimate.score_error * headroom,
        "score_error": estimate.score_error,
    }
