"""Read and write `<track>.json`: what the published rows leave out."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import TypedDict

from diaggym.toolkit import write_atomically
from diaggym_bench.runs.record import CurvePoint, FinishedRun, OnlineScore, Optimum

_FORMAT_VERSION = 1
_DIGITS = 7


class ScenarioDetails(TypedDict):
    model: dict[str, object]
    optimum: Optimum


class RunDetails(TypedDict, total=False):
    """Columns are shorter than a dict for each point. The last point is the run's own row."""

    steps: list[int]
    score: list[float | None]
    score_error: list[float | None]
    warnings: list[list[str]]
    online: OnlineScore


class Details(TypedDict):
    scenarios: dict[str, ScenarioDetails]
    settings: dict[str, dict[str, object]]  # by agent
    runs: dict[str, RunDetails]  # by `run_name`


def run_name(scenario: str, agent: str, seed: int) -> str:
    return f"{scenario} {seed} {agent}"


def read(path: Path) -> Details:
    stored = json.loads(path.read_bytes()) if path.exists() else {}
    return Details(
        scenarios=stored.get("scenarios", {}),
        settings=stored.get("settings", {}),
        runs=stored.get("runs", {}),
    )


def update(path: Path, agents: set[str], runs: Iterable[FinishedRun]) -> None:
    """Put `runs` in the place of all that the file has of `agents`."""
    details = read(path)
    details["settings"] = {a: each for a, each in details["settings"].items() if a not in agents}
    details["runs"] = {
        name: each for name, each in details["runs"].items() if name.split(" ", 2)[2] not in agents
    }
    for run in runs:
        details["scenarios"][run["scenario"]] = {"model": run["model"], "optimum": run["optimum"]}
        details["settings"][run["agent"]] = run["settings"]
        if found := _details_of(run):
            details["runs"][run_name(run["scenario"], run["agent"], run["seed"])] = found
    # A line for each entry, so that a change shows in a diff.
    parts = [f'"format_version":{_FORMAT_VERSION}']
    for part in ("scenarios", "settings", "runs"):
        entries = sorted(details[part].items())
        lines = (json.dumps({name: entry}, separators=(",", ":"))[1:-1] for name, entry in entries)
        parts.append(f'"{part}":{{\n' + ",\n".join(lines) + "\n}")
    write_atomically(path, "{" + ",\n".join(parts) + "}\n")


def earlier_points(run: RunDetails, optimum: Optimum) -> list[CurvePoint]:
    """The learning curve without its last point."""
    floor = optimum["never_test_gain"]
    headroom = (optimum["gain"] or floor) - floor
    points = []
    for i, (steps, score) in enumerate(
        zip(run.get("steps", ()), run.get("score", ()), strict=True)
    ):
        point = CurvePoint(steps=steps, gain=floor + (score or 0) * headroom, score=score)
        if "score_error" in run and run["score_error"][i] is not None:
            point["score_error"] = run["score_error"][i]
        if "warnings" in run and run["warnings"][i]:
            point["warnings"] = run["warnings"][i]
        points.append(point)
    return points


def _details_of(run: FinishedRun) -> RunDetails:
    found = RunDetails()
    if points := run["curve"][:-1]:
        found["steps"] = [point["steps"] for point in points]
        found["score"] = [_rounded(point["score"]) for point in points]
    if any(point.get("score_error") is not None for point in points):
        found["score_error"] = [_rounded(point.get("score_error")) for point in points]
    if any(point.get("warnings") for point in points):
        found["warnings"] = [point.get("warnings", []) for point in points]
    if online := run["online"]:
        found["online"] = online | {"loss": [_rounded(loss) or 0.0 for loss in online["loss"]]}
    return found


def _rounded(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.{_DIGITS}g}")
