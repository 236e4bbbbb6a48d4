"""The policy behind a track's log: the steps that it logs, and its own score."""

import math
from functools import lru_cache

from diaggym import Dataset, Model, collect
from diaggym.toolkit import BatchPolicy, CheckedPolicy, PolicyLike, layout, with_epsilon
from diaggym_agents import heuristic
from diaggym_bench.runs import scoring
from diaggym_bench.tracks import Log


def collect_log(log: Log, model: Model, steps: int, seed: int) -> Dataset:
    """A new one for each run, as an agent may write to it."""
    return collect(tuned(log.heuristic, model), model, steps, seed, epsilon=log.epsilon)


@lru_cache(maxsize=16)
def logging_score(log: Log, model: Model) -> float | None:
    """With its random actions. It is NaN where the model has no score."""
    if not scoring.has_optimum(model):
        return math.nan
    policy = with_random_actions(tuned(log.heuristic, model), model, log.epsilon)
    return scoring.metrics_by_name(policy, model)["score"]


def with_random_actions(rule: PolicyLike, model: Model, epsilon: float) -> BatchPolicy:
    """The probabilities of one of DiagGym's own policies, as `collect` mixes it."""
    trusted = CheckedPolicy(rule, model, trusted=True)
    return with_epsilon(trusted, layout.action_count(model), epsilon)


@lru_cache(maxsize=16)
def tuned(name: str, model: Model) -> PolicyLike:
    """A built-in heuristic, which is tuned once for a model."""
    return heuristic(name, model)
