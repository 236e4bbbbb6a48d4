"""Means over seeds, and the interquartile mean over scenarios, with 95% intervals."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Final, Literal, cast

import numpy as np
from scipy.special import stdtrit

from diaggym.toolkit import InputError
from diaggym_bench.report.rows import ResultRow
from diaggym_bench.tracks import SHIFTS, TRACKS

Interval = tuple[float, float] | None
TIE = 1e-12
_RESAMPLES = 5000
_AVERAGED: Final = (
    "score",
    "gain",
    "regret",
    "mean_queue",
    "tests_per_customer",
    "positive_accuracy",
    "negative_accuracy",
    "steps",
    "seconds",
    "cpu_seconds",
)
_AIDS: dict[Literal["restarts", "start_states", "other_model"], str] = {
    "restarts": "restarts",
    "start_states": "exploring starts",
    "other_model": "other model",
}


@dataclass(frozen=True)
class ScenarioSummary:
    """One agent on one scenario. `score` is the mean of what its track ranks by."""

    agent: str
    kind: str
    division: str  # "plain" or "aided", or else the kind
    is_published: bool
    score: float
    interval: Interval
    worst: float  # the lowest score of a seed
    seeds: int
    means: dict[str, float]  # over seeds, by column
    held_out: dict[str, float]  # the same, of the further scores that a population has
    standard_error: float | None  # of the mean gain, if any run was simulated
    score_error: float | None
    over_budget: bool
    has_warnings: bool
    outcomes: tuple[float, ...]  # by seed: the score or, where there is none, the gain
    is_deterministic: bool  # no seed could give another result


@dataclass(frozen=True)
class AgentSummary:
    """One agent over all its scenarios."""

    agent: str
    division: str
    interquartile_mean: float
    interval: Interval
    below_never_testing: float  # the share of its runs
    scenarios: dict[str, ScenarioSummary]
    aids: str  # what it trained with, in words

    @property
    def kind(self) -> str:
        return next(iter(self.scenarios.values())).kind

    @property
    def is_published(self) -> bool:
        return next(iter(self.scenarios.values())).is_published

    @property
    def mean_score(self) -> float:
        """Over the scenarios that have a score."""
        scores = [each.score for each in self.scenarios.values() if not math.isnan(each.score)]
        return float(np.mean(scores)) if scores else math.nan

    @property
    def worst(self) -> float:
        """The lowest score of a run."""
        scores = (each.worst for each in self.scenarios.values() if not math.isnan(each.worst))
        return min(scores, default=math.nan)

    @property
    def is_deterministic(self) -> bool:
        return all(each.is_deterministic for each in self.scenarios.values())

    @property
    def has_warnings(self) -> bool:
        return any(each.has_warnings for each in self.scenarios.values())

    @property
    def over_budget(self) -> bool:
        return any(each.over_budget for each in self.scenarios.values())

    @property
    def cpu_seconds(self) -> float:
        return float(np.mean([each.means["cpu_seconds"] for each in self.scenarios.values()]))


Summary = ScenarioSummary | AgentSummary


def is_compared(summaries: Iterable[AgentSummary]) -> bool:
    """Whether a user's agents stand beside published ones."""
    return len({summary.is_published for summary in summaries}) > 1


def division_of(rows: Sequence[ResultRow]) -> str:
    """Of one agent's runs. A track that allows any help has no divisions."""
    if (kind := rows[0]["kind"]) in ("heuristic", "reference"):
        return kind
    if TRACKS[rows[0]["track"]].allows_aids:
        return "learner"
    return "aided" if any(row["aids"] for row in rows) else "plain"


def mean_interval(scores: Sequence[float]) -> Interval:
    """Student's t interval. One seed has none."""
    if len(scores) < 2 or np.isnan(scores).any():
        return None
    half = stdtrit(len(scores) - 1, 0.975) * np.std(scores, ddof=1) / math.sqrt(len(scores))
    return float(np.mean(scores) - half), float(np.mean(scores) + half)


def interquartile_mean(*by_scenario: np.ndarray) -> np.ndarray:
    """The mean of the middle half of the scores, which lie along the last axis of each array."""
    scores = np.moveaxis(np.sort(np.concatenate(by_scenario, axis=-1), axis=-1), -1, 0)
    quarter = len(scores) // 4
    return scores[quarter : len(scores) - quarter].mean(axis=0)


def stratified_interval(by_scenario: Sequence[np.ndarray]) -> Interval:
    """The interquartile mean ± Student's t × its error in a bootstrap within each scenario.

    A percentile bootstrap is too narrow for few seeds: resampling n of them shrinks the variance by
    (n − 1)/n, and it takes that variance as known. So the seeds are first spread out to match, and
    t has Satterthwaite's degrees of freedom.
    """
    if not by_scenario or min(map(len, by_scenario)) < 2:
        return None
    rng = np.random.default_rng(0)
    resampled = []
    for scores in map(np.sort, by_scenario):
        spread = scores.mean() + (scores - scores.mean()) / math.sqrt(1 - 1 / len(scores))
        resampled.append(rng.choice(spread, (_RESAMPLES, len(scores))))
    estimate = float(interquartile_mean(*by_scenario))
    error = math.sqrt(np.mean((interquartile_mean(*resampled) - estimate) ** 2))
    half = float(stdtrit(_degrees_of_freedom(resampled), 0.975)) * error
    return estimate - half, estimate + half


def _degrees_of_freedom(resampled: list[np.ndarray]) -> float:
    """A scenario adds to the variance as much as its scores vary, once clipped to the quartiles."""
    ordered = np.sort(np.hstack(resampled), axis=1)
    quarter = ordered.shape[1] // 4
    low = ordered[:, [quarter]]
    high = ordered[:, [-1 - quarter]]
    seeds = np.array([scores.shape[1] for scores in resampled])
    shares = seeds * [scores.clip(low, high).var(axis=1).mean() for scores in resampled]
    if not shares.any():
        return float(seeds.min() - 1)
    return float(1 / np.sum((shares / shares.sum()) ** 2 / (seeds - 1)))


def rank_agents(rows: Sequence[ResultRow]) -> list[AgentSummary]:
    """One track's agents by interquartile mean.

    Those that lack a scenario come after those that have it, and references after all.
    """
    if len({row["track"] for row in rows}) > 1:
        raise InputError("runs of different tracks are never ranked together")
    grouped: dict[str, dict[str, list[ResultRow]]] = {}
    for row in rows:
        grouped.setdefault(row["agent"], {}).setdefault(row["scenario"], []).append(row)

    def order(summary: AgentSummary) -> tuple[bool, int, float, float, str]:
        gain = float(np.mean([each.means["gain"] for each in summary.scenarios.values()]))
        by_score = -np.nan_to_num(summary.interquartile_mean)
        by_gain = -gain if math.isnan(summary.interquartile_mean) else 0
        return (
            summary.kind == "reference",
            -len(summary.scenarios),
            by_score,
            by_gain,
            summary.agent,
        )

    return sorted((_summarize_agent(agent, runs) for agent, runs in grouped.items()), key=order)


def rank_on(agents: Iterable[AgentSummary], scenario: str) -> list[ScenarioSummary]:
    """The agents on one scenario, the best first and references last."""
    found = [agent.scenarios[scenario] for agent in agents if scenario in agent.scenarios]
    return sorted(found, key=lambda each: (each.kind == "reference", -np.mean(each.outcomes)))


def _scores(rows: list[ResultRow]) -> np.ndarray:
    return np.array([row[TRACKS[row["track"]].ranked_by] for row in rows], float)


def _has_spread(samples: Sequence[np.ndarray]) -> bool:
    """Seeds that all agree say nothing of the spread, and get no interval."""
    return any(np.ptp(scores) > TIE for scores in samples)


def _capped(bounds: Interval) -> Interval:
    """No score passes 1."""
    return None if bounds is None else (min(bounds[0], 1.0), min(bounds[1], 1.0))


def _error_of_mean(
    rows: list[ResultRow], column: Literal["standard_error", "score_error"]
) -> float | None:
    errors = [error for row in rows if (error := row[column]) is not None]
    return round(math.hypot(*errors) / len(rows), 14) if errors else None


def _held_out_means(rows: list[ResultRow]) -> dict[str, float]:
    cells = cast(list[dict[str, float | None]], rows)
    columns = {name: [row[name] for row in cells] for name in (*SHIFTS, "below_never_testing")}
    return {
        n: float(np.array(each, float).mean()) for n, each in columns.items() if None not in each
    }


def _summarize_scenario(agent: str, rows: list[ResultRow]) -> ScenarioSummary:
    scores = _scores(rows)
    kind = rows[0]["kind"]
    standard_error = _error_of_mean(rows, "standard_error")
    is_sampled = standard_error is not None or TRACKS[rows[0]["track"]].single_trajectory
    return ScenarioSummary(
        agent=agent,
        kind=kind,
        division=division_of(rows),
        is_published=rows[0]["published"],
        score=float(np.mean(scores)),
        interval=_capped(mean_interval(scores.tolist())) if _has_spread([scores]) else None,
        worst=float(np.min(scores)),
        seeds=len(rows),
        means={name: float(np.mean([row[name] for row in rows])) for name in _AVERAGED},
        held_out=_held_out_means(rows),
        standard_error=standard_error,
        score_error=_error_of_mean(rows, "score_error"),
        over_budget=any(row["over_budget"] for row in rows),
        has_warnings=any(row["warnings"] for row in rows),
        outcomes=tuple([row["gain"] for row in rows] if np.isnan(scores).any() else scores),
        is_deterministic=kind == "heuristic" and not (is_sampled or _has_spread([scores])),
    )


def _summarize_agent(agent: str, by_scenario: dict[str, list[ResultRow]]) -> AgentSummary:
    samples = [_scores(rows) for _, rows in sorted(by_scenario.items())]
    scored = [scores for scores in samples if not np.isnan(scores).any()]
    every = [row for rows in by_scenario.values() for row in rows]
    aids = sorted({f"{row['reward']} reward" for row in every if row["reward"]})
    aids += [words for column, words in _AIDS.items() if any(row[column] for row in every)]
    wrappers = dict.fromkeys(aid for row in every for aid in row["aids"].split("+") if aid)
    aids += [aid.replace("_", " ") for aid in wrappers]
    return AgentSummary(
        agent=agent,
        division=division_of(every),
        interquartile_mean=float(interquartile_mean(*scored)) if scored else math.nan,
        interval=_capped(stratified_interval(scored)) if _has_spread(scored) else None,
        below_never_testing=float(np.mean(np.concatenate(scored) < -1e-9)) if scored else math.nan,
        scenarios={
            scenario: _summarize_scenario(agent, rows) for scenario, rows in by_scenario.items()
        },
        aids=", ".join(aids),
    )
