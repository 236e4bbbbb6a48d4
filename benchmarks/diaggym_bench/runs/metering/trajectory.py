"""Keep the steps of an online run in files of a fixed size, so that memory does not grow."""

import itertools
import mmap
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from diaggym import Model
from diaggym.toolkit import observation_space
from diaggym_bench.runs.metering import counters

STEPS_PER_FILE = 32_768


class Recorder:
    """A step is a byte for its action and then the observation that followed.

    The environment writes to `file` itself, as one more call would be felt beside a step.
    """

    def __init__(self, folder: str, model: Model) -> None:
        self._paths, self._size = _paths(folder), STEPS_PER_FILE * _step_type(model).itemsize
        self.counts = counters.shared[folder]
        self.open_next()

    @staticmethod
    def has_begun(folder: str) -> bool:
        return next(_paths(folder)).exists()

    def open_next(self) -> None:
        with next(self._paths).open("w+b") as stream:
            stream.write(bytes(self._size))
            stream.flush()
            self.file = mmap.mmap(stream.fileno(), 0)


def read(folder: str, model: Model, steps: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The first `steps` steps in pieces: the actions, and the observations that followed them."""
    for start, path in zip(range(0, steps, STEPS_PER_FILE), _paths(folder), strict=False):
        piece = np.fromfile(path, _step_type(model))[: steps - start]
        yield piece["action"].astype(np.int64), piece["observation"]


def _paths(folder: str) -> Iterator[Path]:
    return (Path(folder, f"life-{number}") for number in itertools.count())


def _step_type(model: Model) -> np.dtype:
    width = observation_space(model).shape
    return np.dtype([("action", np.uint8), ("observation", np.float32, width)])
