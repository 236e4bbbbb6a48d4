"""Read a CSV file as people and spreadsheets save it.

A long log repeats a few rows many times, so each distinct row is kept, and later parsed, once.
"""

import csv
import io
import itertools
import operator
import re
import unicodedata
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from diaggym.toolkit import InputError, decode_text

MAX_LOG_BYTES = 500_000_000
MAX_LOG_LINES = 5_000_000
_SEPARATORS = ",;\t| "
_LINES_SEARCHED = 200
_MISSING = {"", ".", "na", "n/a", "<na>", "nan", "null", "none", "missing"}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "compressed",
    b"\x93NUMPY": "a NumPy array",
    b"PAR1": "a Parquet file",
}


@dataclass(frozen=True)
class CsvTable:
    """The chosen columns of a file."""

    rows: list[tuple[str, ...]]  # the distinct rows, in order of first appearance
    lines: list[int]  # the line on which each first appears
    order: np.ndarray  # the file's rows, as positions in `rows`
    all_lines: np.ndarray  # the line of each of those


def read_table(
    path: Path,
    header_names: set[str],
    choose: Callable[[list[str]], Sequence[int]],
    is_label_row: Callable[[tuple[str, ...]], bool],
) -> CsvTable:
    """The header is the line with the most `header_names`, and `choose` picks columns from it.

    `is_label_row` tells the rows of text that survey tools write under it.
    """
    lines = _lines(path)
    top = list(itertools.islice(lines, _LINES_SEARCHED))
    start, separator = _find_header(top, header_names)
    below = itertools.chain([_uncommented(top[start])], top[start + 1 :], lines)
    records = _records(below, separator, start)
    line, header = next(records)
    try:
        pick = operator.itemgetter(*choose(header))
    except InputError as error:
        raise InputError(f"line {line}: {error}") from None
    width = len(header)
    title = [normal_name(cell) for cell in pick(header)]
    index_of_row: dict[tuple[str, ...], int] = {}  # −1 for a row that is skipped
    rows: list[tuple[str, ...]] = []
    first_lines = []
    order = array("i")
    all_lines = array("i")
    for line, cells in records:
        row = pick(cells if len(cells) == width else _padded(cells, width, line))
        if (index := index_of_row.get(row)) is None:
            is_skipped = _is_filler(row, title) or (not rows and is_label_row(row))
            index = index_of_row[row] = -1 if is_skipped else len(rows)
            if index >= 0:
                rows.append(row)
                first_lines.append(line)
        if index >= 0:
            order.append(index)
            all_lines.append(line)
    return CsvTable(rows, first_lines, np.array(order), np.array(all_lines))


def normal_name(name: str) -> str:
    """A name without what typing and spreadsheets vary: case, spaces, underscores, quotes."""
    name = unicodedata.normalize("NFKC", name)
    return re.sub(r"[\s_'\"\ufeff\u200b]+|(?<=\w)-(?=\w)", "", name).lstrip("#").casefold()


def split_prefix(name: str) -> tuple[str, str]:
    """`player.x` or `obs_x` as its prefix and its `normal_name`."""
    found = re.fullmatch(
        r"([^,;|\t]*\w)(?:\.|/|::?|_+|\$)(\w+)", name.strip(" \t'\"\ufeff#")[-200:]
    )
    return (normal_name(found[1]), normal_name(found[2])) if found else ("", normal_name(name))


def _lines(path: Path) -> Iterator[str]:
    """The file's text in any encoding, unless it is too large or of another format."""
    too_large = f"the file is above the limit of {MAX_LOG_BYTES // 10**6} MB: split it"
    if path.stat().st_size > MAX_LOG_BYTES:
        raise InputError(too_large)
    with path.open("rb") as stream:
        data = stream.read(MAX_LOG_BYTES + 1)  # a pipe has no size to ask for
    if len(data) > MAX_LOG_BYTES:
        raise InputError(too_large)
    for mark, kind in _OTHER_FORMATS.items():
        if data.startswith(mark):
            raise InputError(f"the file is {kind}: save it as CSV")
    data = decode_text(data).encode("utf-8", "replace")
    data = data.replace(b"\r\r\n", b"\n")  # what Python's csv module often writes on Windows
    if (data.count(b"\n") or data.count(b"\r")) > MAX_LOG_LINES + 1:
        raise InputError(f"the file is above the limit of {MAX_LOG_LINES:,} rows: split it")
    return io.TextIOWrapper(io.BytesIO(data), "utf-8")


def _records(lines: Iterator[str], separator: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line that it starts on. Strict, as a stray quote would swallow rows."""
    csv.field_size_limit(MAX_LOG_BYTES)  # an ignored column may hold a language model's reasoning
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = skipped + 1
    try:
        for cells in reader:
            yield line, cells
            line = skipped + reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {line}: a quotation mark is not closed at its cell's end") from None


def _uncommented(header: str) -> str:
    return header.removeprefix("# ")  # as numpy.savetxt writes it


def _find_header(top: list[str], header_names: set[str]) -> tuple[int, str]:
    """The header's index among the lines, and its separator."""
    if not any(line.strip() for line in top):
        raise InputError("the file is empty")

    def likeness(candidate: tuple[int, str]) -> tuple[int, bool]:
        index, separator = candidate
        line = _uncommented(top[index][:100_000])
        cells = line.split(separator)
        found = header_names.intersection(map(normal_name, cells))
        found |= header_names.intersection(split_prefix(cell)[1] for cell in cells)
        # A title may name the columns too, but the next line that is not blank holds no numbers.
        below = next((text for text in top[index + 1 :] if re.search(r"\w", text)), "")
        return len(found), len(re.findall(r"\d+", below[:1000])) >= 3 and separator in below

    best = max(itertools.product(range(len(top)), _SEPARATORS), key=likeness)
    if likeness(best)[0] < 2:
        raise InputError("no header was found: a line at the top must name x, k, p and action")
    return best


def _padded(cells: list[str], width: int, line: int) -> list[str]:
    """A short row filled up with empty cells. A long one is refused, unless the rest is empty."""
    if any(cell.strip() for cell in cells[width:]):
        raise InputError(
            f"line {line}: the row has {len(cells)} cells and the header {width}; "
            "a cell that holds the separator, such as a decimal comma, needs quotation marks"
        )
    return cells + [""] * (width - len(cells))


def _is_filler(row: tuple[str, ...], title: list[str]) -> bool:
    """An empty or missing row, a ruled line, a code fence, a comment, or a header again."""
    if row[0][:1].isdigit():
        return False
    if _MISSING.issuperset(map(normal_name, row)):
        return True
    if not "".join(row).strip("-=:` \t\xa0\x1a") or row[0].startswith("# "):
        return True
    return [normal_name(cell) for cell in row] == title
