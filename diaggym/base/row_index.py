"""Number rows of integers in the order in which they are first seen."""

import numpy as np

from diaggym.base.jit import kernel

_SCATTER = np.uint64(0x9E3779B97F4A7C15)
_BATCH = 16_384


class RowIndex:
    """A hash table from rows of `width` integers to the numbers 0, 1, 2 and so on."""

    def __init__(self, width: int) -> None:
        self._rows = np.empty((0, width), np.int32)
        self._size = 0
        self._slots = np.full(1, -1, np.int32)

    def __len__(self) -> int:
        return self._size

    @property
    def rows(self) -> np.ndarray:
        return self._rows[: self._size]

    def add(self, rows: np.ndarray) -> np.ndarray:
        """The number of each row. New rows join the end."""
        needed = self._size + len(rows)
        self._rows = with_room(self._rows, needed)
        if 1.5 * needed > len(self._slots):
            self._slots = np.full(2 ** (2 * needed).bit_length(), -1, np.int32)
            _number(self._rows, self._slots, 0, self.rows, True)
        asked = np.ascontiguousarray(rows, np.int32)
        numbers, self._size = _number(self._rows, self._slots, self._size, asked, True)
        return numbers

    def find(self, rows: np.ndarray) -> np.ndarray:
        """The number of each row, or −1."""
        asked = np.ascontiguousarray(rows, np.int32)
        return _number(self._rows, self._slots, self._size, asked, False)[0]


def first_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first stands, and for every row which of those it equals.

    By hashing: sorting a million rows would take longer than simulating them.
    """
    bits = np.ascontiguousarray(rows, np.float64).view(np.int32)
    numbering = RowIndex(bits.shape[1])
    which = np.empty(len(bits), np.int64)
    for start in range(0, len(bits), _BATCH):  # so that room is made only for distinct rows
        which[start : start + _BATCH] = numbering.add(bits[start : start + _BATCH])
    return np.maximum.accumulate(which).searchsorted(np.arange(len(numbering))), which


def with_room(array: np.ndarray, rows: int) -> np.ndarray:
    """The array, or a copy that has at least this many rows. Further entries are −1."""
    if rows <= len(array):
        return array
    larger = np.full((max(rows, 3 * len(array) // 2), *array.shape[1:]), -1, array.dtype)
    larger[: len(array)] = array
    return larger


@kernel
def _number(
    known: np.ndarray, slots: np.ndarray, size: int, asked: np.ndarray, may_add: bool
) -> tuple[np.ndarray, int]:
    """A hash table with open addressing."""
    numbers = np.empty(len(asked), np.int32)
    last = np.uint64(len(slots) - 1)
    for i in range(len(asked)):
        key = np.uint64(0)
        for j in range(asked.shape[1]):
            key = (key + np.uint64(np.uint32(asked[i, j] + 2))) * _SCATTER
            key ^= key >> np.uint64(29)
        numbers[i] = (key >> np.uint64(8)) & last  # a loop of its own keeps the processor busy
    for i in range(len(asked)):
        slot = np.uint64(numbers[i])  # unsigned, which spares the test for a negative index
        number = slots[slot]
        while number >= 0:
            same = 0
            while same < asked.shape[1] and known[np.uint32(number), same] == asked[i, same]:
                same += 1
            if same == asked.shape[1]:
                break
            slot = (slot + np.uint64(1)) & last
            number = slots[slot]
        if number < 0 and may_add:
            for j in range(asked.shape[1]):
                known[size, j] = asked[i, j]
            number = slots[slot] = size
            size += 1
        numbers[i] = number
    return numbers, size
