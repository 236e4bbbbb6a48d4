"""Where a policy goes wrong, in the form that a run file keeps for the report."""

from functools import lru_cache

from diaggym import Model
from diaggym.plots.mistakes import MapRow, Mistakes, map_mistakes, usual_rows
from diaggym.toolkit import CheckedPolicy, ExactEvaluation, PolicyLike
from diaggym_bench.runs.scoring import evaluate_optimum


def describe_mistakes(policy: PolicyLike, exact: ExactEvaluation, model: Model) -> Mistakes:
    """The regret by kind, the costliest states, and the actions beside the optimal ones."""
    return map_mistakes(CheckedPolicy(policy, model), exact.split(), model, _usual_rows(model))


@lru_cache(maxsize=2)
def _usual_rows(model: Model) -> list[MapRow]:
    """The rows at which the optimal policy decides most often."""
    exact = evaluate_optimum(model).exact
    return usual_rows(model, exact.visits() if exact else None)
