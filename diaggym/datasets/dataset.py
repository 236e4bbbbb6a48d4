"""A log of transitions, and its file."""

import io
import os
import zipfile
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import overload

import numpy as np
from gymnasium import spaces

from diaggym.base.errors import InputError, suggestion
from diaggym.base.output import write_atomically
from diaggym.base.validation import LARGEST, shown
from diaggym.envs.queues import SIGNALS

FORMAT_VERSION = 1
_KIND = "DiagGym dataset"  # a saved agent has a format version too
ARRAYS = {
    "observations": np.float32,
    "actions": np.int64,
    "rewards": np.float64,
    "next_observations": np.float32,
    "terminals": np.bool_,
    "timeouts": np.bool_,
    "durations": np.float64,
    "propensities": np.float64,
}


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """A log of steps, from `collect` or `load_dataset`. It holds no model and no policy.

    Each array has a row for each step, and the trajectories follow one another. `len(data)` is the
    number of steps. As in D4RL, `data["rewards"]` is `data.rewards`, and `dict(data)` has all
    eight arrays. A slice such as `data[:1000]` is a dataset of those steps, ending in a timeout.

    Attributes:
        observations: float32, of shape (steps, entries).
        actions: those that the logging policy chose, masked ones included.
        rewards: what each step paid.
        next_observations: what followed each step, also at the end of a trajectory.
        terminals: all False, as the task never ends.
        timeouts: True at the last step of each trajectory, whose next state still has a future.
        durations: each step's `info["duration"]`, which is 0 for a departure.
        propensities: the logging policy's probability of the action that it took.
        observation_space: the environment's, which has the bounds of x and k.
        action_space: the environment's.
        reward_signal: "realized", "expected" or "shaped".

    Raises:
        ValueError: if an array has the wrong shape, or a value that it cannot have.
        TypeError: if the spaces are not a `Box` and a `Discrete`.
    """

    observations: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    next_observations: np.ndarray
    terminals: np.ndarray
    timeouts: np.ndarray
    durations: np.ndarray
    propensities: np.ndarray
    observation_space: spaces.Box
    action_space: spaces.Discrete
    reward_signal: str = "realized"

    def __post_init__(self) -> None:
        if not isinstance(self.observation_space, spaces.Box):
            raise TypeError(f"observation_space must be a Box, not {shown(self.observation_space)}")
        if not isinstance(self.action_space, spaces.Discrete):
            raise TypeError(f"action_space must be a Discrete, not {shown(self.action_space)}")
        if str(self.reward_signal) not in SIGNALS:
            advice = suggestion(str(self.reward_signal), SIGNALS)
            raise InputError(f"unknown reward {shown(self.reward_signal)}; {advice}")
        if not (steps := len(np.atleast_1d(self.actions))):
            raise InputError("a dataset needs at least one step")
        for name in ARRAYS:
            row = self.observation_space.shape if name.endswith("observations") else ()
            vars(self)[name] = _checked_array(name, self[name], (steps, *row))
        if not 0 <= self.actions.min() <= self.actions.max() < self.action_space.n:
            raise InputError(f"actions must be from 0 to {self.action_space.n - 1}")
        if not 0 < self.propensities.min() <= self.propensities.max() <= 1:
            raise InputError("propensities must be above 0 and at most 1")
        if self.durations.min() < 0:
            raise InputError("durations must not be negative")
        if self.terminals.any():
            raise InputError("the task never ends: mark a last step in timeouts, not in terminals")

    def __len__(self) -> int:
        return len(self.actions)

    __iter__ = None  # a loop could mean the steps, the trajectories or the names

    @overload
    def __getitem__(self, key: str) -> np.ndarray: ...
    @overload
    def __getitem__(self, key: slice) -> "Dataset": ...
    def __getitem__(self, key: str | slice) -> "np.ndarray | Dataset":
        if isinstance(key, slice) and key.step in (None, 1):
            arrays = {name: getattr(self, name)[key] for name in ARRAYS}
            arrays["timeouts"] = np.append(arrays["timeouts"][:-1], True)
            return replace(self, **arrays)
        if not isinstance(key, str):
            raise TypeError(
                f"a dataset takes an array's name or a slice of consecutive steps, not {shown(key)}"
                ". For other rows, index its arrays, as in data.rewards[rows]"
            )
        if key not in ARRAYS:
            raise KeyError(f"a dataset has no array {shown(key)}; {suggestion(key, ARRAYS)}")
        return getattr(self, key)

    def __contains__(self, name: object) -> bool:
        return name in self.keys()

    def __repr__(self) -> str:
        trajectories = 1 + np.count_nonzero(self.timeouts[:-1])
        return (
            f"Dataset(steps={len(self)}, trajectories={trajectories}, "
            f"reward_signal={self.reward_signal!r})"
        )

    def keys(self) -> tuple[str, ...]:
        """List the arrays.

        Returns:
            Their names, from "observations" to "propensities".
        """
        return tuple(ARRAYS)

    def trajectories(self) -> list["Dataset"]:
        """Split the log at its timeouts.

        Returns:
            A dataset for each trajectory, in order.
        """
        ends = np.flatnonzero(self.timeouts[:-1]) + 1
        return [self[start:end] for start, end in pairwise([0, *ends, len(self)])]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an `.npz` file for `load_dataset`. It holds plain arrays, never code.

        Args:
            path: the file, under exactly this name. It is written whole or not at all.

        Raises:
            OSError: if the file cannot be written.
        """
        content = io.BytesIO()
        np.savez_compressed(
            content,
            kind=_KIND,
            format_version=FORMAT_VERSION,
            observation_bounds=[self.observation_space.low, self.observation_space.high],
            action_count=self.action_space.n,
            reward_signal=self.reward_signal,
            **{name: getattr(self, name) for name in ARRAYS},
        )
        write_atomically(Path(path), content.getvalue())


def _checked_array(name: str, given: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(given)
    if array.shape != shape:
        raise InputError(f"{name} must have the shape {shape}, not {array.shape}")
    if array.dtype.kind not in "biuf" or not float(np.abs(array).max()) <= LARGEST:
        raise InputError(f"{name} must be finite numbers")
    converted: np.ndarray = array.astype(ARRAYS[name], copy=False)
    if converted.dtype.kind != "f" and (converted != array).any():
        kind = "whole numbers" if name == "actions" else "True or False"
        raise InputError(f"{name} must be {kind}")
    return converted


def load_dataset(path: str | os.PathLike[str]) -> Dataset:
    """Read a saved log. This runs no code from the file.

    Args:
        path: a file from `Dataset.save`, of this release or any earlier one.

    Returns:
        The dataset as it was saved.

    Raises:
        ValueError: if the file is damaged, is not a DiagGym dataset, or is from a later release.
        OSError: if it cannot be opened.

    Example:
        >>> import diaggym
        >>> diaggym.collect(diaggym.solve("Workup").policy, "Workup", steps=500).save("log.npz")
        >>> diaggym.load_dataset("log.npz")
        Dataset(steps=500, trajectories=1, reward_signal='realized')
    """
    name = os.fspath(path)
    with Path(path).open("rb") as stream:
        if stream.read(2) != b"PK":
            raise InputError(f"{name} is not a DiagGym dataset: it is no .npz file")
        stream.seek(0)
        try:
            with np.load(stream, allow_pickle=False) as saved:
                is_dataset = "kind" in saved and str(saved["kind"]) == _KIND
                version = int(saved["format_version"]) if is_dataset else 0
                if version == FORMAT_VERSION:
                    # numpy reads only as far as a header says, which can skip the checksum.
                    if damaged := zipfile.ZipFile(stream).testzip():
                        raise InputError(f"{damaged} fails its checksum")
                    return _from_arrays(dict(saved))
        except Exception as error:  # zipfile, zlib and numpy each have several of their own
            raise InputError(f"{name} is damaged: {str(error) or 'it ends too soon'}") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{name} has format version {version}: upgrade DiagGym")
    raise InputError(f"{name} is not a DiagGym dataset: Dataset.save did not write it")


def _from_arrays(arrays: dict[str, np.ndarray]) -> Dataset:
    needed = (*ARRAYS, "observation_bounds", "action_count", "reward_signal")
    if missing := [name for name in needed if name not in arrays]:
        raise InputError(f"it lacks {', '.join(missing)}")
    low, high = arrays["observation_bounds"]
    return Dataset(
        **{name: arrays[name] for name in ARRAYS},
        observation_space=spaces.Box(low, high),
        action_space=spaces.Discrete(int(arrays["action_count"])),
        reward_signal=str(arrays["reward_signal"]),
    )
