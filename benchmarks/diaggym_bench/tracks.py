"""The tracks: what each scores, and what an agent may use on it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from diaggym import Model, Population
from diaggym.toolkit import InputError, suggestion

Task: TypeAlias = Model | Population  # what a run trains on


class Log(NamedTuple):
    """The logging policy of a track whose agents get a log in the place of `make_env`."""

    heuristic: str
    epsilon: float  # the probability of a random action


@dataclass(frozen=True)
class Track:
    """The rules of one track."""

    name: str
    purpose: str  # the question that a reader would choose it for
    question: str  # what is scored, in one line
    steps: int | None  # the budget, or None to leave it to each agent
    allows_aids: bool = False  # another reward signal, exploring starts, a changed model
    single_trajectory: bool = False  # one environment, no time limit, no reset after a step
    observation: str = "belief"
    ranked_by: Literal["score", "online_score"] = "score"  # a column of results.csv
    takes_populations: bool = False  # and scores on their held-out models
    default_scenario: str = "FiveTests"
    log: Log | None = None  # the budget is then the log's size

    def __setstate__(self, state: dict[str, object]) -> None:
        """A pickled `Results` holds its track, whose fields may have had other names then."""
        vars(self).update(vars(TRACKS[str(state["name"])]))


_ALL = (
    Track(
        "assisted",
        "How near the optimum is it with any help?",
        "The final policy, with any help and any budget.",
        None,
        allows_aids=True,
    ),
    Track(
        "standard",
        "Which method learns best?",
        "The final policy, after training in the default environment.",
        1_000_000,
    ),
    Track(
        "online",
        "Which earns most while it learns?",
        "The reward earned while learning, without resets.",
        100_000,
        single_trajectory=True,
        ranked_by="online_score",
    ),
    Track(
        "hidden",
        "Can it learn a policy with memory?",
        "The final policy, which sees test results instead of the belief.",
        1_000_000,
        observation="results",
    ),
    Track(
        "unseen",
        "Does it generalise to new models?",
        "The final policy, on random models that it never trained on.",
        5_000_000,
        takes_populations=True,
        default_scenario="Table1",
    ),
    Track(
        "offline",
        "Can it learn from a log alone?",
        "The final policy, learned from a log without an environment.",
        100_000,
        log=Log("cutoff", 0.15),
    ),
)
TRACKS = {track.name: track for track in _ALL}
DEFAULT = TRACKS["assisted"]


class Shift(NamedTuple):
    """Another population, on which an agent that was trained on `of` is scored too."""

    of: str
    population: str
    seed: int  # its own, or its models would share their random numbers with those of `of`


SHIFTS = {  # by their column of results.csv
    "heavy_score": Shift("Table1", "Table1Heavy", 2014),
    "sharp_score": Shift("Table1", "Table1Sharp", 2015),
}


def find(name: str) -> Track:
    """The track with this name, or an `InputError` that suggests one."""
    if not isinstance(name, str) or name not in TRACKS:
        raise InputError(f"unknown track {name!r}; {suggestion(str(name), TRACKS)}")
    return TRACKS[name]
