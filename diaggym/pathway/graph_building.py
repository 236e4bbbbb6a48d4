"""Unfold `dynamics` from a newcomer, one layer of nodes at a time.

Beliefs are added up in log-odds, and equal customers are merged: K identical tests give about
K²/2 nodes, K different ones 2^K, and a free order 3^K. A *link* is a row (node, action, child
after a negative result, child after a positive one). A result that cannot happen has the child −1.
"""

import math

import numpy as np

from diaggym.base import formulas
from diaggym.base.formulas import POSITIVE
from diaggym.base.jit import inlined, kernel
from diaggym.pathway import dynamics, layout
from diaggym.pathway.dynamics import CUSTOMER, Customer, Params

# `reach_probability` bounds the share of customers who come to the node.
NODE = np.dtype([*CUSTOMER.descr, ("log_odds", float), ("reach_probability", float)])
OWNER, ACTION, CHILDREN = range(3)  # the columns of a link
ROOT = 0  # the node of a newcomer
IDLE = -1  # in the place of a node, for a server without a customer
_CELLS_PER_UNIT = 2.0**24
_SCATTER = np.uint64(0x9E3779B97F4A7C15)


@kernel
def first_layer(base_rate: float) -> np.ndarray:
    layer = np.zeros(1, NODE)
    layer[0].belief = base_rate
    layer[0].reach_probability = 1.0
    layer[0].log_odds = np.log(base_rate / (1.0 - base_rate))
    return layer


@inlined
def _probe(
    slots: np.ndarray, layer: np.ndarray, new: Customer, log_odds: float, near: float, slack: float
) -> int:
    """In a hash table: the slot of an equal node among those filed `near`, or else a free one."""
    cell = math.floor(min(max(near, -1e9), 1e9) * _CELLS_PER_UNIT)
    key = np.uint64(cell + 1_000_003 * (128 * new.tests_mask + 2 * new.under_way + new.treated))
    slot = int(np.int64((key * _SCATTER) >> np.uint64(33))) & (len(slots) - 1)
    progress = (new.tests_mask, new.under_way, new.treated)
    while slots[slot] >= 0:
        old = layer[slots[slot]]
        alike = (old.tests_mask, old.under_way, old.treated) == progress
        if alike and (old.log_odds == log_odds or abs(old.log_odds - log_odds) <= slack):
            break
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@kernel
def next_layer(
    param_array: np.ndarray, layer: np.ndarray, first: int, links: np.ndarray
) -> np.ndarray:
    """The nodes that `links` lead to, whose children it fills in. `layer` begins at `first`."""
    params = dynamics.unpack_params(param_array, True)
    next_nodes = np.empty(2 * len(links), NODE)
    size = 0
    room = 4
    while room < 3 * len(links):
        room *= 2
    slots = np.full(room, -1, np.int32)
    accuracy = (math.nan, math.nan)
    evidence = (0.0, 0.0)
    for link in range(len(links)):
        node = layer[links[link, OWNER] - first]
        action = links[link, ACTION]
        _, sensitivity, specificity, _ = dynamics.work_of(params, param_array, node, action)
        if (sensitivity, specificity) != accuracy:
            accuracy = (sensitivity, specificity)
            against = (1.0 - sensitivity) / specificity
            towards = sensitivity / (1.0 - specificity)
            evidence = (np.log(against), np.log(towards))
        new = dynamics.after_work(params, node, action, node.belief)
        for result in range(2):
            log_odds = node.log_odds + evidence[result]
            if math.isnan(log_odds):
                links[link, CHILDREN + result] = -1
                continue
            slack = 1e-13 * (node.tests_done + 10) * (1.0 + min(abs(log_odds), 1e3))
            for near in (log_odds - slack, log_odds + slack, log_odds):
                slot = _probe(slots, next_nodes, new, log_odds, near, slack)
                if slots[slot] >= 0:
                    break
            if slots[slot] < 0:
                slots[slot] = size
                dynamics.write_record(next_nodes, size, new)
                next_nodes[size].log_odds = log_odds
                next_nodes[size].reach_probability = 0.0
                if evidence[result] != 0.0:
                    next_nodes[size].belief = 1.0 / (1.0 + math.exp(-log_odds))
                size += 1
            child = next_nodes[slots[slot]]
            if_positive, if_negative = dynamics.likelihoods(sensitivity, specificity, result == 1)
            probability = formulas.result_probability(node.belief, if_positive, if_negative)
            child.reach_probability = min(
                child.reach_probability + node.reach_probability * probability, 1.0
            )
            links[link, CHILDREN + result] = first + len(layer) + slots[slot]
    return next_nodes[:size]


@inlined
def _perfect_information_value(params: Params, belief: float) -> float:
    """The most that tests can add. A follow-up moves θ by its cost in time, which may be any."""
    positive, negative = dynamics.stakes(params)
    if params.follow_up:
        return belief * (1.0 - belief) * (positive + negative)
    return formulas.perfect_information_value(belief, positive, negative)


@kernel
def _links_of(
    param_array: np.ndarray, layer: np.ndarray, first: int, least_cost: float
) -> tuple[np.ndarray, int]:
    """All work, but tests only where they might pay `least_cost`; and how many nodes have any."""
    params = dynamics.unpack_params(param_array, True)
    count = 0
    working = 0
    tests = params.max_tests if params.free else 1
    links = np.empty((len(layer) * (tests + params.follow_up), 4), np.int32)
    for i in range(len(layer)):
        before = count
        is_open = _perfect_information_value(params, layer[i].belief) > least_cost
        for choice in range(-int(params.follow_up), tests if is_open else 0):
            action = POSITIVE if choice < 0 else layout.action_of_test(choice)
            is_itself = dynamics.effective_action(params, layer[i], action, False) == action
            if is_itself and not dynamics.departs(params, layer[i], action):
                links[count, OWNER] = first + i
                links[count, ACTION] = action
                count += 1
        working += count > before
    return links[:count], working


@kernel
def unfold(
    param_array: np.ndarray, least_cost: float, every_node_below: int, max_nodes: int
) -> tuple:
    """The arrays of a `Pathway`, and its `loss`, which is infinite past `max_nodes` that work."""
    params = dynamics.unpack_params(param_array, True)
    links = [np.empty((0, 4), np.int32)]
    layers = [first_layer(params.base_rate)]
    size = 0
    working = 0
    loss = 0.0
    while True:
        layer = layers[-1]
        cost = least_cost
        at_stake = 0.0
        is_forced = (len(layers) - 1) // params.stages < every_node_below
        for node in layer:
            node.reach_probability = 1.0 if is_forced else node.reach_probability
            worth = _perfect_information_value(params, node.belief) * (not node.treated)
            at_stake += node.reach_probability * worth * (worth > cost)
        if is_forced:
            cost = -1.0
        elif at_stake < 1e-14 * sum(dynamics.stakes(params)):  # almost nobody is still being tested
            cost = math.inf
            loss += at_stake
        found, count = _links_of(param_array, layer, size, cost)
        working += count
        if working > max_nodes:
            return (*describe(param_array, layer[:0], found[:0]), math.inf)
        if count:
            layers.append(next_layer(param_array, layer, size, found))
            links.append(found)
        size += len(layer)
        if count == 0:
            break
    nodes = np.empty(size, NODE)
    all_links = np.empty((sum([len(x) for x in links]), 4), np.int32)
    node = link = 0
    for depth in range(len(layers)):
        for record in layers[depth]:
            nodes[node] = record
            node += 1
        for row in range(len(links[depth])):
            for column in range(4):
                all_links[link, column] = links[depth][row, column]
            link += 1
    return (*describe(param_array, nodes, all_links), loss)


@kernel
def describe(param_array: np.ndarray, nodes: np.ndarray, links: np.ndarray) -> tuple:
    """The arrays of a `Pathway`, for links in the order of their nodes."""
    params = dynamics.unpack_params(param_array, True)
    count = len(links)
    customers = np.empty(len(nodes), CUSTOMER)
    starts = np.zeros(len(nodes) + 1, np.int64)
    actions = np.empty(count, np.uint8)
    work = np.empty((count, 4))
    premium = np.empty(count)
    children = np.empty((count, 2), np.int32)
    probabilities = np.empty((count, 2))
    for move in range(count):
        node = nodes[links[move, OWNER]]
        action = links[move, ACTION]
        rate, sensitivity, specificity, fee = dynamics.work_of(params, param_array, node, action)
        starts[links[move, OWNER] + 1] += 1
        actions[move] = action
        work[move, dynamics.RATE] = rate
        work[move, dynamics.FEE] = fee
        work[move, dynamics.SENSITIVITY] = sensitivity
        work[move, dynamics.SPECIFICITY] = specificity
        children[move, 0] = links[move, CHILDREN]
        children[move, 1] = links[move, CHILDREN + 1]
        probabilities[move, 1] = formulas.result_probability(
            node.belief, sensitivity, 1.0 - specificity
        )
        probabilities[move, 0] = 1.0 - probabilities[move, 1]
        if params.follow_up:  # a departure pays r−, which is linear: no result changes its mean
            if_positive, if_negative = dynamics.payoffs(params, node.belief)
            premium[move] = if_positive - if_negative if action == POSITIVE else -fee
        else:
            positive, negative = dynamics.stakes(params)
            premium[move] = -fee + formulas.information_value(
                node.belief, sensitivity, specificity, positive, negative
            )
    for i in range(len(nodes)):
        dynamics.write_record(customers, i, nodes[i])
        starts[i + 1] += starts[i]
    return customers, starts, actions, work, premium, children, probabilities
