"""A run as a row of `results.csv` and of `Results`."""

from typing import TypedDict, cast

from diaggym_bench.runs.record import AgentKind, FailedRun, FinishedRun, or_nan
from diaggym_bench.runs.scoring import EXACT_METRICS


class ResultRow(TypedDict):
    """A finished run. The keys are the columns, in order, and `Results` describes them."""

    scenario: str
    agent: str
    seed: int
    steps: int
    seconds: float
    gain: float
    regret: float
    score: float
    mean_queue: float
    mean_time_in_system: float
    tests_per_customer: float
    positive_accuracy: float
    negative_accuracy: float
    standard_error: float | None
    budget: int
    over_budget: bool
    cpu_seconds: float
    reward: str
    restarts: bool
    start_states: bool
    other_model: bool
    track: str
    kind: AgentKind
    online_score: float | None
    score_error: float | None
    warnings: str


class FailureRow(TypedDict):
    """A run that failed."""

    scenario: str
    agent: str
    seed: int
    error: str


COLUMNS = tuple(ResultRow.__annotations__)


def result_row(run: FinishedRun) -> ResultRow:
    metrics = cast(dict[str, float | None], run["figures"])
    values = {
        **run,
        **run["used"],
        **metrics,
        **{name: or_nan(metrics[name]) for name in EXACT_METRICS},
        "online_score": or_nan(run["online"]["score"]) if run["online"] else None,
        "warnings": " | ".join(run["warnings"]),
        "over_budget": run["steps"] > run["budget"],
    }
    return cast(ResultRow, {column: values[column] for column in COLUMNS})


def failure_row(run: FailedRun) -> FailureRow:
    return FailureRow(
        scenario=run["scenario"], agent=run["agent"], seed=run["seed"], error=run["error"]
    )
