"""Pack an agent for a worker, and open it there."""

import functools
import importlib
import pickle
import sys
from dataclasses import dataclass, field
from types import FunctionType, ModuleType
from typing import Any

from diaggym_bench.runs.packaging import module_state, sources
from diaggym_bench.runs.packaging.fingerprints import digest, fingerprint, pickled

# The values of the modules that we imported ourselves, from before anyone could change them.
_AS_IMPORTED: module_state.State = {}


@dataclass(frozen=True)
class Parcel:
    content: bytes  # the agent, and the changes to its modules
    modules: tuple[str, ...] = ()
    files: sources.Sources = field(default_factory=dict)

    def open(self) -> Any:
        if not sources.are_unedited(self.files):
            raise ValueError("the agent's source was edited after the benchmark began")
        for name in self.modules:
            importlib.import_module(name)
        train, changes = pickle.loads(self.content)
        module_state.apply(changes)
        return train


def pack_ours(train: Any) -> Parcel:
    return Parcel(pickled((train, {})))


def pack(train: Any, named_by_file: bool) -> tuple[Parcel, dict[str, Any]]:
    """The parcel, and as plain data the settings that tell it from any other."""
    needed: set[str] = set()
    changes: dict[str, Any] = {}
    home = getattr(train, "__module__", None) or ""
    found = fingerprint((train, changes))
    while True:
        needed |= found.modules
        files = sources.collect(needed)
        modules = _loaded(files, home if home in needed else "")
        read = module_state.within_reach(modules, found.names)
        state = module_state.state_of(modules, read)
        if not (named_by_file and state.items() <= _AS_IMPORTED.items()):
            changes = module_state.changes(modules, read, digest(repr(files).encode()))
        found = fingerprint((train, changes))
        if found.modules <= needed:  # else a changed value came from one more module
            break
    settings: dict[str, Any] = {"train": _outline(train)}
    if changes or not _is_sent_by_name(train):
        settings |= {"content": found.digest} | ({"changed": list(changes)} if changes else {})
    settings["files"] = {path: digest(code) for path, code in files.items()}
    return Parcel(pickled((train, changes)), modules, files), settings


def import_afresh(name: str) -> ModuleType:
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


def _is_sent_by_name(train: Any) -> bool:
    return isinstance(train, FunctionType) and b"cloudpickle" not in pickled(train)


def _outline(train: Any) -> dict[str, Any]:
    """For a reader of the report."""
    if isinstance(train, functools.partial):
        plain = {n: repr(v) for n, v in train.keywords.items() if isinstance(v, int | float | str)}
        return _outline(train.func) | plain
    named = train if hasattr(train, "__qualname__") else type(train)
    return {"name": f"{named.__module__}:{named.__qualname__}"}
