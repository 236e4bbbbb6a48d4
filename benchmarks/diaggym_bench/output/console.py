"""Tables, notes and progress bars. Markup is off, so users' names stay plain text."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.table import Table

from diaggym_bench.output.encoding import writable
from diaggym_bench.output.files import printable


def say(text: str = "") -> None:
    print(writable(printable(text), sys.stdout), flush=True)


def note(text: str) -> None:
    print(writable(printable(text), sys.stderr), file=sys.stderr, flush=True)


def show_table(
    headers: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1
) -> None:
    """Print rows under headers. Columns after the first `text_columns` hold numbers."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        justify = "left" if index < text_columns else "right"
        table.add_column(_cell(header), justify=justify, overflow="fold")  # type: ignore[arg-type]
    for row in rows:
        table.add_row(*map(_cell, row))
    width = None if sys.stdout.isatty() else 200
    Console(markup=False, emoji=False, highlight=False, width=width).print(table)


def _cell(text: str) -> str:
    """Spelled out before the columns are measured."""
    return writable(printable(text), sys.stdout)


def figure(value: float | None, form: str = ".3f") -> str:
    """A number for a table: a dash if there is none, and never a negative zero."""
    return "-" if value is None or math.isnan(value) else format(value, "z" + form)


def interval(bounds: tuple[float, float] | None, form: str = ".3f") -> str:
    """Nothing if there is none, or if its ends look the same."""
    low, high = (figure(end, form) for end in bounds or (0, 0))
    return "" if low == high else f"{low} to {high}"


@contextmanager
def progress(
    description: str, total: int, shown: bool = True, animated: bool = True
) -> Iterator[Callable[[int], None]]:
    """A bar on standard error, and the function that advances it. A log gets a line per tenth.

    So does a terminal without `animated`, as the bar would be in a debugger's way.
    """
    from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    animated = animated and shown and console.is_terminal
    with Progress(*columns, console=console, transient=True, disable=not animated) as bar:
        task, done = bar.add_task(description, total=total), 0

        def advance(amount: int) -> None:
            nonlocal done
            bar.advance(task, amount)
            done += amount
            long_job = bar.tasks[0].elapsed and bar.tasks[0].elapsed > 10
            if (
                shown
                and not animated
                and long_job
                and 10 * done // total > 10 * (done - amount) // total
            ):
                note(f"{description}: {done:,}/{total:,}")

        yield advance
