"""What the figures of a run do not show. It is stored with them: nobody reads a worker's output."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from diaggym.toolkit import usage
from diaggym_bench.runs.metering import counters

_MOST_WARNINGS = 5
_ABOUT_CODE = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ImportWarning)


@contextmanager
def heard_warnings() -> Iterator[list[str]]:
    """The first few different warnings that are raised inside."""
    messages: list[str] = []

    def hear(message: Any, *_: Any) -> None:
        text = " ".join(str(message).split())
        if text not in messages and len(messages) < _MOST_WARNINGS:
            messages.append(text)

    with warnings.catch_warnings():
        warnings.simplefilter("default")
        for category in (*_ABOUT_CODE, ResourceWarning):
            warnings.simplefilter("ignore", category)
        warnings.showwarning = hear  # type: ignore[assignment]
        yield messages


def about_use(folder: str, outside: dict[str, int], is_own: bool) -> Iterator[str]:
    """`outside` has the counts of `usage`: what the agent used besides `make_env`."""
    if calls := [name for name in usage.CALLS if outside[name]]:
        yield (
            f"it used DiagGym's solver or scorer ({', '.join(calls)}). A learner may see only its "
            "environment, so this result cannot be compared with others. For a learning curve, "
            "yield policies"
        )
    if outside["steps"]:
        yield (
            "it stepped an environment that did not come from make_env, "
            "so the track's rules were not enforced"
        )
    elif is_own and not counters.usage(folder)["steps"] and not outside["simulated steps"]:
        yield "it took no steps from make_env: anything that it learned elsewhere is not counted"
    if counters.totals(folder)["other_observation"]:
        yield "it trained on results but is scored on beliefs: enter it in the hidden track"
