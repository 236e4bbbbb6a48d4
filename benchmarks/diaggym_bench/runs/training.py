"""Carry out one run: train, score each policy that comes, and sum up. A worker does this."""

import bdb
import importlib.metadata
import io
import platform
import random
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

import numpy as np

from diaggym.toolkit import (
    MAX_SCORED_STATES,
    CheckedPolicy,
    default_num_envs,
    is_papers_model,
    is_policy,
    usage,
)
from diaggym_agents import TrainedPolicy, heuristic
from diaggym_bench.runs import (
    command_line,
    mistakes,
    online_score,
    policy_check,
    run_warnings,
    scoring,
)
from diaggym_bench.runs.metering import counters, last_steps
from diaggym_bench.runs.metering.make_env import MakeEnv
from diaggym_bench.runs.spec import Outcome, Task, failure

_PACKAGES = ("diaggym", "gymnasium", "numpy", "numba", "scipy", "torch", "stable-baselines3")
_CURVE_SIMULATION, _FINAL_SIMULATION = 100_000, 1_000_000
_CURVE_STATES = 500_000


class _Checkpoint(NamedTuple):
    appraisal: scoring.Appraisal
    warnings: list[str]
    is_final: bool  # as good as a last policy's figures must be


class _Training(NamedTuple):
    policy: Any  # the last
    checkpoint: _Checkpoint  # of that policy
    curve: list[dict[str, Any]]
    seconds: np.ndarray  # by the clock, and of the processor
    steps: int
    warnings: list[str]


def perform(task: Task, folder: str, usage_folder: str | None = None) -> Outcome:
    """`folder` is an empty one, for the run's ledger. It serves for `usage` too by default."""
    may_solve = task.agent.kind in ("heuristic", "reference")
    counting = usage.counting(usage_folder or folder)
    with (
        nullcontext(Counter) if may_solve else counting as outside,
        usage.paused(),
        command_line.replaced(task.argv) as arguments,
    ):
        outcome = _outcome(task, folder, outside)
        return outcome._replace(read_argv=arguments.was_read and task.agent.kind == "own")


def _outcome(task: Task, folder: str, outside: Callable[[], dict[str, int]]) -> Outcome:
    try:
        try:
            return _train_and_score(task, folder, outside)
        except (Exception, SystemExit):
            counters.require_rules_kept(folder)  # the true cause of what went wrong after it
            raise
    except bdb.BdbQuit:
        raise KeyboardInterrupt from None  # the user has left the debugger
    except counters.BrokenRuleError as error:
        advice = ""
        if task.agent.kind == "learner":
            advice = f". For the track's own settings, use Learner(..., track={task.track.name!r})"
        return failure(f"{error}{advice}", traceback.format_exc())
    except (Exception, SystemExit) as error:
        return failure(f"{type(error).__name__}: {error}", traceback.format_exc())


def _train_and_score(task: Task, folder: str, outside: Callable[[], dict[str, int]]) -> Outcome:
    is_own = task.agent.kind == "own"
    make_env = MakeEnv(task.model, task.seed, folder, task.track.name, keeps_last_steps=is_own)
    with usage.paused(False):
        train = task.agent.load()
    _seed_global_generators(task.seed)
    with run_warnings.heard_warnings() as in_training:
        policy, latest, curve, seconds, steps, about_end = _train(
            task, train, make_env, folder, outside
        )
    used, is_heuristic = counters.usage(folder), task.agent.kind == "heuristic"
    if not latest.is_final:
        latest = _checkpoint(task, policy, is_final=True)
    figures, exact = latest.appraisal
    curve[-1] = _point(curve[-1]["steps"], latest)

    with run_warnings.heard_warnings() as afterwards:
        about_end = about_end or _check_against_last_steps(task, policy, latest.appraisal, folder)
        found = mistakes.diagnose(policy, exact, task.model) if exact else None
        life = None
        if task.track.one_life and scoring.has_optimum(task.model):
            life = online_score.score_life(task, folder, policy, has_memory=exact is None)
    counts = outside()
    warnings = [
        *run_warnings.about_use(folder, counts, is_own),
        *about_end,
        *latest.warnings,
        *afterwards,
        *(f"while it trained: {message}" for message in in_training),
    ]
    fields = {
        "steps": steps,
        "seconds": round(seconds[0], 3),
        "cpu_seconds": round(seconds[1], 3),
        "used": {name: value for name, value in used.items() if name != "steps"},
        "tuned": getattr(policy, "parameters", {}) if is_heuristic else {},
        "figures": figures,
        "online": life,
        "warnings": list(dict.fromkeys(warnings)),
        "curve": curve,
        "diagnosis": found,
        "optimum": scoring.best_figures(task.model),
        "versions": _versions(),
    }
    if calls := {name: counts[name] for name in usage.CALLS if counts[name]}:
        fields["calls"] = calls
    if not isinstance(policy, TrainedPolicy):
        return Outcome(fields, for_any_seed=bool(is_heuristic and exact and not life))
    policy.save(saved := io.BytesIO())
    return Outcome(fields, saved.getvalue())


def _train(
    task: Task, train: Any, make_env: MakeEnv, folder: str, outside: Callable[[], dict[str, int]]
) -> _Training:
    def steps() -> int:
        counts = outside()
        return counters.usage(folder)["steps"] + counts["steps"] + counts["simulated steps"]

    curve: list[dict[str, Any]] = []
    seconds, started, latest, warnings = np.zeros(2), _clocks(), None, []
    for given, is_returned in _results(task, train, make_env):
        seconds += _clocks() - started  # scoring is not the agent's time
        counters.require_rules_kept(folder)
        if is_returned and curve and not is_policy(given):
            kind = type(given).__name__
            warnings.append(f"it returned a {kind}, not a policy, so the last one yielded counts")
        else:
            policy, taken = given, steps()
            if is_returned and curve and curve[-1]["steps"] == taken:
                del curve[-1]
            latest = _checkpoint(task, policy, is_final=is_returned)
            curve.append(_point(taken, latest))
            accounted = steps()
        started = _clocks()
    seconds += _clocks() - started
    counters.require_rules_kept(folder)
    if latest is None:
        raise ValueError("the agent yielded no policy")
    if late := steps() - accounted:
        warnings.append(
            f"it took {late:,} steps after its last policy, so the score leaves out what they "
            "taught it: yield or return a policy at the end"
        )
    return _Training(policy, latest, curve, seconds, steps(), warnings)


def _results(task: Task, train: Any, make_env: MakeEnv) -> Iterator[tuple[Any, bool]]:
    """What the agent yields and then what it returns, each with whether it was returned."""
    with usage.paused(False):
        if train is None:
            trained: Any = heuristic(task.agent.settings["heuristic"], task.model)
        else:
            trained = train(make_env, task.seed, task.budget)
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


def _checkpoint(task: Task, policy: Any, is_final: bool) -> _Checkpoint:
    """A point of a curve gets less effort: a large model's are simulated."""
    model, steps, max_states = task.model, _FINAL_SIMULATION, MAX_SCORED_STATES
    observation = "belief" if task.agent.kind == "heuristic" else task.track.observation
    if not is_final:
        steps = _CURVE_SIMULATION
        if not is_papers_model(model):
            max_states = _CURVE_STATES if model.servers == 1 else 0
    with run_warnings.heard_warnings() as warnings:
        appraisal = scoring.appraise(
            policy, model, task.seed, steps, max_states, observation, _batch_rows()
        )
    return _Checkpoint(appraisal, warnings, is_final or appraisal.exact is not None)


def _check_against_last_steps(
    task: Task, policy: Any, appraisal: scoring.Appraisal, folder: str
) -> list[str]:
    """Our own learners' policies are meant to differ: they declare wherever experience is thin."""
    if isinstance(policy, TrainedPolicy) or not scoring.has_optimum(task.model):
        return []
    if (steps := last_steps.read(folder)) is None:
        return []
    checked = CheckedPolicy(
        policy, task.model, allow_memory=True, observation=task.track.observation
    )
    num_envs = None if appraisal.exact else _batch_rows()
    found = policy_check.mismatch(checked, appraisal.figures["score"], steps, task.model, num_envs)
    return [found] if found else []


def _batch_rows() -> int:
    """The same for every simulation of a run, as a policy may keep a memory by row."""
    return default_num_envs(_FINAL_SIMULATION)


def _point(steps: int, checkpoint: _Checkpoint) -> dict[str, Any]:
    figures, exact = checkpoint.appraisal
    point = {"steps": steps, "gain": figures["gain"], "score": figures["score"]}
    if exact is None:
        point["score_error"] = figures["score_error"]
    return point | ({"warnings": checkpoint.warnings} if checkpoint.warnings else {})


def _seed_global_generators(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002 (users' agents may draw from the global generator)
    if "torch" in sys.modules:
        sys.modules["torch"].manual_seed(seed)


def _clocks() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions
