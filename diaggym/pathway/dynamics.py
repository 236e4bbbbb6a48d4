"""The dynamics of the task for one customer, written once.

An action that cannot be taken is masked, and has the effect of one that can: its *effective
action*. That one either lets the customer depart, or works on them at some rate until it is
complete. The environments apply these dynamics as they go, and `graph` unfolds them into the
pathway that the engines read.

Kernels take a model as its *parameter array*: the `Params`, then a row for each kind of work. A
stage that is not a test's last, and a follow-up, are tests that always read negative.

Kernels in other files may call the functions here: see `jit`.
"""

from typing import Any, NamedTuple

import numpy as np

from diaggym.base import formulas
from diaggym.base.formulas import NEGATIVE, POSITIVE, TEST, TIE
from diaggym.base.intrinsics import whole
from diaggym.base.jit import inlined
from diaggym.model import parameters
from diaggym.model.parameters import Model, most_tests, rows_of_tests, uniformization_rate
from diaggym.pathway import layout


class Customer(NamedTuple):
    """All that is known of a customer. Arrays hold the same fields as records of `CUSTOMER`."""

    belief: float
    tests_done: int
    tests_mask: int  # in a free order, a bit for each test that is done
    stage: int  # stages done of the test under way
    under_way: int  # in a free order, that test; 0 if there is none
    treated: int


CUSTOMER = np.dtype([(name, kind) for name, kind in Customer.__annotations__.items()])
RATE, SENSITIVITY, SPECIFICITY, FEE, _ROW = range(5)
_NO_RESULT = (0.0, 1.0, 0.0)  # the sensitivity, specificity and fee of work that shows nothing


class Params(NamedTuple):
    """The constants of a model, as a kernel reads them."""

    arrival_rate: float
    uniformization_rate: float
    base_rate: float
    threshold: float
    true_positive_value: float
    true_negative_value: float
    false_negative_cost: float
    false_positive_cost: float
    shaped_offset: float  # paid at each departure, so that never testing has a shaped gain of 0
    max_queue: int
    max_tests: int
    different_tests: int
    signal: int
    stages: int
    servers: int
    free: bool
    follow_up: bool
    shows_results: bool


_CONSTANTS = len(Params._fields)
_AT: Any = Params._make(range(_CONSTANTS))  # where each stands in the parameter array


def pack_params(model: Model, signal: int = formulas.EXPECTED, results: bool = False) -> np.ndarray:
    """The parameter array, for a reward signal and for whether results are shown in place of p."""
    return np.array(list_params(model, signal, results), np.float64)


def list_params(model: Model, signal: int, results: bool) -> list[float]:
    """The entries of the parameter array. For `stack_models`, some of them are arrays."""
    tests = rows_of_tests(model)
    stages = model.test_stages
    offset = 0.0
    if signal == formulas.SHAPED and model.follow_up_rate:
        best_payoff = max(parameters.payoffs(model, model.base_rate))
        offset = best_payoff - model.never_test_gain / model.arrival_rate
    params = Params(
        arrival_rate=model.arrival_rate,
        uniformization_rate=uniformization_rate(model),
        base_rate=model.base_rate,
        threshold=model.threshold_belief,
        true_positive_value=model.true_positive_value,
        true_negative_value=model.true_negative_value,
        false_negative_cost=model.false_negative_cost,
        false_positive_cost=model.false_positive_cost,
        shaped_offset=offset,
        max_queue=model.max_queue,
        max_tests=most_tests(model),
        different_tests=len(tests),
        signal=signal,
        stages=stages,
        servers=model.servers,
        free=model.test_order == "free",
        follow_up=bool(model.follow_up_rate),
        shows_results=results,
    )
    values: list[float] = [*params, model.follow_up_rate or 0.0, *_NO_RESULT]
    for rate, *accuracy_and_fee in tests:
        values += (stages * rate, *accuracy_and_fee)
    if stages > 1:
        for rate, *_ in tests:
            values += (stages * rate, *_NO_RESULT)
    return values


def base_rates(param_arrays: np.ndarray) -> np.ndarray:
    """The base rate in a parameter array, or in each row of a table of them."""
    return param_arrays[..., _AT.base_rate]


@inlined
def unpack_params(array: np.ndarray, general: bool) -> Params:
    """Where `general` is a constant False, the compiler drops all but the paper's model."""
    return Params(  # numba cannot take so many keywords
        array[_AT.arrival_rate],
        array[_AT.uniformization_rate],
        array[_AT.base_rate],
        array[_AT.threshold],
        array[_AT.true_positive_value],
        array[_AT.true_negative_value],
        array[_AT.false_negative_cost],
        array[_AT.false_positive_cost],
        array[_AT.shaped_offset],
        int(array[_AT.max_queue]),
        int(array[_AT.max_tests]),
        int(array[_AT.different_tests]),
        int(array[_AT.signal]),
        int(array[_AT.stages]) if general else 1,
        int(array[_AT.servers]) if general else 1,
        general & (array[_AT.free] > 0),
        general & (array[_AT.follow_up] > 0),
        general & (array[_AT.shows_results] > 0),
    )


@inlined
def own_params(shared: Params, array: np.ndarray) -> Params:
    """`unpack_params` for one of many models of one form. A loop over them can then use SIMD."""
    return Params(
        array[_AT.arrival_rate],
        array[_AT.uniformization_rate],
        array[_AT.base_rate],
        array[_AT.threshold],
        array[_AT.true_positive_value],
        array[_AT.true_negative_value],
        array[_AT.false_negative_cost],
        array[_AT.false_positive_cost],
        array[_AT.shaped_offset],
        whole(array[_AT.max_queue]),
        whole(array[_AT.max_tests]),
        whole(array[_AT.different_tests]),
        shared.signal,
        shared.stages,
        shared.servers,
        shared.free,
        shared.follow_up,
        shared.shows_results,
    )


@inlined
def server_and_action(params: Params, queue: int, action: int) -> tuple[int, int]:
    """Whom an action is for, and what it is for one customer."""
    if params.servers == 1:
        return 0, action
    server = layout.server_of(action)
    return (server, layout.declaration_of(action)) if 0 <= server < queue else (0, TEST)


@inlined
def effective_action(params: Params, customer: Customer, action: int, is_full: bool) -> int:
    """What an action for one customer does. `is_full` says whether x is `max_queue`."""
    if params.follow_up and (customer.treated or is_full):
        return POSITIVE if customer.treated else NEGATIVE
    if action == POSITIVE or action == NEGATIVE:  # noqa: SIM109 (numba makes a loop of `in`)
        return action
    if is_full or customer.tests_done >= params.max_tests:
        return POSITIVE if customer.belief >= params.threshold - TIE else NEGATIVE
    if not params.free:
        return TEST
    test = customer.under_way if customer.stage else layout.test_of(action)
    if customer.tests_mask >> test & 1:
        test = 0
        while customer.tests_mask >> test & 1:
            test += 1
    return layout.action_of_test(test)


@inlined
def departs(params: Params, customer: Customer, action: int) -> bool:
    """Whether an effective action lets the customer depart."""
    return action == NEGATIVE or (
        action == POSITIVE and (customer.treated > 0 or not params.follow_up)
    )


@inlined
def payoffs(params: Params, belief: float) -> tuple[float, float]:
    """r+(p) and r−(p)."""
    return (
        formulas.positive_payoff(belief, params.true_positive_value, params.false_positive_cost),
        formulas.negative_payoff(belief, params.true_negative_value, params.false_negative_cost),
    )


@inlined
def stakes(params: Params) -> tuple[float, float]:
    """v̄ + c̄ and v_ + c_."""
    return (
        params.true_positive_value + params.false_negative_cost,
        params.true_negative_value + params.false_positive_cost,
    )


@inlined
def work_of(
    params: Params, param_array: np.ndarray, customer: Customer, action: int
) -> tuple[float, ...]:
    """The rate, sensitivity, specificity and fee of an action's work."""
    test = layout.test_of(action) if params.free else customer.tests_done
    row = 1 + min(test, params.different_tests - 1)
    if params.stages > 1 and customer.stage < params.stages - 1:
        row += params.different_tests
    if params.follow_up and action == POSITIVE:
        row = 0
    at = _CONSTANTS + _ROW * row  # unsigned below, which spares the test for a negative index
    return (
        param_array[np.uint64(at + RATE)],
        param_array[np.uint64(at + SENSITIVITY)],
        param_array[np.uint64(at + SPECIFICITY)],
        param_array[np.uint64(at + FEE)],
    )


@inlined
def likelihoods(sensitivity: float, specificity: float, positive: bool) -> tuple[float, float]:
    """The probability of a result for a positive and for a negative customer."""
    return (sensitivity, 1.0 - specificity) if positive else (1.0 - sensitivity, specificity)


@inlined
def newcomer(params: Params) -> Customer:
    return Customer(params.base_rate, 0, 0, 0, 0, 0)


@inlined
def after_work(params: Params, customer: Customer, action: int, belief: float) -> Customer:
    """The customer once the action's work is complete and has led to `belief`."""
    tests_done = customer.tests_done
    tests_mask = customer.tests_mask
    test = layout.test_of(action) if params.free else 0
    if params.follow_up and action == POSITIVE:
        return Customer(belief, tests_done, tests_mask, 0, 0, 1)
    if params.stages > 1 and customer.stage < params.stages - 1:
        return Customer(belief, tests_done, tests_mask, customer.stage + 1, test, 0)
    return Customer(belief, tests_done + 1, tests_mask | 1 << test if params.free else 0, 0, 0, 0)


@inlined
def read_record(records: np.ndarray, i: int) -> Customer:
    """The fields of `CUSTOMER` in `records[i]`. One type for all spares compiling twice."""
    record = records[i]
    return Customer(
        record.belief,
        record.tests_done,
        record.tests_mask,
        record.stage,
        record.under_way,
        record.treated,
    )


@inlined
def write_record(records: np.ndarray, i: int, customer: Customer) -> None:
    """Set the fields of `CUSTOMER` in `records[i]`."""
    record = records[i]
    record.belief = customer.belief
    record.tests_done = customer.tests_done
    record.tests_mask = customer.tests_mask
    record.stage = customer.stage
    record.under_way = customer.under_way
    record.treated = customer.treated


@inlined
def write_entries(
    params: Params, customer: Customer, third: float, entries: np.ndarray, at: int
) -> None:
    """Write k, then `third` in the place of p, then any further entries, from `at` on."""
    entries[np.uint64(at)] = customer.tests_done
    entries[np.uint64(at + 1)] = third
    if params.free:
        for test in range(params.max_tests):
            entries[at + 2 + test] = customer.tests_mask >> test & 1
    if params.stages > 1 and (customer.stage or not params.free):
        entries[at + 2 + customer.under_way] = customer.stage / params.stages
    if params.follow_up:
        entries[at + width(params) - 2] = customer.treated


@inlined
def width(params: Params) -> int:
    """The number of entries in an observation."""
    progress = params.max_tests if params.free else min(params.stages - 1, 1)
    return layout.first_column(params.servers) + progress + params.follow_up
