"""The pathway as the tables that a page steps through. A *choice* is one action at one node."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from diaggym import Action, Model, TooLargeError, toolkit

MAX_NODES, MAX_LOSSES, MAX_STEPS = 200_000, 12_000_000, 2_000_000
MAX_TESTS = 128  # for one customer, which keeps a model with unlimited tests small
_LOSS_STEPS = 2**22  # to a point of the score, so that rounding moves a score by about 1e-7


@dataclass(frozen=True, eq=False)
class Choices:
    entries: np.ndarray  # (nodes, width − 1) the observation after x
    node: np.ndarray
    action: np.ndarray
    last_queue: np.ndarray  # the largest x at which the choice is open
    move: np.ndarray  # its place in the pathway, or −1 for a release
    pathway: toolkit.Pathway


def tests_on_page(model: Model) -> int:
    return min(toolkit.most_tests(model), MAX_TESTS)


def actions_of_tests(model: Model) -> list[int]:
    return np.flatnonzero(toolkit.is_test(model, np.arange(toolkit.action_count(model)))).tolist()


def list_choices(model: Model) -> Choices:
    """Every action that stands for itself, at every node that a player can reach."""
    try:
        pathway = toolkit.build_pathway(model, tests_on_page(model), MAX_NODES, price=math.inf)
    except TooLargeError:
        raise TooLargeError(
            f"the model is too large for a page: a customer can be in over {MAX_NODES:,} states. "
            "Offer fewer tests or stages"
        ) from None
    entries = toolkit.node_rows(model, pathway.customers)
    with_room, when_full = (
        toolkit.action_masks(model, _states(queue, entries)) for queue in (1, model.max_queue)
    )
    actions = np.arange(toolkit.action_count(model))
    moves = np.full((len(entries), len(actions)), -1)
    moves[pathway.owner, pathway.action] = np.arange(len(pathway.action))
    left_out = toolkit.is_test(model, actions) & (moves < 0)
    node, action = np.nonzero(with_room & ~left_out)
    last_queue = model.max_queue - 1 + when_full[node, action]
    return Choices(entries, node, action, last_queue, moves[node, action], pathway)


def game_tables(model: Model, choices: Choices) -> dict[str, np.ndarray]:
    """What game.js reads. A release has a `speed` of 0."""
    pathway, uniformization_rate = choices.pathway, toolkit.uniformization_rate(model)

    def by_choice(by_move: np.ndarray) -> np.ndarray:
        return np.concatenate([by_move, np.zeros((1, *by_move.shape[1:]))])[choices.move]

    sensitivity, specificity = by_choice(pathway.accuracy).T
    test = pathway.customers["tests_done"][choices.node]
    if model.test_order == "free":
        test = np.searchsorted(actions_of_tests(model), choices.action)
    starts = np.searchsorted(choices.node, np.arange(len(choices.entries) + 1))
    return {
        "entries": choices.entries,
        "worth": np.stack(toolkit.payoffs(model, pathway.customers["belief"]), axis=1),
        "starts": starts.astype(np.int32),
        "action": choices.action.astype(np.uint8),
        "lastQueue": choices.last_queue.astype(np.int32),
        "task": np.where(toolkit.is_test(model, choices.action), test, -1).astype(np.int32),
        # The chance that the work is complete in a tick in which nobody arrives.
        "speed": by_choice(pathway.rate) / (uniformization_rate - model.arrival_rate),
        "fee": by_choice(pathway.fee),
        "likelihoods": np.stack([1 - specificity, sensitivity], axis=1),
        "children": by_choice(pathway.children).astype(np.int32),
        "waitingCost": toolkit.tabulate_waiting_cost(model) / uniformization_rate,
    }


def declarations(model: Model) -> dict[int, dict[str, object]]:
    """What each pays for a negative and for a positive customer, and for which it is right."""
    positive, negative = toolkit.payoffs(model, np.array([0.0, 1.0]))
    return {
        int(Action.DECLARE_POSITIVE): {"pay": positive.tolist(), "rightFor": 1},
        int(Action.DECLARE_NEGATIVE): {"pay": negative.tolist(), "rightFor": 0},
    }


def headroom(model: Model) -> float | None:
    """The loss per customer that takes the score from 1 to 0, if there is a score."""
    room = toolkit.headroom(model) / model.arrival_rate
    return None if math.isnan(room) else room


def loss_unit(model: Model) -> float:
    largest_stake = float(np.ptp(toolkit.payoffs(model, np.array([0.0, 1.0]))))
    return (headroom(model) or largest_stake) / _LOSS_STEPS


def loss_increments(model: Model, choices: Choices) -> Iterator[np.ndarray]:
    """For x = 1, 2, ...: how much more each choice loses than at x − 1, in whole `loss_unit`s.

    Most of these are nearly equal, so they take a fraction of the room of the losses themselves.
    """
    solution, unit, before = toolkit.optimum(model), loss_unit(model), 0.0
    for queue in range(1, model.max_queue + 1):
        values = solution.q_values(_states(queue, choices.entries))
        losses = np.rint((values.max(axis=1, keepdims=True) - values) / unit)
        yield (now := losses[choices.node, choices.action]) - before
        before = now


def check_length(model: Model, customers: int) -> None:
    steps = customers * model.steps_per_time / model.arrival_rate
    if steps > MAX_STEPS:
        raise TooLargeError(
            f"the game is too long for a page: {customers:,} customers take about {steps:.2g} "
            f"steps, and the limit is {MAX_STEPS:,}. Lower --customers"
        )


def check_losses_fit(model: Model, choices: Choices) -> None:
    """Each queue length also costs some time and room of its own."""
    longest = MAX_LOSSES // max(len(choices.action), 1000)
    if model.max_queue > longest:
        raise TooLargeError(
            f"the model is too large for a page: the optimum fits for queues of up to {longest:,}, "
            f"and max_queue is {model.max_queue:,}. Lower that, offer fewer tests, or use --blind "
            "and then diaggym score"
        )


def _states(queue: int, entries: np.ndarray) -> np.ndarray:
    return np.column_stack([np.full(len(entries), queue), entries])
