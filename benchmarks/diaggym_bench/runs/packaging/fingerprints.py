"""A hash of a pickle, without what differs from one process to the next.

The pickler does the walking, so nothing that a worker would receive can be missed.
"""

import dis
import enum
import hashlib
import io
import os
import pkgutil
import random
import sys
from collections.abc import Collection
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

# A worker has its own of these. A copy of a global generator would escape the run's seed.
_PER_PROCESS = {
    id(random.seed.__self__): "random:seed.__self__",  # type: ignore[attr-defined]
    id(np.random.mtrand._rand): "numpy.random.mtrand:_rand",
    id(os.environ): "os:environ",
}
_INCIDENTAL = ("__slotnames__", "__firstlineno__")
_CODE_ATTRIBUTES = (
    "co_code",
    "co_consts",
    "co_names",
    "co_varnames",
    "co_freevars",
    "co_cellvars",
    "co_argcount",
    "co_posonlyargcount",
    "co_kwonlyargcount",
    "co_flags",
    "co_exceptiontable",
)


class Fingerprint(NamedTuple):
    """The hash of a value, with what the value refers to."""

    digest: str
    modules: set[str]  # those that loading or running the value may import
    names: set[str]  # the globals, and the whole modules, that it refers to


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def pickled(value: object) -> bytes:
    stream = io.BytesIO()
    _Pickler(stream).dump(value)
    return stream.getvalue()


def fingerprint(value: object, excluded: Collection[str] = ()) -> Fingerprint:
    """The globals of the `excluded` modules are left out of their functions."""
    hashed = hashlib.sha256()
    hasher = _Hasher(SimpleNamespace(write=hashed.update), excluded)
    hasher.dump(value)
    relative = {f"{package}.{name}" for package in hasher.packages for name in hasher.imported}
    imported = hasher.imported | relative
    return Fingerprint(
        hashed.hexdigest()[:16], hasher.defining_modules | imported, hasher.names | imported
    )


class _Pickler(cloudpickle.Pickler):
    """Pickles by name the objects that each process has of its own."""

    def reducer_override(self, value: object) -> Any:
        if id(value) in _PER_PROCESS:
            return pkgutil.resolve_name, (_PER_PROCESS[id(value)],)
        return super().reducer_override(value)


class _Hasher(_Pickler):
    """Pickles for hashing. The output is never loaded, so a reduction need only hold content."""

    def __init__(self, stream: SimpleNamespace, excluded: Collection[str]) -> None:
        super().__init__(stream)
        self.defining_modules: set[str] = set()  # of what is pickled by name
        self.imported: set[str] = set()
        self.packages: set[str] = set()  # where relative imports start
        self.names: set[str] = set()
        self._excluded = excluded
        self._sets: dict[int, tuple[object, list[object]]] = {}

    def persistent_id(self, value: Any) -> object:
        """For the built-in types, which `reducer_override` never sees."""
        if type(value) is str:
            return sys.intern(value)  # pickle tells equal strings excluded by their addresses
        if type(value) in (set, frozenset):
            if id(value) not in self._sets:
                self._sets[id(value)] = value, [type(value), *sorted(value, key=repr)]
            return self._sets[id(value)][1]
        return None

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, ModuleType):
            self.imported.add(value.__name__)
        if isinstance(value, CodeType):
            return _content("code", self._spelled_out(value))
        if (stable := _without_addresses(value)) is not None:
            return stable
        reduced = super().reducer_override(value)
        if isinstance(value, FunctionType | type):
            if reduced is not NotImplemented and len(reduced) > 2:  # it has a state
                return self._by_value(value, reduced)
            self._note_name(value, value.__qualname__)
        elif reduced is NotImplemented and type(value) not in self.dispatch_table:
            try:
                reduced = value.__reduce_ex__(self.proto)
            except Exception:  # a lock or an open file: what holds it can still be compared
                return _content(type(value).__name__, None)
            if isinstance(reduced, str):
                self._note_name(value, reduced)
        return reduced

    def _spelled_out(self, part: object) -> str:
        """Code without its file and line numbers, the same if compiled now or read from a cache."""
        if isinstance(part, CodeType):
            self.imported |= _imported(part)
            self.names.update(part.co_names)
            return self._spelled_out(tuple(getattr(part, name) for name in _CODE_ATTRIBUTES))
        if isinstance(part, tuple):
            return f"({', '.join(map(self._spelled_out, part))})"
        return repr(sorted(map(repr, part)) if isinstance(part, frozenset) else part)

    def _note_name(self, value: object, qualified_name: str) -> None:
        self.defining_modules.add(getattr(value, "__module__", None) or "")
        self.names.add(qualified_name.partition(".")[0])

    def _by_value(self, value: Any, reduced: tuple[Any, ...]) -> tuple[object, ...]:
        """Leave out a class's random tracking number, and the path of a function's script."""
        if isinstance(value, type):
            members = {n: part for n, part in reduced[2][0].items() if n not in _INCIDENTAL}
            return _content(
                value.__name__, (type(value), value.__bases__, members, _enum_values(value))
            )
        attributes, slots = reduced[2]
        left_out = {"_cloudpickle_submodules"}
        if value.__globals__.get("__name__") in self._excluded:
            left_out.add("__globals__")
        self.packages |= {value.__globals__.get("__package__") or ""} - {""}
        kept = {name: part for name, part in slots.items() if name not in left_out}
        return _content("function", (value.__code__, attributes, kept))


def _content(label: str, content: object) -> tuple[object, ...]:
    """A reduction with `content` as its state, which may then refer back to the object."""
    return str, (label,), content


def _enum_values(kind: type) -> dict[str, object]:
    """The members of an enumeration, which its state leaves out."""
    members = kind.__members__ if issubclass(kind, enum.Enum) else {}
    return {name: member.value for name, member in members.items()}


def _imported(code: CodeType) -> set[str]:
    """What the import statements inside a function may name."""
    names = set()
    module = ""
    for step in dis.get_instructions(code):
        if step.opname == "IMPORT_NAME":
            names.add(module := step.argval)
        elif step.opname == "IMPORT_FROM":
            names.add(f"{module}.{step.argval}")
    return names


def _without_addresses(value: Any) -> tuple[object, ...] | None:
    """torch writes a memory address into its pickles, and numba a random number."""
    library = type(value).__module__.partition(".")[0]
    if library == "torch" and isinstance(value, sys.modules["torch"].TypedStorage):
        data = sys.modules["torch"].ByteTensor().set_(value._untyped_storage.cpu())
        return _content(str(value.dtype), data.numpy().tobytes())
    if library == "numba" and hasattr(value, "py_func"):
        return _content("numba", (value.py_func, value.targetoptions))
    return None
