"""Call an agent's `train`, time it, and score each policy as it comes."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from diaggym import Dataset, Model, Population
from diaggym.toolkit import PolicyLike, apply_rule, is_policy, usage
from diaggym_agents import heuristic
from diaggym_bench.runs.checkpoints import Checkpoint, score_checkpoint
from diaggym_bench.runs.metering import counters, rules
from diaggym_bench.runs.metering.make_env import MakeEnv
from diaggym_bench.runs.packaging.bundle import Train
from diaggym_bench.runs.record import CurvePoint
from diaggym_bench.runs.spec import RunSpec

# Gives the counts of `diaggym.toolkit.usage`: what the agent has used besides `make_env`.
OutsideUsage = Callable[[], dict[str, int]]


class Training(NamedTuple):
    """What an agent's `train` came to."""

    last: Checkpoint
    curve: list[CurvePoint]  # of the policies before the last
    steps: int
    seconds: float
    cpu_seconds: float
    warnings: list[str]


def train_agent(
    spec: RunSpec,
    train: Train | None,
    source: MakeEnv | Dataset,
    folder: str,
    outside: OutsideUsage,
) -> Training:
    """Run `train` to its end or, if it is None, tune the built-in heuristic."""

    def steps_taken() -> int:
        if isinstance(source, Dataset):
            return spec.budget
        counts = outside()
        return counters.steps_taken(folder) + counts["steps"] + counts["simulated steps"]

    if isinstance(spec.task, Population) and spec.agent.kind == "heuristic":
        return _tune_for_each_model(spec, train, folder)
    curve: list[CurvePoint] = []
    warnings = []
    last = None
    seconds = np.zeros(2)
    started = _clocks()
    for given, is_returned in _yielded_and_returned(spec, train, source):
        seconds += _clocks() - started  # scoring is not the agent's time
        rules.require_kept(folder)
        if is_returned and curve and not is_policy(given):
            kind = type(given).__name__
            warnings.append(f"it returned a {kind}, not a policy, so the last one yielded counts")
        else:
            steps = steps_taken()
            # The scorer refuses what is not a policy.
            last = score_checkpoint(spec, folder, cast(PolicyLike, given), steps, is_returned)
            if is_returned and curve and _replaces(last, curve[-1], source):
                del curve[-1]
            curve.append(last.curve_point())
            steps_when_scored = steps_taken()
        started = _clocks()
    seconds += _clocks() - started
    rules.require_kept(folder)
    if last is None:
        raise ValueError("the agent yielded no policy")
    if late := steps_taken() - steps_when_scored:
        warnings.append(
            f"it took {late:,} steps after its last policy, so the score leaves out what they "
            "taught it: yield or return a policy at the end"
        )
    wall_seconds, cpu_seconds = seconds.tolist()
    return Training(last, curve[:-1], steps_taken(), wall_seconds, cpu_seconds, warnings)


def _replaces(returned: Checkpoint, yielded: CurvePoint, source: MakeEnv | Dataset) -> bool:
    """Whether both are one point of the curve. On a log, learning goes on without new steps."""
    if isinstance(source, Dataset) and returned.exact:
        return returned.metrics["gain"] == yielded["gain"]
    return returned.steps == yielded["steps"]


def _tune_for_each_model(spec: RunSpec, train: Train | None, folder: str) -> Training:
    """Each policy is made just before it is scored, as a rule may hand out one object again."""
    seconds = np.zeros(2)

    def timed_rule(model: Model) -> object:
        started = _clocks()
        policy = _rule_of(spec, train)(model)
        seconds[:] += _clocks() - started
        return policy

    last = score_checkpoint(spec, folder, cast(PolicyLike, timed_rule), 0, is_last=True)
    wall_seconds, cpu_seconds = seconds.tolist()
    return Training(last, [], 0, wall_seconds, cpu_seconds, [])


def _rule_of(spec: RunSpec, train: Train | None) -> Train:
    return train or partial(heuristic, str(spec.agent.settings["heuristic"]))


def _yielded_and_returned(
    spec: RunSpec, train: Train | None, source: MakeEnv | Dataset
) -> Iterator[tuple[object, bool]]:
    """What the agent yields and then what it returns, each with whether it was returned."""
    trained: object
    with usage.paused(False):
        if train is None:
            trained = _rule_of(spec, train)(spec.task)
        elif spec.agent.kind == "heuristic":
            trained = apply_rule(train, cast(Model, spec.task))
        else:
            trained = train(source, spec.seed, spec.budget)
    if not isinstance(trained, Iterator):
        yield trained, True
        return
    while True:
        try:
            with usage.paused(False):
                policy = next(trained)
        except StopIteration as end:
            if end.value is not None:
                yield end.value, True
            return
        yield policy, False


def _clocks() -> np.ndarray:
    """Wall-clock time and processor time, in seconds."""
    return np.array([time.perf_counter(), time.process_time()])
