"""Keep the steps of an online run in files of a fixed size, so that memory does not grow."""

import itertools
import mmap
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from diaggym import Model
from diaggym.toolkit import DiagnosisEnv, observation_space
from diaggym_bench.runs.metering import counters

STEPS_PER_FILE = 32_768


class Recorder:
    """Writes a step as a byte for its action and then the next observation.

    The environment writes to `file` itself, as one more call would be felt beside a step.
    """

    def __init__(self, folder: str, model: Model) -> None:
        self._paths = _paths(folder)
        self._size = STEPS_PER_FILE * _step_type(model).itemsize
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


class TrajectoryChunk(NamedTuple):
    """Consecutive steps."""

    observations: np.ndarray
    actions: np.ndarray  # that were taken on them
    next_observation: np.ndarray  # after the last of them


def first_observation(model: Model) -> np.ndarray:
    """That of the empty system, where every trajectory starts."""
    return DiagnosisEnv(model).reset()[0]


def read(folder: str, model: Model, steps: int) -> Iterator[TrajectoryChunk]:
    """The first `steps` steps, a file at a time."""
    latest = first_observation(model)
    for start, path in zip(range(0, steps, STEPS_PER_FILE), _paths(folder), strict=False):
        rows = np.fromfile(path, _step_type(model))[: steps - start]
        observations = np.vstack([latest, rows["next_observation"][:-1]])
        latest = rows["next_observation"][-1]
        yield TrajectoryChunk(observations, rows["action"].astype(np.int64), latest)


def _paths(folder: str) -> Iterator[Path]:
    return (Path(folder, f"trajectory-{number}") for number in itertools.count())


def _step_type(model: Model) -> np.dtype:
    width = observation_space(model).shape
    return np.dtype([("action", np.uint8), ("next_observation", np.float32, width)])
