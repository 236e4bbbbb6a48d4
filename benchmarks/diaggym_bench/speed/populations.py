"""What it costs to score a rule on 1,000 models of Table1."""

import importlib.util
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

import diaggym
from diaggym.toolkit import BatchPolicy, PolicyLike
from diaggym_bench.speed.clock import best_times

_MODELS = 1000
_LIMITS = {"test while x < 10": 10, "every test": 1_000_000}

Timing = tuple[str, float, float]  # what is scored, the seconds that it takes, and the target


def measure() -> list[Timing]:
    population = diaggym.load_population("Table1")
    models = population.sample(_MODELS, seed=0)

    def seconds(rule: Callable[[diaggym.Model], PolicyLike]) -> float:
        job = partial(diaggym.evaluate_population, rule, models, progress=False)
        return best_times(job, turns=2)[0]

    found = [
        (f"numpy: {what}", seconds(partial(_numpy_rule, limit)), 3.0)
        for what, limit in _LIMITS.items()
    ]
    if importlib.util.find_spec("torch"):
        with _one_torch_thread():
            found += [
                (f"torch: {what}", seconds(population.with_context(_network(limit))), 15.0)
                for what, limit in _LIMITS.items()
            ]
    return found


def _numpy_rule(limit: int, model: diaggym.Model) -> BatchPolicy:
    def policy(observations: np.ndarray) -> np.ndarray:
        x, _, p = observations.T
        return np.where(x < limit, 0, np.where(p >= model.threshold_belief, 1, 2))

    return policy


def _network(limit: int) -> BatchPolicy:
    """Two layers of 64 that pass x on. A test has the value limit − x − ½, and the rest 0."""
    import torch
    from torch import nn

    first = nn.Linear(17, 64)
    second = nn.Linear(64, 64)
    last = nn.Linear(64, 3)
    with torch.no_grad():
        for layer in (first, second, last):
            layer.weight.zero_()
            layer.bias.zero_()
        first.weight[0, 0] = second.weight[0, 0] = 1
        last.weight[0, 0] = -1
        last.bias[0] = limit - 0.5
    return diaggym.greedy(nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), last))


@contextmanager
def _one_torch_thread() -> Iterator[None]:
    """A waiting thread would count as processor time."""
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
