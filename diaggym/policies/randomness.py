"""Watch and restore the random generators that other people's code draws from."""

import random
import sys
import threading
import time
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np

from diaggym.policies.networks import is_instance
from diaggym.policies.reach import names_in, within_reach

_TRACELESS = {"default_rng", "RandomState", "Random", "SystemRandom", "secrets", "urandom"}
_TRIALS, _LONGEST_PAUSE = 2, 0.25


class GlobalStates:
    """Leaving this context puts the global generators back as they were when it was made.

    That would make another thread draw its numbers twice. So with other threads they stay as they
    are, unless the caller `owns_them`.
    """

    def __init__(self, owns_them: bool = False) -> None:
        self._owns_them, self._was_alone = owns_them, threading.active_count() == 1
        self._torch = sys.modules.get("torch")
        self._of_python, self._of_numpy = random.getstate(), np.random.get_state(legacy=False)  # noqa: NPY002
        self._of_torch = self._torch.get_rng_state() if self._torch else None

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: Any) -> None:
        if not (self._owns_them or (self._was_alone and threading.active_count() == 1)):
            return
        random.setstate(self._of_python)
        np.random.set_state(self._of_numpy)  # noqa: NPY002
        if self._torch:
            self._torch.set_rng_state(self._of_torch)


class Generators:
    """The global generators, and those that can be reached from a policy.

    `may_be_hidden` says whether its code names a way to draw that leaves no trace.
    """

    def __init__(self, policy: Any) -> None:
        torch, near = sys.modules.get("torch"), list(within_reach(policy))
        self._found = [random.random.__self__, np.random.get_bit_generator()]  # type: ignore[attr-defined]
        self._found += [torch.default_generator] if torch else []
        self._found += [thing for thing in near if _state(thing) is not None]
        names = {name for thing in near if type(thing) is FunctionType for name in names_in(thing)}
        self.may_be_hidden = bool(names & _TRACELESS)

    def are_drawn_from(self, ask: Callable[[], object]) -> bool:
        """Whether `ask` moves one of them, and not just another thread."""
        began = time.monotonic()
        moved = self._moved_during(ask)
        seconds = min(time.monotonic() - began, _LONGEST_PAUSE)
        for _ in range(_TRIALS if threading.active_count() > 1 else 0):
            if moved:
                moved -= self._moved_during(lambda: time.sleep(seconds))
            if moved:
                moved &= self._moved_during(ask)
        return bool(moved)

    def _moved_during(self, act: Callable[[], object]) -> set[int]:
        before = [_state(generator) for generator in self._found]
        act()
        return {i for i, generator in enumerate(self._found) if _state(generator) != before[i]}


def _state(thing: Any) -> Any:
    """Something that changes with each draw, or None if this is no generator."""
    kind = type(thing)
    if issubclass(kind, np.random.Generator):
        return _state(thing.bit_generator)
    if issubclass(kind, np.random.BitGenerator):
        return _frozen(thing.state)
    if issubclass(kind, np.random.RandomState):
        return _frozen(thing.get_state(legacy=False))
    if kind is random.Random:
        return thing.getstate()
    if is_instance(thing, "torch", "Generator"):
        return thing.get_state().numpy().tobytes()
    return None


def _frozen(state: Any) -> Any:
    if isinstance(state, dict):
        return [_frozen(part) for part in state.values()]
    return state.tobytes() if isinstance(state, np.ndarray) else state
