"""Stored runs, grouped so that different models or settings are never pooled."""

import json
import math
from collections.abc import Callable, Iterable
from typing import Any

from diaggym_bench.runs.scoring import FIGURES
from diaggym_bench.runs.store import Record
from diaggym_bench.tracks import DEFAULT, TRACKS

COLUMNS = (
    *("scenario", "agent", "seed", "steps", "seconds"),
    *FIGURES,
    *("standard_error", "budget", "over_budget", "cpu_seconds"),
    *("reward", "restarts", "start_states", "other_model"),
    *("track", "kind", "online_score", "score_error", "warnings"),
)


class Collection:
    """The records of one track. `runs[scenario][agent]` lists the finished runs by seed."""

    def __init__(self, records: Iterable[Record]) -> None:
        unique: dict[str, Record] = {}
        for record in records:
            if "error" in unique.setdefault(record["key"], record):
                unique[record["key"]] = record
        kept = list(unique.values())
        self.track = TRACKS[kept[0]["track"]] if kept else DEFAULT
        scenarios = _labels(kept, "scenario", lambda r: r["model"])
        agents = _labels(kept, "agent", lambda r: [r["settings"], r["budget"]])
        self.runs: dict[str, dict[str, list[Record]]] = {}
        self.failures: list[Record] = []
        for record, scenario, agent in zip(kept, scenarios, agents, strict=True):
            labelled = record | {"scenario": scenario, "agent": agent}
            if "error" in record:
                self.failures.append(labelled)
            else:
                self.runs.setdefault(scenario, {}).setdefault(agent, []).append(labelled)
        for by_agent in self.runs.values():
            for runs in by_agent.values():
                runs.sort(key=lambda run: run["seed"])

    def finished(self) -> list[Record]:
        return [run for agents in self.runs.values() for runs in agents.values() for run in runs]

    def rows(self) -> list[dict[str, Any]]:
        return [row_of(run) for run in self.finished()]

    def failure_rows(self) -> list[dict[str, Any]]:
        return [
            {n: run[n] for n in ("scenario", "agent", "seed", "error")} for run in self.failures
        ]


def by_track(records: Iterable[Record]) -> list[Collection]:
    grouped: dict[str, list[Record]] = {name: [] for name in TRACKS}
    for record in records:
        grouped[record["track"]].append(record)
    return [Collection(group) for group in grouped.values() if group]


def row_of(run: Record) -> dict[str, Any]:
    """A run as a row of `results.csv`."""
    values = run | run["used"] | {name: number(run["figures"][name]) for name in FIGURES}
    values |= {name: run["figures"][name] for name in ("standard_error", "score_error")}
    values["online_score"] = number(run["online"]["score"]) if run["online"] else None
    values["warnings"] = " | ".join(run["warnings"])
    values["over_budget"] = run["steps"] > run["budget"]
    return {column: values[column] for column in COLUMNS}


def number(stored: float | None) -> float:
    return math.nan if stored is None else stored


def _labels(records: list[Record], field: str, content: Callable[[Record], Any]) -> list[str]:
    """The name in `field`, numbered where one name stands for different things."""
    marks = [json.dumps(content(record), sort_keys=True) for record in records]
    variants: dict[str, dict[str, int]] = {}
    for record, mark in zip(records, marks, strict=True):
        known = variants.setdefault(record[field], {})
        known.setdefault(mark, len(known) + 1)
    names = [record[field] for record in records]
    return [
        name if len(variants[name]) == 1 else f"{name} #{variants[name][mark]}"
        for name, mark in zip(names, marks, strict=True)
    ]
