"""Unfold `dynamics` from a newcomer, one layer of nodes at a time.

Beliefs are added up in log-odds, and equal customers are merged: K identical tests give about
K²/2 nodes, K different ones 2^K, and a free order 3^K. A *link* is a row (node, action, child
after a negative result, child after a positive one). A result that cannot happen has the child −1.
"""

import math
from typing import Any

import numpy as np

from diaggym.base import formulas
from diaggym.base.formulas import POSITIVE
from diaggym.base.jit import kernel
from diaggym.pathway import dynamics
from diaggym.pathway.dynamics import CUSTOMER, Customer, Rules, inlined

# `reach` bounds the share of customers who come to the node.
NODE = np.dtype([*CUSTOMER.descr, ("log_odds", float), ("reach", float)])
OWNER, ACTION, CHILDREN = 0, 1, 2
_CELLS_PER_UNIT, _SCATTER = 2.0**24, np.uint64(0x9E3779B97F4A7C15)


@inlined
def _write(record: Any, customer: Any) -> None:
    record.belief, record.tests_done, record.tests_mask = (
        customer.belief,
        customer.tests_done,
        customer.tests_mask,
    )
    record.stage, record.under_way = customer.stage, customer.under_way
    record.treated = customer.treated


@kernel
def first_layer(base_rate: float) -> np.ndarray:
    layer = np.zeros(1, NODE)
    layer[0].belief, layer[0].reach = base_rate, 1.0
    layer[0].log_odds = np.log(base_rate / (1.0 - base_rate))
    return layer


@inlined
def _probe(
    slots: np.ndarray, layer: np.ndarray, new: Customer, log_odds: float, near: float, slack: float
) -> int:
    """In a hash table: the slot of an equal node among those filed `near`, or else a free one."""
    cell = math.floor(min(max(near, -1e9), 1e9) * _CELLS_PER_UNIT)
    key = np.uint64(cell + 1_000_003 * (128 * new.tests_mask + 2 * new.under_way + new.treated))
    slot: Any = np.int64((key * _SCATTER) >> np.uint64(33)) & (len(slots) - 1)
    while slots[slot] >= 0:
        old = layer[slots[slot]]
        alike = (old.tests_mask, old.under_way, old.treated) == (
            new.tests_mask,
            new.under_way,
            new.treated,
        )
        if alike and (old.log_odds == log_odds or abs(old.log_odds - log_odds) <= slack):
            break
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@kernel
def next_layer(book: np.ndarray, layer: np.ndarray, first: int, links: np.ndarray) -> np.ndarray:
    """The nodes that `links` lead to, whose children it fills in. `layer` begins at `first`."""
    rules, following, size, room = (
        dynamics.unpack_params(book, True),
        np.empty(2 * len(links), NODE),
        0,
        4,
    )
    while room < 3 * len(links):
        room *= 2
    slots, accuracy, evidence = np.full(room, -1, np.int32), (math.nan, math.nan), (0.0, 0.0)
    for link in range(len(links)):
        node, action = layer[links[link, OWNER] - first], links[link, ACTION]
        _, sensitivity, specificity, _ = dynamics.work_of(rules, book, node, action)
        if (sensitivity, specificity) != accuracy:
            accuracy = (sensitivity, specificity)
            against, towards = (1.0 - sensitivity) / specificity, sensitivity / (1.0 - specificity)
            evidence = (np.log(against), np.log(towards))
        new = dynamics.after(rules, node, action, node.belief)
        for result in range(2):
            log_odds = node.log_odds + evidence[result]
            if math.isnan(log_odds):
                links[link, CHILDREN + result] = -1
                continue
            slack = 1e-13 * (node.tests_done + 10) * (1.0 + min(abs(log_odds), 1e3))
            for near in (log_odds - slack, log_odds + slack, log_odds):
                slot = _probe(slots, following, new, log_odds, near, slack)
                if slots[slot] >= 0:
                    break
            if slots[slot] < 0:
                slots[slot], size = size, size + 1
                _write(following[size - 1], new)
                following[size - 1].log_odds, following[size - 1].reach = log_odds, 0.0
                if evidence[result] != 0.0:
                    following[size - 1].belief = 1.0 / (1.0 + math.exp(-log_odds))
            child = following[slots[slot]]
            if_positive, if_negative = dynamics.likelihoods(sensitivity, specificity, result == 1)
            chance = formulas.result_probability(node.belief, if_positive, if_negative)
            child.reach = min(child.reach + node.reach * chance, 1.0)
            links[link, CHILDREN + result] = first + len(layer) + slots[slot]
    return following[:size]


@inlined
def _stakes(rules: Rules) -> tuple[float, float]:
    return rules.positive_value + rules.miss_cost, rules.negative_value + rules.alarm_cost


@inlined
def _worth_of_knowing(rules: Rules, belief: float) -> float:
    """The most that tests can add. A follow-up moves θ by its cost in time, which may be any."""
    positive, negative = _stakes(rules)
    if rules.follow_up:
        return belief * (1.0 - belief) * (positive + negative)
    return formulas.perfect_information_value(belief, positive, negative)


@kernel
def _links_of(
    book: np.ndarray, layer: np.ndarray, first: int, least_cost: float
) -> tuple[np.ndarray, int]:
    """All work, but tests only where they might pay `least_cost`; and how many nodes have any."""
    rules, count, working = dynamics.unpack_params(book, True), 0, 0
    tests = rules.max_tests if rules.free else 1
    links = np.empty((len(layer) * (tests + rules.follow_up), 4), np.int32)
    for i in range(len(layer)):
        before, is_open = count, _worth_of_knowing(rules, layer[i].belief) > least_cost
        for choice in range(-int(rules.follow_up), tests if is_open else 0):
            action = POSITIVE if choice < 0 else dynamics.action_of(choice)
            is_itself = dynamics.effective_action(rules, layer[i], action, False) == action
            if is_itself and not dynamics.releases(rules, layer[i], action):
                links[count, OWNER], links[count, ACTION], count = first + i, action, count + 1
        working += count > before
    return links[:count], working


@kernel
def unfold(
    book: np.ndarray, least_cost: float, every_node_below: int, max_nodes: int
) -> tuple[Any, ...]:
    """The arrays of a `Pathway`, and its `loss`, which is infinite past `max_nodes` that work."""
    rules, links = dynamics.unpack_params(book, True), [np.empty((0, 4), np.int32)]
    layers, size, working, loss = [first_layer(rules.base_rate)], 0, 0, 0.0
    while True:
        layer, cost, at_stake = layers[-1], least_cost, 0.0
        is_forced = (len(layers) - 1) // rules.stages < every_node_below
        for node in layer:
            node.reach = 1.0 if is_forced else node.reach
            worth = _worth_of_knowing(rules, node.belief) * (not node.treated)
            at_stake += node.reach * worth * (worth > cost)
        if is_forced:
            cost = -1.0
        elif at_stake < 1e-14 * sum(_stakes(rules)):  # almost nobody is still being tested
            cost, loss = math.inf, loss + at_stake
        found, count = _links_of(book, layer, size, cost)
        working += count
        if working > max_nodes:
            return (*describe(book, layer[:0], found[:0]), math.inf)
        if count:
            layers.append(next_layer(book, layer, size, found))
            links.append(found)
        size += len(layer)
        if count == 0:
            break
    nodes, all_links = np.empty(size, NODE), np.empty((sum([len(x) for x in links]), 4), np.int32)
    node = link = 0
    for depth in range(len(layers)):
        for record in layers[depth]:
            nodes[node], node = record, node + 1
        for row in range(len(links[depth])):
            for column in range(4):
                all_links[link, column] = links[depth][row, column]
            link += 1
    return (*describe(book, nodes, all_links), loss)


@kernel
def describe(book: np.ndarray, nodes: np.ndarray, links: np.ndarray) -> tuple[Any, ...]:
    """The arrays of a `Pathway`, for links in the order of their nodes."""
    rules, count = dynamics.unpack_params(book, True), len(links)
    customers, starts = np.empty(len(nodes), CUSTOMER), np.zeros(len(nodes) + 1, np.int64)
    actions, work, premium = np.empty(count, np.uint8), np.empty((count, 4)), np.empty(count)
    children, probabilities = np.empty((count, 2), np.int32), np.empty((count, 2))
    for move in range(count):
        node, action = nodes[links[move, OWNER]], links[move, ACTION]
        rate, sensitivity, specificity, fee = dynamics.work_of(rules, book, node, action)
        starts[links[move, OWNER] + 1] += 1
        actions[move], work[move, dynamics.RATE], work[move, dynamics.FEE] = action, rate, fee
        work[move, dynamics.SENSITIVITY], work[move, dynamics.SPECIFICITY] = (
            sensitivity,
            specificity,
        )
        children[move, 0], children[move, 1] = links[move, CHILDREN], links[move, CHILDREN + 1]
        probabilities[move, 1] = formulas.result_probability(
            node.belief, sensitivity, 1.0 - specificity
        )
        probabilities[move, 0] = 1.0 - probabilities[move, 1]
        if rules.follow_up:  # releasing pays r−, which is linear: no result changes its mean
            if_positive, if_negative = dynamics.pay_offs(rules, node.belief)
            premium[move] = if_positive - if_negative if action == POSITIVE else -fee
        else:
            positive, negative = _stakes(rules)
            premium[move] = -fee + formulas.information_value(
                node.belief, sensitivity, specificity, positive, negative
            )
    for i in range(len(nodes)):
        _write(customers[i], nodes[i])
        starts[i + 1] += starts[i]
    return customers, starts, actions, work, premium, children, probabilities
