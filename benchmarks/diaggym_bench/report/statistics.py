"""Means over seeds, and the interquartile mean over scenarios, with 95% intervals."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from diaggym.toolkit import InputError
from diaggym_bench.tracks import DEFAULT, TRACKS

Interval = tuple[float, float] | None
Row = Mapping[str, Any]
_AVERAGED = (
    *("score", "gain", "regret", "mean_queue", "tests_per_customer"),
    *("positive_accuracy", "negative_accuracy", "steps", "seconds", "cpu_seconds"),
)
# What a `results.csv` from before the tracks leaves unsaid.
_EARLIER_COLUMNS: dict[str, Any] = {
    "track": DEFAULT.name,
    "kind": "",
    "score_error": None,
    "warnings": "",
}
TIE = 1e-12
_RESAMPLES = 5000


@dataclass(frozen=True)
class Cell:
    """One agent on one scenario. `score` is the mean of what its track ranks by."""

    agent: str
    kind: str
    score: float
    interval: Interval
    worst: float
    seeds: int
    means: dict[str, float]
    standard_error: float | None  # of the mean gain, if any run was simulated
    score_error: float | None
    over_budget: bool
    has_warnings: bool
    outcomes: tuple[float, ...]  # by seed: the score or, where there is none, the gain
    is_certain: bool  # no seed could give another figure


@dataclass(frozen=True)
class Standing:
    """One agent over all its scenarios."""

    agent: str
    interquartile_mean: float
    interval: Interval
    below_never_testing: float
    cells: dict[str, Cell]
    aids: str

    @property
    def kind(self) -> str:
        return next(iter(self.cells.values())).kind

    @property
    def is_certain(self) -> bool:
        return all(cell.is_certain for cell in self.cells.values())

    @property
    def has_warnings(self) -> bool:
        return any(cell.has_warnings for cell in self.cells.values())

    @property
    def over_budget(self) -> bool:
        return any(cell.over_budget for cell in self.cells.values())

    @property
    def cpu_seconds(self) -> float:
        return float(np.mean([cell.means["cpu_seconds"] for cell in self.cells.values()]))


def mean_interval(scores: Sequence[float]) -> Interval:
    """Student's t interval. One seed has none."""
    if len(scores) < 2 or np.isnan(scores).any():
        return None
    half = stdtrit(len(scores) - 1, 0.975) * np.std(scores, ddof=1) / math.sqrt(len(scores))
    return float(np.mean(scores) - half), float(np.mean(scores) + half)


def interquartile_mean(*by_scenario: np.ndarray, axis: int = -1) -> Any:
    scores = np.moveaxis(np.sort(np.concatenate(by_scenario, axis=axis), axis=axis), axis, 0)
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
    rng, resampled = np.random.default_rng(0), []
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
    low, high = ordered[:, [quarter]], ordered[:, [-1 - quarter]]
    seeds = np.array([scores.shape[1] for scores in resampled])
    shares = seeds * [scores.clip(low, high).var(axis=1).mean() for scores in resampled]
    if not shares.any():
        return float(seeds.min() - 1)
    return float(1 / np.sum((shares / shares.sum()) ** 2 / (seeds - 1)))


def standings(rows: Iterable[Row]) -> list[Standing]:
    """One track's agents by interquartile mean.

    Those that lack a scenario come after those that have it, and references after all.
    """
    rows = [_EARLIER_COLUMNS | dict(row) for row in rows]
    if len({row["track"] for row in rows}) > 1:
        raise InputError("runs of different tracks are never ranked together")
    grouped: dict[str, dict[str, list[Row]]] = {}
    for row in rows:
        grouped.setdefault(row["agent"], {}).setdefault(row["scenario"], []).append(row)

    def place(standing: Standing) -> tuple[Any, ...]:
        gain = np.mean([cell.means["gain"] for cell in standing.cells.values()])
        by_score = -np.nan_to_num(standing.interquartile_mean)
        by_gain = -gain if math.isnan(standing.interquartile_mean) else 0
        return standing.kind == "reference", -len(standing.cells), by_score, by_gain, standing.agent

    return sorted((_standing(agent, runs) for agent, runs in grouped.items()), key=place)


def ranking(table: Iterable[Standing], scenario: str) -> list[Cell]:
    cells = [standing.cells[scenario] for standing in table if scenario in standing.cells]
    return sorted(cells, key=lambda cell: (cell.kind == "reference", -np.mean(cell.outcomes)))


def _scores(rows: list[Row]) -> np.ndarray:
    return np.array([row[TRACKS[row["track"]].ranked_by] for row in rows], float)


def _worth_showing(bounds: Interval, samples: Sequence[np.ndarray]) -> Interval:
    """No score passes 1, and seeds that all agree say nothing of the spread."""
    if bounds is None or not any(np.ptp(scores) > TIE for scores in samples):
        return None
    return min(bounds[0], 1.0), min(bounds[1], 1.0)


def _error_of_mean(rows: list[Row], column: str) -> float | None:
    errors = [row[column] for row in rows if row[column] is not None]
    return round(math.hypot(*errors) / len(rows), 14) if errors else None


def _cell(agent: str, rows: list[Row]) -> Cell:
    scores, kind = _scores(rows), rows[0]["kind"]
    standard_error = _error_of_mean(rows, "standard_error")
    is_sampled = standard_error is not None or TRACKS[rows[0]["track"]].one_life
    return Cell(
        agent=agent,
        kind=kind,
        score=float(np.mean(scores)),
        interval=_worth_showing(mean_interval(scores.tolist()), [scores]),
        worst=float(np.min(scores)),
        seeds=len(rows),
        means={name: float(np.mean([row[name] for row in rows])) for name in _AVERAGED},
        standard_error=standard_error,
        score_error=_error_of_mean(rows, "score_error"),
        over_budget=any(row["over_budget"] for row in rows),
        has_warnings=any(row["warnings"] for row in rows),
        outcomes=tuple([row["gain"] for row in rows] if np.isnan(scores).any() else scores),
        is_certain=kind == "heuristic" and not is_sampled,
    )


def _standing(agent: str, by_scenario: dict[str, list[Row]]) -> Standing:
    samples = [_scores(rows) for _, rows in sorted(by_scenario.items())]
    scored = [scores for scores in samples if not np.isnan(scores).any()]
    every = [row for rows in by_scenario.values() for row in rows]
    aids = sorted({f"{row['reward']} reward" for row in every if row["reward"]})
    for name in ("restarts", "start_states", "other_model"):
        aids += [name.replace("_", " ")] * any(row[name] for row in every)
    return Standing(
        agent=agent,
        interquartile_mean=float(interquartile_mean(*scored)) if scored else math.nan,
        interval=_worth_showing(stratified_interval(scored), scored),
        below_never_testing=float(np.mean(np.concatenate(scored) < -1e-9)) if scored else math.nan,
        cells={scenario: _cell(agent, rows) for scenario, rows in by_scenario.items()},
        aids=", ".join(aids),
    )
