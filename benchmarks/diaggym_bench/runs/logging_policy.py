"""The policy behind a track's log: the steps that it logs, and its own score."""

import math
from functools import lru_cache

from diaggym import Dataset, Model, collect
from diaggym.toolkit import CheckedPolicy, PolicyLike, layout, with_epsilon
from diaggym_agents import heuristic
from diaggym_bench.runs import scoring
from diaggym_bench.tracks import Log


def collect_log(log: Log, model: Model, steps: int, seed: int) -> Dataset:
    """A new one for each run, as an agent may write to it."""
    return collect(_tuned(log.heuristic, model), model, steps, seed, epsilon=log.epsilon)


@lru_cache(maxsize=16)
def logging_score(log: Log, model: Model) -> float | None:
    """With its random actions. It is NaN where the model has no score."""
    if not scoring.has_optimum(model):
        return math.nan
    rule = CheckedPolicy(_tuned(log.heuristic, model), model, trusted=True)
    policy = with_epsilon(rule, layout.action_count(model), log.epsilon)
    return scoring.metrics_by_name(policy, model)["score"]


@lru_cache(maxsize=16)
def _tuned(name: str, model: Model) -> PolicyLike:
    return heuristic(name, model)
