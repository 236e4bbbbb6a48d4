"""One step of the environment with one server, as sparse arrays."""

from typing import TYPE_CHECKING

import numpy as np

from diaggym.base.errors import TooLargeError
from diaggym.base.formulas import NEGATIVE, POSITIVE
from diaggym.base.results import SparseArrays
from diaggym.model.parameters import Model, payoffs, uniformization_rate, waiting_cost
from diaggym.pathway import dynamics
from diaggym.pathway.graph import Pathway, build_pathway, node_rows, restricted
from diaggym.pathway.layout import action_count
from diaggym.pathway.node_lookup import NodeFinder
from diaggym.pathway.observations import tabulate_effective_actions
from diaggym.solver.single import pruning

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MAX_EXPORTED_STATES = 20_000_000
MAX_EXPORTED_PAIRS = 60_000_000


def export(model: Model, prune: bool) -> SparseArrays:
    """With `prune`, work is masked where it would not pay even without a queue."""
    pathway = build_pathway(model, every_node=not prune, max_nodes=pruning.node_limit(model))
    pathway = _with_one_node_per_state(model, pruning.pruned(model, pathway) if prune else pathway)
    width = len(pathway.customers)
    actions = action_count(model)
    size = 1 + width * model.max_queue
    limit = min(MAX_EXPORTED_STATES, MAX_EXPORTED_PAIRS // actions)
    if size > limit:
        raise TooLargeError(f"the export has {size:,} states, above the limit of {limit:,}")

    queue, node = np.divmod(np.arange(size - 1), width)
    queue += 1
    is_full = (queue == model.max_queue).astype(int)
    effective, move = (table[is_full, node] for table in _effective_moves(model, pathway))
    columns = [
        _step(model, pathway, queue, node, effective[:, action], move[:, action])
        for action in range(actions)
    ]
    return SparseArrays(
        states=np.column_stack(
            [np.append(0, queue), node_rows(model, pathway.customers)[np.append(0, node)]]
        ),
        transitions=tuple(matrix for matrix, _ in columns),
        rewards=np.stack([rewards for _, rewards in columns], axis=1),
        masks=np.vstack([np.ones(actions, bool), effective == np.arange(actions)]),
    )


def _with_one_node_per_state(model: Model, pathway: Pathway) -> Pathway:
    """A follow-up forgets the stage of a test, so several layers lead to one treated customer."""
    treated = np.flatnonzero(pathway.customers["treated"])
    if len(treated) == 0:
        return pathway
    customers = pathway.customers[treated]
    same = np.arange(len(pathway.customers) + 1)
    same[treated] = treated[NodeFinder(model, customers).find(customers)]
    same[-1] = -1
    merged = pathway._replace(children=same[pathway.children].astype(np.int32))
    return restricted(merged, np.ones(len(pathway.action), bool))


def _effective_moves(model: Model, pathway: Pathway) -> tuple[np.ndarray, np.ndarray]:
    """By (queue is full, node, action): the action taken, and its move or −1 for a departure."""
    customers = pathway.customers
    actions = action_count(model)
    moves = np.full((len(customers), actions), -1, np.int32)
    moves[pathway.owner, pathway.action] = np.arange(len(pathway.action))
    roomy, full = (
        tabulate_effective_actions(
            dynamics.pack_params(model), np.full(len(customers), x), customers[:, None], actions
        )
        for x in (1, model.max_queue)
    )
    move = np.take_along_axis(moves, roomy, axis=1)
    departures = (roomy == NEGATIVE) | (roomy == POSITIVE) & (not model.follow_up_rate)
    pruned_away = (move < 0) & ~departures  # these take the declaration that a full queue would
    effective = np.stack([np.where(pruned_away, full[:, :1], roomy), full])
    return effective, np.stack([move, np.full_like(move, -1)])


def _step(
    model: Model,
    pathway: Pathway,
    queue: np.ndarray,
    node: np.ndarray,
    effective: np.ndarray,
    move: np.ndarray,
) -> tuple["csr_array", np.ndarray]:
    """One action's transitions and rewards. The arrays given leave out the empty system."""
    from scipy import sparse

    state = np.arange(1, len(queue) + 1)
    width = len(pathway.customers)
    ticks = uniformization_rate(model)
    arrival = model.arrival_rate / ticks
    works = move >= 0
    leaving = state[~works]
    working = state[works]
    move = move[works]
    rate = pathway.rate[move]
    first_of_level = working - node[works]
    entries = [
        ([0, 0], [0, 1], [1 - arrival, arrival]),
        (leaving, np.maximum(1 + (queue[~works] - 2) * width, 0), np.ones(len(leaving))),
        (working, working + width, np.full(len(working), arrival)),
        (working, working, (ticks - (model.arrival_rate + rate)) / ticks),
    ]
    for child, probability in zip(
        pathway.children[move].T, pathway.probabilities[move].T, strict=True
    ):
        entries.append((working, first_of_level + child, (child >= 0) * probability * rate / ticks))
    rows, columns, probabilities = map(np.concatenate, zip(*entries, strict=True))
    possible = probabilities > 1e-300
    shape = (len(queue) + 1,) * 2
    matrix = sparse.csr_array((probabilities[possible], (rows[possible], columns[possible])), shape)

    positive, negative = payoffs(model, pathway.customers["belief"][node])
    rewards = np.append(0.0, np.where(effective == POSITIVE, positive, negative))
    rewards[working] = -(waiting_cost(model, queue[works]) + rate * pathway.fee[move]) / ticks
    return matrix, rewards
