"""Which state can follow which, for states whose beliefs were rounded to three digits or more.

A customer's progress and belief are packed into one *position*, 2·progress + belief. The customers
that a step may lead to are then intervals of positions, wide enough for the rounding.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from diaggym.base import formulas
from diaggym.base.jit import kernel
from diaggym.model.parameters import Model, uniformization_rate
from diaggym.pathway import dynamics, layout
from diaggym.pathway.graph import node_rows
from diaggym.pathway.node_lookup import THREE_DIGITS_SLACK, progress_keys
from diaggym.pathway.observations import customers_in

_SLACK = 1.1 * THREE_DIGITS_SLACK


class Transition(IntEnum):
    IMPOSSIBLE = 0
    RESTART = 1  # possible only by a restart from the empty system
    NO_CHANGE = 2
    CHANGE = 3  # an arrival, completed work or a departure; or any step of the empty system


class Steps(NamedTuple):
    """Pairs of a state with its action and the state that came next."""

    states: np.ndarray
    actions: np.ndarray
    next_states: np.ndarray

    def take(self, rows: np.ndarray) -> "Steps":
        return Steps(*(part[rows] for part in self))


class _Work(NamedTuple):
    """What an action does, for each row."""

    departing: np.ndarray  # (n,) the server whose customer departs, or −1
    rates: np.ndarray  # (n, servers) at which work ends; 0 where there is none
    completed: np.ndarray  # (n, servers, 2) the customers after a negative and a positive result


def classify(model: Model, steps: Steps) -> np.ndarray:
    """The `Transition` of each step. The rows of an idle stretch may have been left out."""
    queue = steps.states[:, layout.QUEUE]
    next_queue = steps.next_states[:, layout.QUEUE]
    customers = customers_in(model, steps.states)
    positions = _positions(model, customers)
    reached = np.sort(_positions(model, customers_in(model, steps.next_states)), axis=1)

    def matches(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        low = np.sort(low, axis=1) - _SLACK
        high = np.sort(high, axis=1) + _SLACK
        return ((low <= reached) & (reached <= high)).all(axis=1)

    lowest, highest = (_work(model, steps, shift) for shift in (-_SLACK, _SLACK))
    works = (queue > 0) & (lowest.departing < 0)
    is_same = works & matches(positions, positions)
    changes = is_same & (next_queue == queue + 1)
    for server, result in np.ndindex(model.servers, 2):
        low = positions.copy()
        high = positions.copy()
        low[:, server] = _positions(model, lowest.completed[:, server, result])
        high[:, server] = _positions(model, highest.completed[:, server, result])
        changes |= (lowest.rates[:, server] > 0) & (next_queue == queue) & matches(low, high)

    is_departing = np.arange(model.servers) == lowest.departing[:, None]
    remaining = np.where(is_departing, model.base_rate, positions)
    changes |= (lowest.departing >= 0) & (next_queue == queue - 1) & matches(remaining, remaining)
    is_start = is_start_state(model, steps.next_states)
    changes |= ~works & (queue <= 1) & is_start
    return np.select(
        [changes, is_same & (next_queue == queue), is_start],
        [Transition.CHANGE, Transition.NO_CHANGE, Transition.RESTART],
        Transition.IMPOSSIBLE,
    )


def is_start_state(model: Model, states: np.ndarray) -> np.ndarray:
    """Whether each state is the empty system, or the first customer's arrival there."""
    positions = _positions(model, customers_in(model, states))
    return (states[:, layout.QUEUE] <= 1) & (np.abs(positions - model.base_rate) <= _SLACK).all(
        axis=1
    )


def no_change_probability(model: Model, steps: Steps) -> np.ndarray:
    """The probability that each step leaves a busy server's state as it is."""
    rate = _work(model, steps).rates.sum(axis=1)
    probability = 1 - (model.arrival_rate + rate) / uniformization_rate(model)
    return np.where((rate > 0) & (probability > 1e-12), probability, 0.0)


def after_silent_work(model: Model, steps: Steps) -> tuple[np.ndarray, Steps]:
    """The rows whose work gives no result (a stage or a follow-up), and the steps once it ends."""
    work = _work(model, steps)
    completed = work.completed[:, 0, 0]
    rows = np.flatnonzero(
        (work.rates[:, 0] > 0) & (completed["tests_done"] == steps.states[:, layout.TESTS_DONE])
    )
    later = steps.take(rows)
    if len(rows):
        later.states[:, 1:] = node_rows(model, completed[rows])
    return rows, later


def _positions(model: Model, customers: np.ndarray) -> np.ndarray:
    return 2.0 * progress_keys(model, customers) + customers["belief"]


def _work(model: Model, steps: Steps, shift: float = 0.0) -> _Work:
    """`shift` moves the beliefs that results start from."""
    customers = customers_in(model, steps.states)
    work = _Work(
        departing=np.full(len(customers), -1),
        rates=np.zeros(customers.shape),
        completed=np.zeros((*customers.shape, 2), dynamics.CUSTOMER),
    )
    queues = steps.states[:, layout.QUEUE].astype(np.int64)
    actions = steps.actions.astype(np.int64)
    _fill_work(dynamics.pack_params(model), queues, customers, actions, shift, *work)
    return work


@kernel
def _fill_work(
    param_array: np.ndarray,
    queues: np.ndarray,
    customers: np.ndarray,
    actions: np.ndarray,
    shift: float,
    departing: np.ndarray,
    rates: np.ndarray,
    completed: np.ndarray,
) -> None:
    params = dynamics.unpack_params(param_array, True)
    for i in range(len(queues)):
        chosen, action = dynamics.server_and_action(params, queues[i], actions[i])
        action = dynamics.effective_action(
            params, customers[i, chosen], action, queues[i] >= params.max_queue
        )
        if queues[i] > 0 and dynamics.departs(params, customers[i, chosen], action):
            departing[i] = chosen
            continue
        for server in range(min(queues[i], params.servers)):
            customer = customers[i, server]
            rate, sensitivity, specificity, _ = dynamics.work_of(
                params, param_array, customer, action
            )
            rates[i, server] = rate
            prior = min(max(customer.belief + shift, 1e-300), 1 - 1e-16)
            for result in range(2):
                if_positive, if_negative = dynamics.likelihoods(
                    sensitivity, specificity, result == 1
                )
                belief = np.nan  # matches nothing
                if if_positive + if_negative > 0:
                    belief = formulas.posterior(prior, if_positive, if_negative)
                later = dynamics.after_work(params, customer, action, belief)
                dynamics.write_record(completed[i, server], result, later)
