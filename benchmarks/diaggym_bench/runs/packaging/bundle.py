"""Pack an agent for a worker, and unpack it there."""

import functools
import importlib
import pickle
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from types import FunctionType, ModuleType
from typing import TypeAlias

from diaggym_agents.aids.agent import train_with_aids
from diaggym_bench.runs.packaging import module_state, sources
from diaggym_bench.runs.packaging.fingerprints import digest, fingerprint, pickled

# An agent: train(make_env, seed, steps) returns a policy, or yields policies. A heuristic,
# rule(model), travels in the same way, as does the offline track's train(data, seed, steps).
Train: TypeAlias = Callable[..., object]

# The values of the modules that we imported ourselves, from before anyone could change them.
_AS_IMPORTED: module_state.ModuleState = {}


@dataclass(frozen=True)
class AgentBundle:
    """All that a worker needs to run an agent as the user's own process would."""

    content: bytes  # the agent, and the changes to its modules
    modules: tuple[str, ...] = ()  # the user's, to be imported first
    files: sources.Sources = field(default_factory=dict)

    def unpack(self) -> Train:
        if not sources.are_unedited(self.files):
            raise ValueError("the agent's source was edited after the benchmark began")
        for name in self.modules:
            importlib.import_module(name)
        train, changes = pickle.loads(self.content)
        module_state.apply(changes)
        return train


def pack_built_in(train: Train) -> AgentBundle:
    return AgentBundle(pickled((train, {})))


def pack(train: Train, named_by_file: bool) -> tuple[AgentBundle, dict[str, object]]:
    """A user's agent as a bundle, and as plain data the settings that tell it from any other.

    `named_by_file` says that it was given as "module:function" and loaded by `import_afresh`.
    """
    needed: set[str] = set()
    changes: dict[str, object] = {}
    home = getattr(train, "__module__", None) or ""
    found = fingerprint((train, changes))
    while True:
        needed |= found.modules
        files = sources.collect(needed)
        modules = _loaded(files, home if home in needed else "")
        read = module_state.reachable_globals(modules, found.names)
        state = module_state.state_of(modules, read)
        if not (named_by_file and state.items() <= _AS_IMPORTED.items()):
            changes = module_state.changes(modules, read, digest(repr(files).encode()))
        found = fingerprint((train, changes))
        if found.modules <= needed:  # else a changed value came from one more module
            break
    settings: dict[str, object] = {"train": _outline(train)}
    if changes or not _is_sent_by_name(train):
        settings["content"] = found.digest
    if changes:
        settings["changed"] = list(changes)
    settings["files"] = {path: digest(code) for path, code in files.items()}
    return AgentBundle(pickled((train, changes)), modules, files), settings


def import_afresh(name: str) -> ModuleType:
    """Import a module, and note the values of those of the user's modules that this loads."""
    before = set(sys.modules)
    importlib.invalidate_caches()
    sources.collect([name])  # drops stale bytecode
    module = importlib.import_module(name)
    modules = _loaded(sources.collect([name]), name)
    new = [loaded for loaded in modules if loaded not in before]
    _AS_IMPORTED.update(module_state.state_of(modules, module_state.globals_of(new)))
    return module


def _loaded(files: sources.Sources, home: str) -> tuple[str, ...]:
    """The user's imported modules, importers first. The agent's own counts even if installed."""
    names = set(map(sources.module_of, files))
    if home and home.partition(".")[0] not in (*sources.OURS, *sys.stdlib_module_names):
        names.add(home)
    return tuple(name for name in reversed(list(sys.modules)) if name in names)


def _is_sent_by_name(train: Train) -> bool:
    return isinstance(train, FunctionType) and b"cloudpickle" not in pickled(train)


def _outline(train: Train) -> dict[str, object]:
    """The function's name and the plain arguments bound to it, for a reader of the report."""
    if isinstance(train, functools.partial):
        plain = {n: repr(v) for n, v in train.keywords.items() if isinstance(v, int | float | str)}
        wrapped = [_outline(each) for each in train.args if train.func is train_with_aids]
        return _outline(train.func) | plain | ({"train": wrapped[0]} if wrapped else {})
    named = train if hasattr(train, "__qualname__") else type(train)
    return {"name": f"{named.__module__}:{named.__qualname__}"}
