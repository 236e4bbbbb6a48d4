"""What the richer scenarios cost: a solve, the memory of its process, and scoring a network."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

import diaggym
from diaggym.toolkit import BatchPolicy, layout, observation_space
from diaggym_bench.speed.clock import best_times, processor_seconds


class ScenarioCost(NamedTuple):
    """Processor times, and the peak memory of a process that only solves, where it is known."""

    solve_seconds: float
    process_bytes: int | None
    scoring_seconds: float


def measure(name: str) -> ScenarioCost:
    model = diaggym.load_model(name)
    # This also compiles the kernels for the process below.
    (solving,) = best_times(partial(diaggym.solve, model), turns=3)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        memory = fresh.submit(_peak_after_solve, name).result()
    short = diaggym.load_model(model, max_queue=2)
    diaggym.evaluate(_random_network(short), short)  # compiles
    return ScenarioCost(
        solving, memory, processor_seconds(partial(diaggym.evaluate, _random_network(model), model))
    )


def _random_network(model: diaggym.Model) -> BatchPolicy:
    """Two random layers of 64. It may take any action, so it reaches every state."""
    high = observation_space(model).high
    rng = np.random.default_rng(0)
    sizes = pairwise([len(high), 64, 64, layout.action_count(model)])
    *hidden, last = (rng.standard_normal(size, np.float32) / size[0] ** 0.5 for size in sizes)

    def policy(observations: np.ndarray) -> np.ndarray:
        activations = observations / high
        for weights in hidden:
            activations = np.tanh(activations @ weights)
        odds = np.exp(activations @ last)
        return odds / odds.sum(axis=1, keepdims=True)

    return policy


def _peak_after_solve(name: str) -> int | None:
    """Known on Linux only: `getrusage` would count the parent's memory too."""
    diaggym.solve(name)
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return 1024 * int(found[1]) if found else None
