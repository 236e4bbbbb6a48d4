"""The metrics of a sweep: a row for each value and agent."""

from dataclasses import dataclass
from itertools import pairwise

from diaggym import Model, TooLargeError
from diaggym.toolkit import apply_rule, optimum, upper_bound
from diaggym_bench.runs.scoring import EXACT_METRICS, has_optimum, metrics_by_name
from diaggym_bench.sweep.agents import SweepAgent
from diaggym_bench.sweep.values import FieldValue

METRICS = (*EXACT_METRICS, "standard_error")
STAFFING_METRICS = ("added_gain", "upper_bound")


@dataclass(frozen=True)
class SweepRow:
    """One agent at one value of the varied field. A metric that is not known is None."""

    value: FieldValue
    agent: str
    metrics: dict[str, float | None]

    @property
    def is_simulated(self) -> bool:
        return self.metrics["standard_error"] is not None

    @property
    def exact_gain(self) -> float | None:
        return None if self.is_simulated else self.metrics["gain"]


def measure_agent(agent: SweepAgent | None, model: Model) -> dict[str, float | None]:
    """An agent's metrics, or for None the optimum's: all None if this model has no such policy."""
    metrics: dict[str, float | None] = dict.fromkeys(METRICS)
    if agent is None and has_optimum(model):
        solution = optimum(model)
        metrics |= metrics_by_name(solution.policy, model)
        if metrics["standard_error"] is not None:
            metrics["gain"] = solution.gain
    elif agent and agent.applies_to(model):
        try:
            policy = apply_rule(agent.rule, model) if agent.kind == "own" else agent.rule(model)
        except TooLargeError:
            return metrics
        metrics |= metrics_by_name(policy, model)
    return metrics


def add_staffing_metrics(rows: list[SweepRow], models: list[Model]) -> None:
    """What each further server adds, on average since the row before, and the bound on it all.

    Only exact gains are compared, since noise would hide a simulated difference.
    """
    bounds = {model.servers: upper_bound(model) for model in models}
    for row in rows:
        row.metrics.update(added_gain=None, upper_bound=bounds[int(row.value)])
    for fewer, more in pairwise(sorted(rows, key=lambda row: (row.agent, row.value))):
        if fewer.agent != more.agent or fewer.exact_gain is None or more.exact_gain is None:
            continue
        added_servers = int(more.value) - int(fewer.value)
        more.metrics["added_gain"] = (more.exact_gain - fewer.exact_gain) / added_servers
