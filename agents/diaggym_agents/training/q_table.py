"""Action values for finitely many observations, found by hashing as they turn up."""

import numpy as np

from diaggym.toolkit import kernel
from diaggym_agents.policies.greedy import TablePolicy

MAX_ROWS = 2**24
# A row seen less often than this says little, so the policy borrows from its nearest neighbour.
_TRUSTED_VISITS = 30
_UNTRIED = np.finfo(np.float64).min


class Table:
    """`values` and `counts` have a row per observation, in order of first sight.

    If observations are `masked`, a barred action has the value −∞.
    """

    def __init__(self, width: int, actions: int, masked: bool = False) -> None:
        self._masked = masked
        self.values: np.ndarray = np.zeros((0, actions))
        self.counts: np.ndarray = np.zeros((0, actions), np.int64)
        self._keys: np.ndarray = np.zeros((0, width), np.float32)
        self._slots, self._size = np.zeros(0, np.int32), 0

    def rows(self, observations: np.ndarray) -> np.ndarray:
        """The row of each observation. This may replace `values` and `counts` by larger arrays."""
        while self._size + len(observations) > len(self._keys):
            self._grow()
        rows = np.empty(len(observations), np.int64)
        keys = self._keys.view(np.uint32)
        known = self._size
        self._size = _find(observations.view(np.uint32), keys, self._slots, known, rows)
        if self._masked and self._size > known:
            new = slice(known, self._size)
            self.values[new][self._keys[new, -self.values.shape[1] :] > 0] = -np.inf
        return rows

    def policy(self) -> TablePolicy:
        """Greedy among the actions that were tried."""
        visits = self.counts[: self._size].sum(axis=1)
        trusted = np.flatnonzero(visits >= min(_TRUSTED_VISITS, visits.max()))
        values = np.where(self.counts[trusted] > 0, self.values[trusted], _UNTRIED)
        return TablePolicy(self._keys[trusted], values)

    def _grow(self) -> None:
        extra = max(len(self._keys), 4096)
        if len(self._keys) + extra > MAX_ROWS:
            raise ValueError(f"a table holds at most {MAX_ROWS:,} different observations")
        self.values, self.counts, self._keys = (
            np.pad(array, ((0, extra), (0, 0))) for array in (self.values, self.counts, self._keys)
        )
        self._slots = np.full(4 * len(self._keys), -1, np.int32)
        known, self._size = self._keys[: self._size].copy(), 0
        self.rows(known)


@kernel
def _find(
    observations: np.ndarray, keys: np.ndarray, slots: np.ndarray, size: int, rows: np.ndarray
) -> int:
    """Look up each observation's bits by linear probing, add the new ones, and return the size."""
    mask, width = np.uint64(len(slots) - 1), observations.shape[1]
    for i in range(len(observations)):
        slot = np.uint64(0)
        for j in range(width):
            slot = (slot ^ np.uint64(observations[i, j])) * np.uint64(0x9E3779B97F4A7C15)
            slot ^= slot >> np.uint64(32)
        while True:
            row = slots[slot & mask]
            if row < 0:
                row = slots[slot & mask] = size
                for j in range(width):
                    keys[row, j] = observations[i, j]
                size += 1
            differences = 0
            for j in range(width):
                differences += keys[row, j] != observations[i, j]
            if differences == 0:
                break
            slot += np.uint64(1)
        rows[i] = row
    return size


@kernel
def epsilon_greedy(
    values: np.ndarray, rows: np.ndarray, draws: np.ndarray, epsilon: float
) -> np.ndarray:
    """An action per row. A uniform draw below `epsilon` also picks a random one, unless barred."""
    actions = np.zeros(len(rows), np.int64)
    for i in range(len(rows)):
        for action in range(1, values.shape[1]):
            if values[rows[i], action] > values[rows[i], actions[i]]:
                actions[i] = action
        if draws[i] < epsilon:
            drawn = min(int(draws[i] / epsilon * values.shape[1]), values.shape[1] - 1)
            if values[rows[i], drawn] > -np.inf:
                actions[i] = drawn
    return actions
