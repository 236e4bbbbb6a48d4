"""Resolve what a user names as an agent into something that a worker can run."""

import copy
import inspect
import sys
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from diaggym.toolkit import InputError, suggestion
from diaggym_agents import Learner, learners_of
from diaggym_agents.heuristics.rules import ALL_HEURISTICS
from diaggym_agents.settings import the_tracks, tracks_of
from diaggym_bench import tracks
from diaggym_bench.runs.packaging.bundle import (
    AgentBundle,
    Train,
    import_afresh,
    pack,
    pack_built_in,
)
from diaggym_bench.runs.packaging.module_state import ImportLoopError
from diaggym_bench.runs.record import AgentKind

AgentSource: TypeAlias = str | Train

OWN_BUDGET = 1_000_000


@dataclass(frozen=True)
class AgentSpec:
    """An agent with its name, and with what tells it from any other."""

    name: str
    kind: AgentKind
    settings: dict[str, object]  # everything that a result depends on, as plain data
    budget: int  # steps, unless the user asks for another number
    bundle: AgentBundle | None = None  # of its function, which a built-in heuristic lacks
    original: Train | None = None  # in the bundle's place, for a run in this process

    @property
    def is_own(self) -> bool:
        """Whether it is a user's code, be that a learner or a heuristic."""
        return "learner" not in self.settings and "heuristic" not in self.settings

    def load(self) -> Train | None:
        """Its function, or None for a built-in heuristic."""
        if self.original is None:
            return self.bundle.unpack() if self.bundle else None
        try:
            return copy.deepcopy(self.original)  # as in a worker, one run's state is not the next's
        except Exception:
            return self.original


def resolve(
    agent: AgentSource, name: str | None = None, track: str = "assisted", in_process: bool = False
) -> AgentSpec:
    """`agent` is a built-in name, `module:function`, a `Learner` or a function."""
    if isinstance(agent, str):
        if agent in ALL_HEURISTICS:
            return AgentSpec(name or agent, "heuristic", {"heuristic": agent}, 0)
        if known := tracks_of(agent):
            if track not in known:
                raise InputError(f"{agent} is a learner of {the_tracks(known)}, not of {track}")
            return resolve(Learner(agent, track), name, track)
        if ":" not in agent:
            advice = suggestion(
                agent, [*ALL_HEURISTICS, *learners_of(track), *learners_of(track, plain=True)]
            )
            raise InputError(f"unknown agent {agent!r} (your own is module:function); {advice}")
        if type(function := import_function(agent)) is Learner:
            return resolve(function, name or agent, track)
        return _resolve_own(function, name or agent, in_process, named_by_file=True)
    if type(agent) is Learner:  # a subclass is the user's own
        if (has_log := bool(tracks.find(track).log)) != bool(tracks.find(agent.track).log):
            given = "a log, and no environment" if has_log else "an environment, and no log"
            raise InputError(f"{agent!r} cannot enter the {track} track, which gives it {given}")
        settings: dict[str, object] = {"learner": agent.name, **agent.settings}
        kind: AgentKind = "reference" if getattr(agent, "is_reference", False) else "learner"
        return AgentSpec(name or agent.name, kind, settings, agent.budget, pack_built_in(agent))
    name = name or getattr(agent, "name" if isinstance(agent, Learner) else "__name__", None)
    return _resolve_own(agent, name or type(agent).__name__, in_process, named_by_file=False)


def _resolve_own(train: Train, name: str, in_process: bool, named_by_file: bool) -> AgentSpec:
    kind: AgentKind = "own"
    budget = train.budget if isinstance(train, Learner) else OWN_BUDGET
    if is_rule(train, name):
        kind = "heuristic"
        budget = 0
    try:
        bundle, settings = pack(train, named_by_file)
    except ImportLoopError as error:
        raise InputError(str(error)) from None
    except Exception as error:
        if in_process:  # nothing tells it from another, so no stored run is ever taken for it
            return AgentSpec(name, kind, {"content": uuid.uuid4().hex}, budget, original=train)
        raise InputError(
            f"agent {name} cannot be sent to a worker process: {error}. With jobs=0 it runs in "
            "this one"
        ) from None
    if in_process:
        return AgentSpec(name, kind, settings, budget, original=train)
    return AgentSpec(name, kind, settings, budget, bundle)


def import_function(reference: str) -> Train:
    """The function that `module:function` names."""
    module_name, _, attribute = reference.rpartition(":")
    module_name = module_name.removeprefix("./").removesuffix(".py").replace("/", ".")
    if str(Path.cwd()) not in sys.path:
        sys.path.insert(0, str(Path.cwd()))
    try:
        module = import_afresh(module_name)
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"agent {reference}: cannot import {module_name!r} ({cause})") from None
    if not hasattr(module, attribute):
        functions = [name for name, value in vars(module).items() if callable(value)]
        advice = f"; {suggestion(attribute, functions)}" if functions else ""
        raise InputError(f"agent {reference}: {module_name} has no {attribute!r}{advice}")
    return getattr(module, attribute)


def is_rule(function: Train, name: str) -> bool:
    """Whether it is a heuristic, `rule(model)`, and not a learner, `train(make_env, seed, steps)`.

    With defaults it may fit both forms. It is then a learner, unless its argument is named `model`.
    """
    takes_one = _takes(function, 1)
    if _takes(function, 3):
        return takes_one and next(iter(inspect.signature(function).parameters)) == "model"
    if not takes_one:
        raise InputError(
            f"agent {name} must be a function train(make_env, seed, steps), or rule(model). On the "
            "offline track it is train(data, seed, steps)"
        )
    return True


def _takes(function: Train, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True
