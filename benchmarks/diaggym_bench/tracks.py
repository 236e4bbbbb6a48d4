"""The tracks: each asks one question, and says what an agent may use to answer it."""

from dataclasses import dataclass
from typing import Literal

from diaggym.toolkit import InputError, suggestion


@dataclass(frozen=True)
class Track:
    """The rules of one track."""

    name: str
    question: str
    steps: int | None  # the budget, or None to leave it to each agent
    allows_aids: bool = False  # another reward signal, exploring starts, a changed model
    single_trajectory: bool = False  # one environment, no time limit, no reset after a step
    observation: str = "belief"
    ranked_by: Literal["score", "online_score"] = "score"  # a column of results.csv

    def __setstate__(self, state: dict[str, object]) -> None:
        """A pickled `Results` holds its track, whose fields may have had other names then."""
        vars(self).update(vars(TRACKS[str(state["name"])]))


_ALL = (
    Track("assisted", "How near can one get?", None, allows_aids=True),
    Track("standard", "Can it learn the task as registered?", 1_000_000),
    Track(
        "online",
        "What does learning cost?",
        100_000,
        single_trajectory=True,
        ranked_by="online_score",
    ),
    Track("hidden", "Can it do the inference itself?", 1_000_000, observation="results"),
)
TRACKS = {track.name: track for track in _ALL}
DEFAULT = TRACKS["assisted"]


def find(name: str) -> Track:
    """The track with this name, or an `InputError` that suggests one."""
    if not isinstance(name, str) or name not in TRACKS:
        raise InputError(f"unknown track {name!r}; {suggestion(str(name), TRACKS)}")
    return TRACKS[name]
