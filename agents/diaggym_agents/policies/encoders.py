"""How learners see an observation. An encoder knows only the environment's two spaces."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

_KINDS = ("features", "cells", "results", "news")
_MOST_ONE_HOT = 16


@dataclass(frozen=True)
class Encoder:
    """Saved agents store `kind`, so what a kind computes never changes.

    "features" is for a network and "cells" for a table. "results" is for a network that sees the
    latest result in the place of p, and "news" also marks the step in which that result came.
    """

    kind: str
    max_queue: int
    max_tests: int
    width: int = 3
    action_count: int = 3

    def __post_init__(self) -> None:
        if self.kind not in _KINDS:
            raise ValueError(f"encoding must be one of {', '.join(_KINDS)}, not {self.kind!r}")

    @classmethod
    def of(cls, kind: str, env: Any) -> "Encoder":
        """The encoder for a vector environment."""
        space, actions = env.single_observation_space, int(env.single_action_space.n)
        encoder = cls(kind, int(space.high[0]), int(space.high[1]), len(space.high), actions)
        if encoder.reads_results != (space.low[2] < 0):
            wanted, track = (
                ("results", "hidden") if encoder.reads_results else ("belief", "standard")
            )
            raise ValueError(f"this learner needs observation={wanted!r}, as on the {track} track")
        return encoder

    @property
    def reads_results(self) -> bool:
        return self.kind in ("results", "news")

    @property
    def servers(self) -> int:
        return self.width // 2 if self.width == self.action_count else 1

    @property
    def masked(self) -> bool:
        """Whether a row ends with a flag for each action, which is 1 where it is barred."""
        return self.action_count > 3

    @property
    def tests(self) -> tuple[int, ...]:
        """The actions that run a test."""
        return (0, *range(1 + 2 * self.servers, self.action_count))

    def __call__(self, observations: Any, before: np.ndarray | None = None) -> np.ndarray:
        """`before` holds the observations of one step earlier, which only "news" reads."""
        rows = np.asarray(observations, np.float32)
        if rows.ndim != 2 or rows.shape[1] != self.width:
            raise ValueError(
                f"this agent takes a batch of observations of {self.width} numbers each, "
                f"not an array of shape {rows.shape}"
            )
        queue, end = rows[:, 0], 1 + 2 * self.servers
        columns = [queue] if self.kind == "cells" else self._queue_features(queue)
        for done, third in zip(rows.T[1:end:2], rows.T[2:end:2], strict=True):
            if self.kind == "cells":
                columns += self._cell(done, third)
            elif self.kind == "features":
                columns += [4 * third - 2, np.clip(_log_odds(third), -6, 6), *self._count(done)]
            else:
                columns += [third, done == 0, *self._count(done)]
        if self.kind == "news":
            is_new = rows[:, 1] > (0 if before is None else before[:, 1])
            columns += [is_new, is_new * rows[:, 2]]
        columns += [rows[:, end:]] + ([self._barred(rows)] if self.masked else [])
        return _side_by_side(columns)

    def space(self) -> spaces.Box:
        return spaces.Box(-np.inf, np.inf, self(np.zeros((1, self.width))).shape[1:], np.float32)

    def _queue_features(self, queue: np.ndarray) -> list[np.ndarray]:
        return [np.log1p(queue) - 1.5, queue / max(10, self.max_queue / 12), queue == 0]

    def _count(self, done: np.ndarray) -> list[np.ndarray]:
        """Few tests may all differ, so k is also one-hot."""
        slots = self.max_tests + 1 if self.max_tests <= _MOST_ONE_HOT else 0
        return [done / self.max_tests, done[:, None] == np.arange(slots, dtype=np.float32)]

    def _cell(self, done: np.ndarray, belief: np.ndarray) -> list[np.ndarray]:
        """Few enough distinct rows for a table: beliefs are rounded, and late tests pooled."""
        count = done if self.max_tests <= _MOST_ONE_HOT else done == self.max_tests
        return [count, np.rint(_log_odds(belief) * 10) + 0.0]  # adding zero turns -0.0 into 0.0

    def _barred(self, rows: np.ndarray) -> np.ndarray:
        """Actions that stand for another. A saved agent has no `action_masks()` to ask."""
        queue, barred = rows[:, :1], np.zeros((len(rows), self.action_count), bool)
        unfit = (queue >= self.max_queue) | (rows[:, 1:2] >= self.max_tests)
        if self.servers > 1:
            barred[:, 1:] = np.arange(2 * self.servers) // 2 >= queue
        else:
            progress = rows[:, 3 : 3 + self.max_tests]
            under_way = (progress > 0) & (progress < 1)
            unfit = unfit | (progress == 1) | (under_way.any(axis=1, keepdims=True) & ~under_way)
        barred[:, self.tests] = unfit
        return barred & (queue > 0)


def _log_odds(belief: np.ndarray) -> np.ndarray:
    near = np.clip(belief, 1e-7, 1 - 1e-7)
    return np.log(near / (1 - near))


def _side_by_side(columns: list[np.ndarray]) -> np.ndarray:
    blocks = [column if column.ndim == 2 else column[:, None] for column in columns]
    return np.concatenate(blocks, axis=1, dtype=np.float32)
