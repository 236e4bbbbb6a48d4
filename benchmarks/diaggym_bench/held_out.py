"""The held-out models of a population, which training never draws."""

from functools import lru_cache

import numpy as np

from diaggym import Model, Population, load_model, load_population
from diaggym.toolkit import ModelSource
from diaggym_bench.tracks import SHIFTS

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
