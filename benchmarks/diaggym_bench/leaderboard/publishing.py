"""Put runs into the published files."""

import math
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from diaggym.toolkit import InputError
from diaggym_agents import learners_of
from diaggym_agents.heuristics.rules import ALL_HEURISTICS
from diaggym_bench import tracks
from diaggym_bench.leaderboard.experiments import EXPERIMENTS
from diaggym_bench.output.console import note
from diaggym_bench.output.files import write_csv
from diaggym_bench.published import details
from diaggym_bench.report.rows import COLUMNS, ResultRow, read_rows
from diaggym_bench.runs import store
from diaggym_bench.runs.planning import load_task
from diaggym_bench.runs.record import FinishedRun

RANKINGS = Path("benchmarks/diaggym_bench/published")
ABLATIONS = Path("benchmarks/ablations")


def ranking_file(root: Path, track: str) -> Path:
    return root / RANKINGS / f"{track}.csv"


def ablations_file(root: Path, track: str) -> Path:
    return root / ABLATIONS / f"{track}.csv"


def publish(root: Path, track: str, rows: list[ResultRow], runs: Iterable[FinishedRun]) -> None:
    """Replace the rows and curves of these agents, and keep those that others have added."""
    path = ranking_file(root, track)
    agents = {row["agent"] for row in rows}
    kept = [r for r in read_rows(path) if r["agent"] not in agents] if path.exists() else []
    write_csv(path, COLUMNS, [row | {"published": True} for row in (*rows, *kept)])
    details.update(path.with_suffix(".json"), agents, runs)


def add(root: Path, results: Path) -> None:
    """Publish a user's own agents from a `results.csv`, if every one of them keeps the rules.

    Their curves come from the run files beside it, if it has any.
    """
    built_in = {
        track: {*ALL_HEURISTICS, *learners_of(track), *learners_of(track, plain=True)}
        for track in tracks.TRACKS
    }
    entries: dict[tuple[str, str], list[ResultRow]] = {}
    for row in read_rows(results):
        track = tracks.find(row["track"]).name
        if not row["published"] and row["agent"] not in built_in[track]:
            entries.setdefault((track, row["agent"]), []).append(row)
    if not entries:
        raise InputError(f"{results} has no agent of your own")
    stored = [run for run in store.read_all(results.parent)[0] if "error" not in run]
    runs = {entry: _runs_of(rows, stored) for entry, rows in entries.items()}
    for (track, agent), rows in entries.items():
        if reason := _broken_rule(track, rows, runs[track, agent]):
            raise InputError(f"{agent} was not added: {reason}")
    for (track, agent), rows in entries.items():
        publish(root, track, rows, runs[track, agent])
        if flagged := [row for row in rows if row["warnings"]]:
            note(f"{agent} is marked (!), for a warning: {flagged[0]['warnings']}")


def _runs_of(rows: list[ResultRow], stored: list[FinishedRun]) -> list[FinishedRun]:
    """The gain tells them from those of an earlier version. A spreadsheet may have rounded it."""
    gains = {(r["track"], r["scenario"], r["agent"], r["seed"]): r["gain"] for r in rows}

    def is_listed(run: FinishedRun) -> bool:
        gain = gains.get((run["track"], run["scenario"], run["agent"], run["seed"]), math.nan)
        return math.isclose(gain, run["figures"]["gain"], rel_tol=1e-7)

    return list(filter(is_listed, stored))


def _broken_rule(track: str, rows: list[ResultRow], stored: list[FinishedRun]) -> str | None:
    """Why one agent's rows cannot be published, if they cannot."""
    scenarios = EXPERIMENTS[track].scenarios
    rules = tracks.find(track)
    budget = rules.steps
    if other := [row["scenario"] for row in rows if row["scenario"] not in scenarios]:
        return f"{other[0]} is no scenario of the {track} track"
    for run in stored:
        if load_task(run["model"], rules) != load_task(run["scenario"], rules):
            return f"its {run['scenario']} is another model than the built-in one"
    runs = Counter((row["scenario"], row["seed"]) for row in rows)
    seeds = len({row["seed"] for row in rows})
    for scenario in scenarios:
        for seed in range(max(seeds, EXPERIMENTS[track].seeds)):
            if runs[scenario, seed] != 1:
                return f"it needs one run of seed {seed} on {scenario}, not {runs[scenario, seed]}"
    if any(row["over_budget"] or (budget and row["budget"] not in (0, budget)) for row in rows):
        return f"it did not keep to the {track} track's budget"
    return None
