"""The waits of a first hour with DiagGym, on FiveTests unless another scenario is named."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import NamedTuple

import numpy as np

import diaggym
from diaggym.toolkit import BatchPolicy
from diaggym_agents import heuristic
from diaggym_bench.speed import earlier_versions
from diaggym_bench.speed.clock import best_times

FIRST_USE_COMMIT = "14267fc"
SOLVE_COMMIT = "e1d32dc"
_FIRST_USE = """
import gymnasium as gym, numpy as np, diaggym
env = gym.make("diaggym/FiveTests-v0")
env.reset(seed=0)
env.step(0)
envs = gym.make_vec("diaggym/FiveTests-v0", 8)
envs.reset(seed=0)
envs.step(np.zeros(8, int))
diaggym.solve("FiveTests")
diaggym.evaluate(lambda rows: np.where(rows[:, 1] < 2, 0, 1), "FiveTests")
"""
_SOLVE = """
import time, timeit, diaggym
model = diaggym.load_model("TwelveTests")
timer = timeit.Timer(lambda: diaggym.solve(model), timer=time.process_time)
print(min(timer.repeat(repeat=20, number=5)) / 5)
"""


class SideBySide(NamedTuple):
    """Seconds now, and at an earlier commit if that is at hand."""

    now: float
    earlier: float | None


class Scoring(NamedTuple):
    """Seconds for one rule."""

    checked: float
    unchecked: float
    solve: float


def two_tests(observations: np.ndarray) -> np.ndarray:
    """A rule that reaches few beliefs, and every length of the queue."""
    _, k, p = observations.T
    return np.where(k < 2, 0, np.where(p >= 3 / 7, 1, 2))


def all_tests_if_short(observations: np.ndarray) -> np.ndarray:
    """A rule that reaches every belief, and only short queues."""
    x, _, p = observations.T
    return np.where(x < 4, 0, np.where(p >= 3 / 7, 1, 2))


def all_tests(observations: np.ndarray) -> np.ndarray:
    """A rule that reaches every state."""
    _, k, p = observations.T
    return np.where(k < 5, 0, np.where(p >= 3 / 7, 1, 2))


RULES = {"two tests": two_tests, "test while x < 4": all_tests_if_short, "every test": all_tests}


def first_use() -> SideBySide:
    """A whole process that imports, steps, steps a vector, solves and scores, with no cache."""
    with TemporaryDirectory() as folder:
        versions = _versions(FIRST_USE_COMMIT, Path(folder))
        turns = [
            [
                earlier_versions.run(_FIRST_USE, each, Path(mkdtemp(dir=folder)))[0]
                for each in versions
            ]
            for _ in range(2)
        ]
    return _best_of(turns)


def large_solve() -> SideBySide:
    """`solve` of TwelveTests."""
    with TemporaryDirectory() as folder:
        versions = _versions(SOLVE_COMMIT, Path(folder))
        turns = [
            [float(earlier_versions.run(_SOLVE, each, Path(folder))[1]) for each in versions]
            for _ in range(3)
        ]
    return _best_of(turns)


def scoring() -> dict[str, Scoring]:
    """By rule. All take turns, so that a slow spell of the machine falls on none of them alone."""
    model = diaggym.load_model("FiveTests")

    def measure(rule: BatchPolicy) -> list[float]:
        jobs = (
            partial(diaggym.evaluate, rule, model),
            partial(diaggym.evaluate, rule, model, check=False),
            partial(diaggym.solve, model),
        )
        return [best_times(job, turns=20)[0] for job in jobs]

    best = np.min([[measure(rule) for rule in RULES.values()] for _ in range(15)], axis=0)
    return {name: Scoring(*times) for name, times in zip(RULES, best.tolist(), strict=True)}


def calls_per_state() -> float:
    """How often `evaluate` calls a policy that takes one observation, on average."""
    seen = []

    def act(observation: np.ndarray) -> np.ndarray:
        seen.append(observation.tobytes())
        return two_tests(observation)

    diaggym.evaluate(diaggym.per_observation(act), "FiveTests")
    return len(seen) / len(set(seen))


def tuning() -> float:
    return best_times(partial(heuristic, "queue_priced", "FiveTests"))[0]


def collecting() -> float:
    """`collect` of a million steps, with its check for sampling."""
    job = partial(diaggym.collect, all_tests_if_short, "FiveTests", 1_000_000, epsilon=0.15)
    return best_times(job, turns=5)[0]


def _versions(commit: str, folder: Path) -> list[Path | None]:
    earlier = earlier_versions.export(commit, folder)
    return [None, earlier] if earlier else [None]


def _best_of(turns: list[list[float]]) -> SideBySide:
    now, *earlier = np.min(turns, axis=0).tolist()
    return SideBySide(now, earlier[0] if earlier else None)
