"""Let a caller watch a long computation."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Thread
from typing import TypeVar

_Result = TypeVar("_Result")
Watcher = Callable[[str, float | None], object]
_WATCHER: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def reporting(watcher: Watcher) -> Iterator[None]:
    """A context in which long computations say how far they have come.

    Args:
        watcher: called with a sentence on what is being done, and the fraction that is complete or
            None. A fraction of 0 marks the start of a computation.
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
