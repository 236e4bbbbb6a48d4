"""The warnings of a run. They are stored with its results, as nobody reads a worker's output."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from diaggym.toolkit import usage
from diaggym_bench.runs.metering import counters

_MAX_WARNINGS = 5
_ABOUT_CODE = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ImportWarning)


@contextmanager
def captured() -> Iterator[list[str]]:
    """The first few different warnings that are raised inside."""
    messages: list[str] = []

    def capture(message: Warning | str, *_: object) -> None:
        text = " ".join(str(message).split())
        if text not in messages and len(messages) < _MAX_WARNINGS:
            messages.append(text)

    with warnings.catch_warnings():
        warnings.simplefilter("default")
        for category in (*_ABOUT_CODE, ResourceWarning):
            warnings.simplefilter("ignore", category)
        warnings.showwarning = capture  # type: ignore[assignment]
        yield messages


def about_usage(folder: str, outside: dict[str, int], is_own: bool, has_log: bool) -> Iterator[str]:
    """Warnings about what the agent used. `outside` counts all that is not from `make_env`."""
    if calls := [name for name in usage.CALLS if outside[name]]:
        yield (
            f"it used DiagGym's solver or scorer ({', '.join(calls)}). A learner may see only its "
            f"{'log' if has_log else 'environment'}, so this result cannot be compared with "
            "others. For a learning curve, yield policies"
        )
    if has_log:
        if outside["steps"]:
            yield (
                "it stepped an environment or called collect. A learner may see only its log, so "
                "this result cannot be compared with others"
            )
    elif outside["steps"]:
        yield (
            "it stepped an environment that did not come from make_env, "
            "so the track's rules were not enforced"
        )
    elif is_own and not counters.steps_taken(folder) and not outside["simulated steps"]:
        yield (
            "it took no steps from make_env: anything that it learned elsewhere is not counted. "
            "If it is a heuristic, write it as a function of one argument, rule(model)"
        )
    if counters.shared.totals(folder)["other_observation"]:
        yield "it trained on results but is scored on beliefs: enter it in the hidden track"
