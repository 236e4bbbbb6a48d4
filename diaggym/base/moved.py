"""Keep a module's earlier import path working, for programs and for pickles."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Mapping
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class Aliases:
    """An import hook, so that nothing is loaded until its old name is asked for."""

    def __init__(self, moved: Mapping[str, str]) -> None:
        self._moved = moved

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in self._moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old_path = module.__name__
        target = importlib.import_module(self._moved[old_path])
        for old, new in self._moved.items():
            if old.startswith(f"{old_path}:"):
                setattr(target, old.partition(":")[2], getattr(target, new))
        sys.modules[old_path] = target


def alias_modules(moved: Mapping[str, str]) -> None:
    """Let the path `old` import the module `new`, for each `old: new` in `moved`.

    A key `"old:Name"` gives the present name of a class that old pickles call `Name`.
    """
    sys.meta_path.append(Aliases(moved))


def forward_to(package: str, module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a package that has taken the name of what is now `module`."""

    def find(name: str) -> Any:
        if name.startswith("__") or importlib.util.find_spec(f"{package}.{name}"):
            raise AttributeError(name)  # the import system then loads the submodule
        return getattr(importlib.import_module(module), name)

    return find
