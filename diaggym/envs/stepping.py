"""One step of a queue: `dynamics` for those in service, and the arrivals.

The state is one int64 array with a column for each copy, so that the processor can step several
copies in one instruction. Beliefs are stored by their bits.
"""

from typing import Any, TypeAlias

import numpy as np

from diaggym.base import formulas
from diaggym.base.formulas import POSITIVE, REALIZED, SHAPED
from diaggym.base.jit import arrays_do_not_overlap, kernel
from diaggym.pathway import dynamics
from diaggym.pathway.dynamics import Customer, Rules, inlined

# The rows of the state. EVENT says what the latest step did.
STREAM, AGE, QUEUE, EVENT, FIRST_CUSTOMER = range(5)
# Then for each server: the fields of a `Customer`, the latest result and the true type.
BELIEF, DONE, HAD, STAGE, UNDER_WAY, TREATED, RESULT, IS_POSITIVE, CUSTOMER_ROWS = range(9)
# An event is 0, the declaration that released a customer (as an action), or this:
GOT_RESULT = -1

Rows: TypeAlias = Any  # the state, or a tuple of its rows
NO_LIMIT = np.iinfo(np.int64).max
STREAM_STEP = np.uint64(0x9E3779B97F4A7C15)


@inlined
def _uniform(state: Rows, i: int) -> float:
    """Copy i's next number in [0, 1), by SplitMix64."""
    bits = np.uint64(state[STREAM][i]) + STREAM_STEP
    state[STREAM][i] = bits
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@inlined
def _has_progress(rules: Rules) -> bool:
    return rules.free | rules.follow_up | (rules.stages > 1)


@inlined
def _load(rules: Rules, state: Rows, at: int, i: int) -> Customer:
    belief, done = np.int64(state[at + BELIEF][i]).view(np.float64), state[at + DONE][i]
    if not _has_progress(rules):
        return Customer(belief, done, 0, 0, 0, 0)
    had, stage, under_way = state[at + HAD][i], state[at + STAGE][i], state[at + UNDER_WAY][i]
    return Customer(belief, done, had, stage, under_way, state[at + TREATED][i])


@inlined
def _store(rules: Rules, state: Rows, at: int, i: int, customer: Customer) -> None:
    state[at + BELIEF][i] = np.float64(customer.belief).view(np.int64)
    state[at + DONE][i] = customer.tests_done
    if _has_progress(rules):
        state[at + HAD][i], state[at + STAGE][i] = customer.tests_mask, customer.stage
        state[at + UNDER_WAY][i], state[at + TREATED][i] = customer.under_way, customer.treated


@inlined
def _seat(place: int) -> int:
    return FIRST_CUSTOMER + CUSTOMER_ROWS * place


@inlined
def _swap_with_next(state: Rows, place: int, i: int) -> None:
    for row in range(_seat(place), _seat(place + 1)):
        state[row][i], state[row + CUSTOMER_ROWS][i] = state[row + CUSTOMER_ROWS][i], state[row][i]


@inlined
def _sort(state: Rows, busy: int, i: int) -> None:
    """By k and then p, largest first. The bits of beliefs are in the order of their values."""
    for last in range(1, busy):
        for place in range(last - 1, -1, -1):
            ahead, behind = _seat(place), _seat(place + 1)
            lead = state[ahead + DONE][i] - state[behind + DONE][i]
            if lead > 0 or (lead == 0 and state[ahead + BELIEF][i] >= state[behind + BELIEF][i]):
                break
            _swap_with_next(state, place, i)


@inlined
def _step(
    rules: Rules,
    book: np.ndarray,
    waiting_costs: np.ndarray,
    state: Rows,
    i: int,
    action: int,
    draw: float,
) -> tuple[float, float]:
    """One step of copy i: its reward and its duration.

    `draw` is uniform on [0, 1). It settles a tick's event or, as a release has no event, the true
    type of the next customer. Only the realized reward looks at that type.
    """
    queue, realized = state[QUEUE][i], rules.signal == REALIZED
    place, action = dynamics.place_and_action(rules, queue, action)
    chosen = _load(rules, state, _seat(place), i)
    action = dynamics.effective_action(rules, chosen, action, queue >= rules.max_queue)
    leaves = (queue > 0) & dynamics.releases(rules, chosen, action)
    works = (queue > 0) & (not leaves)

    chance = draw * rules.uniformization_rate - rules.arrival_rate
    state[QUEUE][i] = queue - 1 if leaves else queue + (chance < 0.0)
    reward_rate, fees, pay = -waiting_costs[np.uint64(queue)], 0.0, 0.0
    event = action + 2 * place if leaves else 0
    for server in range(1 if rules.servers == 1 else min(queue, rules.servers)):
        at = _seat(server)
        customer, is_positive = _load(rules, state, at, i), state[at + IS_POSITIVE][i]
        truth = float(is_positive) if realized else customer.belief
        rate, sensitivity, specificity, fee = dynamics.work_of(rules, book, customer, action)
        if rules.signal == SHAPED:
            reward_rate += rate * formulas.information_value(
                customer.belief,
                sensitivity,
                specificity,
                rules.positive_value + rules.miss_cost,
                rules.negative_value + rules.alarm_cost,
            )
        reward_rate -= 0.0 if realized else rate * fee
        if works & (chance >= 0.0) & (chance < rate):
            positive = chance < rate * formulas.result_probability(
                truth, sensitivity, 1.0 - specificity
            )
            if_positive, if_negative = dynamics.likelihoods(sensitivity, specificity, positive)
            belief, done = (
                formulas.posterior(customer.belief, if_positive, if_negative),
                customer.tests_done,
            )
            customer = dynamics.after(rules, customer, action, belief)
            fees, event = fee if realized else 0.0, GOT_RESULT if customer.tests_done > done else 0
            if rules.shows_results and event:
                state[at + RESULT][i] = 1 if positive else -1
        if leaves & (server == place):
            if_positive, if_negative = dynamics.pay_offs(rules, truth)
            pay = if_positive if action == POSITIVE else if_negative
            if rules.signal == SHAPED:
                pay = pay - max(if_positive, if_negative) + rules.shaped_offset
            customer, is_positive = dynamics.newcomer(rules), np.int64(draw < rules.base_rate)
            if rules.shows_results:
                state[at + RESULT][i] = 0
        _store(rules, state, at, i, customer)
        state[at + IS_POSITIVE][i] = is_positive
        chance -= rate
    state[EVENT][i] = event
    if rules.servers > 1:
        for behind in range(place, rules.servers - 1 if leaves else 0):
            _swap_with_next(state, behind, i)
        _sort(state, min(state[QUEUE][i], rules.servers), i)
    reward = reward_rate / rules.uniformization_rate - fees if works else pay
    return reward, 0.0 if leaves else 1.0 / rules.uniformization_rate


@inlined
def _show(rules: Rules, state: Rows, i: int, entries: np.ndarray) -> None:
    start = i * dynamics.width(rules)
    entries[np.uint64(start)] = state[QUEUE][i]
    for server in range(rules.servers):
        customer = _load(rules, state, _seat(server), i)
        third = state[_seat(server) + RESULT][i] if rules.shows_results else customer.belief
        dynamics.show(rules, customer, third, entries, start + 1 + 2 * server)


@kernel
def _step_all(
    book: np.ndarray,
    waiting_costs: np.ndarray,
    extras: bool | None,
    state: Rows,
    actions: np.ndarray,
    entries: np.ndarray,
    rewards: np.ndarray,
    durations: np.ndarray,
) -> None:
    arrays_do_not_overlap()
    rules = dynamics.unpack_params(book, extras is not None)
    # Three short loops are faster than a long one, which runs out of registers.
    draws = durations  # each is read before its place is written
    for i in range(len(actions)):
        draws[i] = _uniform(state, i)
    for i in range(len(actions)):
        rewards[i], durations[i] = _step(rules, book, waiting_costs, state, i, actions[i], draws[i])
    for i in range(len(actions)):
        _show(rules, state, i, entries)


@kernel
def show_copies(book: np.ndarray, state: np.ndarray, entries: np.ndarray) -> None:
    rules = dynamics.unpack_params(book, True)
    for i in range(state.shape[1]):
        _show(rules, state, i, entries)


@kernel
def draw_numbers(state: np.ndarray, mask: np.ndarray, draws: np.ndarray) -> None:
    for i in range(len(mask)):
        for server in range(len(draws) * mask[i]):
            draws[server, i] = _uniform(state, i)


@kernel
def step_alone(
    book: np.ndarray,
    waiting_costs: np.ndarray,
    state: np.ndarray,
    action: int,
    draw: float,
    entries: np.ndarray,
) -> tuple[float, float]:
    """Step the first copy with a given draw, and write its observation to `entries`."""
    rules = dynamics.unpack_params(book, True)
    paid = _step(rules, book, waiting_costs, state, 0, action, draw)
    _show(rules, state, 0, entries)
    return paid


@kernel
def step_copies(
    book: np.ndarray,
    waiting_costs: np.ndarray,
    extras: bool | None,
    action_count: int,
    state: np.ndarray,
    actions: np.ndarray,
    entries: np.ndarray,
    rewards: np.ndarray,
    durations: np.ndarray,
) -> int:
    """Step every copy, and return the greatest age. A wrong action gives -1 and changes nothing.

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
        _step_all(book, waiting_costs, extras, rows, actions, *outputs)
    else:
        _step_all(book, waiting_costs, extras, state, actions, *outputs)
    for i in range(len(actions)):
        state[AGE][i] += 1
        oldest = max(oldest, state[AGE][i])
    return oldest
