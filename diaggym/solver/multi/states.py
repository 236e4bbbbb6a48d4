"""Configurations: the nodes of those in service, in falling order, and how events change them."""

import math
from typing import NamedTuple

import numpy as np

from diaggym.base.errors import TooLargeError
from diaggym.base.jit import kernel
from diaggym.base.row_index import RowIndex, with_room
from diaggym.model.parameters import Model
from diaggym.pathway import layout
from diaggym.pathway.graph_building import IDLE, ROOT
from diaggym.solver.multi.nodes import Nodes

MAX_MULTI_SERVER_STATES = 30_000_000
# Configurations times servers, which binds only where the queue is short.
MAX_CONFIG_ENTRIES = 150_000_000


class Links(NamedTuple):
    """By configuration. An entry that nobody asked for is −1."""

    members: np.ndarray  # (m, servers) nodes, then IDLE
    tested: np.ndarray  # (m, servers, 2) after a negative and a positive result at a server
    without: np.ndarray  # (m, servers) after a departure, before anyone moves up
    joined: np.ndarray  # (m,) with a newcomer; itself if no server is idle


class States(NamedTuple):
    """Level by level, from the empty system. Within a level a result leads to a later state."""

    starts: np.ndarray  # (levels + 1,) the states with x customers are starts[x]:starts[x + 1]
    config: np.ndarray  # (n,)

    @property
    def queue(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


class Configurations:
    """The configurations met so far. Linking one adds those that it leads to."""

    def __init__(self, servers: int, children: np.ndarray) -> None:
        self.numbering = RowIndex(servers)
        self._children = children
        shapes = ((0, servers, 2), (0, servers), (0,))
        self._tables = [np.empty(shape, np.int32) for shape in shapes]

    @property
    def links(self) -> Links:
        size = len(self.numbering)
        self._tables = [with_room(table, size) for table in self._tables]
        return Links(self.numbering.rows, *(table[:size] for table in self._tables))

    def link_results(self, configs: np.ndarray) -> None:
        for server, busy in self._by_server(configs[self.links.tested[configs, 0, 0] < 0]):
            children = self._children[self.numbering.rows[busy, server]]
            for result in range(2):
                after = self._changed(busy, server, children[:, result])
                self.links.tested[busy, server, result] = after

    def link_departures(self, configs: np.ndarray) -> None:
        for server, busy in self._by_server(configs[self.links.without[configs, 0] < 0]):
            after = self._changed(busy, server, IDLE)
            self.links.without[busy, server] = after
            self.link_arrivals(after)

    def link_arrivals(self, configs: np.ndarray) -> None:
        configs = configs[self.links.joined[configs] < 0]
        last = self.numbering.rows[configs, -1]
        after = self._changed(configs, self.numbering.rows.shape[1] - 1, np.maximum(last, ROOT))
        self.links.joined[configs] = after

    def _by_server(self, configs: np.ndarray) -> list[tuple[int, np.ndarray]]:
        configs = np.unique(configs)
        busy = (self.numbering.rows[configs] != IDLE).T
        return [(server, configs[mask]) for server, mask in enumerate(busy) if mask.any()]

    def _changed(self, configs: np.ndarray, server: int, nodes: np.ndarray | int) -> np.ndarray:
        rows = self.numbering.rows[configs]
        rows[:, server] = nodes
        sort_rows(rows)
        return self.numbering.add(rows)


@kernel
def sort_rows(rows: np.ndarray) -> None:
    """In falling order, by insertion: most rows are nearly sorted."""
    for i in range(len(rows)):
        for last in range(1, rows.shape[1]):
            node = rows[i, last]
            server = last
            while server > 0 and rows[i, server - 1] < node:
                rows[i, server] = rows[i, server - 1]
                server -= 1
            rows[i, server] = node


def most_in_service(model: Model) -> int:
    """The most customers that are ever in service."""
    return min(model.servers, model.max_queue)


def checked_count(model: Model, tested: int, finished: int) -> int:
    """The number of states in `every_state`, for this many nodes of each kind, if it may be."""
    servers = most_in_service(model)
    sizes = [math.comb(tested + busy - 1, busy) for busy in range(servers + 1)]
    sizes = [size + finished * fewer for size, fewer in zip(sizes, [0, *sizes], strict=False)]
    count = sum(sizes) + (model.max_queue - servers) * sizes[-1]
    if count > MAX_MULTI_SERVER_STATES or sum(sizes) * servers > MAX_CONFIG_ENTRIES:
        limit = (
            MAX_MULTI_SERVER_STATES
            if count > MAX_MULTI_SERVER_STATES
            else MAX_CONFIG_ENTRIES * count // (sum(sizes) * servers)
        )
        shown = f"{count:,}" if count < 1e12 else f"about 1e{math.log10(count):.0f}"
        raise TooLargeError(
            f"with {model.servers} servers this model has {shown} states, above the limit of "
            f"{limit:,}: lower servers, max_tests or max_queue, or use diaggym.simulate"
        )
    return count


def every_state(
    model: Model, children: np.ndarray, tested: np.ndarray, finished: np.ndarray
) -> tuple[Configurations, States]:
    """All states of the nodes `tested`, with at most one of `finished`, who stops all testing.

    Each level is a run of consecutive configurations, the same one wherever all servers are busy.
    """
    servers = most_in_service(model)
    configs = Configurations(servers, children)
    rows = np.full((1, servers), IDLE, np.int32)
    testing = [configs.numbering.add(rows)]
    ends = [0, 1]
    for busy in range(servers):
        # Put each node in front of the rows that begin with no later one.
        counts = np.searchsorted(rows[:, layout.QUEUE], tested, side="right")
        behind = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        stopped = np.repeat(rows, len(finished), axis=0)
        stopped[:, busy] = np.tile(finished, len(rows))
        sort_rows(stopped)
        rows = np.column_stack([np.repeat(tested, counts), rows[behind, :-1]])
        testing.append(configs.numbering.add(rows))
        configs.numbering.add(stopped)
        ends.append(len(configs.numbering))
    everyone = np.arange(ends[-1], dtype=np.int32)
    configs.link_results(np.concatenate(testing))
    configs.link_departures(everyone)
    configs.link_arrivals(everyone)
    waiting = model.max_queue - servers
    full = everyone[ends[-2] :]
    starts = np.append(ends, ends[-1] + len(full) * np.arange(1, waiting + 1))
    return configs, States(starts, np.append(everyone, np.tile(full, waiting)))


def state_numbers(states: States, queue: np.ndarray, config: np.ndarray) -> np.ndarray:
    """Where `every_state` has put these states."""
    first = states.starts[queue]
    return first + config - states.config[first]


def sum_in_service(members: np.ndarray, by_node: np.ndarray) -> np.ndarray:
    """For each configuration, the sum over those in service."""
    padded = np.append(by_node, 0.0)
    return sum((padded[nodes] for nodes in members.T), np.zeros(len(members)))


def observations_of(
    model: Model, nodes: Nodes, queue: np.ndarray, members: np.ndarray
) -> np.ndarray:
    """The rows [x, k_1, p_1, ...]. An idle server looks like a newcomer."""
    rows = np.empty((len(queue), layout.first_column(model.servers)))
    shown = padded_members(model, members)
    rows[:, layout.QUEUE] = queue
    rows[:, layout.tests_columns(model)] = nodes.customers["tests_done"][shown]
    rows[:, layout.belief_columns(model)] = nodes.customers["belief"][shown]
    return rows


def padded_members(model: Model, members: np.ndarray) -> np.ndarray:
    """A node for every server."""
    shown = np.full((len(members), model.servers), ROOT, np.int32)
    shown[:, : members.shape[1]] = np.maximum(members, ROOT)
    return shown
