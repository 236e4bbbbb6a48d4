"""The types of a run file, whose keys are stored data and keep their names.

A number that is undefined is NaN when it is computed, and None once it has been stored.
"""

import math
from typing import Literal, NamedTuple, NotRequired, TypeAlias, TypedDict, final

from diaggym.plots.mistakes import Mistakes
from diaggym_bench.runs.metering.counters import AidsUsed

AgentKind: TypeAlias = Literal["heuristic", "learner", "reference", "own"]


class Metrics(TypedDict):
    """The fields of `diaggym.Evaluation`, with standard errors if they are simulated."""

    gain: float
    regret: float | None
    score: float | None
    mean_queue: float | None
    mean_time_in_system: float | None
    tests_per_customer: float | None
    positive_accuracy: float | None
    negative_accuracy: float | None
    standard_error: float | None  # of the gain
    score_error: float | None


class Optimum(TypedDict):
    """The optimal policy's `Metrics`, of which these are read.

    For a model that is too large to solve they are None, and there is an `upper_bound` instead.
    For a population only the gains are known, as means over its held-out models.
    """

    gain: float | None
    score: float | None
    mean_queue: float | None
    positive_accuracy: float | None
    negative_accuracy: float | None
    never_test_gain: float
    error_bound: NotRequired[float]  # of the gain
    upper_bound: NotRequired[float | None]  # the gain without congestion, if it can be computed


class CurvePoint(TypedDict):
    """One policy of a learning curve."""

    steps: int
    gain: float
    score: float | None
    score_error: NotRequired[float | None]
    warnings: NotRequired[list[str]]


class OnlineScore(TypedDict):
    """The score of all the decisions of a single trajectory."""

    score: float | None
    customers: int
    steps: list[int]
    loss: list[float]  # the total after each of `steps`


class HeldOut(TypedDict, total=False):
    """What a run on a population has besides its `Metrics`. Each key is a column of results.csv."""

    context: bool  # whether the policy was shown it; a heuristic lacks this
    below_never_testing: float  # the share of the held-out models
    heavy_score: float | None  # these two are the `SHIFTS`, which only Table1 has
    sharp_score: float | None


class RunIdentity(TypedDict):
    """Everything that a run's result depends on."""

    track: str
    scenario: str
    model: dict[str, object]  # or the population
    agent: str
    kind: AgentKind
    settings: dict[str, object]
    seed: int
    budget: int
    log: NotRequired[dict[str, object]]  # the fields of the track's `Log`


class RunHeader(RunIdentity):
    """What every run file begins with."""

    format_version: int
    key: str  # a hash of the identity


class RunResult(TypedDict):
    """What a run measured."""

    steps: int
    seconds: float
    cpu_seconds: float
    used: AidsUsed
    tuned: NotRequired[dict[str, object]]  # a heuristic's parameters
    figures: Metrics  # of the last policy
    online: OnlineScore | None
    held_out: NotRequired[HeldOut]
    logging_score: NotRequired[float | None]  # of the policy behind the track's log
    warnings: list[str]
    curve: list[CurvePoint]
    diagnosis: Mistakes | None  # None if the metrics are simulated, or of a population
    optimum: Optimum
    versions: NotRequired[dict[str, str]]
    calls: NotRequired[dict[str, int]]  # by the agent, of the solver and the scorer


class RunError(TypedDict):
    """Why a run failed."""

    error: str
    traceback: str


@final
class FinishedRun(RunHeader, RunResult):
    """A file in `runs/`."""

    saved_policy: NotRequired[str]  # a path, from the results folder
    published: NotRequired[bool]  # never in a file: it is from the leaderboard


@final
class FailedRun(RunHeader, RunError):
    """A file in `failures/`."""


RunRecord: TypeAlias = FinishedRun | FailedRun  # told apart by `"error" in record`


class Outcome(NamedTuple):
    """What a worker sends back, for the store to make a record of."""

    fields: RunResult | RunError
    saved_policy: bytes | None = None
    for_any_seed: bool = False  # nothing in it is random
    read_argv: bool = False


def failure(error: str, traceback: str = "") -> Outcome:
    """The outcome of a run that failed."""
    return Outcome(RunError(error=" ".join(error.split()), traceback=traceback))


def or_nan(stored: float | None) -> float:
    """A stored number as it was computed."""
    return math.nan if stored is None else stored
