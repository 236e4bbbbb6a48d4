"""Action values for finitely many observations, found by hashing as they turn up."""

import numpy as np

from diaggym.toolkit import kernel
from diaggym_agents.policies.greedy import UNTRIED, TablePolicy

_MAX_TABLE_ROWS = 2**24
# A state seen less often than this says little, so the policy borrows from its nearest neighbour.
_TRUSTED_VISITS = 30


class QTable:
    """Each distinct observation is a state. States are numbered in order of first sight.

    Attributes:
        values: Q by state and action. With `has_masks`, a masked action has the value −∞.
        counts: n by state and action. Both arrays have spare rows at the end.
    """

    def __init__(self, width: int, action_count: int, has_masks: bool = False) -> None:
        self.has_masks = has_masks
        self.values: np.ndarray = np.zeros((0, action_count))
        self.counts: np.ndarray = np.zeros((0, action_count), np.int64)
        self._keys: np.ndarray = np.zeros((0, width), np.float32)
        self._slots = np.zeros(0, np.int32)
        self._size = 0

    def states_of(self, observations: np.ndarray) -> np.ndarray:
        """The state of each observation. This may replace `values` and `counts` by larger ones."""
        while self._size + len(observations) > len(self._keys):
            self._grow()
        states = np.empty(len(observations), np.int64)
        keys = self._keys.view(np.uint32)
        known = self._size
        self._size = _find_or_add(observations.view(np.uint32), keys, self._slots, known, states)
        if self.has_masks and self._size > known:
            new = slice(known, self._size)
            self.values[new][self._keys[new, -self.values.shape[1] :] > 0] = -np.inf
        return states

    def policy(self) -> TablePolicy:
        """Greedy among the actions that were tried."""
        visits = self.counts[: self._size].sum(axis=1)
        trusted = np.flatnonzero(visits >= min(_TRUSTED_VISITS, visits.max()))
        values = np.where(self.counts[trusted] > 0, self.values[trusted], UNTRIED)
        return TablePolicy(self._keys[trusted], values)

    def _grow(self) -> None:
        extra = max(len(self._keys), 4096)
        if len(self._keys) + extra > _MAX_TABLE_ROWS:
            raise ValueError(f"a table holds at most {_MAX_TABLE_ROWS:,} different observations")
        known = self._keys[: self._size]
        padding = ((0, extra), (0, 0))
        self.values = np.pad(self.values, padding)
        self.counts = np.pad(self.counts, padding)
        self._keys = np.pad(self._keys, padding)
        self._slots = np.full(4 * len(self._keys), -1, np.int32)
        self._size = 0
        self.states_of(known)  # hashed again in the same order, so each keeps its number


@kernel
def _find_or_add(
    observations: np.ndarray, keys: np.ndarray, slots: np.ndarray, size: int, states: np.ndarray
) -> int:
    """Fill `states` by linear probing on each observation's bits, and return the new size."""
    last_slot = np.uint64(len(slots) - 1)
    width = observations.shape[1]
    for i in range(len(observations)):
        slot = np.uint64(0)
        for j in range(width):
            slot = (slot ^ np.uint64(observations[i, j])) * np.uint64(0x9E3779B97F4A7C15)
            slot ^= slot >> np.uint64(32)
        while True:
            state = slots[slot & last_slot]
            if state < 0:
                state = slots[slot & last_slot] = size
                for j in range(width):
                    keys[state, j] = observations[i, j]
                size += 1
            differences = 0
            for j in range(width):
                differences += keys[state, j] != observations[i, j]
            if differences == 0:
                break
            slot += np.uint64(1)
        states[i] = state
    return size
