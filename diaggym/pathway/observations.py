"""What an agent sees and may do: the layout of an observation, the actions and their masks."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from gymnasium import spaces

from diaggym.base.errors import InputError, ModelError, RowError, suggestion
from diaggym.base.formulas import NEGATIVE, POSITIVE, TEST
from diaggym.base.jit import kernel
from diaggym.base.validation import shown
from diaggym.model.parameters import MAX_QUEUE_LIMIT, Model, most_tests
from diaggym.pathway import dynamics

OBSERVATIONS = ("belief", "results")
# From queue lengths and a customer at each, to an action for that customer alone.
Chooser: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]


def column_names(model: Model) -> list[str]:
    """x, k, p, and whatever else the model shows."""
    names = ["x", "k", "p"]
    names += [f"{name}{server}" for server in range(2, model.servers + 1) for name in "kp"]
    if model.test_order == "free":
        names += [f"test{test}" for test in range(1, most_tests(model) + 1)]
    elif model.test_stages > 1:
        names.append("stage")
    return names + ["treated"] * bool(model.follow_up_rate)


def observation_space(model: Model, observation: str = "belief") -> spaces.Box:
    if observation not in OBSERVATIONS:
        advice = suggestion(str(observation), OBSERVATIONS)
        raise InputError(f"unknown observation {observation!r}; {advice}")
    if observation == "results" and model.servers > 1:
        raise ModelError(f"observation='results' needs one server, but servers is {model.servers}")
    high = _upper_bounds(model).astype(np.float32)
    low = np.zeros_like(high)
    low[2] = -1 if observation == "results" else 0
    return spaces.Box(low, high, dtype=np.float32)


def action_count(model: Model) -> int:
    return most_tests(model) + 2 if model.test_order == "free" else 1 + 2 * model.servers


def name_of_test(model: Model, test: int) -> str:
    return model.test_names[test] if model.test_names else f"test {test + 1}"


def action_names(model: Model) -> list[str]:
    if model.servers > 1:
        places = range(1, model.servers + 1)
        kinds = ("positive", "negative")
        return ["test", *(f"declare {place} {kind}" for place in places for kind in kinds)]
    tests = ["test"]
    if model.test_order == "free":
        tests = [name_of_test(model, test) for test in range(most_tests(model))]
    return [tests[0], "declare positive", "declare negative", *tests[1:]]


def action_masks(model: Model, observations: Any) -> np.ndarray:
    """An action is masked where it stands for another. In the empty system none is: all wait."""
    return effective_action_table(model, observations) == np.arange(action_count(model))


def effective_actions(model: Model, observations: Any, actions: Any) -> np.ndarray:
    """The action that each of `actions` stands for."""
    table = effective_action_table(model, observations)
    return np.take_along_axis(table, np.asarray(actions)[..., None], -1)[..., 0].astype(np.int64)


def effective_action_table(model: Model, observations: Any) -> np.ndarray:
    """What every action stands for, along a last axis."""
    array = np.asarray(observations)
    count = action_count(model)
    rows = array.reshape(-1, len(column_names(model)))
    customers = customers_in(model, rows)
    beliefs = customers["belief"]
    beliefs[beliefs.astype(np.float32) == np.float32(model.threshold_belief)] = (
        model.threshold_belief
    )
    table = tabulate_effective_actions(
        dynamics.pack_params(model), rows[:, 0].astype(np.int64), customers, count
    )
    return table.reshape(*array.shape[:-1], count)


def is_test(model: Model, actions: Any) -> Any:
    """Which of the actions run a test."""
    return (actions != POSITIVE) & (actions != NEGATIVE) if model.servers == 1 else actions == TEST


@kernel
def tabulate_effective_actions(
    param_array: np.ndarray, queues: np.ndarray, customers: np.ndarray, count: int
) -> np.ndarray:
    params = dynamics.unpack_params(param_array, True)
    table = np.empty((len(queues), count), np.uint8)
    for i in range(len(queues)):
        for action in range(count):
            place, effective = dynamics.server_and_action(params, queues[i], action)
            effective = dynamics.effective_action(
                params, customers[i, place], effective, queues[i] >= params.max_queue
            )
            table[i, action] = effective + 2 * place if queues[i] else action
    return table


def customers_in(model: Model, rows: np.ndarray) -> np.ndarray:
    """A record for each row of observations and each server."""
    customers = np.zeros((len(rows), model.servers), dynamics.CUSTOMER)
    end = 1 + 2 * model.servers
    customers["tests_done"] = rows[:, 1:end:2]
    customers["belief"] = rows[:, 2:end:2]
    first = customers[:, 0]
    stages = _stages_done(model, rows)
    if model.follow_up_rate:
        first["treated"] = rows[:, -1] > 0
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
    queue = rows[:, 0].astype(np.int64)
    customers = customers_in(model, rows)
    chosen = choose(queue.repeat(model.servers), customers.ravel()).reshape(customers.shape)
    actions = chosen[:, 0]
    if model.servers > 1:
        leaves = (chosen != TEST) & (np.arange(model.servers) < queue[:, None])
        place = leaves.argmax(axis=1)
        actions = (chosen[np.arange(len(rows)), place] + 2 * place) * leaves.any(axis=1)
    return actions.reshape(states.shape[:-1])


def checked_states(model: Model, states: Any, any_queue: bool = False) -> np.ndarray:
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
    limits[0] = MAX_QUEUE_LIMIT if any_queue else limits[0]
    is_whole = np.array([name[0] in "xk" or name == "treated" for name in names])
    valid = (rows >= 0) & (rows <= limits) & (~is_whole | (rows == np.floor(rows)))
    if not valid.all():
        row, at = np.argwhere(~valid)[0].tolist()
        kind = "whole number" if is_whole[at] else "number"
        raise RowError(
            f"{names[at]} must be a {kind} from 0 to {limits[at]}, not {rows[row, at]:g}", row
        )
    if model.servers > 1:
        _check_places(model, rows)
    elif len(names) > 3:
        _check_progress(model, rows)
    return array


def _upper_bounds(model: Model) -> np.ndarray:
    high = np.ones(len(column_names(model)), np.int64)
    high[0] = model.max_queue
    high[1 : 2 * model.servers : 2] = most_tests(model)
    return high


def _progress(model: Model, rows: np.ndarray) -> np.ndarray:
    """The entries that say how far a test has come."""
    return rows[:, 1 + 2 * model.servers : rows.shape[1] - bool(model.follow_up_rate)]


def _stages_done(model: Model, rows: np.ndarray) -> np.ndarray:
    return np.rint(_progress(model, rows) * model.test_stages).astype(np.int64)


def _check_progress(model: Model, rows: np.ndarray) -> None:
    stages = _stages_done(model, rows)
    whole = model.test_stages
    steps = "0 or 1" if whole == 1 else f"a multiple of 1/{whole}"
    near = np.abs(_progress(model, rows) - stages / whole) < 1e-3  # three digits will do
    _require(near.all(axis=1), f"the entry of a test must be {steps}")
    finished = (stages == whole).sum(axis=1)
    under_way = (stages % whole > 0).sum(axis=1)
    if model.test_order == "free":
        _require(finished == rows[:, 1], "k must be the number of tests that are done", rows[:, 1])
    else:
        _require(finished == 0, "stage must be below 1")
    can_work = (rows[:, 1] < most_tests(model)) & ~(bool(model.follow_up_rate) & (rows[:, -1] > 0))
    cause = "tests under way must be at most one, and none after the last test or a follow-up"
    _require(under_way <= can_work, cause)


def _check_places(model: Model, rows: np.ndarray) -> None:
    tests_done = rows[:, 1::2]
    belief = rows[:, 2::2]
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
