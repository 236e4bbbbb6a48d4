"""Ask a policy about every state that it can reach with several servers."""

import math
from typing import NamedTuple

import numpy as np

from diaggym.base.errors import TooLargeError
from diaggym.base.formulas import NEGATIVE, POSITIVE, TEST
from diaggym.base.progress import report
from diaggym.base.row_index import RowIndex
from diaggym.base.types import BatchPolicy
from diaggym.model.parameters import Model, most_tests
from diaggym.pathway import layout
from diaggym.pathway.dynamics import pack_params
from diaggym.pathway.graph_building import IDLE, ROOT
from diaggym.pathway.observations import tabulate_effective_actions
from diaggym.solver.multi.nodes import Nodes, build_nodes
from diaggym.solver.multi.states import (
    MAX_CONFIG_ENTRIES,
    Configurations,
    Links,
    States,
    most_in_service,
    observations_of,
)

_BATCH = 16_384
_LONG_QUEUE = 256


class ConfigChain(NamedTuple):
    """The Markov chain of a policy, on the states that it can reach."""

    nodes: Nodes
    links: Links
    states: States
    choice: np.ndarray  # by state, a row of `table`
    table: np.ndarray  # probabilities of effective actions; first a row for each pure action
    truncated: np.ndarray  # by state: whether a test was wanted there, but lay beyond the depth


def reachable_chain(model: Model, policy: BatchPolicy, depth: int, max_states: int) -> ConfigChain:
    """Breadth first from the empty system, as if no customer could have over `depth` tests."""
    report("asking the policy", 0.0)
    nodes = build_nodes(model, depth, math.inf)
    servers = most_in_service(model)
    actions = layout.action_count(model)
    as_if = nodes.customers.copy()
    param_array = pack_params(model)
    as_if["tests_done"][nodes.rate == 0] = most_tests(model)
    configs = Configurations(servers, nodes.children)
    found = RowIndex(2)
    configs.link_arrivals(configs.numbering.add(np.full((1, servers), IDLE)))
    found.add(np.array([[0, 0], [1, configs.links.joined[0]]]))
    choices = [np.array([TEST], np.int32)]
    tables = [np.eye(actions)]
    truncations = [np.array([False])]
    asked = 1
    mixed = actions
    while asked < len(found):
        queue, config = found.rows[asked : asked + _BATCH].T.astype(np.int64)
        members = configs.numbering.rows[config]
        answer = policy(observations_of(model, nodes, queue, members).astype(np.float32))
        effective = tabulate_effective_actions(
            param_array, queue, as_if[np.maximum(members, ROOT)], actions
        )
        probabilities = _by_effective_action(answer, effective)
        if answer.ndim == 1:
            choices.append(probabilities.argmax(axis=1).astype(np.int32))
        else:
            choices.append(np.arange(mixed, mixed + len(queue), dtype=np.int32))
            tables.append(probabilities)
            mixed += len(queue)
        at_depth = nodes.customers["tests_done"][members[:, 0]] == depth
        at_depth &= (depth < most_tests(model)) & (queue < model.max_queue)
        truncations.append(at_depth & _wants_test(answer, queue))
        found.add(_successors(configs, queue, config, probabilities > 0))
        asked += len(queue)
        if queue.max() > _LONG_QUEUE and len(found) - asked < _BATCH // 8:
            found.add(_longer_queues(model, found.rows[asked:]))
        report(f"asking the policy about {len(found):,} states")
        if len(found) > max_states or len(configs.numbering) * servers > MAX_CONFIG_ENTRIES:
            raise TooLargeError(
                f"the policy reaches over {min(max_states, len(found)):,} states, too many to "
                "score exactly: use diaggym.simulate"
            )
    links, rank = _in_order(configs.links)
    queue = found.rows[:, 0]
    config = rank[found.rows[:, 1]]
    order = np.argsort(queue * np.int64(len(rank)) + config)
    states = States(np.append(0, np.cumsum(np.bincount(queue))), config[order])
    choice = np.concatenate(choices)[order]
    truncated = np.concatenate(truncations)[order]
    return ConfigChain(nodes, links, states, choice, np.concatenate(tables), truncated)


def _in_order(links: Links) -> tuple[Links, np.ndarray]:
    """Renumbered so that a result leads to a later configuration nearby; and the new numbers."""
    order = np.lexsort(links.members.T[::-1])
    rank = np.append(np.argsort(order), -1).astype(np.int32)
    return Links(links.members[order], *(rank[table[order]] for table in links[1:])), rank


def _longer_queues(model: Model, waiting: np.ndarray) -> np.ndarray:
    """The longest queues to be asked about, made longer: a level at a time would be too slow."""
    top = waiting[:, 0].max(initial=0)
    configs = waiting[(waiting[:, 0] == top) & (top > _LONG_QUEUE), 1]
    last = min(top + top // 4, top + _BATCH // max(len(configs), 1), model.max_queue)
    return np.dstack(np.meshgrid(np.arange(top + 1, last + 1), configs)).reshape(-1, 2)


def _by_effective_action(answer: np.ndarray, effective: np.ndarray) -> np.ndarray:
    probabilities = np.zeros(effective.shape)
    rows = np.arange(len(effective))
    if answer.ndim == 1:
        probabilities[rows, effective[rows, answer]] = 1.0
    else:
        for action in range(effective.shape[1]):
            probabilities[rows, effective[:, action]] += answer[:, action]
    return probabilities


def _wants_test(answer: np.ndarray, queue: np.ndarray) -> np.ndarray:
    """An action for an idle server has the effect of a test too."""
    if answer.ndim == 1:
        return (answer == TEST) | (layout.server_of(answer) >= queue)
    for_idle = layout.server_of(np.arange(answer.shape[1])) >= queue[:, None]
    return (answer[:, TEST] > 0) | (for_idle & (answer > 0)).any(axis=1)


def _successors(
    configs: Configurations, queue: np.ndarray, config: np.ndarray, taken: np.ndarray
) -> np.ndarray:
    """The rows (x, configuration) that the actions in the mask `taken` can lead to."""
    ticks = np.flatnonzero(taken[:, TEST])
    servers = configs.links.members.shape[1]
    positive, negative = (layout.declare_actions(servers, kind) for kind in (POSITIVE, NEGATIVE))
    departures, server = np.nonzero(taken[:, positive] | taken[:, negative])
    configs.link_results(config[ticks])
    configs.link_arrivals(config[ticks])
    configs.link_departures(config[departures])
    links = configs.links
    rest = links.without[config[departures], server]
    rows = np.concatenate(
        [
            [queue[ticks] + 1, links.joined[config[ticks]]],
            [np.repeat(queue[ticks], 2 * servers), links.tested[config[ticks]].ravel()],
            [
                queue[departures] - 1,
                np.where(queue[departures] > servers, links.joined[rest], rest),
            ],
        ],
        axis=1,
    )
    return rows.T[rows[1] >= 0]
