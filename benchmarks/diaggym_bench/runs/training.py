"""Carry out one run: train, score each policy that comes, and sum up. A worker does this."""

import importlib.metadata
import io
import platform
import random
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from diaggym.toolkit import MAX_STATES, InputError, is_papers_model
from diaggym_agents import TrainedPolicy, heuristic
from diaggym_bench.runs import diagnosis, doubts, ledger, online, scoring
from diaggym_bench.runs.make_env import MakeEnv
from diaggym_bench.runs.metering import count_outside_steps
from diaggym_bench.runs.task import Outcome, Task, failure

_PACKAGES = ("diaggym", "gymnasium", "numpy", "numba", "scipy", "torch", "stable-baselines3")
_CURVE_SIMULATION, _FINAL_SIMULATION = 100_000, 1_000_000
_CURVE_STATES = 500_000


class _Checkpoint(NamedTuple):
    appraisal: scoring.Appraisal
    warnings: list[str]
    is_final: bool  # as good as a last policy's figures must be


def perform(task: Task, folder: str) -> Outcome:
    """`folder` is an empty one, for the run's ledger."""
    try:
        try:
            return _train_and_score(task, folder)
        except (Exception, SystemExit):
            ledger.require_rules_kept(folder)  # the true cause of what went wrong after it
            raise
    except ledger.BrokenRuleError as error:
        advice = ""
        if task.agent.kind == "learner":
            advice = f". For the track's own settings, use Learner(..., track={task.track.name!r})"
        return failure(f"{error}{advice}", traceback.format_exc())
    except (Exception, SystemExit) as error:
        return failure(f"{type(error).__name__}: {error}", traceback.format_exc())


def _train_and_score(task: Task, folder: str) -> Outcome:
    make_env = MakeEnv(task.model, task.seed, folder, task.track.name)
    if task.agent.kind == "own":
        count_outside_steps(folder)
    train = task.agent.parcel.open() if task.agent.parcel else None
    _seed_global_generators(task.seed)
    with doubts.heard_warnings() as in_training:
        policy, latest, curve, seconds = _train(task, train, make_env, folder)
    used, is_heuristic = ledger.usage(folder), task.agent.kind == "heuristic"
    about_steps = list(doubts.about_steps(folder, task.agent.kind == "own"))
    if not latest.is_final:
        latest = _checkpoint(task, policy, is_final=True)
    figures, exact = latest.appraisal
    curve[-1] = _point(curve[-1]["steps"], latest)

    with doubts.heard_warnings() as afterwards:
        found = diagnosis.diagnose(policy, exact, task.model) if exact else None
        life = None
        if task.track.one_life and scoring.has_optimum(task.model):
            life = online.score_life(task, folder, policy, has_memory=exact is None)
    in_training = [f"while it trained: {message}" for message in in_training]
    fields = {
        "steps": used.pop("steps"),
        "seconds": round(seconds[0], 3),
        "cpu_seconds": round(seconds[1], 3),
        "used": used,
        "tuned": getattr(policy, "parameters", {}) if is_heuristic else {},
        "figures": figures,
        "online": life,
        "warnings": list(dict.fromkeys(about_steps + latest.warnings + afterwards + in_training)),
        "curve": curve,
        "diagnosis": found,
        "optimum": scoring.best_figures(task.model),
        "versions": _versions(),
    }
    if not isinstance(policy, TrainedPolicy):
        return Outcome(fields, for_any_seed=bool(is_heuristic and exact and not life))
    policy.save(saved := io.BytesIO())
    return Outcome(fields, saved.getvalue())


def _train(
    task: Task, train: Any, make_env: MakeEnv, folder: str
) -> tuple[Any, _Checkpoint, list[dict[str, Any]], np.ndarray]:
    """The last policy and its figures, the learning curve, and the clock and processor seconds."""
    curve, seconds, started, latest = [], np.zeros(2), _clocks(), None
    if train is None:
        trained: Any = heuristic(task.agent.settings["heuristic"], task.model)
    else:
        trained = train(make_env, task.seed, task.budget)
    yields = isinstance(trained, Iterator)
    for policy in trained if yields else [trained]:
        seconds += _clocks() - started  # scoring is not the agent's time
        ledger.require_rules_kept(folder)
        latest = _checkpoint(task, policy, is_final=not yields)
        curve.append(_point(ledger.usage(folder)["steps"], latest))
        started = _clocks()
    seconds += _clocks() - started
    ledger.require_rules_kept(folder)
    if latest is None:
        raise InputError("the agent yielded no policy")
    return policy, latest, curve, seconds


def _checkpoint(task: Task, policy: Any, is_final: bool) -> _Checkpoint:
    """A point of a curve gets less effort: a large model's are simulated."""
    model, steps, max_states = task.model, _FINAL_SIMULATION, MAX_STATES
    observation = "belief" if task.agent.kind == "heuristic" else task.track.observation
    if not is_final:
        steps = _CURVE_SIMULATION
        if not is_papers_model(model):
            max_states = _CURVE_STATES if model.servers == 1 else 0
    with doubts.heard_warnings() as warnings:
        appraisal = scoring.appraise(policy, model, task.seed, steps, max_states, observation)
    return _Checkpoint(appraisal, warnings, is_final or appraisal.exact is not None)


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
