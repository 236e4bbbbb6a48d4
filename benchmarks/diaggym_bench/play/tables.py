"""The pathway as the tables that a page steps through. A *choice* is one action at one node."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from diaggym import Model, TooLargeError, toolkit
from diaggym.toolkit import layout

MAX_PAGE_NODES = 200_000
MAX_PAGE_LOSSES = 12_000_000
MAX_PAGE_TESTS = 128  # for one customer, which keeps a model with unlimited tests small
MAX_GAME_STEPS = 2_000_000
_LOSS_UNITS = 2**22  # to a point of the score, so that rounding moves a score by about 1e-7


@dataclass(frozen=True, eq=False)
class Choices:
    """Every choice that a player can face, in order of node."""

    entries: np.ndarray  # (nodes, width − 1) the observation after x
    node: np.ndarray  # (choices,) as are the next three
    action: np.ndarray
    last_queue: np.ndarray  # the largest x at which the action is not masked
    move: np.ndarray  # its index in the pathway, or −1 if the customer departs at once
    pathway: toolkit.Pathway


def tests_on_page(model: Model) -> int:
    return min(toolkit.most_tests(model), MAX_PAGE_TESTS)


def actions_of_tests(model: Model) -> list[int]:
    """The action of each test in a free order, or else the one action that tests."""
    return np.flatnonzero(layout.is_test(model, np.arange(layout.action_count(model)))).tolist()


def list_choices(model: Model) -> Choices:
    """Every action that is not masked, at every node that a player can reach."""
    try:
        pathway = toolkit.build_pathway(model, tests_on_page(model), MAX_PAGE_NODES, price=math.inf)
    except TooLargeError:
        raise TooLargeError(
            "the model is too large for a page: a customer can be in over "
            f"{MAX_PAGE_NODES:,} states. Offer fewer tests or stages"
        ) from None
    entries = toolkit.node_rows(model, pathway.customers)
    with_room = toolkit.action_masks(model, _states(1, entries))
    when_full = toolkit.action_masks(model, _states(model.max_queue, entries))
    actions = np.arange(with_room.shape[1])
    moves = np.full(with_room.shape, -1)
    moves[pathway.owner, pathway.action] = np.arange(len(pathway.action))
    past_the_limit = layout.is_test(model, actions) & (moves < 0)
    node, action = np.nonzero(with_room & ~past_the_limit)
    last_queue = model.max_queue - 1 + when_full[node, action]
    return Choices(entries, node, action, last_queue, moves[node, action], pathway)


def game_tables(model: Model, choices: Choices) -> dict[str, np.ndarray]:
    """What game.js reads."""
    pathway = choices.pathway
    uniformization_rate = toolkit.uniformization_rate(model)

    def by_choice(by_move: np.ndarray) -> np.ndarray:
        """Zeros for a choice that is no move."""
        return np.concatenate([by_move, np.zeros((1, *by_move.shape[1:]))])[choices.move]

    sensitivity, specificity = by_choice(pathway.accuracy).T
    test = pathway.customers["tests_done"][choices.node]
    if model.test_order == "free":
        test = np.searchsorted(actions_of_tests(model), choices.action)
    starts = np.searchsorted(choices.node, np.arange(len(choices.entries) + 1))
    completion = by_choice(pathway.rate) / (uniformization_rate - model.arrival_rate)
    return {
        # By node. The choices of node i are starts[i]:starts[i + 1].
        "entries": choices.entries,
        "payoffs": np.stack(toolkit.payoffs(model, pathway.customers["belief"]), axis=1),
        "starts": starts.astype(np.int32),
        # By choice. The test of a declaration is −1.
        "action": choices.action.astype(np.uint8),
        "lastQueue": choices.last_queue.astype(np.int32),
        "test": np.where(layout.is_test(model, choices.action), test, -1).astype(np.int32),
        "completionProbability": completion,  # in a tick without an arrival; 0 for a departure
        "fee": by_choice(pathway.fee),
        "likelihoods": np.stack([1 - specificity, sensitivity], axis=1),  # of a positive result
        "children": by_choice(pathway.children).astype(np.int32),
        # By queue length, for one tick.
        "waitingCost": toolkit.tabulate_waiting_cost(model) / uniformization_rate,
    }


def headroom_per_customer(model: Model) -> float | None:
    """The loss per customer that takes the score from 1 to 0, if there is a score."""
    headroom = toolkit.headroom(model) / model.arrival_rate
    return None if math.isnan(headroom) else headroom


def loss_unit(model: Model) -> float:
    """The reward to whose multiples a page rounds the losses."""
    largest_stake = float(np.ptp(toolkit.payoffs(model, np.array([0.0, 1.0]))))
    return (headroom_per_customer(model) or largest_stake) / _LOSS_UNITS


def loss_increments(model: Model, choices: Choices) -> Iterator[np.ndarray]:
    """For x = 1, 2, ...: how much more each choice loses than at x − 1, in whole `loss_unit`s.

    Most of these are nearly equal, so they take a fraction of the room of the losses themselves.
    """
    solution = toolkit.optimum(model)
    unit = loss_unit(model)
    previous = np.zeros(len(choices.action))
    for queue in range(1, model.max_queue + 1):
        values = solution.q_values(_states(queue, choices.entries))
        by_action = np.rint((values.max(axis=1, keepdims=True) - values) / unit)
        losses = by_action[choices.node, choices.action]
        yield losses - previous
        previous = losses


def check_length(model: Model, customers: int) -> None:
    steps = customers * model.steps_per_time / model.arrival_rate
    if steps > MAX_GAME_STEPS:
        raise TooLargeError(
            f"the game is too long for a page: {customers:,} customers take about {steps:.2g} "
            f"steps, and the limit is {MAX_GAME_STEPS:,}. Lower --customers"
        )


def check_losses_fit(model: Model, choices: Choices) -> None:
    """Each queue length also costs some time and room of its own."""
    longest = MAX_PAGE_LOSSES // max(len(choices.action), 1000)
    if model.max_queue > longest:
        raise TooLargeError(
            f"the model is too large for a page: the optimum fits for queues of up to {longest:,}, "
            f"and max_queue is {model.max_queue:,}. Lower that, offer fewer tests, or use --blind "
            "and then diaggym score"
        )


def _states(queue: int, entries: np.ndarray) -> np.ndarray:
    return np.column_stack([np.full(len(entries), queue), entries])
