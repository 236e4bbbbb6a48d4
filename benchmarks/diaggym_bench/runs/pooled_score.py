"""A rule's scores on the held-out models of a population."""

from collections.abc import Callable
from functools import lru_cache
from typing import cast

import numpy as np

from diaggym import Model, Population, evaluate_population
from diaggym.toolkit import (
    GlobalStates,
    HasMemoryError,
    InputError,
    PolicyLike,
    optimum,
)
from diaggym_bench import held_out
from diaggym_bench.runs.record import HeldOut, Metrics, Optimum
from diaggym_bench.runs.scoring import EXACT_METRICS

Rule = Callable[[Model], PolicyLike]


@lru_cache(maxsize=4)
def mean_optimum(population: Population) -> Optimum:
    """The optimal and the never-test gain, as means over the held-out models."""
    models = held_out.model_sets(population)["score"]
    gain = float(np.mean([optimum(model).gain for model in models]))
    floor = float(np.mean([model.never_test_gain for model in models]))
    score = None if np.isclose(gain, floor, rtol=1e-12, atol=0) else 1.0
    known = {"gain": gain, "regret": 0.0, "score": score, "never_test_gain": floor}
    return cast(Optimum, dict.fromkeys(EXACT_METRICS) | known)


def score_rule(rule: Rule, population: Population, is_last: bool) -> tuple[Metrics, HeldOut]:
    """The pooled score with the means of the other metrics, and the further scores.

    A rule before the last is scored on a few models only, without the check for sampling.
    """
    sets = held_out.model_sets(population)
    if not is_last:
        sets = {"score": sets["score"][: held_out.CURVE_MODELS]}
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
