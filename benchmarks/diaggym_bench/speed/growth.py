"""How the time and memory of `solve` and `evaluate` grow with the problem."""

import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import diaggym
from diaggym import Model
from diaggym.toolkit import build_pathway
from diaggym_agents import heuristic
from diaggym_bench.speed.clock import best_times


class GrowthCost(NamedTuple):
    """The processor time and the peak of the arrays, for one model."""

    what: str
    states: int
    solve_seconds: float
    solve_bytes: int
    evaluate_seconds: float
    evaluate_bytes: int


def measure() -> list[GrowthCost]:
    base = diaggym.load_model("TwelveTests")
    # Three of the four extra tests are alike, which brings the lattice to about ten times the size.
    longer = diaggym.load_model(
        base,
        sensitivity=np.append(base.sensitivity, [0.63, 0.67, 0.67, 0.67]),
        specificity=np.append(base.specificity, [0.64, 0.6, 0.6, 0.6]),
    )
    patient = diaggym.load_model(base, waiting_cost=0.1)
    shared = diaggym.load_model("TwoServers")
    cases = {
        "TwelveTests": base,
        "TwelveTests, 10x the beliefs": longer,
        "TwelveTests, 10x the queue": patient,
        "TwoServers": shared,
        "TwoServers, a third server": diaggym.load_model(shared, servers=3),
        "TwoServers, 10x the queue": diaggym.load_model(shared, waiting_cost=0.1, max_queue=400),
    }
    return [_cost(what, model) for what, model in cases.items()]


def _count_states(model: Model) -> int:
    if model.servers > 1:
        return len(diaggym.to_sparse_mdp(model, prune=False).states)
    return len(build_pathway(model, every_node=True).action) * model.max_queue


def _cost(what: str, model: Model) -> GrowthCost:
    # This policy reaches every state, so it is the dearest to score.
    evaluate = partial(diaggym.evaluate, heuristic("always_test", model), model)
    solve = partial(diaggym.solve, model)
    solve_seconds, evaluate_seconds = best_times(solve, evaluate, turns=3)
    return GrowthCost(
        what=what,
        states=_count_states(model),
        solve_seconds=solve_seconds,
        solve_bytes=_peak_bytes(solve),
        evaluate_seconds=evaluate_seconds,
        evaluate_bytes=_peak_bytes(evaluate),
    )


def _peak_bytes(job: Callable[[], object]) -> int:
    """Both numpy and numba allocate through Python, so tracemalloc sees their arrays."""
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
