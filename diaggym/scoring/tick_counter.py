"""Follow simulated customers from arrival to departure, and count the ticks that each stays.

Customers enter service in the order of their arrival. With several servers they can then overtake
each other, so a departure is matched with the customer who took that server.
"""

import numpy as np

from diaggym.envs import stepping
from diaggym.envs.queues import Queues
from diaggym.model.parameters import uniformization_rate
from diaggym.pathway import layout
from diaggym.scoring.time_in_system import TickHistogram

_BATCHES = 32
_ENTRIES_PER_CHUNK = 250_000


class TickCounter:
    """Watches sub-environments from the empty system on. Call `record` after each of their steps.

    A stay is counted when it ends. Counting the customers who arrive instead would miss those
    who are still present at the end, whose stays are the longer ones.
    """

    def __init__(self, queues: Queues) -> None:
        self._queues = queues
        self._servers = queues.model.servers
        num_envs = queues.num_envs
        self._queue_row = queues.state[stepping.QUEUE]
        self._event_row = queues.events
        steps = max(_ENTRIES_PER_CHUNK // (num_envs * self._servers), 1)
        # Row 0 is from before the chunk's first step.
        self._lengths, self._events = np.zeros((2, steps + 1, num_envs), np.int64)
        self._server_ids = np.zeros((steps + 1, self._servers, num_envs), np.int8)
        if self._servers > 1:
            # The environment sorts its servers, and moves all their rows along. Several servers
            # never show results, so that row is free to say which server is which.
            first = stepping.FIRST_CUSTOMER + stepping.RESULT
            self._id_rows = queues.state[first :: stepping.CUSTOMER_ROWS]
            self._id_rows[:] = self._server_ids[0] = np.arange(self._servers)[:, None]
        self._filled = 0
        self._clocks = np.zeros(num_envs, np.int64)  # the ticks before this chunk
        self._waiting = _FifoQueues(num_envs)
        self._in_service = _FifoQueues(num_envs * self._servers)
        self._counts = np.zeros((0, min(num_envs, _BATCHES)), np.int64)  # by ticks and batch

    def record(self) -> None:
        row = self._filled = self._filled + 1
        self._lengths[row] = self._queue_row
        self._events[row] = self._event_row
        if self._servers > 1:
            self._server_ids[row] = self._id_rows
        if row + 1 == len(self._lengths):
            self._count_chunk()

    def clear(self) -> None:
        """Forget the customers who have departed so far."""
        self._count_chunk()
        self._counts = np.zeros_like(self._counts[:0])

    def histogram(self) -> TickHistogram:
        self._count_chunk()
        ticks = np.flatnonzero(self._counts.any(axis=1))
        return TickHistogram(ticks, self._counts[ticks].T, uniformization_rate(self._queues.model))

    def _count_chunk(self) -> None:
        if self._filled == 0:
            return
        # By sub-environment and step, which is the order that `_FifoQueues` takes.
        lengths = np.ascontiguousarray(self._lengths[: self._filled + 1].T)
        after = lengths[:, 1:]
        arrives = after > lengths[:, :-1]
        departs = after < lengths[:, :-1]
        clocks = self._clocks[:, None] + np.cumsum(~departs, axis=1)
        # An arrival ends its tick, so that tick is no part of the stay.
        envs, steps = np.nonzero(arrives)
        self._waiting.push(envs, clocks[envs, steps])
        envs, steps = np.nonzero(departs)
        if self._servers == 1:
            arrived = self._waiting.pop(envs)
        else:
            self._start_services(after, arrives, departs)
            places = layout.server_of(self._events[steps + 1, envs])
            servers = envs * self._servers + self._server_ids[steps, places, envs]
            arrived = self._in_service.pop(servers)
        self._add(envs, clocks[envs, steps] - arrived)
        self._clocks = clocks[:, -1].copy()
        self._lengths[0] = self._lengths[self._filled]
        self._server_ids[0] = self._server_ids[self._filled]
        self._filled = 0

    def _start_services(self, after: np.ndarray, arrives: np.ndarray, departs: np.ndarray) -> None:
        """A new customer has no results, and so is the last of those in service."""
        starts = (arrives & (after <= self._servers)) | (departs & (after >= self._servers))
        envs, steps = np.nonzero(starts)
        places = np.minimum(after[envs, steps], self._servers) - 1
        servers = envs * self._servers + self._server_ids[steps + 1, places, envs]
        self._in_service.push(servers, self._waiting.pop(envs))

    def _add(self, envs: np.ndarray, ticks: np.ndarray) -> None:
        batches = self._counts.shape[1]
        rows = max(len(self._counts), ticks.max(initial=0) + 1)
        counts = np.bincount(ticks * batches + envs % batches, minlength=rows * batches)
        counts[: self._counts.size] += self._counts.ravel()
        self._counts = counts.reshape(rows, batches)


class _FifoQueues:
    """Numbered first-in, first-out queues of integers, for many pushes or pops at a time."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._queues, self._values = np.zeros((2, 0), np.int64)  # by queue, the oldest first

    def push(self, queues: np.ndarray, values: np.ndarray) -> None:
        queues = np.concatenate([self._queues, queues])
        order = np.argsort(queues, kind="stable")
        self._queues = queues[order]
        self._values = np.concatenate([self._values, values])[order]

    def pop(self, queues: np.ndarray) -> np.ndarray:
        """The oldest value of each of `queues`, in turn."""
        ends = np.searchsorted(self._queues, np.arange(self._count))
        ends += np.bincount(queues, minlength=self._count)
        is_taken = np.arange(len(self._queues)) < ends[self._queues]
        values = np.empty(len(queues), np.int64)
        values[np.argsort(queues, kind="stable")] = self._values[is_taken]
        self._queues = self._queues[~is_taken]
        self._values = self._values[~is_taken]
        return values
