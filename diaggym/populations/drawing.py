"""Draw from a population with a generator of the caller's."""

from typing import Any

import numpy as np

from diaggym.populations.population import Population


def draw_fields(population: Population, rng: np.random.Generator) -> dict[str, Any]:
    """One model's fields for `load_model`. It takes a number from `rng` for each context entry."""
    numbers = population._numbers(rng.random(len(population.context_names)))
    return population._fields(numbers.tolist())
