"""Unfold `dynamics` from a newcomer, one layer of nodes at a time.

Beliefs are added up in log-odds, and equal customers are merged: K identical tests give about
K²/2 nodes, K different ones 2^K, and a free order 3^K. A *link* is a row (node, action, child
after a negative result, child after a positive one). A result that cannot happen has the child −1.
"""

import math

import numpy as np

from diaggym.base import formulas
from diaggym.base.formulas import POSITIVE
from diaggym.base.intrinsics import empty, resized, zeros
from diaggym.base.jit import inlined, kernel, subroutine
from diaggym.pathway import dynamics, layout
from diaggym.pathway.dynamics import CUSTOMER, Customer, Params

# `reach_probability` bounds the share of customers who come to the node.
NODE = np.dtype([*CUSTOMER.descr, ("log_odds", float), ("reach_probability", float)])
OWNER, ACTION, CHILDREN = range(3)  # the columns of a link
ROOT = 0  # the node of a newcomer
IDLE = -1  # in the place of a node, for a server without a customer
_CELLS_PER_UNIT = 2.0**24
_SCATTER = np.uint64(0x9E3779B97F4A7C15)


def first_layer(base_rate: float) -> np.ndarray:
    odds = base_rate / (1.0 - base_rate) if base_rate < 1 else math.inf
    log_odds = math.log(odds) if odds else -math.inf
    return np.array([(base_rate, 0, 0, 0, 0, 0, log_odds, 1.0)], NODE)


@inlined
def _probe(
    slots: np.ndarray, layer: np.ndarray, new: Customer, log_odds: float, near: float, slack: float
) -> int:
    """In a hash table: the slot of an equal node among those filed `near`, or else a free one."""
    cell = math.floor(min(max(near, -1e9), 1e9) * _CELLS_PER_UNIT)
    key = np.uint64(cell + 1_000_003 * (128 * new.tests_mask + 2 * new.under_way + new.treated))
    slot = int(np.int64((key * _SCATTER) >> np.uint64(33))) & (len(slots) - 1)
    while slots[slot] >= 0:
        old = layer[slots[slot]]
        alike = (old.tests_mask == new.tests_mask) & (old.under_way == new.under_way)
        is_near = (old.log_odds == log_odds) | (abs(old.log_odds - log_odds) <= slack)
        if alike & is_near & (old.treated == new.treated):
            break
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@kernel
def next_layer(
    param_array: np.ndarray, layer: np.ndarray, first: int, links: np.ndarray
) -> np.ndarray:
    """The nodes that `links` lead to, whose children it fills in. `layer` begins at `first`."""
    next_nodes = empty((2 * len(links),), NODE)
    slots = empty((_slot_count(len(links)),), np.int32)
    return next_nodes[: _fill_layer(param_array, layer, first, links, slots, next_nodes)]


@inlined
def _slot_count(links: int) -> int:
    count = 4
    while count < 3 * links:
        count *= 2
    return count


@subroutine
def _fill_layer(
    param_array: np.ndarray,
    layer: np.ndarray,
    first: int,
    links: np.ndarray,
    slots: np.ndarray,
    next_nodes: np.ndarray,
) -> int:
    """Write the `next_layer` to `next_nodes` and return its size. `slots` is for a hash table."""
    params = dynamics.unpack_params(param_array, True)
    size = 0
    for slot in range(len(slots)):
        slots[slot] = -1
    accuracy = (math.nan, math.nan)
    evidence = (0.0, 0.0)
    for link in range(len(links)):
        owner = links[link, OWNER] - first
        node = layer[owner]
        customer = dynamics.read_record(layer, owner)
        action = int(links[link, ACTION])
        _, sensitivity, specificity, _ = dynamics.work_of(params, param_array, customer, action)
        if (sensitivity, specificity) != accuracy:
            accuracy = (sensitivity, specificity)
            against = (1.0 - sensitivity) / specificity
            towards = sensitivity / (1.0 - specificity)
            evidence = (np.log(against), np.log(towards))
        new = dynamics.after_work(params, customer, action, node.belief)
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
            number = int(slots[slot])
            child = next_nodes[size if number < 0 else number]
            if number < 0:
                number = slots[slot] = size
                dynamics.write_record(next_nodes, size, new)
                child.log_odds = log_odds
                child.reach_probability = 0.0
                if evidence[result] != 0.0:
                    child.belief = 1.0 / (1.0 + math.exp(-log_odds))
                size += 1
            if_positive, if_negative = dynamics.likelihoods(sensitivity, specificity, result == 1)
            probability = formulas.result_probability(node.belief, if_positive, if_negative)
            child.reach_probability = min(
                child.reach_probability + node.reach_probability * probability, 1.0
            )
            links[link, CHILDREN + result] = first + len(layer) + number
    return size


@inlined
def _perfect_information_value(params: Params, belief: float) -> float:
    """The most that tests can add. A follow-up moves θ by its cost in time, which may be any."""
    positive, negative = dynamics.stakes(params)
    if params.follow_up:
        return belief * (1.0 - belief) * (positive + negative)
    return formulas.perfect_information_value(belief, positive, negative)


@inlined
def _test_choices(params: Params) -> int:
    return params.max_tests if params.free else 1


@subroutine
def _fill_links(
    params: Params, layer: np.ndarray, first: int, least_cost: float, links: np.ndarray
) -> tuple[int, int]:
    """Write all work to `links`, but tests only where they might pay `least_cost`.

    Returns the number of links, and of nodes that have any.
    """
    count = 0
    working = 0
    for i in range(len(layer)):
        before = count
        customer = dynamics.read_record(layer, i)
        is_open = _perfect_information_value(params, customer.belief) > least_cost
        for choice in range(-np.int64(params.follow_up), _test_choices(params) * is_open):
            action = POSITIVE if choice < 0 else layout.action_of_test(choice)
            is_itself = dynamics.effective_action(params, customer, action, False) == action
            if is_itself and not dynamics.departs(params, customer, action):
                links[count, OWNER] = first + i
                links[count, ACTION] = action
                count += 1
        working += count > before
    return count, working


@subroutine
def _open_layer(
    params: Params, layer: np.ndarray, least_cost: float, is_forced: bool
) -> tuple[float, float]:
    """What a test must be able to pay on this layer, and what a customer loses if none is run."""
    at_stake = 0.0
    for i in range(len(layer)):
        node = layer[i]
        node.reach_probability = 1.0 if is_forced else node.reach_probability
        worth = _perfect_information_value(params, node.belief) * (not node.treated)
        at_stake += node.reach_probability * worth * (worth > least_cost)
    if is_forced:
        return -1.0, 0.0
    positive, negative = dynamics.stakes(params)
    if at_stake < 1e-14 * (positive + negative):  # almost nobody is still being tested
        return math.inf, at_stake
    return least_cost, 0.0


@kernel
def unfold(
    param_array: np.ndarray,
    nodes: np.ndarray,
    least_cost: float,
    every_node_below: int,
    max_nodes: int,
) -> tuple[np.ndarray, np.ndarray, float]:
    """From the `nodes` of the first layer: all nodes, their links and the `loss` of a `Pathway`.

    The loss is infinite past `max_nodes` that work.
    """
    params = dynamics.unpack_params(param_array, True)
    links = empty((0, 4), np.int32)
    first = link_count = working = depth = 0
    end = len(nodes)
    loss = 0.0
    while first < end:
        layer = nodes[first:end]
        is_forced = depth // params.stages < every_node_below
        cost, lost = _open_layer(params, layer, least_cost, is_forced)
        loss += lost
        most_links = link_count + len(layer) * (_test_choices(params) + params.follow_up)
        if most_links > len(links):
            links = resized(links, 2 * most_links)
        found, newly_working = _fill_links(params, layer, first, cost, links[link_count:])
        working += newly_working
        if working > max_nodes:
            loss = math.inf
            break
        if end + 2 * found > len(nodes):
            nodes = resized(nodes, 2 * (end + found))
        slots = empty((_slot_count(found),), np.int32)
        new_links = links[link_count : link_count + found]
        size = _fill_layer(param_array, layer, first, new_links, slots, nodes[end:])
        link_count += found
        first = end
        end += size
        depth += 1
    return nodes[:end], links[:link_count], loss


@kernel
def describe(param_array: np.ndarray, nodes: np.ndarray, links: np.ndarray) -> tuple:
    """The arrays of a `Pathway`, for links in the order of their nodes."""
    params = dynamics.unpack_params(param_array, True)
    count = len(links)
    customers = empty((len(nodes),), CUSTOMER)
    starts = zeros((len(nodes) + 1,), np.int64)
    actions = empty((count,), np.uint8)
    work = empty((count, 4), np.float64)
    premium = empty((count,), np.float64)
    children = empty((count, 2), np.int32)
    probabilities = empty((count, 2), np.float64)
    for move in range(count):
        owner = int(links[move, OWNER])
        node = dynamics.read_record(nodes, owner)
        action = int(links[move, ACTION])
        rate, sensitivity, specificity, fee = dynamics.work_of(params, param_array, node, action)
        starts[owner + 1] += 1
        actions[move] = action
        work[move, dynamics.RATE] = rate
        work[move, dynamics.FEE] = fee
        work[move, dynamics.SENSITIVITY] = sensitivity
        work[move, dynamics.SPECIFICITY] = specificity
        children[move, 0] = links[move, CHILDREN]
        children[move, 1] = links[move, CHILDREN + 1]
        positive_share = formulas.result_probability(node.belief, sensitivity, 1.0 - specificity)
        probabilities[move, 0] = 1.0 - positive_share
        probabilities[move, 1] = positive_share
        if params.follow_up:  # a departure pays r−, which is linear: no result changes its mean
            if_positive, if_negative = dynamics.payoffs(params, node.belief)
            premium[move] = if_positive - if_negative if action == POSITIVE else -fee
        else:
            positive, negative = dynamics.stakes(params)
            premium[move] = -fee + formulas.information_value(
                node.belief, sensitivity, specificity, positive, negative
            )
    for i in range(len(nodes)):
        dynamics.write_record(customers, i, dynamics.read_record(nodes, i))
        starts[i + 1] += starts[i]
    return customers, starts, actions, work, premium, children, probabilities
