"""Count the use of the solver, the scorer, the environments and the aids while an agent trains.

The benchmark runner names a folder in an environment variable, which subprocesses inherit however
they are started. This guards against accidents, not cheats.
"""

import functools
import mmap
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import ParamSpec, TypeVar

import numpy as np

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

CALLS = (
    *("solve", "solve_discounted", "solve_uncongested", "a solution's methods", "heuristic"),
    *("to_sparse_mdp", "evaluate", "split_regret", "simulate", "score_decisions", "RecordScore"),
    *("stationary", "plot_policy", "plot_regret", "evaluate_population"),
)
AIDS = ("features", "cells", "reward_centring", "queue_limit")  # each wrapper counts itself
_VARIABLE = "DIAGGYM_USAGE_FOLDER"
_IS_PAUSED = ContextVar("is_paused", default=False)

folder = os.environ.get(_VARIABLE)  # None unless use is being counted


class SharedCounts(dict[str, memoryview]):
    """By folder, this process's counts of `names`.

    A subprocess can end without notice, so each counts straight into a mapped file of its own.
    """

    def __init__(self, prefix: str, names: Sequence[str]) -> None:
        self._prefix = prefix
        self.slots = {name: slot for slot, name in enumerate(names)}
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self.clear)

    def __missing__(self, folder: str) -> memoryview:
        with Path(folder, f"{self._prefix}-{os.getpid()}").open("a+b") as stream:
            stream.write(bytes(8 * len(self.slots) - stream.tell()))
            stream.flush()
            self[folder] = memoryview(mmap.mmap(stream.fileno(), 0)).cast("q")
        return self[folder]

    def add(self, folder: str, name: str, amount: int = 1) -> None:
        self[folder][self.slots[name]] += amount

    def totals(self, folder: str) -> dict[str, int]:
        """Over all processes."""
        counts = np.zeros(len(self.slots), np.int64)
        for file in Path(folder).glob(f"{self._prefix}-*"):
            counts += np.frombuffer(file.read_bytes().ljust(counts.nbytes, b"\0"), np.int64)
        return dict(zip(self.slots, counts.tolist(), strict=True))


_COUNTS = SharedCounts("usage", (*CALLS, "steps", "simulated steps", *AIDS))


def count(name: str, amount: int = 1) -> None:
    if folder is not None and not _IS_PAUSED.get():
        with suppress(FileNotFoundError):  # this process has outlived the run
            _COUNTS.add(folder, name, amount)


@contextmanager
def counting(shared: str) -> Iterator[Callable[[], dict[str, int]]]:
    """Count in the folder `shared`. Gives a function for the counts since the start."""
    global folder
    outer = folder
    before = _COUNTS.totals(shared)
    folder = os.environ[_VARIABLE] = shared
    try:
        yield lambda: {name: n - before[name] for name, n in _COUNTS.totals(shared).items()}
    finally:
        _COUNTS.clear()
        folder = outer
        os.environ.pop(_VARIABLE, None)
        if outer is not None:
            os.environ[_VARIABLE] = outer


@contextmanager
def paused(is_paused: bool = True) -> Iterator[None]:
    """Leave out what this thread does inside or, with False, count it again."""
    token = _IS_PAUSED.set(is_paused)
    try:
        yield
    finally:
        _IS_PAUSED.reset(token)


def counted(name: str) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Count a function's calls under `name`, and not what it calls in turn."""

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        @functools.wraps(function)
        def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
            if folder is None:
                return function(*arguments, **keywords)
            count(name)
            with paused():
                return function(*arguments, **keywords)

        return call

    return decorate
