"""Let a caller watch a long computation."""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Thread
from time import monotonic
from typing import TypeVar

_Result = TypeVar("_Result")
Watcher = Callable[[str, float | None], object]
_WATCHER: ContextVar[Watcher | None] = ContextVar("watcher", default=None)
_SECONDS_BEFORE_LOGGING = 10.0
_SECONDS_BETWEEN_LINES = 1.0
_SECONDS_BETWEEN_FRAMES = 0.1


@contextmanager
def reporting(watcher: Watcher | None) -> Iterator[None]:
    """A context in which long computations say how far they have come.

    Args:
        watcher: called with a sentence on what is being done, and the fraction that is complete or
            None. A fraction of 0 marks the start of a computation. None hides all reports.
    """
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)


def report(what: str, fraction: float | None = None) -> None:
    if watcher := _WATCHER.get():
        watcher(what, None if fraction is None else min(max(fraction, 0.0), 1.0))


def report_during(what: str, compute: Callable[[], _Result]) -> _Result:
    """Call a `long_kernel`, which cannot report by itself, and report until it returns."""
    if _WATCHER.get() is None:
        return compute()
    future: Future[_Result] = Future()

    def run() -> None:
        try:
            future.set_result(compute())
        except Exception as error:
            future.set_exception(error)

    report(what, 0.0)
    Thread(target=run, daemon=True).start()  # a daemon, so that Ctrl-C need not wait for it
    while not wait([future], timeout=0.25).done:
        report(what)
    return future.result()


@contextmanager
def progress_bar(
    description: str,
    total: int,
    shown: bool = True,
    animated: bool = True,
    delay: float | None = None,
) -> Iterator[Callable[[int], None]]:
    """A bar on standard error, and the function that advances it. A log gets a line per tenth.

    So does a terminal without `animated`, as the bar would be in a debugger's way. With a `delay`,
    nothing shows for that many seconds, and the bar moves only when it is advanced. It then needs
    no thread, beside which the check for random draws is weaker.
    """
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    animated = animated and shown and console.is_terminal
    bar = Progress(
        *columns,
        console=console,
        auto_refresh=delay is None,
        transient=True,
        redirect_stdout=sys.stdout is not None and sys.stdout.isatty(),
    )
    task = bar.add_task(description, total=total)
    due = monotonic() + (_SECONDS_BEFORE_LOGGING if delay is None else delay)
    completed = 0

    def advance(amount: int) -> None:
        nonlocal completed, due
        bar.update(task, advance=amount)
        passes_a_tenth = amount and 10 * (completed + amount) // total > 10 * completed // total
        completed += amount
        if not shown or monotonic() < due:
            return
        if animated:
            bar.start()
            bar.refresh()
            due = monotonic() + _SECONDS_BETWEEN_FRAMES
        elif passes_a_tenth:
            print(f"{description}: {completed:,}/{total:,}", file=sys.stderr, flush=True)
            due = monotonic() + _SECONDS_BETWEEN_LINES

    if animated and delay is None:
        bar.start()
    try:
        yield advance
    finally:
        bar.live.stop()
