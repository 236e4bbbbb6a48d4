"""A policy's figures for a run file: exact where that is affordable, and otherwise simulated."""

import dataclasses
import math
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import diaggym
from diaggym import Model, toolkit
from diaggym.toolkit import (
    MAX_SCORED_STATES,
    CheckedPolicy,
    ExactEvaluation,
    GlobalStates,
    HasMemoryError,
    optimum,
)

FIGURES = tuple(entry.name for entry in dataclasses.fields(diaggym.Evaluation))
NO_SCORE = "No test pays here, so never testing is optimal and the score (0/0) is undefined."


class Appraisal(NamedTuple):
    figures: dict[str, Any]
    exact: ExactEvaluation | None  # None if they are simulated


def appraise(
    policy: Any,
    model: Model,
    seed: int,
    simulated_steps: int,
    max_states: int = MAX_SCORED_STATES,
    observation: str = "belief",
    num_envs: int | None = None,
) -> Appraisal:
    """`max_states` of 0 asks for a simulation, and `num_envs` sets the rows of its batches."""
    if max_states and observation == "belief" and has_optimum(model):
        # How often a sampling policy is asked depends on the clock, and its later draws must not.
        with suppress(diaggym.TooLargeError, HasMemoryError), GlobalStates(owns_them=True):
            exact = toolkit.evaluate_exactly(policy, model, max_states)
            errors = {"standard_error": None, "score_error": None}
            return Appraisal(dataclasses.asdict(exact.evaluation) | errors, exact)
    # Offset, so that the policy is not scored on the customers that it was trained on.
    run = toolkit.Simulation(model, simulated_steps, seed + 2**32, "shaped", observation, num_envs)
    estimate = toolkit.simulate_in(run, policy, model)
    return Appraisal(_simulated_figures(estimate, model), None)


def score(
    policy: Any, model: Model, seed: int, simulated_steps: int, max_states: int = MAX_SCORED_STATES
) -> dict[str, Any]:
    return appraise(policy, model, seed, simulated_steps, max_states).figures


@lru_cache(maxsize=16)
def has_optimum(model: Model) -> bool:
    try:
        optimum(model)
    except diaggym.TooLargeError:
        return False
    return True


@lru_cache(maxsize=1)
def appraise_optimum(model: Model) -> Appraisal:
    return appraise(CheckedPolicy(optimum(model).policy, model, trusted=True), model, 0, 500_000)


def best_figures(model: Model) -> dict[str, Any]:
    """The optimal policy's own figures or else a bound, so that a report needs no solver."""
    floor = {"never_test_gain": model.never_test_gain}
    if has_optimum(model):
        best = optimum(model)
        proven = {"gain": best.gain, "regret": 0.0, "error_bound": best.error_bound}
        return appraise_optimum(model).figures | proven | floor
    bound = None
    with suppress(diaggym.TooLargeError):
        bound = toolkit.upper_bound(model)
    return dict.fromkeys(FIGURES) | floor | {"upper_bound": bound}


def _simulated_figures(estimate: diaggym.Estimate, model: Model) -> dict[str, Any]:
    figures = {name: getattr(estimate, name, math.nan) for name in FIGURES}
    if math.isnan(estimate.score):
        if has_optimum(model):
            figures["regret"] = optimum(model).gain - estimate.gain
        return figures | {"standard_error": estimate.standard_error, "score_error": None}
    # The decisions' losses carry less luck than the rewards, so the gain comes from them too.
    headroom = toolkit.headroom(model)
    return figures | {
        "gain": model.never_test_gain + estimate.score * headroom,
        "regret": (1 - estimate.score) * headroom,
        "standard_error": estimate.score_error * headroom,
        "score_error": estimate.score_error,
    }
