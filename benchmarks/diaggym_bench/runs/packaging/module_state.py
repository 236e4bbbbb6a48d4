"""Find what was changed in a user's modules since their import, and do the same in a worker.

A worker imports the files, and so would miss `mine.N = 0`. Each value in the modules, their classes
and their functions is therefore compared with that of a fresh import in another process. That
process imports this file, which therefore does without `diaggym` and the second that it takes.
"""

import importlib
import itertools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from diaggym_bench.runs.packaging.fingerprints import Fingerprint, fingerprint

ModuleState = dict[str, str]  # the fingerprint of each value, by a path such as "mine:Config.tests"
_PROBE = (
    "import sys, json; sys.path[:], *request = json.load(sys.stdin); "
    f"import {__name__} as module; module._write_state(*request)"
)
_REACH_ANY_GLOBAL = {"globals", "eval", "exec", "modules", "import_module", "__import__"}
_LOOP_STATUS = 86  # the probe's exit status when the import would start another such probe
_probed: set[str] = set()  # in the probe, the modules that it imports


class ImportLoopError(ValueError):
    """Importing an agent's module benchmarks that agent, which imports the module once more."""


def state_of(modules: Sequence[str], only: Collection[str]) -> ModuleState:
    """The state of the globals whose paths are in `only`, and of all that is inside them."""
    tops = globals_of(modules)
    return {
        path: _fingerprint(value, modules).digest
        for top in tops.keys() & only
        for path, value in _walk(top, tops[top])
    }


def reachable_globals(modules: Sequence[str], names: set[str]) -> tuple[str, ...]:
    """The globals that code which refers to `names` can come to read."""

    def is_named(top: str) -> bool:
        module, _, name = top.partition(":")
        packages = itertools.accumulate(module.split("."), "{}.{}".format)
        return not names.isdisjoint({name, *packages, *_REACH_ANY_GLOBAL})

    names = set(names)
    waiting = globals_of(modules)
    reached = []
    while found := list(filter(is_named, waiting)):
        reached += found
        for top in found:
            for _, value in _walk(top, waiting.pop(top)):
                names |= _fingerprint(value, modules).names
    return tuple(sorted(reached))


def changes(modules: tuple[str, ...], only: tuple[str, ...], version: str) -> dict[str, object]:
    """The values that a fresh import would not give, by path. `version` is a hash of the files."""
    if not only:
        return {}
    live = state_of(modules, only)
    fresh = _fresh_state(modules, only, version)
    differing = {path for path in live.keys() | fresh.keys() if live.get(path) != fresh.get(path)}
    tops = globals_of(modules)
    values = dict(pair for top in only for pair in _walk(top, tops[top]))
    changed = {}
    for path in sorted(p for p in differing if not any(p.startswith(f"{o}.") for o in differing)):
        module, _, name = path.removesuffix(".__code__").partition(":")
        if path in live and not path.endswith(".__code__"):
            changed[path] = values[path]
        elif type(sys.modules[module].__loader__) is SourceFileLoader:  # pytest's rewrites code
            raise ValueError(
                f"{module}.{name} is not as its file has it, and a worker reads the file: "
                f"after an edit, call importlib.reload({module})"
            )
    return changed


def apply(changed: dict[str, object]) -> None:
    """Assign, in the modules of this process, the values that `changes` found."""
    for path, value in changed.items():
        module, _, inside = path.partition(":")
        *parents, name = inside.split(".")
        owner: Any = sys.modules[module]
        for parent in parents:
            owner = _parts(owner, module)[parent]
        if name.isdigit():
            owner.__closure__[int(name)].cell_contents = value
        else:
            setattr(owner, name, value)


def globals_of(modules: Sequence[str]) -> dict[str, object]:
    """The modules' global values, by paths such as "mine:Config"."""
    return {f"{m}:{n}": value for m in modules for n, value in _parts(sys.modules[m], m).items()}


def _walk(path: str, value: object, within: tuple[int, ...] = ()) -> Iterator[tuple[str, object]]:
    """The value and, if it is a class or a function of this module, all that is inside it."""
    yield path, value
    module = path.partition(":")[0]
    is_own = callable(value) and getattr(value, "__module__", None) == module
    if is_own and id(value) not in within:
        for name, part in _parts(value, module).items():
            yield from _walk(f"{path}.{name}", part, (*within, id(value)))


def _parts(owner: object, module: str) -> dict[str, object]:
    """What a pickle leaves out of things that it sends by name."""
    if not isinstance(owner, ModuleType | type | FunctionType):
        return {"__wrapped__": owner.__wrapped__} if hasattr(owner, "__wrapped__") else {}
    parts = {
        name: value
        for name, value in vars(owner).items()
        if name.isidentifier() and (callable(value) or not name.startswith("__"))
        if not name.startswith("__annotate")  # from Python 3.14; it closes over the class's dict
        if not (isinstance(value, ModuleType) and value.__name__ == f"{module}.{name}")
    }
    if isinstance(owner, type):
        parts["__bases__"] = owner.__bases__
    if isinstance(owner, FunctionType):
        parts |= {n: getattr(owner, n) for n in ("__code__", "__defaults__", "__kwdefaults__")}
        parts |= {str(i): cell.cell_contents for i, cell in enumerate(owner.__closure__ or ())}
    return parts


def _fingerprint(value: object, modules: Sequence[str]) -> Fingerprint:
    try:
        return fingerprint(value, excluded=modules)
    except Exception:  # it refuses to be pickled, so only its type can be compared
        return Fingerprint(type(value).__name__, set(), set())


@lru_cache(maxsize=16)
def _fresh_state(modules: tuple[str, ...], only: tuple[str, ...], version: str) -> ModuleState:
    """`state_of` in a new process. `version` is only a part of the cache's key."""
    if not _probed.isdisjoint(modules):
        os._exit(_LOOP_STATUS)  # an exception could be caught by the module that is being imported
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "state")
        request = json.dumps([list(map(str, sys.path)), modules, only, str(file)]).encode()
        optimize = ["-O" for _ in range(sys.flags.optimize)]
        command = [sys.executable, *optimize, "-P", "-c", _PROBE]
        process = subprocess.run(command, input=request, capture_output=True)
        if not file.exists() and sys.argv[1:]:  # a module may insist on the program's arguments
            process = subprocess.run([*command, *sys.argv[1:]], input=request, capture_output=True)
        if process.returncode == _LOOP_STATUS:
            raise ImportLoopError(
                f"importing {', '.join(modules)} starts a benchmark, and each run would import it "
                'again. Put the call of run_benchmark under if __name__ == "__main__":'
            )
        if not file.exists():
            cause = process.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise ValueError(f"a new process cannot import {', '.join(modules)} ({cause})")
        return json.loads(file.read_bytes())


def _write_state(modules: list[str], only: list[str], file: str) -> None:
    """What the new process of `_fresh_state` does."""
    _probed.update(modules)
    for name in modules:
        importlib.import_module(name)
    Path(file).write_text(json.dumps(state_of(modules, only)))
