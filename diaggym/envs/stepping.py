"""One step of a queue: `dynamics` for those in service, and the arrivals.

The state is one int64 array with a column for each sub-environment, so that the processor can
step several in one instruction. Beliefs are stored by their bits.
"""

from typing import TypeAlias

import numpy as np

from diaggym.base import formulas
from diaggym.base.formulas import POSITIVE, REALIZED, SHAPED
from diaggym.base.jit import arrays_do_not_overlap, inlined, kernel
from diaggym.pathway import dynamics, layout
from diaggym.pathway.dynamics import Customer, Params

# The rows of the state. EVENT says what the latest step did.
STREAM, AGE, QUEUE, EVENT, FIRST_CUSTOMER = range(5)
# Then for each server: the fields of a `Customer`, the latest result and the true type.
BELIEF, TESTS_DONE, TESTS_MASK, STAGE, UNDER_WAY, TREATED, RESULT, IS_POSITIVE, CUSTOMER_ROWS = (
    range(9)
)
# An event is 0, the declaration by which a customer departed (as an action), or this:
GOT_RESULT = -1

Rows: TypeAlias = np.ndarray | tuple[np.ndarray, ...]  # the state, or its rows
NO_LIMIT = np.iinfo(np.int64).max
STREAM_STEP = np.uint64(0x9E3779B97F4A7C15)


@inlined
def _uniform(state: Rows, i: int) -> float:
    """Sub-environment i's next number in [0, 1), by SplitMix64."""
    bits = np.uint64(state[STREAM][i]) + STREAM_STEP
    state[STREAM][i] = bits
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@inlined
def _has_progress(params: Params) -> bool:
    return params.free | params.follow_up | (params.stages > 1)


@inlined
def _load(params: Params, state: Rows, at: int, i: int) -> Customer:
    belief = np.int64(state[at + BELIEF][i]).view(np.float64)
    tests_done = state[at + TESTS_DONE][i]
    if not _has_progress(params):
        return Customer(belief, tests_done, 0, 0, 0, 0)
    tests_mask = state[at + TESTS_MASK][i]
    stage = state[at + STAGE][i]
    under_way = state[at + UNDER_WAY][i]
    return Customer(belief, tests_done, tests_mask, stage, under_way, state[at + TREATED][i])


@inlined
def _store(params: Params, state: Rows, at: int, i: int, customer: Customer) -> None:
    state[at + BELIEF][i] = np.float64(customer.belief).view(np.int64)
    state[at + TESTS_DONE][i] = customer.tests_done
    if _has_progress(params):
        state[at + TESTS_MASK][i] = customer.tests_mask
        state[at + STAGE][i] = customer.stage
        state[at + UNDER_WAY][i] = customer.under_way
        state[at + TREATED][i] = customer.treated


@inlined
def _first_row(server: int) -> int:
    return FIRST_CUSTOMER + CUSTOMER_ROWS * server


@inlined
def _swap_with_next(state: Rows, server: int, i: int) -> None:
    for row in range(_first_row(server), _first_row(server + 1)):
        state[row][i], state[row + CUSTOMER_ROWS][i] = state[row + CUSTOMER_ROWS][i], state[row][i]


@inlined
def _sort(state: Rows, busy: int, i: int) -> None:
    """By k and then p, largest first. The bits of beliefs are in the order of their values."""
    for last in range(1, busy):
        for server in range(last - 1, -1, -1):
            ahead = _first_row(server)
            behind = _first_row(server + 1)
            lead = state[ahead + TESTS_DONE][i] - state[behind + TESTS_DONE][i]
            if lead > 0 or (lead == 0 and state[ahead + BELIEF][i] >= state[behind + BELIEF][i]):
                break
            _swap_with_next(state, server, i)


@inlined
def _step(
    params: Params,
    param_array: np.ndarray,
    waiting_costs: np.ndarray,
    state: Rows,
    i: int,
    action: int,
    draw: float,
) -> tuple[float, float]:
    """One step of sub-environment i: its reward and its duration.

    `draw` is uniform on [0, 1). It settles a tick's event or, as a departure has no event, the
    true type of the next customer. Only the realized reward looks at that type.
    """
    queue = state[QUEUE][i]
    realized = params.signal == REALIZED
    chosen_server, action = dynamics.server_and_action(params, queue, action)
    chosen = _load(params, state, _first_row(chosen_server), i)
    action = dynamics.effective_action(params, chosen, action, queue >= params.max_queue)
    departs = (queue > 0) & dynamics.departs(params, chosen, action)
    works = (queue > 0) & (not departs)

    # An arrival below 0. Then each busy server has a stretch as long as its rate.
    event_draw = draw * params.uniformization_rate - params.arrival_rate
    state[QUEUE][i] = queue - 1 if departs else queue + (event_draw < 0.0)
    reward_rate = -waiting_costs[np.uint64(queue)]
    fees = 0.0
    pay = 0.0
    event = layout.declare_action(chosen_server, action) if departs else 0
    for server in range(1 if params.servers == 1 else min(queue, params.servers)):
        at = _first_row(server)
        customer = _load(params, state, at, i)
        is_positive = state[at + IS_POSITIVE][i]
        truth = float(is_positive) if realized else customer.belief
        rate, sensitivity, specificity, fee = dynamics.work_of(
            params, param_array, customer, action
        )
        if params.signal == SHAPED:
            positive_stake, negative_stake = dynamics.stakes(params)
            reward_rate += rate * formulas.information_value(
                customer.belief, sensitivity, specificity, positive_stake, negative_stake
            )
        reward_rate -= 0.0 if realized else rate * fee
        if works & (event_draw >= 0.0) & (event_draw < rate):
            positive_share = formulas.result_probability(truth, sensitivity, 1.0 - specificity)
            positive = event_draw < rate * positive_share
            if_positive, if_negative = dynamics.likelihoods(sensitivity, specificity, positive)
            belief = formulas.posterior(customer.belief, if_positive, if_negative)
            tests_done = customer.tests_done
            customer = dynamics.after_work(params, customer, action, belief)
            fees = fee if realized else 0.0
            event = GOT_RESULT if customer.tests_done > tests_done else 0
            if params.shows_results and event:
                state[at + RESULT][i] = 1 if positive else -1
        if departs & (server == chosen_server):
            if_positive, if_negative = dynamics.payoffs(params, truth)
            pay = if_positive if action == POSITIVE else if_negative
            if params.signal == SHAPED:
                pay = pay - max(if_positive, if_negative) + params.shaped_offset
            customer = dynamics.newcomer(params)
            is_positive = np.int64(draw < params.base_rate)
            if params.shows_results:
                state[at + RESULT][i] = 0
        _store(params, state, at, i, customer)
        state[at + IS_POSITIVE][i] = is_positive
        event_draw -= rate
    state[EVENT][i] = event
    if params.servers > 1:
        for behind in range(chosen_server, params.servers - 1 if departs else 0):
            _swap_with_next(state, behind, i)
        _sort(state, min(state[QUEUE][i], params.servers), i)
    reward = reward_rate / params.uniformization_rate - fees if works else pay
    return reward, 0.0 if departs else 1.0 / params.uniformization_rate


@inlined
def _observe(params: Params, state: Rows, i: int, entries: np.ndarray) -> None:
    start = i * dynamics.width(params)
    entries[np.uint64(start)] = state[QUEUE][i]
    for server in range(params.servers):
        customer = _load(params, state, _first_row(server), i)
        third = state[_first_row(server) + RESULT][i] if params.shows_results else customer.belief
        at = start + layout.first_column(server)
        dynamics.write_entries(params, customer, third, entries, at)


@kernel
def _step_all(
    param_array: np.ndarray,
    waiting_costs: np.ndarray,
    extras: bool | None,
    state: Rows,
    actions: np.ndarray,
    entries: np.ndarray,
    rewards: np.ndarray,
    durations: np.ndarray,
) -> None:
    arrays_do_not_overlap()
    params = dynamics.unpack_params(param_array, extras is not None)
    # Three short loops are faster than a long one, which runs out of registers.
    draws = durations  # each is read before its place is written
    for i in range(len(actions)):
        draws[i] = _uniform(state, i)
    for i in range(len(actions)):
        rewards[i], durations[i] = _step(
            params, param_array, waiting_costs, state, i, actions[i], draws[i]
        )
    for i in range(len(actions)):
        _observe(params, state, i, entries)


@kernel
def observe_batch(param_array: np.ndarray, state: np.ndarray, entries: np.ndarray) -> None:
    params = dynamics.unpack_params(param_array, True)
    for i in range(state.shape[1]):
        _observe(params, state, i, entries)


@kernel
def draw_numbers(state: np.ndarray, mask: np.ndarray, draws: np.ndarray) -> None:
    for i in range(len(mask)):
        for server in range(len(draws) * mask[i]):
            draws[server, i] = _uniform(state, i)


@kernel
def step_single(
    param_array: np.ndarray,
    waiting_costs: np.ndarray,
    state: np.ndarray,
    action: int,
    draw: float,
    entries: np.ndarray,
) -> tuple[float, float]:
    """Step sub-environment 0 with a given draw, and write its observation to `entries`."""
    params = dynamics.unpack_params(param_array, True)
    paid = _step(params, param_array, waiting_costs, state, 0, action, draw)
    _observe(params, state, 0, entries)
    return paid


@kernel
def step_batch(
    param_array: np.ndarray,
    waiting_costs: np.ndarray,
    extras: bool | None,
    action_count: int,
    state: np.ndarray,
    actions: np.ndarray,
    entries: np.ndarray,
    rewards: np.ndarray,
    durations: np.ndarray,
) -> int:
    """Step all, and return the greatest age. A wrong action gives -1 and changes nothing.

    `extras` is None for the paper's model, which thereby gets a kernel of its own.
    """
    wrong = oldest = 0
    for i in range(len(actions)):
        wrong += (actions[i] < 0) | (actions[i] >= action_count)
    if wrong:
        return -1
    outputs = (entries, rewards, durations)
    if extras is None:
        s = state  # as arguments of their own, the compiler knows the rows to be apart
        rows = (s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8], s[9], s[10], s[11])
        _step_all(param_array, waiting_costs, extras, rows, actions, *outputs)
    else:
        _step_all(param_array, waiting_costs, extras, state, actions, *outputs)
    for i in range(len(actions)):
        state[AGE][i] += 1
        oldest = max(oldest, state[AGE][i])
    return oldest
