"""Usage counters of the environments from `make_env`, over all the processes of a run."""

from pathlib import Path
from typing import NotRequired, TypedDict

from diaggym.toolkit import SIGNALS, SharedCounts, usage

# The counter of a reward signal counts the steps that were taken with it.
_USES = ("restarts", "start_states", "other_model", "other_observation")
shared = SharedCounts("counts", (*SIGNALS, *_USES, "stepped_with_context", "made_without_context"))


class AidsUsed(TypedDict):
    """What an agent trained with, as a run file stores it."""

    reward: str  # the reward signals, joined by "+"
    restarts: bool
    start_states: bool  # exploring starts
    other_model: bool
    aids: NotRequired[str]  # the wrappers of `diaggym_agents.aids`, joined by "+"


def steps_taken(folder: str) -> int:
    counts = shared.totals(folder)
    return sum(counts[signal] for signal in SIGNALS)


def was_context_shown(folder: str) -> bool:
    """An environment that was made only to read its spaces does not say that it was."""
    counts = shared.totals(folder)
    return counts["stepped_with_context"] > 0 or not counts["made_without_context"]


def aids_used(folder: str, outside: dict[str, int]) -> AidsUsed:
    """`outside` has the counts of `diaggym.toolkit.usage`."""
    counts = shared.totals(folder)
    return AidsUsed(
        reward="+".join(signal for signal in SIGNALS if counts[signal]),
        restarts=counts["restarts"] > 0,
        start_states=counts["start_states"] > 0,
        other_model=counts["other_model"] > 0,
        aids="+".join(aid for aid in usage.AIDS if outside[aid]),
    )


def next_number(folder: str, sequence: str) -> int:
    """0, 1, 2, ...: no two callers get the same number of one `sequence`, in any process."""
    with Path(folder, f"sequence-{sequence}").open("ab", buffering=0) as stream:
        stream.write(b".")
        return stream.tell() - 1
