"""The tracks: each asks one question, and says what an agent may use to answer it."""

from dataclasses import dataclass

from diaggym.toolkit import InputError, suggestion


@dataclass(frozen=True)
class Track:
    name: str
    asks: str
    steps: int | None  # the budget, or None to leave it to each agent
    allows_aids: bool = False  # another reward signal, start states, a changed model
    one_life: bool = False  # one copy, no time limit, and no reset after the first step
    observation: str = "belief"
    ranked_by: str = "score"  # a column of results.csv


_ALL = (
    Track("assisted", "How near can one get?", None, allows_aids=True),
    Track("standard", "Can it learn the task as registered?", 1_000_000),
    Track("online", "What does learning cost?", 100_000, one_life=True, ranked_by="online_score"),
    Track("hidden", "Can it do the inference itself?", 1_000_000, observation="results"),
)
TRACKS = {track.name: track for track in _ALL}
DEFAULT = TRACKS["assisted"]


def find(name: str) -> Track:
    if not isinstance(name, str) or name not in TRACKS:
        raise InputError(f"unknown track {name!r}; {suggestion(str(name), TRACKS)}")
    return TRACKS[name]
