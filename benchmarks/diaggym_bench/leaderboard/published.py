"""The published CSV files: read them, and put new rows in."""

import csv
import json
from collections import Counter
from pathlib import Path
from typing import cast

from diaggym.toolkit import InputError
from diaggym_agents import learners_of
from diaggym_bench import tracks
from diaggym_bench.leaderboard.experiments import EXPERIMENTS
from diaggym_bench.output.console import note
from diaggym_bench.output.files import write_csv
from diaggym_bench.report.rows import COLUMNS, ResultRow

RESULTS = Path("benchmarks/results")
MIN_SEEDS = 3
_TEXT_COLUMNS = ("scenario", "agent", "reward", "track", "kind", "warnings")


def ranking_file(root: Path, track: str) -> Path:
    return root / RESULTS / f"{track}.csv"


def ablations_file(root: Path, track: str) -> Path:
    return root / RESULTS / "ablations" / f"{track}.csv"


def read_rows(path: Path) -> list[ResultRow]:
    """The rows of a `results.csv`, with their types."""

    def typed(column: str, text: str) -> object:
        if column in _TEXT_COLUMNS:
            return text
        return json.loads(text.lower().replace("nan", "NaN") or "null")

    with path.open(encoding="utf-8", newline="") as stream:
        reader = csv.DictReader(stream, restval="")
        if missing := [name for name in COLUMNS if name not in (reader.fieldnames or ())]:
            raise InputError(f"{path} is no results.csv of this release: it lacks {missing[0]}")
        try:
            return [
                cast(ResultRow, {name: typed(name, row[name]) for name in COLUMNS})
                for row in reader
            ]
        except ValueError:
            raise InputError(f"{path}, line {reader.line_num}: text in place of a number") from None


def publish(root: Path, track: str, rows: list[ResultRow]) -> None:
    """Replace the rows of these agents, and keep those that others have added."""
    path = ranking_file(root, track)
    agents = {row["agent"] for row in rows}
    kept = [r for r in read_rows(path) if r["agent"] not in agents] if path.exists() else []
    write_csv(path, COLUMNS, [*rows, *kept])


def add(root: Path, results: Path) -> None:
    """Publish a user's own agents from a `results.csv`, if every one of them keeps the rules."""
    entries: dict[tuple[str, str], list[ResultRow]] = {}
    for row in read_rows(results):
        track = tracks.find(row["track"]).name
        if row["kind"] != "heuristic" and row["agent"] not in learners_of(track):
            entries.setdefault((track, row["agent"]), []).append(row)
    if not entries:
        raise InputError(f"{results} has no agent of your own")
    for (track, agent), rows in entries.items():
        if reason := _broken_rule(track, rows):
            raise InputError(f"{agent} was not added: {reason}")
    for (track, agent), rows in entries.items():
        publish(root, track, rows)
        if flagged := [row for row in rows if row["warnings"]]:
            note(f"{agent} is marked (!) and listed last, for a warning: {flagged[0]['warnings']}")


def _broken_rule(track: str, rows: list[ResultRow]) -> str | None:
    """Why one agent's rows cannot be published, if they cannot."""
    scenarios = EXPERIMENTS[track].scenarios
    budget = tracks.find(track).steps
    if other := [row["scenario"] for row in rows if row["scenario"] not in scenarios]:
        return f"{other[0]} is no scenario of the {track} track"
    runs = Counter((row["scenario"], row["seed"]) for row in rows)
    seeds = len({row["seed"] for row in rows})
    for scenario in scenarios:
        for seed in range(max(seeds, MIN_SEEDS)):
            if runs[scenario, seed] != 1:
                return f"it needs one run of seed {seed} on {scenario}, not {runs[scenario, seed]}"
    if any(row["over_budget"] or row["budget"] != (budget or row["budget"]) for row in rows):
        return f"it did not keep to the {track} track's budget"
    return None
