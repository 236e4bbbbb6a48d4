"""See whether a policy draws random numbers, from the states of the generators that it can use."""

import random
import sys
import threading
import time
from collections.abc import Callable
from functools import cached_property
from types import FunctionType
from typing import Any

import numpy as np

from diaggym.base.optional_libraries import is_instance
from diaggym.policies.audit.object_graph import names_in, referenced_objects

# Code with these names may draw from a new generator, or from the system, which leaves no trace.
_UNSEEN_SOURCES = {"default_rng", "RandomState", "Random", "SystemRandom", "secrets", "urandom"}
_TRIALS_WITH_THREADS = 2
_LONGEST_PAUSE = 0.25  # seconds


class RngMonitor:
    """Watches the global generators, and those that a policy refers to.

    It looks for them only when first asked, since a policy may make one in its first call.
    """

    def __init__(self, policy: object) -> None:
        self._policy = policy

    @cached_property
    def _referenced(self) -> list[object]:
        return list(referenced_objects(self._policy))

    @cached_property
    def _generators(self) -> list[object]:
        found = [random.random.__self__, np.random.get_bit_generator()]  # type: ignore[attr-defined]
        if torch := sys.modules.get("torch"):
            found.append(torch.default_generator)
        return found + [each for each in self._referenced if _state_of(each) is not None]

    def may_draw_unseen(self) -> bool:
        """Whether the policy's code names a source of random numbers that cannot be watched."""
        functions = [each for each in self._referenced if type(each) is FunctionType]
        return any(_UNSEEN_SOURCES.intersection(names_in(function)) for function in functions)

    def are_drawn_from(self, query: Callable[[], object]) -> bool:
        """Whether `query` advances a generator. One that also advances in a pause does not count,
        as another thread draws from it."""
        start = time.monotonic()
        advanced = self._advanced_during(query)
        seconds = min(time.monotonic() - start, _LONGEST_PAUSE)
        for _ in range(_TRIALS_WITH_THREADS if threading.active_count() > 1 else 0):
            if advanced:
                advanced -= self._advanced_during(lambda: time.sleep(seconds))
            if advanced:
                advanced &= self._advanced_during(query)
        return bool(advanced)

    def _advanced_during(self, function: Callable[[], object]) -> set[int]:
        before = [_state_of(generator) for generator in self._generators]
        function()
        return {i for i, each in enumerate(self._generators) if _state_of(each) != before[i]}


def _state_of(value: Any) -> object:
    """Something that changes with each draw, or None if `value` is no generator."""
    kind = type(value)
    if issubclass(kind, np.random.Generator):
        return _state_of(value.bit_generator)
    if issubclass(kind, np.random.BitGenerator):
        return _comparable(value.state)
    if issubclass(kind, np.random.RandomState):
        return _comparable(value.get_state(legacy=False))
    if kind is random.Random:
        return value.getstate()
    if is_instance(value, "torch", "Generator"):
        return value.get_state().numpy().tobytes()
    return None


def _comparable(state: object) -> object:
    """A numpy generator's state without arrays, so that `!=` gives one answer."""
    if isinstance(state, dict):
        return [_comparable(part) for part in state.values()]
    return state.tobytes() if isinstance(state, np.ndarray) else state
