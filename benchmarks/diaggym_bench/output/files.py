"""Write files whole or not at all, and keep users' text harmless in names and spreadsheets."""

import csv
import io
import math
import re
import uuid
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from diaggym.toolkit import InputError, printable, write_atomically


def prepare_folder(folder: Path) -> None:
    """Fail now, and not after the work, if nothing can be written there."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder")
    probe = folder / f".{uuid.uuid4().hex}.probe"
    try:
        write_atomically(probe, "probe")
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(folder)) from None
    probe.unlink()


def slug(name: str) -> str:
    """A name as part of a file name: short, and never a path."""
    return re.sub(r"[^A-Za-z0-9_]+", "_", name).strip("_")[:40] or "unnamed"


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_cell(row[column]) for column in columns] for row in rows)
    write_atomically(path, text.getvalue())


def without_nan(value: object) -> object:
    """JSON has no NaN, so an undefined number is null."""
    if isinstance(value, dict):
        return {key: without_nan(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [without_nan(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _cell(value: object) -> object:
    """A leading quote keeps a spreadsheet from running text as a formula."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
