"""Ask a policy about every state that it can reach, one layer of the pathway at a time."""

import numpy as np

from diaggym.base.errors import TooLargeError
from diaggym.base.formulas import POSITIVE
from diaggym.base.intrinsics import empty, zeros
from diaggym.base.jit import kernel
from diaggym.base.progress import report
from diaggym.base.types import BatchPolicy
from diaggym.model.parameters import Model
from diaggym.pathway import dynamics, graph_building, layout
from diaggym.pathway.graph import Pathway, row_maker
from diaggym.pathway.layout import action_count
from diaggym.solver.single.stationary import NodeChain

MAX_SCORED_NODES = 1_000_000
MAX_SCORED_STATES = 50_000_000
# A belief that fewer customers than this reach cannot show in a float64 result.
_NEGLIGIBLE = 1e-20
_FIRST_LEVELS = 48
_FEW_NODES = 256
_BATCH = 16_384


def reachable_chain(
    model: Model, policy: BatchPolicy, max_states: int = MAX_SCORED_STATES
) -> tuple[Pathway, NodeChain]:
    """The nodes that a policy reaches, and its choices up to the longest queue that it allows."""
    levels = min(_FIRST_LEVELS, model.max_queue)
    report("asking the policy", 0.0)
    while True:
        max_nodes = min(MAX_SCORED_NODES, max_states // levels)
        if found := _chain_up_to(policy, model, levels, max_nodes):
            return found
        levels = min(3 * levels, model.max_queue)


def _chain_up_to(
    policy: BatchPolicy, model: Model, levels: int, max_nodes: int, is_trial: bool = False
) -> tuple[Pathway, NodeChain] | None:
    """None as soon as the policy lets the queue grow past `levels`, unless this `is_trial`."""
    param_array = dynamics.pack_params(model)
    layer = graph_building.first_layer(model.base_rate)
    one_hot = np.eye(action_count(model), dtype=np.uint8)
    make_rows = row_maker(model)
    layers = []
    size = 0
    moves = 0
    while len(layer):
        if size + len(layer) > max_nodes or moves > 4 * max_nodes:
            raise TooLargeError(
                f"the policy reaches over {max_nodes:,} beliefs, too many to score exactly: "
                "use diaggym.simulate"
            )
        if levels > 1 and size <= _FEW_NODES < size + len(layer):
            # One level is cheap to ask about, and shows most pathways that are too large.
            _chain_up_to(policy, model, 1, max_nodes, is_trial=True)
        choices = _action_probabilities(
            policy, levels, make_rows(layer).astype(np.float32), one_hot
        )
        links, departing, working = _effective_choices(param_array, layer, size, choices)
        if not is_trial and levels < model.max_queue and working[-1].any():
            return None
        layers.append((layer, links, departing, working))
        first = size
        size += len(layer)
        layer = graph_building.next_layer(param_array, layer, first, links)
        moves += len(links)
        report(f"asking the policy about {size * levels:,} states")
    nodes, all_links, *probabilities = zip(*layers, strict=True)
    pathway = Pathway(
        *graph_building.describe(param_array, _joined(nodes), np.concatenate(all_links))
    )
    tests_done = pathway.customers["tests_done"]
    is_result = tests_done[pathway.children.max(axis=1)] > tests_done[pathway.owner]
    # Joined columns can come out in Fortran order, for which numba would compile again.
    by_level = (np.ascontiguousarray(np.concatenate(part, axis=1)) for part in probabilities)
    return pathway, NodeChain(pathway.starts, pathway.work, pathway.children, is_result, *by_level)


def _joined(layers: tuple[np.ndarray, ...]) -> np.ndarray:
    """As bytes, since numpy would compare the fields of every layer."""
    return np.concatenate([layer.view(np.uint8) for layer in layers]).view(graph_building.NODE)


def _action_probabilities(
    policy: BatchPolicy, levels: int, shown: np.ndarray, one_hot: np.ndarray
) -> np.ndarray:
    """Probabilities by (x, node, action); one byte each if the policy returns actions.

    `shown` has each node's entries after x.
    """
    nodes, entries = shown.shape
    count = levels * nodes
    batches = []
    for start in range(0, count, _BATCH):
        level, node = np.divmod(np.arange(start, min(start + _BATCH, count)), nodes)
        rows = np.empty((len(node), 1 + entries), np.float32)
        rows[:, layout.QUEUE] = level + 1
        rows[:, 1:] = shown.take(node, axis=0)
        answer = policy(rows)
        batches.append(one_hot.take(answer, axis=0) if answer.ndim == 1 else answer)
    return np.concatenate(batches).reshape(levels, nodes, len(one_hot))


@kernel
def _effective_choices(
    param_array: np.ndarray, layer: np.ndarray, first: int, choices: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The links that are taken, and the probabilities of a `NodeChain`.

    It lowers each node's `reach_probability`.
    """
    params = dynamics.unpack_params(param_array, True)
    levels, nodes, actions = choices.shape
    departing = zeros((levels, nodes, 2), choices.dtype)
    taken = zeros((nodes, actions), np.float64)
    for level in range(levels):
        for i in range(nodes):
            customer = dynamics.read_record(layer, i)
            is_full = level + 1 >= params.max_queue or layer[i].reach_probability < _NEGLIGIBLE
            for action in range(actions):
                probability = choices[level, i, action]
                if probability > 0:
                    effective = dynamics.effective_action(params, customer, action, is_full)
                    choices[level, i, action] = 0
                    if dynamics.departs(params, customer, effective):
                        departing[level, i, effective - POSITIVE] += probability
                    else:
                        choices[level, i, effective] += probability
                        taken[i, effective] = max(taken[i, effective], choices[level, i, effective])
    links = empty((nodes * actions, 4), np.int32)
    count = 0
    for i in range(nodes):
        most = 0.0
        for action in range(actions):
            if taken[i, action] > 0:
                links[count, graph_building.OWNER] = first + i
                links[count, graph_building.ACTION] = action
                most += taken[i, action]
                count += 1
        layer[i].reach_probability *= min(most, 1.0)
    working = empty((levels, count), choices.dtype)
    for level in range(levels):
        for link in range(count):
            i = links[link, graph_building.OWNER] - first
            action = links[link, graph_building.ACTION]
            working[level, link] = choices[level, i, action]
    return links[:count], departing, working
