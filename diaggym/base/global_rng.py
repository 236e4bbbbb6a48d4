"""Save and restore the global random generators of Python, numpy and torch."""

import random
import sys
import threading

import numpy as np


class GlobalStates:
    """A context that, on exit, puts the global generators back as they were when it was made.

    That would make another thread draw its numbers twice, so with other threads running the
    generators stay as they are.

    Args:
        owns_them: restore the generators even with other threads running, because the caller
            knows that those do not draw.
    """

    def __init__(self, owns_them: bool = False) -> None:
        self._owns_them = owns_them
        self._was_only_thread = threading.active_count() == 1
        self._python_state = random.getstate()
        self._numpy_state = np.random.get_state(legacy=False)  # noqa: NPY002
        self._torch = sys.modules.get("torch")
        self._torch_state = self._torch.get_rng_state() if self._torch else None

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        if not (self._owns_them or (self._was_only_thread and threading.active_count() == 1)):
            return
        random.setstate(self._python_state)
        np.random.set_state(self._numpy_state)  # noqa: NPY002
        if self._torch:
            self._torch.set_rng_state(self._torch_state)
