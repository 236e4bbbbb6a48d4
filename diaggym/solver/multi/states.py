"""Line-ups: the nodes of those in service, in falling order, and how events change them."""

import math
from typing import NamedTuple

import numpy as np

from diaggym.base.errors import TooLargeError
from diaggym.base.jit import kernel
from diaggym.base.row_index import Numbering, with_room
from diaggym.model.parameters import Model
from diaggym.solver.multi.nodes import ROOT, Nodes

IDLE = -1
MAX_STATES = 30_000_000
MAX_PLACES = 150_000_000  # line-ups times servers, which binds only where the queue is short


class Links(NamedTuple):
    """By line-up. An entry that nobody asked for is −1."""

    members: np.ndarray  # (m, places) nodes, then IDLE
    tested: np.ndarray  # (m, places, 2) after a negative and a positive result in a place
    without: np.ndarray  # (m, places) after a release, before anyone moves up
    joined: np.ndarray  # (m,) with a newcomer; itself if no server is idle


class States(NamedTuple):
    """Level by level, from the empty system. Within a level a result leads to a later state."""

    starts: np.ndarray  # (levels + 1,) the states with x customers are starts[x]:starts[x + 1]
    lineup: np.ndarray  # (n,)

    @property
    def queue(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


class Lineups:
    """The line-ups met so far. Linking one adds those that it leads to."""

    def __init__(self, places: int, children: np.ndarray) -> None:
        self.numbering, self._children = Numbering(places), children
        shapes = ((0, places, 2), (0, places), (0,))
        self._tables = [np.empty(shape, np.int32) for shape in shapes]

    @property
    def links(self) -> Links:
        size = len(self.numbering)
        self._tables = [with_room(table, size) for table in self._tables]
        return Links(self.numbering.rows, *(table[:size] for table in self._tables))

    def link_results(self, lineups: np.ndarray) -> None:
        for place, busy in self._by_place(lineups[self.links.tested[lineups, 0, 0] < 0]):
            children = self._children[self.numbering.rows[busy, place]]
            for result in range(2):
                after = self._changed(busy, place, children[:, result])
                self.links.tested[busy, place, result] = after

    def link_releases(self, lineups: np.ndarray) -> None:
        for place, busy in self._by_place(lineups[self.links.without[lineups, 0] < 0]):
            after = self._changed(busy, place, IDLE)
            self.links.without[busy, place] = after
            self.link_arrivals(after)

    def link_arrivals(self, lineups: np.ndarray) -> None:
        lineups = lineups[self.links.joined[lineups] < 0]
        last = self.numbering.rows[lineups, -1]
        after = self._changed(lineups, self.numbering.rows.shape[1] - 1, np.maximum(last, ROOT))
        self.links.joined[lineups] = after

    def _by_place(self, lineups: np.ndarray) -> list[tuple[int, np.ndarray]]:
        lineups = np.unique(lineups)
        busy = (self.numbering.rows[lineups] != IDLE).T
        return [(place, lineups[mask]) for place, mask in enumerate(busy) if mask.any()]

    def _changed(self, lineups: np.ndarray, place: int, nodes: np.ndarray | int) -> np.ndarray:
        rows = self.numbering.rows[lineups]
        rows[:, place] = nodes
        sort_rows(rows)
        return self.numbering.add(rows)


@kernel
def sort_rows(rows: np.ndarray) -> None:
    """In falling order, by insertion: most rows are nearly sorted."""
    for i in range(len(rows)):
        for last in range(1, rows.shape[1]):
            node, place = rows[i, last], last
            while place > 0 and rows[i, place - 1] < node:
                rows[i, place], place = rows[i, place - 1], place - 1
            rows[i, place] = node


def places_of(model: Model) -> int:
    """The most customers that are ever in service."""
    return min(model.servers, model.max_queue)


def checked_count(model: Model, tested: int, finished: int) -> int:
    """The number of states in `every_state`, for this many nodes of each kind, if it may be."""
    places = places_of(model)
    sizes = [math.comb(tested + busy - 1, busy) for busy in range(places + 1)]
    sizes = [size + finished * fewer for size, fewer in zip(sizes, [0, *sizes], strict=False)]
    count = sum(sizes) + (model.max_queue - places) * sizes[-1]
    if count > MAX_STATES or sum(sizes) * places > MAX_PLACES:
        limit = MAX_STATES if count > MAX_STATES else MAX_PLACES * count // (sum(sizes) * places)
        shown = f"{count:,}" if count < 1e12 else f"about 1e{math.log10(count):.0f}"
        raise TooLargeError(
            f"with {model.servers} servers this model has {shown} states, above the limit of "
            f"{limit:,}: lower servers, max_tests or max_queue, or use diaggym.simulate"
        )
    return count


def every_state(
    model: Model, children: np.ndarray, tested: np.ndarray, finished: np.ndarray
) -> tuple[Lineups, States]:
    """All states of the nodes `tested`, with at most one of `finished`, who stops all testing.

    Each level is a run of consecutive line-ups, the same one wherever all servers are busy.
    """
    places = places_of(model)
    lineups, rows = Lineups(places, children), np.full((1, places), IDLE, np.int32)
    testing, ends = [lineups.numbering.add(rows)], [0, 1]
    for busy in range(places):
        # Put each node in front of the rows that begin with no later one.
        counts = np.searchsorted(rows[:, 0], tested, side="right")
        behind = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        stopped = np.repeat(rows, len(finished), axis=0)
        stopped[:, busy] = np.tile(finished, len(rows))
        sort_rows(stopped)
        rows = np.column_stack([np.repeat(tested, counts), rows[behind, :-1]])
        testing.append(lineups.numbering.add(rows))
        lineups.numbering.add(stopped)
        ends.append(len(lineups.numbering))
    everyone = np.arange(ends[-1], dtype=np.int32)
    lineups.link_results(np.concatenate(testing))
    lineups.link_releases(everyone)
    lineups.link_arrivals(everyone)
    waiting, full = model.max_queue - places, everyone[ends[-2] :]
    starts = np.append(ends, ends[-1] + len(full) * np.arange(1, waiting + 1))
    return lineups, States(starts, np.append(everyone, np.tile(full, waiting)))


def state_numbers(states: States, queue: np.ndarray, lineup: np.ndarray) -> np.ndarray:
    """Where `every_state` has put these states."""
    first = states.starts[queue]
    return first + lineup - states.lineup[first]


def totals(members: np.ndarray, by_node: np.ndarray) -> np.ndarray:
    """For each line-up, the sum over those in service."""
    padded = np.append(by_node, 0.0)
    return sum((padded[nodes] for nodes in members.T), np.zeros(len(members)))


def observed(model: Model, nodes: Nodes, queue: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The rows [x, k_1, p_1, ...]. An idle server looks like a newcomer."""
    rows, shown = np.empty((len(queue), 1 + 2 * model.servers)), padded_members(model, members)
    rows[:, 0], rows[:, 1::2] = queue, nodes.customers["tests_done"][shown]
    rows[:, 2::2] = nodes.customers["belief"][shown]
    return rows


def padded_members(model: Model, members: np.ndarray) -> np.ndarray:
    """A node for every server."""
    shown = np.full((len(members), model.servers), ROOT, np.int32)
    shown[:, : members.shape[1]] = np.maximum(members, ROOT)
    return shown
