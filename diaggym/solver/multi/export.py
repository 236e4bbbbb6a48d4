"""One step of the environment with several servers, as sparse arrays."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from diaggym.base.formulas import NEGATIVE, POSITIVE, TEST, TIE
from diaggym.base.results import SparseArrays
from diaggym.model.parameters import Model, most_tests, payoffs, uniformization_rate, waiting_cost
from diaggym.pathway import layout
from diaggym.pathway.graph_building import IDLE, ROOT
from diaggym.solver.multi.nodes import Nodes, build_nodes, pruned_nodes, reached
from diaggym.solver.multi.states import (
    Links,
    States,
    checked_count,
    every_state,
    observations_of,
    state_numbers,
    sum_in_service,
)

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def export(model: Model, prune: bool = True) -> SparseArrays:
    """Write out a model with several servers. `diaggym.to_sparse_mdp` does this for any model.

    Args:
        model: a model in fixed order, with one stage per test and no follow-up.
        prune: whether to mask the test while the uncongested rule would declare anyone.

    Returns:
        The states, transitions, rewards and masks of a `diaggym.SparseMDP`.

    Raises:
        diaggym.TooLargeError: if the states are too many.
    """
    if prune:
        nodes, kept = pruned_nodes(model)
    else:
        nodes = build_nodes(model, most_tests(model), 0.0)
        kept = nodes.rate > 0
    finished = np.flatnonzero(reached(nodes, kept, np.array([ROOT])) & ~kept)
    size = checked_count(model, int(kept.sum()), len(finished))
    configs, states = every_state(model, nodes.children, np.flatnonzero(kept), finished)
    links = configs.links
    queue = states.queue
    config = states.config
    members = links.members[config]
    count = layout.action_count(model)

    # Where a test is masked, it repeats the better declaration for the first who must leave.
    stopping = (members != IDLE) & ~kept[members]
    server = stopping.argmax(axis=1)
    belief = nodes.customers["belief"]
    is_positive = belief[members[np.arange(size), server]] >= model.threshold_belief - TIE
    ticks = ~stopping.any(axis=1) & (queue < model.max_queue)
    declaration = layout.declare_action(server, np.where(is_positive, POSITIVE, NEGATIVE))
    first = np.where(ticks, TEST, declaration)
    actions = np.arange(count, dtype=np.uint8)
    effective = np.where(layout.server_of(np.arange(count)) < queue[:, None], actions, TEST)
    effective = np.where(effective == TEST, first.astype(np.uint8)[:, None], effective)

    fees = sum_in_service(links.members, nodes.rate * nodes.fee)[config]
    rewards = np.zeros((size, count))
    rewards[:, TEST] = -(waiting_cost(model, queue) + fees) / uniformization_rate(model)
    for kind, payoff in zip((POSITIVE, NEGATIVE), payoffs(model, belief[members]), strict=True):
        rewards[:, layout.declare_actions(members.shape[1], kind)] = payoff
    tick = _tick(model, nodes, links, states, np.flatnonzero(ticks))
    return SparseArrays(
        observations_of(model, nodes, queue, members),
        tuple(_with_declarations(tick, links, states, column) for column in effective.T),
        np.take_along_axis(rewards, effective, 1),
        (effective == actions) | (queue[:, None] == 0),
    )


def _matrix(
    size: int, rows: np.ndarray, columns: np.ndarray, probabilities: ArrayLike
) -> "csr_array":
    from scipy import sparse

    entries = (rows.astype(np.int32), columns.astype(np.int32))
    return sparse.csr_array((np.broadcast_to(probabilities, len(rows)), entries), (size, size))


def _tick(
    model: Model, nodes: Nodes, links: Links, states: States, rows: np.ndarray
) -> "csr_array":
    """The transitions of a tick, from the states `rows`."""
    size = len(states.config)
    ticks = uniformization_rate(model)
    queue = states.queue[rows]
    config = states.config[rows]
    above = state_numbers(states, queue + 1, links.joined[config])
    quiet = 1 - (model.arrival_rate + sum_in_service(links.members, nodes.rate)[config]) / ticks
    matrix = _matrix(size, rows, above, model.arrival_rate / ticks)
    matrix += _matrix(size, rows, rows, np.where(quiet > 1e-15, quiet, 0.0))
    for server in range(links.members.shape[1]):
        rows = rows[queue > server]
        config = config[queue > server]
        queue = queue[queue > server]
        node = links.members[config, server]
        for result in range(2):
            later = state_numbers(states, queue, links.tested[config, server, result])
            probabilities = nodes.rate[node] * nodes.probabilities[node, result] / ticks
            matrix += _matrix(size, rows, later, probabilities)
    return matrix


def _with_declarations(
    tick: "csr_array", links: Links, states: States, effective: np.ndarray
) -> "csr_array":
    """The transitions of one action, which has the `effective` action of each state."""
    size = len(effective)
    waits = np.flatnonzero(effective == TEST)
    rows = np.flatnonzero(effective)
    queue = states.queue[rows]
    rest = links.without[states.config[rows], layout.server_of(effective[rows])]
    rest = np.where(queue > links.members.shape[1], links.joined[rest], rest)
    departures = _matrix(size, rows, state_numbers(states, queue - 1, rest), 1.0)
    return departures + _matrix(size, waits, waits, 1.0) @ tick
