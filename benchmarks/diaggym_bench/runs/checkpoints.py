"""Score a policy that an agent yields or returns."""

from typing import NamedTuple, cast

from diaggym import Population
from diaggym.toolkit import (
    MAX_SCORED_STATES,
    ExactEvaluation,
    PolicyLike,
    default_num_envs,
    is_papers_model,
)
from diaggym_bench.runs import pooled_score, run_warnings, scoring
from diaggym_bench.runs.metering import counters
from diaggym_bench.runs.record import CurvePoint, HeldOut, Metrics
from diaggym_bench.runs.spec import RunSpec

_FINAL_SIMULATION = 1_000_000  # steps
_CURVE_SIMULATION = 100_000
_CURVE_STATES = 500_000


class Checkpoint(NamedTuple):
    """A policy with its metrics, and the warnings that were raised in scoring it."""

    policy: PolicyLike  # or, of a heuristic on a population, its rule
    steps: int  # that the agent had taken
    metrics: Metrics
    exact: ExactEvaluation | None  # None if the metrics are simulated, or of a population
    warnings: list[str]
    is_precise: bool  # enough for a run's last policy
    held_out: HeldOut | None = None  # of a population

    def curve_point(self) -> CurvePoint:
        point = CurvePoint(steps=self.steps, gain=self.metrics["gain"], score=self.metrics["score"])
        if self.exact is None and self.held_out is None:
            point["score_error"] = self.metrics["score_error"]
        if self.warnings:
            point["warnings"] = self.warnings
        return point


def score_checkpoint(
    spec: RunSpec, folder: str, policy: PolicyLike, steps: int, is_last: bool
) -> Checkpoint:
    """A policy before the last gets less effort: a shorter simulation, and in more cases."""
    if isinstance(spec.task, Population):
        rule, shown = _as_rule(spec, spec.task, folder, policy)
        with run_warnings.captured() as warnings:
            metrics, further = pooled_score.score_rule(rule, spec.task, is_last)
        return Checkpoint(policy, steps, metrics, None, warnings, is_last, shown | further)
    model = spec.task
    simulated_steps = _FINAL_SIMULATION if is_last else _CURVE_SIMULATION
    max_states = MAX_SCORED_STATES
    if not is_last and not is_papers_model(model):
        max_states = _CURVE_STATES if model.servers == 1 else 0
    observation = "belief" if spec.agent.kind == "heuristic" else spec.track.observation
    with run_warnings.captured() as warnings:
        metrics, exact = scoring.evaluate_or_simulate(
            policy, model, spec.seed, simulated_steps, max_states, observation, simulation_envs()
        )
    return Checkpoint(policy, steps, metrics, exact, warnings, is_last or exact is not None)


def _as_rule(
    spec: RunSpec, population: Population, folder: str, policy: PolicyLike
) -> tuple[pooled_score.Rule, HeldOut]:
    """What gives each model its policy, and whether a learner's is shown the context."""
    if spec.agent.kind == "heuristic":
        return cast(pooled_score.Rule, policy), HeldOut()
    if getattr(policy, "trained_context", counters.was_context_shown(folder)):
        return population.with_context(policy), HeldOut(context=True)
    return lambda _: policy, HeldOut(context=False)


def simulation_envs() -> int:
    """The `num_envs` of every simulation of a run, as a policy may keep a memory by row."""
    return default_num_envs(_FINAL_SIMULATION)
