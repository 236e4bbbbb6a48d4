"""Score a rule on many models, each against its exact optimum.

score = Σ (gain − never-test gain) / Σ (optimal gain − never-test gain)
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from diaggym.base import usage
from diaggym.base.types import PolicyLike
from diaggym.model.loading import ModelSource, load_model
from diaggym.model.parameters import Model
from diaggym.policies.rules import apply_rule
from diaggym.scoring.evaluation import evaluate_if_solvable
from diaggym.solver.solution import optimum

_LEVELS = (0.0, 0.05, 0.25, 0.5, 0.75, 0.95, 1.0)


@dataclass(frozen=True, repr=False)
class PopulationEvaluation:
    """A rule's exact results on many models, from `evaluate_population`.

    Attributes:
        score: the pooled score.
        standard_error: of `score`.
        quantiles: of the single models' scores.
        below_never_testing: the share of the models where the rule is worse than never testing.
        worst: the ten rows with the largest regret.
        rows: a dict for each model.
        models: the models.
    """

    score: float
    standard_error: float
    quantiles: dict[float, float]
    below_never_testing: float
    worst: list[dict[str, float]]
    rows: list[dict[str, float]]
    models: list[Model]

    def __repr__(self) -> str:
        return f"PopulationEvaluation(score={self.score:.4f}, {len(self.rows):,} models)"


@usage.counted("evaluate_population")
def evaluate_population(
    rule: Callable[[Model], PolicyLike],
    models: Iterable[ModelSource],
    *,
    check: bool = True,
    progress: bool = True,
) -> PopulationEvaluation:
    """Score a rule exactly on each of many models, and pool the results.

    Args:
        rule: a function from a `Model` to a policy.
        models: such as those of `Population.sample`.
        check: as in `evaluate`.
        progress: whether to show progress.

    Returns:
        The pooled score, and a row for each model.
    """
    loaded = [load_model(each) for each in models]
    rows = []
    for index, model in enumerate(loaded):
        found = evaluate_if_solvable(apply_rule(rule, model), model, check).evaluation
        gains = {"optimal_gain": optimum(model).gain, "never_test_gain": model.never_test_gain}
        rows.append({"index": index, **gains, **vars(found)})
    gain, best, never, scores = (
        np.array([row[name] for row in rows])
        for name in ("gain", "optimal_gain", "never_test_gain", "score")
    )
    pays = ~np.isnan(scores)
    surplus = gain - never
    room = np.where(pays, best - never, 0.0)
    score = float(surplus.sum() / room.sum()) if pays.any() else math.nan
    error = math.nan
    if pays.any() and len(rows) > 1:
        error = float(np.std(surplus - score * room, ddof=1) * len(rows) ** 0.5 / room.sum())
    levels = np.quantile(scores[pays], _LEVELS).tolist() if pays.any() else [math.nan] * 7
    return PopulationEvaluation(
        score,
        error,
        dict(zip(_LEVELS, levels, strict=True)),
        float(np.mean(surplus < -1e-12 * abs(never))),
        sorted(rows, key=lambda row: -row["regret"])[:10],
        rows,
        loaded,
    )
