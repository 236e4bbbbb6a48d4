"""Say how far a long solve, exact score or simulation has come."""

from contextlib import AbstractContextManager
from time import monotonic

from diaggym.toolkit import reporting
from diaggym_bench.output.console import note

QUIET_SECONDS, SECONDS_BETWEEN = 1.5, 3.0


def announce_progress() -> AbstractContextManager[None]:
    stage, due = "", 0.0

    def watch(what: str, done: float | None) -> None:
        nonlocal stage, due
        verb, now = what.split()[0], monotonic()
        if verb != stage or done == 0:
            stage, due = verb, now + QUIET_SECONDS
        if now >= due:
            due = now + SECONDS_BETWEEN
            note(what.capitalize() + ("" if done is None else f": {done:.0%}"))

    return reporting(watch)
