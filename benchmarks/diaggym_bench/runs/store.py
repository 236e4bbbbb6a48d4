"""Read and write the runs of a results folder.

`runs/` has a JSON file for each finished run, `failures/` one for each run that crashed, and
`agents/` the trained built-in agents. `record.py` has the keys of the files.
"""

import json
from pathlib import Path
from typing import Any

from diaggym.plots.mistakes import MIXTURE, belief_label, run_lengths
from diaggym.toolkit import InputError, write_atomically
from diaggym_bench.output.files import slug, without_nan
from diaggym_bench.runs.record import FinishedRun, Outcome, RunHeader, RunRecord
from diaggym_bench.runs.spec import RunSpec
from diaggym_bench.tracks import TRACKS

FORMAT_VERSION = 2


class DamagedRunError(InputError):
    """A file in the place of a run is not one."""


def find_finished(folder: Path, spec: RunSpec) -> FinishedRun | None:
    """The run, if it is stored whole."""
    if spec.agent.is_own and (record := _find(folder, spec.depending_on_argv())):
        return record
    return _find(folder, spec)


def _find(folder: Path, spec: RunSpec) -> FinishedRun | None:
    path = folder / "runs" / f"{_stem(spec)}.json"
    try:
        record = read(path) if path.exists() else None
    except DamagedRunError:
        return None
    if record is None or record["key"] != spec.key() or "error" in record:
        return None
    saved = record.get("saved_policy")
    return record if saved is None or (folder / saved).is_file() else None


def save(folder: Path, spec: RunSpec, outcome: Outcome) -> RunRecord:
    """Store an outcome in the place of any earlier failure, and return it as `read` would."""
    with_argv = spec.depending_on_argv()
    failures = {folder / "failures" / f"{_stem(each)}.json" for each in (spec, with_argv)}
    if outcome.read_argv:
        spec = with_argv
    stem = _stem(spec)
    record = {
        "format_version": FORMAT_VERSION,
        "key": spec.key(),
        **spec.identity(),
        **outcome.fields,
    }
    if outcome.saved_policy is not None:
        record["saved_policy"] = relative = f"agents/{stem}.npz"
        write_atomically(folder / relative, outcome.saved_policy)
    path = folder / ("failures" if "error" in record else "runs") / f"{stem}.json"
    write_atomically(path, json.dumps(without_nan(record), indent=1, allow_nan=False) + "\n")
    for earlier in failures - {path}:
        earlier.unlink(missing_ok=True)
    return read(path)


def read_all(folder: Path) -> tuple[list[RunRecord], list[InputError]]:
    """The stored runs and failures, and the reasons why other files there could not be read."""
    records = []
    errors = []
    for path in sorted(folder.glob("runs/*.json")) + sorted(folder.glob("failures/*.json")):
        try:
            records.append(read(path))
        except InputError as error:
            errors.append(error)
    return records, errors


def read_folders(folders: list[Path]) -> tuple[list[RunRecord], list[InputError]]:
    """As `read_all`, but only a damaged file is passed over, and there must be a run."""
    records = []
    damaged = []
    for folder in folders:
        found, errors = read_all(folder)
        if not found and not errors:
            raise InputError(
                f"{folder} holds no runs" if folder.is_dir() else f"{folder} is no folder"
            )
        for error in errors:
            if not isinstance(error, DamagedRunError):
                raise error
        records += found
        damaged += errors
    if not records:
        raise InputError(f"none of the run files could be read: {damaged[0]}")
    return records, damaged


def read(path: Path) -> RunRecord:
    """A run file of this format version or an earlier one, in the form of this one."""
    try:
        record = json.loads(path.read_bytes())
        if record["format_version"] == 1:
            _upgrade_version_1(record)
        is_newer = record["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise DamagedRunError(f"{path} is not a run file") from None
    if is_newer:
        raise InputError(f"{path} has format version {record['format_version']}: upgrade DiagGym")
    required = RunHeader.__required_keys__ if "error" in record else FinishedRun.__required_keys__
    if missing := required - set(record):
        raise DamagedRunError(f"{path} lacks {', '.join(sorted(missing))}")
    if record["track"] not in TRACKS:
        raise InputError(f"{path} is of the track {record['track']!r}: upgrade DiagGym")
    return record


def _upgrade_version_1(record: dict[str, Any]) -> None:
    """That version has one track, three kinds of mistake, and three actions, written as letters."""
    record |= {"format_version": 2, "track": "assisted"}
    if "error" in record:
        return
    record["figures"]["score_error"] = None
    if mistakes := record["diagnosis"]:
        numbers = {"T": 0, "P": 1, "N": 2, "M": MIXTURE}
        for name in ("actions", "optimal_actions"):
            mistakes[name] = [run_lengths(numbers[mark] for mark in row) for row in mistakes[name]]
        mistakes["regret"]["wrong_test"] = 0.0
        mistakes["labels"] = [belief_label(*row) for row in mistakes["beliefs"]]
        mistakes["action_names"] = ["test", "declare positive", "declare negative"]
    record |= {"online": None, "warnings": []}


def _stem(spec: RunSpec) -> str:
    return f"{slug(spec.scenario)}-{slug(spec.agent.name)}-{spec.seed}-{spec.key()}"
