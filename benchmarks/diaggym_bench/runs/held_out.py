"""The held-out models of a population, which training never draws, and a rule's scores on them."""

from collections.abc import Callable
from functools import lru_cache
from typing import cast

import numpy as np

from diaggym import Model, Population, evaluate_population, load_model, load_population
from diaggym.toolkit import (
    GlobalStates,
    HasMemoryError,
    InputError,
    ModelSource,
    PolicyLike,
    optimum,
)
from diaggym_bench.runs.record import HeldOut, Metrics, Optimum
from diaggym_bench.runs.scoring import EXACT_METRICS
from diaggym_bench.tracks import SHIFTS

Rule = Callable[[Model], PolicyLike]

MODELS = 500
SHIFTED_MODELS = 250
CURVE_MODELS = 100  # the first of the `MODELS`
SEED = 2013
_TOLERANCE = 2e-6  # a few roundings to float32


@lru_cache(maxsize=4)
def model_sets(population: Population) -> dict[str, list[Model]]:
    """The models behind each score, by its column."""
    sets = {"score": population.sample(MODELS, SEED)}
    for column, shift in SHIFTS.items():
        if population == load_population(shift.of):
            sets[column] = load_population(shift.population).sample(SHIFTED_MODELS, shift.seed)
    return sets


def contains(population: Population, source: ModelSource) -> bool:
    """Whether a model is held out, but for rounding."""
    ranges = len(set(population.context_names) - {"max_queue"})  # not of whole numbers
    if ranges < 2:  # a model that is drawn honestly may come as close
        return ranges == 1 and load_model(source) in model_sets(population)["score"]
    is_close = np.isclose(population.context(source), _contexts(population), _TOLERANCE, atol=0)
    return bool(is_close.all(axis=1).any())


@lru_cache(maxsize=4)
def _contexts(population: Population) -> np.ndarray:
    sets = model_sets(population).values()
    return np.array([population.context(model) for models in sets for model in models])


@lru_cache(maxsize=4)
def mean_optimum(population: Population) -> Optimum:
    """The optimal and the never-test gain, as means over the held-out models."""
    models = model_sets(population)["score"]
    gain = float(np.mean([optimum(model).gain for model in models]))
    floor = float(np.mean([model.never_test_gain for model in models]))
    score = None if np.isclose(gain, floor, rtol=1e-12, atol=0) else 1.0
    known = {"gain": gain, "regret": 0.0, "score": score, "never_test_gain": floor}
    return cast(Optimum, dict.fromkeys(EXACT_METRICS) | known)


def score_rule(rule: Rule, population: Population, is_last: bool) -> tuple[Metrics, HeldOut]:
    """The pooled score with the means of the other metrics, and the further scores.

    A rule before the last is scored on a few models only, without the check for sampling.
    """
    sets = model_sets(population)
    if not is_last:
        sets = {"score": sets["score"][:CURVE_MODELS]}
    try:
        with GlobalStates(owns_them=True):  # scoring must not shift the agent's draws
            found = {
                column: evaluate_population(rule, models, check=is_last, progress=False)
                for column, models in sets.items()
            }
    except HasMemoryError as error:
        raise InputError(
            "its policy samples or has memory, so it cannot be scored exactly on the held-out "
            "models: return one that gives the likeliest action, or the probabilities, from the "
            "observation alone"
        ) from error
    main = found.pop("score")
    means = {name: float(np.mean([row[name] for row in main.rows])) for name in EXACT_METRICS}
    if not is_last and not np.isnan(main.score):  # the gain on the scale of the curve's last point
        best = mean_optimum(population)
        floor = best["never_test_gain"]
        means["gain"] = floor + main.score * (cast(float, best["gain"]) - floor)
    metrics = means | {"score": main.score, "standard_error": None, "score_error": None}
    shifted = {column: each.score for column, each in found.items()}
    further = {"below_never_testing": main.below_never_testing, **shifted}
    return cast(Metrics, metrics), cast(HeldOut, further)
