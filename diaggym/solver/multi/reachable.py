"""Ask a policy about every state that it can reach with several servers."""

import math
from typing import NamedTuple

import numpy as np

from diaggym.base.errors import TooLargeError
from diaggym.base.formulas import TEST
from diaggym.base.progress import report
from diaggym.base.row_index import Numbering
from diaggym.model.parameters import Model, most_tests
from diaggym.pathway.dynamics import pack_params
from diaggym.pathway.observations import meanings
from diaggym.policies.checked import CheckedPolicy
from diaggym.solver.multi.nodes import ROOT, Nodes, build_nodes
from diaggym.solver.multi.states import (
    IDLE,
    MAX_PLACES,
    Lineups,
    Links,
    States,
    observed,
    places_of,
)

_BATCH, _LONG_QUEUE = 16_384, 256


class Chain(NamedTuple):
    nodes: Nodes
    links: Links
    states: States
    choice: np.ndarray  # by state, a row of `table`
    table: np.ndarray  # the probabilities of the meant actions; first a row for each pure action
    cut: np.ndarray  # by state: whether a test was wanted there, but lay beyond the depth


def explore(model: Model, policy: CheckedPolicy, depth: int, max_states: int) -> Chain:
    """Breadth first from the empty system, as if no customer could have over `depth` tests."""
    nodes, places, actions = (
        build_nodes(model, depth, math.inf),
        places_of(model),
        1 + 2 * model.servers,
    )
    as_if, book = nodes.customers.copy(), pack_params(model)
    as_if["tests_done"][nodes.rate == 0] = most_tests(model)
    lineups, found = Lineups(places, nodes.children), Numbering(2)
    lineups.link_arrivals(lineups.numbering.add(np.full((1, places), IDLE)))
    found.add(np.array([[0, 0], [1, lineups.links.joined[0]]]))
    choices, tables, cuts = [np.array([TEST], np.int32)], [np.eye(actions)], [np.array([False])]
    asked, mixed = 1, actions
    while asked < len(found):
        queue, lineup = found.rows[asked : asked + _BATCH].T.astype(np.int64)
        members = lineups.numbering.rows[lineup]
        answer = policy(observed(model, nodes, queue, members).astype(np.float32))
        meant = meanings(book, queue, as_if[np.maximum(members, ROOT)], actions)
        probabilities = _by_meant_action(answer, meant)
        if answer.ndim == 1:
            choices.append(probabilities.argmax(axis=1).astype(np.int32))
        else:
            choices.append(np.arange(mixed, mixed + len(queue), dtype=np.int32))
            tables.append(probabilities)
            mixed += len(queue)
        at_depth = nodes.customers["tests_done"][members[:, 0]] == depth
        at_depth &= (depth < most_tests(model)) & (queue < model.max_queue)
        cuts.append(at_depth & _wants_test(answer, queue))
        found.add(_successors(lineups, queue, lineup, probabilities > 0))
        asked += len(queue)
        if queue.max() > _LONG_QUEUE and len(found) - asked < _BATCH // 8:
            found.add(_leap(model, found.rows[asked:]))
        report(f"asking the policy about {len(found):,} states")
        if len(found) > max_states or len(lineups.numbering) * places > MAX_PLACES:
            raise TooLargeError(
                f"the policy reaches over {min(max_states, len(found)):,} states, too many to "
                "score exactly: use diaggym.simulate"
            )
    links, rank = _in_order(lineups.links)
    queue, lineup = found.rows[:, 0], rank[found.rows[:, 1]]
    order = np.argsort(queue * np.int64(len(rank)) + lineup)
    states = States(np.append(0, np.cumsum(np.bincount(queue))), lineup[order])
    choice, cut = np.concatenate(choices)[order], np.concatenate(cuts)[order]
    return Chain(nodes, links, states, choice, np.concatenate(tables), cut)


def _in_order(links: Links) -> tuple[Links, np.ndarray]:
    """Renumbered so that a result leads to a later line-up nearby; and the new numbers."""
    order = np.lexsort(links.members.T[::-1])
    rank = np.append(np.argsort(order), -1).astype(np.int32)
    return Links(links.members[order], *(rank[table[order]] for table in links[1:])), rank


def _leap(model: Model, waiting: np.ndarray) -> np.ndarray:
    """The longest queues to be asked about, made longer: a level at a time would be too slow."""
    top = waiting[:, 0].max(initial=0)
    lineups = waiting[(waiting[:, 0] == top) & (top > _LONG_QUEUE), 1]
    last = min(top + top // 4, top + _BATCH // max(len(lineups), 1), model.max_queue)
    return np.dstack(np.meshgrid(np.arange(top + 1, last + 1), lineups)).reshape(-1, 2)


def _by_meant_action(answer: np.ndarray, meant: np.ndarray) -> np.ndarray:
    probabilities, rows = np.zeros(meant.shape), np.arange(len(meant))
    if answer.ndim == 1:
        probabilities[rows, meant[rows, answer]] = 1.0
    else:
        for action in range(meant.shape[1]):
            probabilities[rows, meant[:, action]] += answer[:, action]
    return probabilities


def _wants_test(answer: np.ndarray, queue: np.ndarray) -> np.ndarray:
    """An action for an idle server stands for a test too."""
    if answer.ndim == 1:
        return (answer == TEST) | (answer > 2 * queue)
    for_idle = np.arange(answer.shape[1]) > 2 * queue[:, None]
    return (answer[:, TEST] > 0) | (for_idle & (answer > 0)).any(axis=1)


def _successors(
    lineups: Lineups, queue: np.ndarray, lineup: np.ndarray, taken: np.ndarray
) -> np.ndarray:
    """The rows (x, line-up) that the actions in the mask `taken` can lead to."""
    ticks = np.flatnonzero(taken[:, TEST])
    releases, place = np.nonzero(taken[:, 1::2] | taken[:, 2::2])
    lineups.link_results(lineup[ticks])
    lineups.link_arrivals(lineup[ticks])
    lineups.link_releases(lineup[releases])
    links = lineups.links
    places, rest = links.members.shape[1], links.without[lineup[releases], place]
    rows = np.concatenate(
        [
            [queue[ticks] + 1, links.joined[lineup[ticks]]],
            [np.repeat(queue[ticks], 2 * places), links.tested[lineup[ticks]].ravel()],
            [queue[releases] - 1, np.where(queue[releases] > places, links.joined[rest], rest)],
        ],
        axis=1,
    )
    return rows.T[rows[1] >= 0]
