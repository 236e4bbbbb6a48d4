"""The rule of the task for one customer, written once.

An action *stands for* one that can be taken. That one either releases the customer, or works on
them at some rate until it is complete. The environments apply this rule as they go, and `graph`
unfolds it into the pathway that the engines read.

Kernels take a model as its *book*, one flat array: the constants, then a row for each kind of
work. A stage that is not a test's last, and a follow-up, are tests that always read negative.

Kernels in other files may call the functions here: see `jit`.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from diaggym.base import formulas
from diaggym.base.formulas import NEGATIVE, POSITIVE, TEST, TIE
from diaggym.model.parameters import Model, most_tests, payoffs, rows_of_tests, uniformization_rate


class Customer(NamedTuple):
    """All that is known of a customer. The rule takes this or a record of `CUSTOMER`."""

    belief: float
    tests_done: int
    tests_mask: int  # in a free order, a bit for each test that is done
    stage: int  # stages done of the test under way
    under_way: int  # in a free order, that test; 0 if there is none
    treated: int


CUSTOMER = np.dtype([(name, kind) for name, kind in Customer.__annotations__.items()])
RATE, SENSITIVITY, SPECIFICITY, FEE, _ROW = 0, 1, 2, 3, 4

inlined = register_jitable(forceinline=True, error_model="numpy", _nrt=False)


class Rules(NamedTuple):
    arrival_rate: float
    uniformization_rate: float
    base_rate: float
    threshold: float
    positive_value: float
    negative_value: float
    miss_cost: float
    alarm_cost: float
    shaped_offset: float  # paid at each release, so that never testing has a shaped gain of 0
    max_queue: int
    max_tests: int
    different_tests: int
    signal: int
    stages: int
    servers: int
    free: bool
    follow_up: bool
    shows_results: bool


_CONSTANTS = len(Rules._fields)


def pack_params(model: Model, signal: int = formulas.EXPECTED, results: bool = False) -> np.ndarray:
    tests, stages, offset = rows_of_tests(model), model.test_stages, 0.0
    if signal == formulas.SHAPED and model.follow_up_rate:
        offset = max(payoffs(model, model.base_rate)) - model.never_test_gain / model.arrival_rate
    book: list[float] = [
        *(model.arrival_rate, uniformization_rate(model), model.base_rate, model.threshold_belief),
        *(model.true_positive_value, model.true_negative_value),
        *(model.false_negative_cost, model.false_positive_cost, offset),
        *(model.max_queue, most_tests(model), len(tests), signal, stages, model.servers),
        *(model.test_order == "free", bool(model.follow_up_rate), results),
    ]
    book += (model.follow_up_rate or 0.0, 0.0, 1.0, 0.0)
    for rate, *reading in tests:
        book += (stages * rate, *reading)
    for rate, *_ in tests if stages > 1 else ():
        book += (stages * rate, 0.0, 1.0, 0.0)
    return np.array(book, np.float64)


@inlined
def unpack_params(book: np.ndarray, general: bool) -> Rules:
    """Where `general` is a constant False, the compiler drops all but the paper's model."""
    stages, servers = (int(book[13]), int(book[14])) if general else (1, 1)
    return Rules(
        book[0],
        book[1],
        book[2],
        book[3],
        book[4],
        book[5],
        book[6],
        book[7],
        book[8],
        int(book[9]),
        int(book[10]),
        int(book[11]),
        int(book[12]),
        stages,
        servers,
        general & (book[15] > 0),
        general & (book[16] > 0),
        general & (book[17] > 0),
    )


@inlined
def chosen_test(action: int) -> int:
    """The test that an action runs in a free order."""
    return max(action - 2, 0)


@inlined
def action_of(test: int) -> int:
    return test + 2 if test else TEST


@inlined
def place_and_action(rules: Rules, queue: int, action: int) -> tuple[int, int]:
    """Whom an action is for, and what it is for one customer."""
    if rules.servers == 1:
        return 0, action
    place = (action - 1) // 2
    return (place, action - 2 * place) if 0 <= place < queue else (0, TEST)


@inlined
def effective_action(rules: Rules, customer: Any, action: int, is_full: bool) -> int:
    if rules.follow_up and (customer.treated or is_full):
        return POSITIVE if customer.treated else NEGATIVE
    if action == POSITIVE or action == NEGATIVE:  # noqa: SIM109 (numba makes a loop of `in`)
        return action
    if is_full or customer.tests_done >= rules.max_tests:
        return POSITIVE if customer.belief >= rules.threshold - TIE else NEGATIVE
    if not rules.free:
        return TEST
    test = customer.under_way if customer.stage else chosen_test(action)
    if customer.tests_mask >> test & 1:
        test = 0
        while customer.tests_mask >> test & 1:
            test += 1
    return action_of(test)


@inlined
def releases(rules: Rules, customer: Any, action: int) -> bool:
    """Whether an action that stands for itself sends the customer away."""
    return action == NEGATIVE or (
        action == POSITIVE and (customer.treated > 0 or not rules.follow_up)
    )


@inlined
def pay_offs(rules: Rules, belief: float) -> tuple[float, float]:
    """r+(p) and r−(p)."""
    return (
        formulas.positive_payoff(belief, rules.positive_value, rules.alarm_cost),
        formulas.negative_payoff(belief, rules.negative_value, rules.miss_cost),
    )


@inlined
def work_of(rules: Rules, book: np.ndarray, customer: Any, action: int) -> tuple[float, ...]:
    """The rate, sensitivity, specificity and fee of an action's work."""
    row = 1 + min(
        chosen_test(action) if rules.free else customer.tests_done, rules.different_tests - 1
    )
    if rules.stages > 1 and customer.stage < rules.stages - 1:
        row += rules.different_tests
    if rules.follow_up and action == POSITIVE:
        row = 0
    at = _CONSTANTS + _ROW * row  # unsigned below, which spares the test for a negative index
    return (
        book[np.uint64(at + RATE)],
        book[np.uint64(at + SENSITIVITY)],
        book[np.uint64(at + SPECIFICITY)],
        book[np.uint64(at + FEE)],
    )


@inlined
def likelihoods(sensitivity: float, specificity: float, positive: bool) -> tuple[float, float]:
    """The chance of a result for a positive and for a negative customer."""
    return (sensitivity, 1.0 - specificity) if positive else (1.0 - sensitivity, specificity)


@inlined
def newcomer(rules: Rules) -> Customer:
    return Customer(rules.base_rate, 0, 0, 0, 0, 0)


@inlined
def after(rules: Rules, customer: Any, action: int, belief: float) -> Customer:
    """The customer once the action's work is complete and has led to `belief`."""
    done, had, test = (
        customer.tests_done,
        customer.tests_mask,
        chosen_test(action) if rules.free else 0,
    )
    if rules.follow_up and action == POSITIVE:
        return Customer(belief, done, had, 0, 0, 1)
    if rules.stages > 1 and customer.stage < rules.stages - 1:
        return Customer(belief, done, had, customer.stage + 1, test, 0)
    return Customer(belief, done + 1, had | 1 << test if rules.free else 0, 0, 0, 0)


@inlined
def show(rules: Rules, customer: Any, third: float, entries: np.ndarray, at: int) -> None:
    """Write k, then `third` in the place of p, then any further entries, from `at` on."""
    entries[np.uint64(at)], entries[np.uint64(at + 1)] = customer.tests_done, third
    if rules.free:
        for test in range(rules.max_tests):
            entries[at + 2 + test] = customer.tests_mask >> test & 1
    if rules.stages > 1 and (customer.stage or not rules.free):
        entries[at + 2 + customer.under_way] = customer.stage / rules.stages
    if rules.follow_up:
        entries[at + width(rules) - 2] = customer.treated


@inlined
def width(rules: Rules) -> int:
    """The number of entries in an observation."""
    progress = rules.max_tests if rules.free else min(rules.stages - 1, 1)
    return 1 + 2 * rules.servers + progress + rules.follow_up
