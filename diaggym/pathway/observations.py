"""Read and check observations, and find what each action does in them."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from diaggym.base.errors import InputError, ModelError, RowError, suggestion
from diaggym.base.formulas import NEGATIVE, TEST
from diaggym.base.jit import kernel
from diaggym.base.validation import shown
from diaggym.model.parameters import MAX_QUEUE_LIMIT, Model, most_tests
from diaggym.pathway import dynamics, layout
from diaggym.pathway.layout import action_count, column_names

OBSERVATIONS = ("belief", "results")
# From queue lengths and a customer at each, to an action for that customer alone.
Chooser: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]


def observation_space(model: Model, observation: str = "belief") -> spaces.Box:
    if observation not in OBSERVATIONS:
        advice = suggestion(str(observation), OBSERVATIONS)
        raise InputError(f"unknown observation {observation!r}; {advice}")
    if observation == "results" and model.servers > 1:
        raise ModelError(f"observation='results' needs one server, but servers is {model.servers}")
    high = _upper_bounds(model).astype(np.float32)
    low = np.zeros_like(high)
    low[layout.BELIEF] = -1 if observation == "results" else 0
    return spaces.Box(low, high, dtype=np.float32)


def action_masks(model: Model, observations: ArrayLike) -> np.ndarray:
    """False where an action has the effect of another. In the empty system none has: all wait."""
    return effective_action_table(model, observations) == np.arange(action_count(model))


def effective_actions(model: Model, observations: ArrayLike, actions: ArrayLike) -> np.ndarray:
    """The effective action of each of `actions`."""
    table = effective_action_table(model, observations)
    return np.take_along_axis(table, np.asarray(actions)[..., None], -1)[..., 0].astype(np.int64)


def effective_action_table(model: Model, observations: ArrayLike) -> np.ndarray:
    """The effective action of every action, along a last axis."""
    array = np.asarray(observations)
    count = action_count(model)
    rows = array.reshape(-1, len(column_names(model)))
    customers = customers_in(model, rows)
    layout.undo_rounding(customers["belief"], model.threshold_belief)
    queues = rows[:, layout.QUEUE].astype(np.int64)
    table = tabulate_effective_actions(dynamics.pack_params(model), queues, customers, count)
    return table.reshape(*array.shape[:-1], count)


def departures(model: Model, states: np.ndarray, effective: np.ndarray) -> np.ndarray:
    """Whether a customer departs, for each row of states and its effective action."""
    departs = ~layout.is_test(model, effective)
    if model.follow_up_rate:
        departs &= (effective == NEGATIVE) | (states[:, layout.TREATED] > 0)
    return departs & (states[:, layout.QUEUE] > 0)


@kernel
def tabulate_effective_actions(
    param_array: np.ndarray, queues: np.ndarray, customers: np.ndarray, count: int
) -> np.ndarray:
    """`effective_action_table`, for customers by row and server, and `count` actions."""
    table = np.empty((len(queues), count), np.uint8)
    for i in range(len(queues)):
        own_array = param_array[i] if param_array.ndim == 2 else param_array
        params = dynamics.unpack_params(own_array, True)
        is_full = queues[i] >= params.max_queue
        for action in range(count):
            server, own_action = dynamics.server_and_action(params, queues[i], action)
            effective = dynamics.effective_action(params, customers[i, server], own_action, is_full)
            table[i, action] = layout.declare_action(server, effective) if queues[i] else action
    return table


def customers_in(model: Model, rows: np.ndarray) -> np.ndarray:
    """A record for each row of observations and each server."""
    customers = np.zeros((len(rows), model.servers), dynamics.CUSTOMER)
    customers["tests_done"] = rows[:, layout.tests_columns(model)]
    customers["belief"] = rows[:, layout.belief_columns(model)]
    first = customers[:, 0]
    stages = _stages_done(model, rows)
    if model.follow_up_rate:
        first["treated"] = rows[:, layout.TREATED] > 0
    if stages.shape[1]:
        unfinished = stages % model.test_stages
        first["stage"] = unfinished.max(axis=1)
        first["under_way"] = unfinished.argmax(axis=1)
    if model.test_order == "free":
        first["tests_mask"] = (stages == model.test_stages) @ (1 << np.arange(stages.shape[1]))
    return customers


def act_on_each(model: Model, states: np.ndarray, choose: Chooser) -> np.ndarray:
    """Actions from a choice for each customer. The first one who is to be declared, is."""
    rows = states.reshape(-1, states.shape[-1])
    queue = rows[:, layout.QUEUE].astype(np.int64)
    customers = customers_in(model, rows)
    chosen = choose(queue.repeat(model.servers), customers.ravel()).reshape(customers.shape)
    actions = chosen[:, 0]
    if model.servers > 1:
        declares = (chosen != TEST) & (np.arange(model.servers) < queue[:, None])
        server = declares.argmax(axis=1)
        declaration = layout.declare_action(server, chosen[np.arange(len(rows)), server])
        actions = np.where(declares.any(axis=1), declaration, TEST)
    return actions.reshape(states.shape[:-1])


def checked_states(model: Model, states: ArrayLike, any_queue: bool = False) -> np.ndarray:
    """One state or a batch as float64, if every entry is in range and they fit together.

    With `any_queue`, x may pass `max_queue`, as when a policy is tried on another model.
    """
    names = column_names(model)
    try:
        array = np.array(states, np.float64)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim == 0 or array.shape[-1] != len(names):
        listed = ", ".join(names if len(names) < 9 else [*names[:4], "...", names[-1]])
        raise InputError(f"a state must be {len(names)} numbers ({listed}), not {shown(states)}")
    rows = array.reshape(-1, len(names))
    limits = _upper_bounds(model)
    if any_queue:
        limits[layout.QUEUE] = MAX_QUEUE_LIMIT
    is_whole = np.array([name[0] in "xk" or name == "treated" for name in names])
    valid = (rows >= 0) & (rows <= limits) & (~is_whole | (rows == np.floor(rows)))
    if not valid.all():
        row, at = np.argwhere(~valid)[0].tolist()
        kind = "whole number" if is_whole[at] else "number"
        raise RowError(
            f"{names[at]} must be a {kind} from 0 to {limits[at]}, not {rows[row, at]:g}", row
        )
    if model.servers > 1:
        _check_servers(model, rows)
    elif len(names) > 3:
        _check_progress(model, rows)
    return array


def _upper_bounds(model: Model) -> np.ndarray:
    high = np.ones(len(column_names(model)), np.int64)
    high[layout.QUEUE] = model.max_queue
    high[layout.tests_columns(model)] = most_tests(model)
    return high


def _stages_done(model: Model, rows: np.ndarray) -> np.ndarray:
    return np.rint(rows[:, layout.progress_columns(model)] * model.test_stages).astype(np.int64)


def _check_progress(model: Model, rows: np.ndarray) -> None:
    stages = _stages_done(model, rows)
    tests_done = rows[:, layout.TESTS_DONE]
    whole = model.test_stages
    steps = "0 or 1" if whole == 1 else f"a multiple of 1/{whole}"
    near = (
        np.abs(rows[:, layout.progress_columns(model)] - stages / whole) < 1e-3
    )  # three digits will do
    _require(near.all(axis=1), f"the entry of a test must be {steps}")
    finished = (stages == whole).sum(axis=1)
    under_way = (stages % whole > 0).sum(axis=1)
    if model.test_order == "free":
        _require(finished == tests_done, "k must be the number of tests that are done", tests_done)
    else:
        _require(finished == 0, "stage must be below 1")
    can_work = tests_done < most_tests(model)
    if model.follow_up_rate:
        can_work &= rows[:, layout.TREATED] == 0
    cause = "tests under way must be at most one, and none after the last test or a follow-up"
    _require(under_way <= can_work, cause)


def _check_servers(model: Model, rows: np.ndarray) -> None:
    tests_done = rows[:, layout.tests_columns(model)]
    belief = rows[:, layout.belief_columns(model)]
    idle = np.arange(model.servers) >= rows[:, :1]
    _require((~idle | (tests_done == 0)).all(axis=1), "the k of an idle server must be 0")
    fewer = np.diff(tests_done)
    lower = np.diff(belief) < 1e-6
    in_order = idle[:, 1:] | (fewer < 0) | (fewer == 0) & lower
    _require(in_order.all(axis=1), "the customers must be sorted by k and then p, largest first")


def _require(valid: np.ndarray, cause: str, values: np.ndarray | None = None) -> None:
    if not valid.all():
        row = int(valid.argmin())
        raise RowError(cause if values is None else f"{cause}, not {values[row]:g}", row)
