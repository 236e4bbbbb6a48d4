"""Tables, notes and progress bars. Markup is off, so users' names stay plain text."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console, JustifyMethod
from rich.table import Table

from diaggym.toolkit import printable
from diaggym_bench.output.encoding import writable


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
        task = bar.add_task(description, total=total)
        completed = 0

        def advance(amount: int) -> None:
            nonlocal completed
            bar.advance(task, amount)
            passes_a_tenth = amount and 10 * (completed + amount) // total > 10 * completed // total
            completed += amount
            is_long = (bar.tasks[0].elapsed or 0) > 10
            if shown and not animated and is_long and passes_a_tenth:
                note(f"{description}: {completed:,}/{total:,}")

        yield advance
