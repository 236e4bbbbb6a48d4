"""One step of the environment with several servers, as sparse arrays."""

from typing import Any

import numpy as np

from diaggym.base.formulas import NEGATIVE, POSITIVE, TEST, TIE
from diaggym.model.parameters import Model, most_tests, payoffs, uniformization_rate, waiting_cost
from diaggym.solver.multi.nodes import ROOT, Nodes, build_nodes, reached
from diaggym.solver.multi.q_values import pruned_nodes
from diaggym.solver.multi.states import (
    IDLE,
    Links,
    States,
    checked_count,
    every_state,
    observed,
    state_numbers,
    totals,
)


def export_servers(
    model: Model, prune: bool = True
) -> tuple[np.ndarray, tuple[Any, ...], np.ndarray, np.ndarray]:
    """The states, transitions, rewards and masks of a `SparseMDP`.

    With `prune`, tests are barred while the uncongested rule would release anyone.
    """
    if prune:
        nodes, kept = pruned_nodes(model)
    else:
        nodes = build_nodes(model, most_tests(model), 0.0)
        kept = nodes.rate > 0
    finished = np.flatnonzero(reached(nodes, kept, np.array([ROOT])) & ~kept)
    size = checked_count(model, int(kept.sum()), len(finished))
    lineups, states = every_state(model, nodes.children, np.flatnonzero(kept), finished)
    links, queue, lineup = lineups.links, states.queue, states.lineup
    members, count = links.members[lineup], 1 + 2 * model.servers

    # Where a test is barred, it repeats the better declaration for the first who must leave.
    stopping = (members != IDLE) & ~kept[members]
    place, belief = stopping.argmax(axis=1), nodes.customers["belief"]
    is_positive = belief[members[np.arange(size), place]] >= model.threshold_belief - TIE
    ticks = ~stopping.any(axis=1) & (queue < model.max_queue)
    first = np.where(ticks, TEST, 2 * place + np.where(is_positive, POSITIVE, NEGATIVE))
    actions = np.arange(count, dtype=np.uint8)
    meant = np.where(actions <= 2 * queue[:, None], actions, TEST)
    meant = np.where(meant == TEST, first.astype(np.uint8)[:, None], meant)

    fees = totals(links.members, nodes.rate * nodes.fee)[lineup]
    rewards = np.zeros((size, count))
    rewards[:, TEST] = -(waiting_cost(model, queue) + fees) / uniformization_rate(model)
    end = 1 + 2 * members.shape[1]
    rewards[:, 1:end:2], rewards[:, 2:end:2] = payoffs(model, belief[members])
    tick = _tick(model, nodes, links, states, np.flatnonzero(ticks))
    return (
        observed(model, nodes, queue, members),
        tuple(_with_releases(tick, links, states, column) for column in meant.T),
        np.take_along_axis(rewards, meant, 1),
        (meant == actions) | (queue[:, None] == 0),
    )


def _matrix(size: int, rows: np.ndarray, columns: np.ndarray, probabilities: Any) -> Any:
    from scipy import sparse

    entries = (rows.astype(np.int32), columns.astype(np.int32))
    return sparse.csr_array((np.broadcast_to(probabilities, len(rows)), entries), (size, size))


def _tick(model: Model, nodes: Nodes, links: Links, states: States, rows: np.ndarray) -> Any:
    """The transitions of a tick, from the states `rows`."""
    size, ticks = len(states.lineup), uniformization_rate(model)
    queue, lineup = states.queue[rows], states.lineup[rows]
    above = state_numbers(states, queue + 1, links.joined[lineup])
    quiet = 1 - (model.arrival_rate + totals(links.members, nodes.rate)[lineup]) / ticks
    matrix = _matrix(size, rows, above, model.arrival_rate / ticks)
    matrix += _matrix(size, rows, rows, np.where(quiet > 1e-15, quiet, 0.0))
    for place in range(links.members.shape[1]):
        rows, lineup, queue = rows[queue > place], lineup[queue > place], queue[queue > place]
        node = links.members[lineup, place]
        for result in range(2):
            later = state_numbers(states, queue, links.tested[lineup, place, result])
            probabilities = nodes.rate[node] * nodes.probabilities[node, result] / ticks
            matrix += _matrix(size, rows, later, probabilities)
    return matrix


def _with_releases(tick: Any, links: Links, states: States, meant: np.ndarray) -> Any:
    """The transitions of one action, which stands for `meant` in each state."""
    size, waits, rows = len(meant), np.flatnonzero(meant == TEST), np.flatnonzero(meant)
    queue, rest = states.queue[rows], links.without[states.lineup[rows], (meant[rows] - 1) // 2]
    rest = np.where(queue > links.members.shape[1], links.joined[rest], rest)
    releases = _matrix(size, rows, state_numbers(states, queue - 1, rest), 1.0)
    return releases + _matrix(size, waits, waits, 1.0) @ tick
