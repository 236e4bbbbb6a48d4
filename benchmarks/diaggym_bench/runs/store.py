"""A results folder: `runs/` has a JSON file per finished run, `agents/` the trained built-in
agents, and `failures/` the runs that crashed. See docs/benchmark.md for the format."""

import json
from pathlib import Path
from typing import Any

from diaggym.toolkit import InputError
from diaggym_bench.output.files import slug, without_nan, write_atomically
from diaggym_bench.runs.mistakes import MIXTURE, belief_label, stretches
from diaggym_bench.runs.spec import Outcome, Task
from diaggym_bench.tracks import TRACKS

FORMAT_VERSION = 2
_IDENTITY = {
    "format_version",
    "key",
    "track",
    "scenario",
    "model",
    "agent",
    "kind",
    "settings",
    "seed",
    "budget",
}
_RESULTS = {
    *("steps", "seconds", "cpu_seconds", "used", "figures", "online"),
    *("warnings", "curve", "diagnosis", "optimum"),
}

Record = dict[str, Any]


class DamagedRunError(InputError):
    """A file in the place of a run is not one."""


def finished(folder: Path, task: Task) -> Record | None:
    """The task's run, if it is stored whole."""
    depending = task.agent.kind == "own" and _finished(folder, task.depending_on_argv())
    return depending or _finished(folder, task)


def _finished(folder: Path, task: Task) -> Record | None:
    path = folder / "runs" / f"{_stem(task)}.json"
    try:
        record = read(path) if path.exists() else None
    except DamagedRunError:
        return None
    if record is None or record["key"] != task.key() or "error" in record:
        return None
    saved = record.get("saved_policy")
    return record if saved is None or (folder / saved).is_file() else None


def keep(folder: Path, task: Task, outcome: Outcome) -> Record:
    """Store an outcome, and return it as `read` would."""
    variants = (task, task.depending_on_argv())
    failures = [folder / "failures" / f"{_stem(variant)}.json" for variant in variants]
    task, failed = variants[outcome.read_argv], failures[outcome.read_argv]
    stem = _stem(task)
    record = {
        "format_version": FORMAT_VERSION,
        "key": task.key(),
        **task.identity(),
        **outcome.fields,
    }
    if outcome.saved_policy is not None:
        record["saved_policy"] = f"agents/{stem}.npz"
        write_atomically(folder / record["saved_policy"], outcome.saved_policy)
    path = failed if "error" in record else folder / "runs" / f"{stem}.json"
    write_atomically(path, json.dumps(without_nan(record), indent=1, allow_nan=False) + "\n")
    for earlier in set(failures) - {path}:
        earlier.unlink(missing_ok=True)
    return read(path)


def stored_files(folder: Path) -> list[Path]:
    return [path for part in ("runs", "failures") for path in sorted(folder.glob(f"{part}/*.json"))]


def read_all(folder: Path) -> tuple[list[Record], list[InputError]]:
    """The stored runs and failures, and the reasons why other files there could not be read."""
    records, errors = [], []
    for path in stored_files(folder):
        try:
            records.append(read(path))
        except InputError as error:
            errors.append(error)
    return records, errors


def read(path: Path) -> Record:
    try:
        record = json.loads(path.read_bytes())
        if record["format_version"] == 1:
            record = _from_version_1(record)
        is_newer = record["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise DamagedRunError(f"{path} is not a run file") from None
    if is_newer:
        raise InputError(f"{path} has format version {record['format_version']}: upgrade DiagGym")
    if missing := (_IDENTITY if "error" in record else _IDENTITY | _RESULTS) - set(record):
        raise DamagedRunError(f"{path} lacks {', '.join(sorted(missing))}")
    if record["track"] not in TRACKS:
        raise InputError(f"{path} is of the track {record['track']!r}: upgrade DiagGym")
    return record


def _from_version_1(record: Record) -> Record:
    """It had one track, three kinds of mistake, and three actions, written as letters."""
    record |= {"format_version": 2, "track": "assisted"}
    if "error" in record:
        return record
    record["figures"]["score_error"] = None
    if found := record["diagnosis"]:
        numbers = {"T": 0, "P": 1, "N": 2, "M": MIXTURE}
        for name in ("actions", "optimal_actions"):
            found[name] = [stretches(numbers[letter] for letter in row) for row in found[name]]
        found["regret"]["wrong_test"] = 0.0
        found["labels"] = [belief_label(*row) for row in found["beliefs"]]
        found["action_names"] = ["test", "declare positive", "declare negative"]
    return record | {"online": None, "warnings": []}


def _stem(task: Task) -> str:
    return f"{slug(task.scenario)}-{slug(task.agent.name)}-{task.seed}-{task.key()}"
