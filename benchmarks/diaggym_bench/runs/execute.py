"""Execute one run: train the agent, check what it did, and gather the results."""

import bdb
import importlib.metadata
import io
import platform
import random
import re
import sys
import traceback
from collections import Counter
from contextlib import nullcontext, suppress
from functools import cache

import numpy as np

from diaggym import Dataset, Model
from diaggym.toolkit import usage
from diaggym_agents import TrainedPolicy
from diaggym_bench.runs import command_line, policy_check, pooled_score, run_warnings, scoring
from diaggym_bench.runs.checkpoints import score_checkpoint
from diaggym_bench.runs.logging_policy import collect_log, logging_score
from diaggym_bench.runs.metering import counters, rules
from diaggym_bench.runs.metering.make_env import MakeEnv
from diaggym_bench.runs.mistakes import describe_mistakes
from diaggym_bench.runs.online_score import score_trajectory
from diaggym_bench.runs.record import Outcome, RunResult, failure
from diaggym_bench.runs.spec import RunSpec
from diaggym_bench.runs.training import OutsideUsage, train_agent

_PACKAGES = ("diaggym", "gymnasium", "numpy", "numba", "scipy", "torch", "stable-baselines3")
_LOG_AS_MAKE_ENV = "'Dataset' object (is not callable|has no attribute 'track')|must be callable"
_MAKE_ENV_AS_LOG = "MakeEnv'"  # ends the name of its class, with aids too, in Python's own errors


def execute(spec: RunSpec, folder: str, usage_folder: str | None = None) -> Outcome:
    """The run's results, or its failure.

    `folder` is an empty one, for what the run's processes share. What the agent uses besides
    `make_env` is counted in `usage_folder`, which by default is the same.
    """
    may_solve = spec.agent.kind in ("heuristic", "reference")
    counting = usage.counting(usage_folder or folder)
    with (
        nullcontext(Counter) if may_solve else counting as outside,
        usage.paused(),
        command_line.replaced(spec.argv) as arguments,
    ):
        outcome = _results_or_failure(spec, folder, outside)
        return outcome._replace(read_argv=arguments.was_read and spec.agent.is_own)


def _results_or_failure(spec: RunSpec, folder: str, outside: OutsideUsage) -> Outcome:
    try:
        try:
            return _train_and_score(spec, folder, outside)
        except (Exception, SystemExit):
            rules.require_kept(folder)  # the true cause of what went wrong after it
            raise
    except bdb.BdbQuit:
        raise KeyboardInterrupt from None  # the user has left the debugger
    except rules.BrokenRuleError as error:
        advice = ""
        if spec.agent.kind == "learner":
            advice = f". For the track's own settings, use Learner(..., track={spec.track.name!r})"
        return failure(f"{error}{advice}", traceback.format_exc())
    except (Exception, SystemExit) as error:
        advice = _advice_on_first_argument(error, spec)
        return failure(f"{type(error).__name__}: {error}{advice}", traceback.format_exc())


def _advice_on_first_argument(error: BaseException, spec: RunSpec) -> str:
    """For an agent that took its log for `make_env`, or the reverse."""
    start = f". On the {spec.track.name} track an agent is train"
    if spec.track.log and re.search(_LOG_AS_MAKE_ENV, str(error)):
        return f"{start}(data, seed, steps): it gets a log, and no make_env"
    if not spec.track.log and re.search(_MAKE_ENV_AS_LOG, str(error)):
        return f"{start}(make_env, seed, steps). To learn from a log, use the offline track"
    return ""


def _train_and_score(spec: RunSpec, folder: str, outside: OutsideUsage) -> Outcome:
    task = spec.task
    is_own = spec.agent.kind == "own"
    is_built_in_heuristic = "heuristic" in spec.agent.settings
    if not isinstance(task, Model):
        pooled_score.mean_optimum(task)  # models that are too large are refused before any training
    log = spec.track.log
    source: MakeEnv | Dataset
    # Also for a log, as it sets up the folder that the checks read.
    source = MakeEnv(task, spec.seed, folder, spec.track.name, keeps_last_steps=is_own)
    if log and isinstance(task, Model) and spec.agent.kind != "heuristic":
        source = collect_log(log, task, spec.budget, spec.seed)
    with usage.paused(False):
        train = spec.agent.load()
    _seed_global_generators(spec.seed)
    with run_warnings.captured() as during_training:
        training = train_agent(spec, train, source, folder, outside)
    used = counters.aids_used(folder, outside())
    if isinstance(source, Dataset):
        used["reward"] = source.reward_signal
    last = training.last
    if not last.is_precise:
        last = score_checkpoint(spec, folder, last.policy, last.steps, is_last=True)

    with run_warnings.captured() as afterwards:
        about_policy = training.warnings or policy_check.warnings_about(spec, last, folder)
        mistakes = online = None
        if isinstance(task, Model) and last.exact:
            mistakes = describe_mistakes(last.policy, last.exact, task)
        if isinstance(task, Model) and spec.track.single_trajectory and scoring.has_optimum(task):
            online = score_trajectory(
                spec, task, folder, last.policy, has_memory=last.exact is None
            )
    counts = outside()
    warnings = [
        *run_warnings.about_usage(folder, counts, is_own, has_log=log is not None),
        *about_policy,
        *last.warnings,
        *afterwards,
        *(f"while it trained: {message}" for message in during_training),
    ]
    result = RunResult(
        steps=training.steps,
        seconds=round(training.seconds, 3),
        cpu_seconds=round(training.cpu_seconds, 3),
        used=used,
        tuned=getattr(last.policy, "parameters", {}) if is_built_in_heuristic else {},
        figures=last.metrics,
        online=online,
        warnings=list(dict.fromkeys(warnings)),
        curve=[*training.curve, last.curve_point()],
        diagnosis=mistakes,
        optimum=(
            scoring.optimum_or_bound(task)
            if isinstance(task, Model)
            else pooled_score.mean_optimum(task)
        ),
        versions=_versions(),
    )
    if last.held_out:
        result["held_out"] = last.held_out
    if log and isinstance(task, Model):
        result["logging_score"] = logging_score(log, task)
    if calls := {name: counts[name] for name in usage.CALLS if counts[name]}:
        result["calls"] = calls
    if not isinstance(last.policy, TrainedPolicy):
        for_any_seed = bool(is_built_in_heuristic and (last.exact or last.held_out) and not online)
        return Outcome(result, for_any_seed=for_any_seed)
    saved = io.BytesIO()
    last.policy.save(saved)
    return Outcome(result, saved.getvalue())


def _seed_global_generators(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002 (users' agents may draw from the global generator)
    if "torch" in sys.modules:
        sys.modules["torch"].manual_seed(seed)


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions
