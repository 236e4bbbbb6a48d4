"""Say how far a long solve, exact score or simulation has come."""

from contextlib import AbstractContextManager
from time import monotonic

from diaggym.toolkit import reporting
from diaggym_bench.output.console import note

QUIET_SECONDS = 1.5  # a computation that ends sooner says nothing
SECONDS_BETWEEN = 3.0


def announce_progress() -> AbstractContextManager[None]:
    """Within this context, each long computation prints its progress to standard error."""
    due = monotonic() + QUIET_SECONDS

    def watch(what: str, share: float | None) -> None:
        nonlocal due
        now = monotonic()
        if share == 0:  # a computation starts
            due = now + QUIET_SECONDS
        if now >= due:
            due = now + SECONDS_BETWEEN
            note(what.capitalize() + ("" if share is None else f": {share:.0%}"))

    return reporting(watch)
