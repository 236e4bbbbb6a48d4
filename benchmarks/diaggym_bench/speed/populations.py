"""What it costs to score a rule on 1,000 models of Table1."""

import importlib.util
from collections.abc import Callable
from functools import partial

import numpy as np

import diaggym
from diaggym.toolkit import BatchPolicy, PolicyLike
from diaggym_bench.speed.clock import best_times

_MODELS = 1000


def measure() -> list[tuple[str, float, float]]:
    """What is scored, the seconds that it takes, and those that are aimed at."""
    population = diaggym.load_population("Table1")
    rules: dict[str, tuple[Callable[[diaggym.Model], PolicyLike], float]] = {
        "numpy: one test each": (partial(_fixed_count, 1), 3),
        "numpy: every test": (partial(_fixed_count, 5), 3),
    }
    if importlib.util.find_spec("torch"):
        rules["torch: every test"] = (population.with_context(_testing_network()), 15)
    models = population.sample(_MODELS, seed=0)
    score = partial(diaggym.evaluate_population, models=models, progress=False)
    times = best_times(*(partial(score, rule) for rule, _ in rules.values()), turns=3)
    return [(what, took, rules[what][1]) for what, took in zip(rules, times, strict=True)]


def _fixed_count(count: int, model: diaggym.Model) -> BatchPolicy:
    def policy(observations: np.ndarray) -> np.ndarray:
        _, k, p = observations.T
        return np.where(k < count, 0, np.where(p >= model.threshold_belief, 1, 2))

    return policy


def _testing_network() -> BatchPolicy:
    """Two layers of 64 whose best action is always a test, so that it reaches every state."""
    from torch import nn

    last = nn.Linear(64, 3)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    hidden = (nn.Linear(17, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU())
    return diaggym.greedy(nn.Sequential(*hidden, last))
