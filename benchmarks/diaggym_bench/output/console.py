"""Tables, notes and progress bars. Markup is off, so users' names stay plain text."""

import math
import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console, JustifyMethod
from rich.table import Table

from diaggym.toolkit import printable, progress_bar
from diaggym_bench.output.encoding import writable

progress = progress_bar


def say(text: str = "") -> None:
    """Print a line of a command's result, to standard output."""
    print(for_stdout(text), flush=True)


def note(text: str) -> None:
    """Print a remark, to standard error."""
    print(writable(printable(text), sys.stderr), file=sys.stderr, flush=True)


def show_table(
    headers: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1
) -> None:
    """Print rows under headers. Columns after the first `text_columns` hold numbers."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        justify: JustifyMethod = "left" if index < text_columns else "right"
        table.add_column(for_stdout(header), justify=justify, overflow="fold")
    for row in rows:
        table.add_row(*map(for_stdout, row))
    width = None if sys.stdout.isatty() else 200
    Console(markup=False, emoji=False, highlight=False, width=width).print(table)


def for_stdout(text: str) -> str:
    """The text as standard output will show it, which is what a layout has to measure."""
    return writable(printable(text), sys.stdout)


def format_number(value: float | None, spec: str = ".3f") -> str:
    """A number for a table: a dash if there is none, and never a negative zero."""
    return "-" if value is None or math.isnan(value) else format(value, "z" + spec)


def format_interval(bounds: tuple[float, float] | None, spec: str = ".3f") -> str:
    """Nothing if there is none, or if its ends look the same."""
    low, high = (format_number(end, spec) for end in bounds or (0, 0))
    return "" if low == high else f"{low} to {high}"
