"""One step of a queue: `dynamics` for those in service, and the arrivals.

The state is one int64 array with a column for each sub-environment, so that the processor can
step several in one instruction. Beliefs are stored by their bits. The parameter array and the
waiting costs are each one row for all sub-environments, or a table with a row for each.
"""

from typing import NamedTuple

import numpy as np

from diaggym.base import formulas
from diaggym.base.formulas import POSITIVE, REALIZED, SHAPED
from diaggym.base.intrinsics import arrays_do_not_overlap, row_pointer
from diaggym.base.jit import inlined, kernel, subroutine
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

NO_LIMIT = np.iinfo(np.int64).max
STREAM_STEP = np.uint64(0x9E3779B97F4A7C15)


class _Rows(NamedTuple):
    """Pointers to the rows of the state, which the compiler can be told are apart.

    A customer's field is at `_index(server, i)` from the row of the first server.
    """

    stream: np.ndarray
    queue: np.ndarray
    event: np.ndarray
    belief: np.ndarray
    tests_done: np.ndarray
    tests_mask: np.ndarray
    stage: np.ndarray
    under_way: np.ndarray
    treated: np.ndarray
    result: np.ndarray
    is_positive: np.ndarray
    server_stride: int


@inlined
def _rows_of(state: np.ndarray) -> _Rows:
    return _Rows(
        row_pointer(state, STREAM, np.uint64),
        row_pointer(state, QUEUE, np.int64),
        row_pointer(state, EVENT, np.int64),
        row_pointer(state, FIRST_CUSTOMER + BELIEF, np.float64),
        row_pointer(state, FIRST_CUSTOMER + TESTS_DONE, np.int64),
        row_pointer(state, FIRST_CUSTOMER + TESTS_MASK, np.int64),
        row_pointer(state, FIRST_CUSTOMER + STAGE, np.int64),
        row_pointer(state, FIRST_CUSTOMER + UNDER_WAY, np.int64),
        row_pointer(state, FIRST_CUSTOMER + TREATED, np.int64),
        row_pointer(state, FIRST_CUSTOMER + RESULT, np.int64),
        row_pointer(state, FIRST_CUSTOMER + IS_POSITIVE, np.int64),
        CUSTOMER_ROWS * state.shape[1],
    )


@inlined
def _index(state: _Rows, server: int, i: int) -> int:
    return server * state.server_stride + i


@inlined
def _uniform(streams: np.ndarray, i: int) -> float:
    """Sub-environment i's next number in [0, 1), by SplitMix64."""
    bits = streams[i] + STREAM_STEP
    streams[i] = bits
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.float64(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@inlined
def _has_progress(params: Params) -> bool:
    return params.free | params.follow_up | (params.stages > 1)


@inlined
def _load(params: Params, state: _Rows, at: int) -> Customer:
    belief = state.belief[at]
    tests_done = state.tests_done[at]
    if not _has_progress(params):
        return Customer(belief, tests_done, 0, 0, 0, 0)
    tests_mask = state.tests_mask[at]
    stage = state.stage[at]
    return Customer(belief, tests_done, tests_mask, stage, state.under_way[at], state.treated[at])


@inlined
def _store(params: Params, state: _Rows, at: int, customer: Customer) -> None:
    state.belief[at] = customer.belief
    state.tests_done[at] = customer.tests_done
    if _has_progress(params):
        state.tests_mask[at] = customer.tests_mask
        state.stage[at] = customer.stage
        state.under_way[at] = customer.under_way
        state.treated[at] = customer.treated


@inlined
def _swap(state: _Rows, a: int, b: int) -> None:
    """Swap two servers' customers. With several servers, the other rows hold only zeros."""
    state.belief[a], state.belief[b] = state.belief[b], state.belief[a]
    state.tests_done[a], state.tests_done[b] = state.tests_done[b], state.tests_done[a]
    state.result[a], state.result[b] = state.result[b], state.result[a]
    state.is_positive[a], state.is_positive[b] = state.is_positive[b], state.is_positive[a]


@inlined
def _sort(state: _Rows, busy: int, i: int) -> None:
    """By k and then p, largest first."""
    for last in range(1, busy):
        behind = _index(state, last, i)
        while behind > i:
            ahead = behind - state.server_stride
            lead = state.tests_done[ahead] - state.tests_done[behind]
            if (lead > 0) | ((lead == 0) & (state.belief[ahead] >= state.belief[behind])):
                break
            _swap(state, ahead, behind)
            behind = ahead


@inlined
def _step(
    params: Params,
    param_array: np.ndarray,
    waiting_costs: np.ndarray,
    state: _Rows,
    i: int,
    action: int,
    draw: float,
) -> tuple[float, float]:
    """One step of sub-environment i: its reward and its duration.

    `draw` is uniform on [0, 1). It settles a tick's event or, as a departure has no event, the
    true type of the next customer. Only the realized reward looks at that type.
    """
    queue = state.queue[i]
    realized = params.signal == REALIZED
    chosen_server, action = dynamics.server_and_action(params, queue, action)
    chosen = _load(params, state, _index(state, chosen_server, i))
    action = dynamics.effective_action(params, chosen, action, queue >= params.max_queue)
    departs = (queue > 0) & dynamics.departs(params, chosen, action)
    works = (queue > 0) & (not departs)

    # An arrival below 0. Then each busy server has a stretch as long as its rate.
    event_draw = draw * params.uniformization_rate - params.arrival_rate
    state.queue[i] = queue - 1 if departs else queue + (event_draw < 0.0)
    reward_rate = -waiting_costs[np.uint64(queue)]
    fees = 0.0
    pay = 0.0
    event = layout.declare_action(chosen_server, action) if departs else 0
    for server in range(1 if params.servers == 1 else min(queue, params.servers)):
        at = _index(state, server, i)
        customer = _load(params, state, at)
        is_positive = state.is_positive[at]
        truth = np.float64(is_positive) if realized else customer.belief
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
                state.result[at] = 1 if positive else -1
        if departs & (server == chosen_server):
            if_positive, if_negative = dynamics.payoffs(params, truth)
            pay = if_positive if action == POSITIVE else if_negative
            if params.signal == SHAPED:
                pay = pay - max(if_positive, if_negative) + params.shaped_offset
            customer = dynamics.newcomer(params)
            is_positive = np.int64(draw < params.base_rate)
            if params.shows_results:
                state.result[at] = 0
        _store(params, state, at, customer)
        state.is_positive[at] = is_positive
        event_draw -= rate
    state.event[i] = event
    if params.servers > 1:
        for behind in range(chosen_server, params.servers - 1 if departs else 0):
            _swap(state, _index(state, behind, i), _index(state, behind + 1, i))
        _sort(state, min(state.queue[i], params.servers), i)
    reward = reward_rate / params.uniformization_rate - fees if works else pay
    return reward, 0.0 if departs else 1.0 / params.uniformization_rate


@inlined
def _observe(params: Params, state: _Rows, i: int, entries: np.ndarray, start: int) -> None:
    entries[np.uint64(start)] = state.queue[i]
    for server in range(params.servers):
        customer = _load(params, state, _index(state, server, i))
        third = state.result[i] if params.shows_results else customer.belief
        at = start + layout.first_column(server)
        dynamics.write_entries(params, customer, third, entries, at)


@subroutine
def _step_all(
    param_array: np.ndarray,
    waiting_costs: np.ndarray,
    extras: bool | None,
    state: _Rows,
    actions: np.ndarray,
    entries: np.ndarray,
    rewards: np.ndarray,
    durations: np.ndarray,
) -> None:
    arrays_do_not_overlap()
    # The compiler settles each test of `ndim`.
    first_array = param_array[0] if param_array.ndim == 2 else param_array
    shared = dynamics.unpack_params(first_array, extras is not None)
    # Three short loops are faster than a long one, which runs out of registers.
    draws = durations  # each is read before its place is written
    for i in range(len(actions)):
        draws[i] = _uniform(state.stream, i)
    for i in range(len(actions)):
        array = param_array[i] if param_array.ndim == 2 else param_array
        params = dynamics.own_params(shared, array) if param_array.ndim == 2 else shared
        costs = waiting_costs[i] if waiting_costs.ndim == 2 else waiting_costs
        rewards[i], durations[i] = _step(params, array, costs, state, i, actions[i], draws[i])
    stride = len(entries) // len(actions) if param_array.ndim == 2 else dynamics.width(shared)
    for i in range(len(actions)):
        _observe(shared, state, i, entries, i * stride)


@kernel
def observe_batch(param_array: np.ndarray, state: np.ndarray, entries: np.ndarray) -> None:
    """`param_array` is that of any sub-environment, as all have the same layout."""
    params = dynamics.unpack_params(param_array, True)
    rows = _rows_of(state)
    stride = len(entries) // state.shape[1]
    for i in range(state.shape[1]):
        _observe(params, rows, i, entries, i * stride)


@kernel
def draw_numbers(state: np.ndarray, mask: np.ndarray, draws: np.ndarray) -> None:
    streams = row_pointer(state, STREAM, np.uint64)
    for i in range(len(mask)):
        for server in range(len(draws) * mask[i]):
            draws[server, i] = _uniform(streams, i)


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
    rows = _rows_of(state)
    paid = _step(params, param_array, waiting_costs, rows, 0, action, draw)
    _observe(params, rows, 0, entries, 0)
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

    `extras` is None for the paper's model, which thereby gets a kernel of its own. With a table of
    parameters, each observation in `entries` may end with more, which is left as it is.
    """
    wrong = oldest = 0
    for i in range(len(actions)):
        wrong += (actions[i] < 0) | (actions[i] >= action_count)
    if wrong:
        return -1
    rows = _rows_of(state)
    _step_all(param_array, waiting_costs, extras, rows, actions, entries, rewards, durations)
    for i in range(len(actions)):
        age = state[AGE, i] + 1
        state[AGE, i] = age
        oldest = max(oldest, age)
    return oldest
