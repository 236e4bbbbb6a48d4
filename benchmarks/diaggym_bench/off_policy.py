"""Score an off-policy estimator against the exact gains of a fixed panel of target policies."""

import math
import tempfile
import warnings
from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple, SupportsFloat, TypedDict

import numpy as np
from scipy.stats import spearmanr

import diaggym
from diaggym import Dataset, Model
from diaggym.toolkit import (
    BatchPolicy,
    InputError,
    ModelSource,
    headroom,
    progress_bar,
    shown,
    usage,
    whole_number,
)
from diaggym_bench import tracks
from diaggym_bench.runs import run_warnings
from diaggym_bench.runs.logging_policy import collect_log, tuned, with_random_actions
from diaggym_bench.runs.planning import seed_list
from diaggym_bench.runs.scoring import NO_SCORE

Estimator = Callable[[Dataset, BatchPolicy], SupportsFloat]
LOG = tracks.find("offline").log
# Each is a rule and its probability of a random action. Published results depend on this list.
PANEL = (
    ("optimal", 0.0),
    ("optimal", 0.01),
    ("queue_priced", 0.02),
    ("cutoff", 0.0),
    ("fixed_count", 0.05),
    ("optimal", 0.1),
    ("never_test", 0.0),
    ("cutoff", 0.15),
    ("cutoff", 0.3),
    ("random", 0.0),
)
_QUIET_SECONDS = 2.0


class Row(TypedDict):
    seed: int
    policy: str
    true_gain: float
    true_score: float
    estimated_gain: float
    estimated_score: float
    error: float
    warnings: list[str]


class Target(NamedTuple):
    name: str
    policy: BatchPolicy
    gain: float
    score: float


@dataclass(frozen=True)
class EstimatorResults:
    """How well an estimator did, from `score_estimator`. Errors are in units of the score.

    Attributes:
        rmse: the root of the mean squared error, over all policies and seeds.
        bias: the mean error, which is positive if the estimates are too high.
        rank_correlation: Spearman's, between the estimates and the true scores for one seed,
            averaged over the seeds. A seed whose estimates are all equal counts as 0.
        regret: the best true score less that of the policy with the highest estimate, averaged
            over the seeds. Policies that tie for the highest count with their mean true score.
        rows: a dict for each estimate, with `seed`, `policy` (its name), `true_gain`,
            `true_score`, `estimated_gain`, `estimated_score`, `error` (the estimated score less
            the true one) and `warnings` (a list of the estimator's messages).
    """

    rmse: float
    bias: float
    rank_correlation: float
    regret: float
    rows: list[Row] = field(repr=False)


def score_estimator(
    estimate: Estimator,
    scenario: ModelSource,
    steps: int = 100_000,
    seeds: int | Iterable[int] = 5,
    *,
    progress: bool = True,
) -> EstimatorResults:
    """Compare an off-policy estimator's answers with the exact gains of ten target policies.

    The log for each seed is the offline track's: the "cutoff" heuristic with 15% random actions.
    The targets are the optimal policy with 0%, 1% and 10% random actions, "cutoff" with 0%, 15% and
    30%, "queue_priced" with 2%, "fixed_count" with 5%, "never_test" and "random".

    Args:
        estimate: a function `estimate(data, policy)` that returns the policy's gain: its reward
            per unit of time, not per step. `data` is its own copy of the `diaggym.Dataset`, and
            `policy` a function from observations (n, entries) to probabilities (n, actions).
        scenario: a scenario's name, id or file, a mapping of fields, a `Model` or an environment.
        steps: the size of each log.
        seeds: a list of them, or N for the seeds 0 to N − 1.
        progress: whether to show a progress bar once the call has taken two seconds.

    Returns:
        The error, the bias, the rank correlation and the regret, and a row for each estimate.

    Raises:
        ValueError: if an argument is wrong, no test pays in the scenario, or an estimate is not a
            finite number. The estimator's own errors get a note of the policy and the seed.
        TypeError: if `estimate` is not a function.
        TooLargeError: if the scenario is too large to solve.

    Warns:
        UserWarning: once for all the estimator's warnings, which are in the rows. Also if it used
            the solver, the scorer or an environment, gave all policies the same estimate, or
            seems to return the reward per step.

    Example:
        >>> from diaggym_agents.estimators import fitted_model
        >>> from diaggym_bench import score_estimator
        >>> results = score_estimator(fitted_model, "OneSided", seeds=1)
        >>> round(results.rmse, 1), len(results.rows)
        (0.2, 10)
    """
    if not callable(estimate):
        raise TypeError(f"estimate must be a function of (data, policy), not {shown(estimate)}")
    steps = whole_number("steps", steps, 1)
    if not (seeds := seed_list(seeds)):
        raise InputError("seeds must name at least one seed")
    model = diaggym.load_model(scenario)
    targets = panel(model)
    assert LOG is not None
    rows: list[Row] = []
    is_per_step = []
    with (
        tempfile.TemporaryDirectory() as folder,
        usage.counting(folder) as counts,
        usage.paused(),
        progress_bar("Estimates", len(seeds) * len(targets), progress, delay=_QUIET_SECONDS) as add,
    ):
        for seed in seeds:
            data = collect_log(LOG, model, steps, seed)
            for target, entry in zip(targets, PANEL, strict=True):
                rows.append(_row(estimate, data, target, model, seed))
                if entry == LOG:
                    is_per_step.append(_is_reward_per_step(rows[-1]["estimated_gain"], data))
                add(1)
        used = counts()
    estimates = np.reshape([row["estimated_score"] for row in rows], (len(seeds), -1))
    for message in _warnings(rows, estimates, used, all(is_per_step)):
        warnings.warn(message, stacklevel=2)
    return _results(estimates, np.array([target.score for target in targets]), rows)


@lru_cache(maxsize=8)
def panel(model: Model) -> tuple[Target, ...]:
    if math.isnan(headroom(model)):
        raise InputError(NO_SCORE)
    optimal = diaggym.solve(model).policy
    targets = []
    for name, epsilon in PANEL:
        rule = optimal if name == "optimal" else tuned(name, model)
        policy = with_random_actions(rule, model, epsilon)
        exact = diaggym.evaluate(policy, model, check=False)
        label = f"{name}, {epsilon:.0%} random" if epsilon else name
        targets.append(Target(label, policy, exact.gain, exact.score))
    return tuple(targets)


def _row(estimate: Estimator, data: Dataset, target: Target, model: Model, seed: int) -> Row:
    width = data.observations.shape[1]

    def policy(observations: np.ndarray) -> np.ndarray:
        rows = np.asarray(observations, np.float32)
        if rows.shape[1:] != (width,):
            raise InputError(f"policy takes observations of shape (n, {width}), not {rows.shape}")
        return target.policy(rows)

    where = f'the policy "{target.name}" with seed {seed}'
    try:
        with run_warnings.captured() as messages, usage.paused(False):
            answer = estimate(deepcopy(data), policy)
    except Exception as error:
        error.add_note(f"The estimator raised this for {where}.")
        raise
    is_number = isinstance(answer, SupportsFloat) and getattr(answer, "ndim", 0) == 0
    if not is_number or not math.isfinite(gain := float(answer)):
        raise InputError(f"an estimate must be a finite number, but is {shown(answer)} for {where}")
    score = (gain - model.never_test_gain) / headroom(model)
    return Row(
        seed=seed,
        policy=target.name,
        true_gain=target.gain,
        true_score=target.score,
        estimated_gain=gain,
        estimated_score=score,
        error=score - target.score,
        warnings=messages,
    )


def _is_reward_per_step(gain: float, data: Dataset) -> bool:
    """For the logging policy, any estimate should be near the log's own reward per unit of time."""
    per_step = data.rewards.mean()
    per_time = data.rewards.sum() / data.durations.sum()
    return bool(abs(gain - per_step) < 0.1 * abs(per_time - per_step))


def _warnings(
    rows: list[Row], estimates: np.ndarray, used: dict[str, int], is_per_step: bool
) -> Iterable[str]:
    if warned := [row for row in rows if row["warnings"]]:
        first = warned[0]
        yield (
            f"{len(warned)} of {len(rows)} estimates have a warning in their row. The first is for "
            f'"{first["policy"]}" with seed {first["seed"]}: {first["warnings"][0]}'
        )
    calls = [name for name in usage.CALLS if used[name]]
    if used["steps"]:
        calls.append("an environment or collect")
    if calls:
        yield (
            f"the estimator used {', '.join(calls)}. It may see only the log and the policy, so "
            "this result cannot be compared with others"
        )
    if not np.ptp(estimates, axis=1).any():
        yield "the estimator gives every policy the same estimate, so it ranks none"
    if is_per_step:
        yield (
            "the estimator seems to return the reward per step. A gain is per unit of time: "
            "multiply by len(data) / data.durations.sum()"
        )


def _results(estimates: np.ndarray, scores: np.ndarray, rows: list[Row]) -> EstimatorResults:
    """`estimates` has a row for each seed, and a column for each of the true `scores`."""
    errors = estimates - scores
    # Rounded, so that policies that act alike tie.
    ranked, truth = estimates.round(9), scores.round(9)
    correlations = [spearmanr(each, truth).statistic if np.ptp(each) else 0.0 for each in ranked]
    picked = [scores[each == each.max()].mean() for each in ranked]
    return EstimatorResults(
        rmse=float(np.sqrt(np.mean(errors**2))),
        bias=float(errors.mean()),
        rank_correlation=float(np.mean(correlations)),
        regret=float(scores.max() - np.mean(picked)),
        rows=rows,
    )
