"""How learners see an observation. An encoder knows only the spaces and the entries' names."""

import re
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import numpy.typing as npt
from gymnasium import spaces
from gymnasium.vector import VectorEnv

from diaggym import Dataset
from diaggym_agents.policies.context import Context

AIDED_KINDS = ("features", "cells", "results", "news")
_PLAIN_KINDS = re.compile(r"raw|raw_results|grid[1-9]\d*")
_MAX_ONE_HOT = 16


@dataclass(frozen=True)
class Encoder:
    """Turns observations into a learner's inputs.

    Attributes:
        kind: "features" for a network, or "cells" for a table. "results" is for a network that
            sees the latest result in the place of p, and "news" also marks the step in which that
            result came. These four are aids. "raw" and "raw_results" change no entry, and
            "grid64" cuts the range of each into 64 equal parts. Saved agents store the kind, so
            what it computes never changes.
        max_queue: the upper bound of x.
        max_tests: the upper bound of k.
        width: the number of entries of an observation, without any context.
        action_count: the number of actions.
    """

    kind: str
    max_queue: int
    max_tests: int
    width: int = 3
    action_count: int = 3
    context = Context()

    def __post_init__(self) -> None:
        if self.kind not in AIDED_KINDS and not _PLAIN_KINDS.fullmatch(str(self.kind)):
            raise ValueError(f"encoding must be one of {', '.join(AIDED_KINDS)}, not {self.kind!r}")

    @classmethod
    def of(cls, kind: str | None, env: gym.Env | VectorEnv | Dataset) -> "Encoder":
        """The encoder for an environment or its log. None is the best kind for a network."""
        is_vector = isinstance(env, VectorEnv)
        space = getattr(env, "single_observation_space" if is_vector else "observation_space")
        actions = getattr(env, "single_action_space" if is_vector else "action_space")
        if not (_is_plain(space) and isinstance(actions, spaces.Discrete)):
            raise ValueError(
                f"this needs DiagGym's own observations and actions, not {space} and {actions}. "
                "Wrappers that change them go outside it, and the aids are applied only once"
            )
        shows_results = space.low[2] < 0
        if kind is None:
            kind = "news" if shows_results else "features"
        names = getattr(env, "metadata", {}).get("context_names", ())
        width = len(space.high) - len(names)
        fields = (kind, int(space.high[0]), int(space.high[1]), width, int(actions.n))
        low = tuple(space.low[width:].tolist())
        high = tuple(space.high[width:].tolist())
        encoder = cls.with_context(fields, Context(tuple(names), low, high))
        if encoder.reads_results and not shows_results:
            raise ValueError("this learner needs observation='results', as on the hidden track")
        if shows_results and not encoder.reads_results:
            raise ValueError("this learner needs observation='belief', as on the standard track")
        return encoder

    @staticmethod
    def with_context(fields: tuple[str, int, int, int, int], context: Context) -> "Encoder":
        """Without a context it is a plain `Encoder`, whose pickles are in run keys."""
        return ContextEncoder(*fields, context=context) if context.names else Encoder(*fields)

    @property
    def entries(self) -> int:
        """The number of entries of an observation, with its context."""
        return self.width + len(self.context.names)

    @property
    def reads_results(self) -> bool:
        return self.kind in ("results", "news", "raw_results")

    @property
    def servers(self) -> int:
        """n servers have 1 + 2n entries and as many actions. A free order has more entries."""
        return self.width // 2 if self.width == self.action_count else 1

    @property
    def masked(self) -> bool:
        """Whether a row ends with a flag for each action, which is 1 where it is masked."""
        return self.action_count > 3

    @property
    def tests(self) -> tuple[int, ...]:
        """The actions that run a test."""
        return (0, *range(1 + 2 * self.servers, self.action_count))

    def __call__(
        self, observations: npt.ArrayLike, previous: np.ndarray | None = None
    ) -> np.ndarray:
        """`previous` holds the observations of one step earlier, which only "news" reads."""
        rows = np.asarray(observations, np.float32)
        if rows.ndim != 2 or rows.shape[1] != self.entries:
            advice = (
                ". It reads a context: see Population.with_context" if self.context.names else ""
            )
            raise ValueError(
                f"this agent takes a batch of observations of {self.entries} numbers each, "
                f"not an array of shape {rows.shape}{advice}"
            )
        if self.kind in AIDED_KINDS:
            columns = self._designed_columns(rows, previous)
        else:
            columns = [self._grid_cells(rows) if self.kind.startswith("grid") else rows]
        if self.masked:
            columns.append(self._masked_actions(rows))
        blocks = [column if column.ndim == 2 else column[:, None] for column in columns]
        return np.concatenate(blocks, axis=1, dtype=np.float32)

    def space(self) -> spaces.Box:
        """The space of one encoded observation."""
        return spaces.Box(-np.inf, np.inf, self(np.zeros((1, self.entries))).shape[1:], np.float32)

    def _designed_columns(self, rows: np.ndarray, previous: np.ndarray | None) -> list[np.ndarray]:
        queue = rows[:, 0]
        columns = [queue] if self.kind == "cells" else self._queue_features(queue)
        for server in range(self.servers):
            columns += self._customer_columns(rows[:, 1 + 2 * server], rows[:, 2 + 2 * server])
        if self.kind == "news":
            is_new = rows[:, 1] > (0 if previous is None else previous[:, 1])
            columns += [is_new, is_new * rows[:, 2]]
        columns.append(rows[:, 1 + 2 * self.servers : self.width])
        if self.context.names:
            next_test_is_known = self.action_count == 3
            tests_done = rows[:, 1] if next_test_is_known else None
            columns.append(self.context.features(rows[:, self.width :], tests_done))
        return columns

    def _grid_cells(self, rows: np.ndarray) -> np.ndarray:
        """The number of each entry's part of its range, which is that of the observation space."""
        parts = int(self.kind.removeprefix("grid"))
        high = np.ones(self.width)
        high[0] = self.max_queue
        high[1 : 2 * self.servers : 2] = self.max_tests
        return np.minimum(np.floor(rows * np.float64(parts) / high), parts - 1)

    def _queue_features(self, queue: np.ndarray) -> list[np.ndarray]:
        return [np.log1p(queue) - 1.5, queue / max(10, self.max_queue / 12), queue == 0]

    def _customer_columns(self, tests_done: np.ndarray, evidence: np.ndarray) -> list[np.ndarray]:
        """`evidence` is the belief or, with `reads_results`, the latest result."""
        has_few_tests = self.max_tests <= _MAX_ONE_HOT
        if self.kind == "cells":
            # Few enough distinct rows for a table: beliefs are rounded, and many tests pooled.
            count = tests_done if has_few_tests else tests_done == self.max_tests
            return [count, np.rint(_log_odds(evidence) * 10) + 0.0]  # adding 0 turns -0.0 into 0.0
        if self.reads_results:
            columns = [evidence, tests_done == 0]
        else:
            columns = [4 * evidence - 2, np.clip(_log_odds(evidence), -6, 6)]
        columns.append(tests_done / self.max_tests)
        if has_few_tests:  # they may all differ, so k is also one-hot
            columns.append(tests_done[:, None] == np.arange(self.max_tests + 1, dtype=np.float32))
        return columns

    def _masked_actions(self, rows: np.ndarray) -> np.ndarray:
        """The negation of `action_masks()`, which a saved agent has no environment to ask for."""
        queue = rows[:, :1]
        masked = np.zeros((len(rows), self.action_count), bool)
        cannot_test = (queue >= self.max_queue) | (rows[:, 1:2] >= self.max_tests)
        if self.servers > 1:
            masked[:, 1:] = np.arange(2 * self.servers) // 2 >= queue
        else:
            progress = rows[:, 3 : 3 + self.max_tests]
            under_way = (progress > 0) & (progress < 1)
            must_wait = under_way.any(axis=1, keepdims=True) & ~under_way
            cannot_test = cannot_test | (progress == 1) | must_wait
        masked[:, self.tests] = cannot_test
        return masked & (queue > 0)


@dataclass(frozen=True)
class ContextEncoder(Encoder):
    """An encoder of observations that end with a population's `context`."""

    context: Context = Encoder.context

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.kind == "cells" or self.kind.startswith("grid"):
            raise ValueError("a table cannot hold a context: use a network, or context=False")


def _is_plain(space: gym.Space) -> bool:
    """Whether it could be the space of (x, k, p, ...)."""
    if not isinstance(space, spaces.Box) or len(space.shape) != 1 or len(space.high) < 3:
        return False
    return bool(space.is_bounded() and not space.low[:2].any() and space.high[2] == 1)


def _log_odds(belief: np.ndarray) -> np.ndarray:
    clipped = np.clip(belief, 1e-7, 1 - 1e-7)
    return np.log(clipped / (1 - clipped))
