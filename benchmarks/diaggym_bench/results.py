"""`Results`, and the two ways to get them without running anything."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from diaggym.toolkit import InputError, suggestion
from diaggym_agents.heuristics.rules import ALL_HEURISTICS
from diaggym_bench import tracks
from diaggym_bench.published.runs import published_runs, with_published
from diaggym_bench.report import formats, statistics, tables
from diaggym_bench.report.collection import Collection, by_track
from diaggym_bench.report.rows import FailureRow, ResultRow
from diaggym_bench.report.statistics import AgentSummary, Interval
from diaggym_bench.runs import store
from diaggym_bench.runs.record import or_nan

Row = dict[str, str | int | float | bool | None]


@dataclass(frozen=True, repr=False)
class Results:
    """The runs of one track. In a terminal or a notebook it shows as their ranking.

    A run is one agent on one scenario with one seed. `run_benchmark`, `load_results` and
    `published_results` return this.

    Attributes:
        rows: a dict for each finished run, by scenario, agent and seed. Its keys are the columns
            of `results.csv`, and a number that is undefined is NaN.

            - `track`, `scenario`, `agent`, `seed`: what was run. `kind` is "learner", "heuristic",
              "reference" or "own".
            - `score`: that of the last policy. 1 is optimal, and 0 is as good as never testing.
            - `gain`, `regret`, `mean_queue`, `mean_time_in_system`, `tests_per_customer`,
              `positive_accuracy`, `negative_accuracy`: of that policy, as in `diaggym.Evaluation`.
            - `standard_error`, `score_error`: those of the gain and of the score if they were
              simulated, and None if they are exact.
            - `online_score`: on the online track, the score of all the budget's decisions,
              exploration included. Otherwise None.
            - `steps`, `budget`, `over_budget`: the steps taken, the steps allowed, and whether
              the run took more.
            - `seconds`, `cpu_seconds`: the wall-clock and the processor time of training or tuning,
              without scoring.
            - `reward`: the reward signals that the agent trained with, joined by "+".
            - `restarts`, `start_states`, `other_model`: whether it started an environment again,
              chose the state to start from, and trained on a changed model.
            - `warnings`: the run's warnings, joined by " | ", or "" if it has none.
            - `aids`: those of `diaggym_agents.aids` that it trained with, joined by "+":
              "features", "cells", "reward_centring" and "queue_limit". A plain agent has "".
            - `published`: whether the run is from the leaderboard, and not your own.
            - `context`, `below_never_testing`, `heavy_score`, `sharp_score`: on the unseen track,
              whether a learner's policy was shown the context, the share of the held-out models
              where it is worse than never testing, and its pooled scores on Table1Heavy and
              Table1Sharp. None where they do not apply. On that track `score` is pooled over the
              held-out models, and the other metrics are means over them.
            - `logging_score`: on the offline track, the score of the policy that made the log.
              Otherwise None. On that track a learner's `steps` is the size of its log.
        failures: a dict for each run that failed, with `scenario`, `agent`, `seed` and `error`.
            The traceback is in the report.

    Example:
        >>> from diaggym_bench import run_benchmark
        >>> def broken(make_env, seed, steps):
        ...     raise RuntimeError("out of ideas")
        >>> results = run_benchmark("FiveTests", broken, seeds=1, jobs=0, out="failed")
        >>> results.rows
        []
        >>> [(run["agent"], run["error"]) for run in results.failures]
        [('broken', 'RuntimeError: out of ideas')]
    """

    # Pickles name this module.
    __module__ = "diaggym_bench.benchmark"

    rows: list[ResultRow]
    failures: list[FailureRow]
    _collection: Collection = field(compare=False)

    def summary(self, by_scenario: bool = False) -> list[Row]:
        """Rank the agents. On the online track, a score here is the `online_score`.

        Args:
            by_scenario: give a row for each scenario and agent, and not one for each agent.

        Returns:
            Dicts that `pandas.DataFrame` takes, the best agent first. A number that is undefined
            is NaN, as is an interval from one seed or from seeds that all agree.

            - `track`, `agent`, `kind`, `published`: as in `rows`.
            - `division`: "plain" or "aided", or else "heuristic" or "reference". The assisted
              track has no divisions, so there a learner's is "learner".
            - `score`: the mean. `worst_score` is that of the worst run.
            - `runs`, `cpu_seconds`: how many there are, and the mean time of one.
            - `has_warnings`, `over_budget`: whether any run has one, or took too many steps.
            - For an agent: the number of `scenarios`, the interquartile mean `iqm` of its scores,
              and that mean's 95% interval from `iqm_low` to `iqm_high`. Agents are in order of
              `iqm`, and those that lack a scenario come after those that have it.
            - For a scenario and agent: `scenario`, the mean `gain`, and Student's 95% interval of
              the score, from `score_low` to `score_high`.

        Example:
            >>> from diaggym_bench import published_results
            >>> rows = published_results("online").summary()
            >>> next(row["agent"] for row in rows if row["division"] == "aided")
            'fading_dqn'
        """
        ranked = statistics.rank_agents(self._collection.rows())
        if not by_scenario:
            return [self._agent_row(summary) for summary in ranked]
        return [
            {"track": self._collection.track.name, "scenario": scenario}
            | _identity(entry)
            | {"score": entry.score}
            | _bounds("score", entry.interval)
            | {"worst_score": entry.worst, "gain": entry.means["gain"], "runs": entry.seeds}
            | {"cpu_seconds": entry.means["cpu_seconds"]}
            | _flags(entry)
            for scenario in self._collection.runs
            for entry in statistics.rank_on(ranked, scenario)
        ]

    def curves(self) -> list[Row]:
        """List the learning curves: each policy that a learner yielded or returned.

        Returns:
            Dicts that `pandas.DataFrame` takes, in order of run and then of `checkpoint`, which
            counts a run's policies from 1. Each has the run's `track`, `scenario`, `agent`, `seed`
            and `published`, the `steps` taken so far, and the policy's `score`, `gain`,
            `score_error` and `warnings`, as in `rows`. Heuristics have no curve. On the offline
            track `steps` is always the size of the log. On the unseen track, a point before the
            last is scored on the first 100 held-out models, and its `gain` is the mean that this
            score would give on all 500.

        Example:
            >>> from diaggym_bench import published_results
            >>> points = published_results("standard").curves()
            >>> [p["steps"] for p in points if p["agent"] == "pqn" and p["seed"] == 0][:3]
            [2048, 4096, 8192]
        """
        return [
            {
                "track": run["track"],
                "scenario": run["scenario"],
                "agent": run["agent"],
                "seed": run["seed"],
                "published": run.get("published", False),
                "steps": point["steps"],
                "score": or_nan(point["score"]),
                "gain": point["gain"],
                "score_error": point.get("score_error"),
                "warnings": " | ".join(point.get("warnings", ())),
                "checkpoint": number,
            }
            for run in self._collection.finished()
            if run["kind"] != "heuristic"
            for number, point in enumerate(run["curve"], 1)
        ]

    def score_matrices(self, scenarios: Iterable[str] | None = None) -> dict[str, np.ndarray]:
        """Arrange the scores as rliable takes them. On the online track they are `online_score`.

        Args:
            scenarios: the columns. By default all, in the order in which `rows` has them.

        Returns:
            For each agent an array of shape `(seeds, scenarios)`, with the seeds in rising order.
            A built-in heuristic that does not apply to all the scenarios is left out.

        Raises:
            ValueError: if a scenario is not among the results, or has no score.

        Warns:
            UserWarning: if another agent is left out, as it lacks a run.

        Example:
            >>> from diaggym_bench import published_results
            >>> published_results("standard").score_matrices()["pqn"].shape
            (5, 15)
        """
        known = self._collection.runs
        if isinstance(scenarios, str):
            scenarios = [scenarios]
        columns = list(known if scenarios is None else scenarios)
        for name in columns:
            if name not in known:
                raise InputError(f"no run is on {name!r}; {suggestion(str(name), known)}")
        scores: dict[str, dict[tuple[int, str], float]] = {}
        for row in (row for row in self._collection.rows() if row["scenario"] in columns):
            score = or_nan(row[self._collection.track.ranked_by])
            if np.isnan(score):
                raise InputError(f"{row['scenario']} has no score: leave it out of `scenarios`")
            scores.setdefault(row["agent"], {})[row["seed"], row["scenario"]] = score
        matrices = {}
        for agent, cells in scores.items():
            seeds = sorted({seed for seed, _ in cells})
            matrix = np.array([[cells.get((s, name), np.nan) for name in columns] for s in seeds])
            if not np.isnan(matrix).any():
                matrices[agent] = matrix
            elif agent not in ALL_HEURISTICS:
                row_number, column = np.argwhere(np.isnan(matrix))[0]
                lacking = f"seed {seeds[row_number]} on {columns[column]}"
                warnings.warn(f"{agent} is left out, as it has no run of {lacking}", stacklevel=2)
        return matrices

    def __repr__(self) -> str:
        return formats.as_text(tables.short_table(self._collection))

    def _repr_html_(self) -> str:
        return formats.as_html(tables.short_table(self._collection))

    def _agent_row(self, summary: AgentSummary) -> Row:
        entries = summary.scenarios.values()
        return {
            "track": self._collection.track.name,
            **_identity(summary),
            "score": summary.mean_score,
            "iqm": summary.interquartile_mean,
            **_bounds("iqm", summary.interval),
            "worst_score": summary.worst,
            "scenarios": len(entries),
            "runs": sum(entry.seeds for entry in entries),
            "cpu_seconds": summary.cpu_seconds,
            **_flags(summary),
        }


def _identity(entry: statistics.Summary) -> Row:
    return {
        "agent": entry.agent,
        "kind": entry.kind,
        "division": entry.division,
        "published": entry.is_published,
    }


def _bounds(name: str, interval: Interval) -> Row:
    low, high = interval or (np.nan, np.nan)
    return {f"{name}_low": low, f"{name}_high": high}


def _flags(entry: statistics.Summary) -> Row:
    return {"has_warnings": entry.has_warnings, "over_budget": entry.over_budget}


def results_of(collection: Collection) -> Results:
    return Results(collection.rows(), collection.failure_rows(), collection)


def load_results(
    folder: str | os.PathLike[str], track: str | None = None, *, compare: bool = False
) -> Results:
    """Read the runs that a benchmark stored. Nothing is trained or written.

    Args:
        folder: the `out` of `run_benchmark` or of `diaggym benchmark`, from any release. All its
            runs count, and not only those of the last call.
        track: whose runs to read. It is needed only if the folder has those of several.
        compare: add the published runs of the same track, models and budget.

    Returns:
        The runs. Where one name is used for different models, settings or budgets, they are kept
        apart as `name #1`, `name #2`.

    Raises:
        ValueError: if the folder has no runs of the track, if it has several tracks and none was
            named, or if a run is from a later release.

    Warns:
        UserWarning: for each damaged file, which is left out.

    Example:
        >>> from diaggym_bench import load_results, run_benchmark
        >>> _ = run_benchmark("FiveTests", "myopic", seeds=1, jobs=0, out="stored")
        >>> round(load_results("stored").rows[0]["score"], 3)
        0.783
    """
    records, damaged = store.read_folders([Path(folder)])
    for error in damaged:
        warnings.warn(f"left out: {error}", stacklevel=2)
    found = {collection.track.name: collection for collection in by_track(records)}
    names = " and ".join(found)
    if track is None and len(found) > 1:
        raise InputError(f"{folder} has runs of the tracks {names}: choose one with track=")
    if track is not None and tracks.find(track).name not in found:
        raise InputError(f"{folder} has no runs of the {track} track, only of {names}")
    collection = found[track or names]
    return results_of(with_published(collection) if compare else collection)


def published_results(track: str = "standard") -> Results:
    """Read the runs of the leaderboard, which come with the package.

    Args:
        track: "standard", "online", "hidden", "unseen", "offline" or "assisted".

    Returns:
        The runs of every learner, plain and aided, with their learning curves, and those of the
        heuristics.

    Raises:
        ValueError: if the track is unknown.

    Example:
        >>> from diaggym_bench import published_results
        >>> rows = published_results("standard").rows
        >>> sorted({row["seed"] for row in rows if row["agent"] == "plain_ppo"})
        [0, 1, 2, 3, 4]
    """
    return results_of(Collection(published_runs(tracks.find(track).name)))
