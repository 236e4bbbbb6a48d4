"""A run as a row of `results.csv` and of `Results`."""

import csv
import json
from pathlib import Path
from typing import TypedDict, cast

from diaggym.toolkit import InputError
from diaggym_bench.runs.record import AgentKind, FailedRun, FinishedRun, HeldOut, or_nan
from diaggym_bench.runs.scoring import EXACT_METRICS


class ResultRow(TypedDict):
    """A finished run. The keys are the columns, in order, and `Results` describes them."""

    scenario: str
    agent: str
    seed: int
    steps: int
    seconds: float
    gain: float
    regret: float
    score: float
    mean_queue: float
    mean_time_in_system: float
    tests_per_customer: float
    positive_accuracy: float
    negative_accuracy: float
    standard_error: float | None
    budget: int
    over_budget: bool
    cpu_seconds: float
    reward: str
    restarts: bool
    start_states: bool
    other_model: bool
    track: str
    kind: AgentKind
    online_score: float | None
    score_error: float | None
    warnings: str
    aids: str
    published: bool
    context: bool | None
    below_never_testing: float | None
    heavy_score: float | None
    sharp_score: float | None
    logging_score: float | None


class FailureRow(TypedDict):
    """A run that failed."""

    scenario: str
    agent: str
    seed: int
    error: str


COLUMNS = tuple(ResultRow.__annotations__)
_TEXT_COLUMNS = ("scenario", "agent", "reward", "track", "kind", "warnings", "aids")
HELD_OUT_COLUMNS = tuple(HeldOut.__annotations__)
_OPTIONAL_COLUMNS = (*HELD_OUT_COLUMNS, "logging_score")
# What a file means by lacking them.
_NEWER_COLUMNS = {"aids": "", "published": "False", **dict.fromkeys(_OPTIONAL_COLUMNS, "")}


def result_row(run: FinishedRun) -> ResultRow:
    metrics = cast(dict[str, float | None], run["figures"])
    values = {
        **run,
        **run["used"],
        **metrics,
        **{name: or_nan(metrics[name]) for name in EXACT_METRICS},
        "online_score": or_nan(run["online"]["score"]) if run["online"] else None,
        "warnings": " | ".join(run["warnings"]),
        "over_budget": run["steps"] > run["budget"],
        "aids": aids_of(run),
        "published": run.get("published", False),
        **dict.fromkeys(HELD_OUT_COLUMNS),
        **run.get("held_out", {}),
        "logging_score": or_nan(run["logging_score"]) if "logging_score" in run else None,
    }
    return cast(ResultRow, {column: values[column] for column in COLUMNS})


def aids_of(run: FinishedRun) -> str:
    """A run from before the aids were public does not list them, but its settings show them."""
    if "aids" in run["used"]:
        return run["used"]["aids"]
    settings = run["settings"] if run["kind"] == "learner" else {}
    used = {
        "features": settings.get("encoding") in ("features", "results", "news"),
        "cells": settings.get("encoding") == "cells",
        "reward_centring": settings.get("centred"),
        "queue_limit": settings.get("edge_visits"),
    }
    return "+".join(aid for aid, was_used in used.items() if was_used)


def read_rows(path: Path) -> list[ResultRow]:
    """The rows of a `results.csv`, with their types."""

    def typed(column: str, text: str) -> object:
        if column in _TEXT_COLUMNS:
            return text
        return json.loads(text.lower().replace("nan", "NaN") or "null")

    with path.open(encoding="utf-8-sig", newline="") as stream:
        reader = csv.DictReader(stream, restval="")
        present = {*(reader.fieldnames or ()), *_NEWER_COLUMNS}
        if missing := [name for name in COLUMNS if name not in present]:
            raise InputError(f"{path} is no results.csv of this release: it lacks {missing[0]}")
        rows = (_NEWER_COLUMNS | row for row in reader)
        try:
            return [
                cast(ResultRow, {name: typed(name, row[name]) for name in COLUMNS}) for row in rows
            ]
        except ValueError:
            raise InputError(f"{path}, line {reader.line_num}: text in place of a number") from None


def failure_row(run: FailedRun) -> FailureRow:
    return FailureRow(
        scenario=run["scenario"], agent=run["agent"], seed=run["seed"], error=run["error"]
    )
