"""Put measured tables into a Markdown page, each after its line `<!-- speed: part -->`."""

import re
from pathlib import Path
from typing import NamedTuple

from diaggym.toolkit import InputError, write_atomically
from diaggym_bench.report.formats import markdown_grid


class SpeedTable(NamedTuple):
    """What one part of `diaggym speed` measured, as text."""

    headers: list[str]
    rows: list[list[str]]


def text_around_table(part: str, page: Path) -> tuple[str, str]:
    """The text before and after the table of a part."""
    text = page.read_text("utf-8")
    found = re.search(rf"^<!-- speed: {part} -->\n((?:\|.*\n)*)", text, re.MULTILINE)
    if found is None:
        raise InputError(f"{page} has no line <!-- speed: {part} -->")
    return text[: found.start(1)], text[found.end(1) :]


def replace_table(part: str, page: Path, table: SpeedTable) -> None:
    headers, *rows = (
        [cell.replace("|", r"\|") for cell in row] for row in (table.headers, *table.rows)
    )
    before, after = text_around_table(part, page)
    write_atomically(page, before + markdown_grid(headers, rows) + after)
