"""Keep the last few thousand steps of a run, from all its processes.

Each process writes to two mapped files in turn, so the older one is whole while the newer fills.
An online run needs no such files, as its whole trajectory is recorded.
"""

import mmap
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from time import time
from typing import NamedTuple

import numpy as np

from diaggym import Model
from diaggym.toolkit import layout
from diaggym_bench.runs.metering import counters, rules, trajectory

STEPS = 4096
MAX_ENVS = 128  # of a vector environment, so that each leaves enough consecutive steps
_HEADER = struct.Struct("=dQH")  # the time, the environment's id and its sub-environments


class LastSteps(NamedTuple):
    """Steps in order of sub-environment, and within each of time."""

    observations: np.ndarray
    states: np.ndarray  # the observations with their beliefs
    actions: np.ndarray
    ages: np.ndarray  # 0 for the latest step of all, and nearly 1 for the earliest
    is_first: np.ndarray  # of its sub-environment


class _Writer:
    """The two files of one process."""

    def __init__(self, folder: str, width: int) -> None:
        self._blank = bytes(STEPS * (_HEADER.size + _row_size(width)))
        self._files = []
        for turn in range(2):
            with Path(folder, f"last-steps-{os.getpid()}-{turn}-{width}").open("w+b") as stream:
                stream.write(self._blank)
                stream.flush()
                self._files.append(mmap.mmap(stream.fileno(), 0))

    def add(self, env_id: int, actions: bytes, observations: bytes, beliefs: bytes) -> None:
        """One step of the first `len(actions)` sub-environments."""
        count = len(actions)
        frame = _HEADER.pack(time(), env_id, count) + actions + observations + beliefs[: 8 * count]
        try:
            self._files[0].write(frame)
        except ValueError:  # the file is full
            self._files.reverse()
            self._files[0][:] = self._blank
            self._files[0].seek(0)
            self._files[0].write(frame)


class _Writers(dict[tuple[str, int], _Writer]):
    """By folder and width of an observation, this process's writer, made when first needed."""

    def __missing__(self, key: tuple[str, int]) -> _Writer:
        if any(folder != key[0] for folder, _ in self):  # of an earlier run
            self.clear()
        self[key] = _Writer(*key)
        return self[key]


writers = _Writers()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=writers.clear)


def read(folder: str, model: Model, context_width: int = 0) -> LastSteps | None:
    """None if they were not kept, or if no step was taken in the scenario's own model.

    Of a population, `model` is any one, and the observations end with `context_width` entries.
    """
    setup = rules.read_setup(folder)
    if not setup.keeps_last_steps:
        return None
    if setup.track.single_trajectory:
        return _end_of_trajectory(folder, model)
    return _merge_files(folder, len(layout.column_names(model)) + context_width)


def _end_of_trajectory(folder: str, model: Model) -> LastSteps | None:
    observations = np.empty((0, len(layout.column_names(model))), np.float32)
    actions = np.empty(0, np.int64)
    for chunk in trajectory.read(folder, model, counters.steps_taken(folder)):
        observations = np.concatenate([observations, chunk.observations])[-STEPS:]
        actions = np.concatenate([actions, chunk.actions])[-STEPS:]
    if not len(actions):
        return None
    order = np.arange(len(actions))
    ages = order[::-1] / len(actions)
    return LastSteps(observations, observations, actions, ages, is_first=order == 0)


def _merge_files(folder: str, width: int) -> LastSteps | None:
    frames = [
        (when, (path.name.split("-")[2], env_id), body)
        for path in Path(folder).glob(f"last-steps-*-{width}")
        for when, env_id, body in _frames(path.read_bytes(), width)
    ]
    frames.sort(key=lambda frame: frame[0])
    numbers: dict[tuple[str, int], int] = {}
    parts = []
    rows = 0
    while frames and rows < STEPS:
        _, env, body = frames.pop()
        count = len(body) // _row_size(width)
        streams = MAX_ENVS * numbers.setdefault(env, len(numbers)) + np.arange(count)
        actions = np.frombuffer(body, np.uint8, count)
        observations = np.frombuffer(body, np.float32, count * width, count).reshape(count, width)
        parts.append((streams, actions, observations, np.frombuffer(body[-8 * count :])))
        rows += count
    if not parts:
        return None
    streams, actions, observations, beliefs = map(np.concatenate, zip(*parts[::-1], strict=True))
    order = streams.argsort(kind="stable")
    states = observations.copy()
    states[:, layout.BELIEF] = beliefs
    return LastSteps(
        observations=observations[order],
        states=states[order],
        actions=actions[order].astype(np.int64),
        ages=(rows - 1 - order) / rows,
        is_first=np.diff(streams[order], prepend=-1) != 0,
    )


def _row_size(width: int) -> int:
    """The bytes of an action, a float32 observation and a float64 belief."""
    return 1 + 4 * width + 8


def _frames(data: bytes, width: int) -> Iterator[tuple[float, int, bytes]]:
    """The time, the environment's id and the rows of each step in a file."""
    end = 0
    while end + _HEADER.size <= len(data):
        when, env_id, count = _HEADER.unpack_from(data, end)
        if not count:
            return
        start = end + _HEADER.size
        end = start + count * _row_size(width)
        yield when, env_id, data[start:end]
