"""Where everything stands in an observation, and what each action number means.

    observation: x, then k and p for each server, then the progress of tests, then `treated`
    actions:     test, then declare positive and declare negative for each server
                 or, in a free order: the first test, the two declarations, the further tests

The `inlined` functions take numbers or arrays, and kernels may call them: see `jit`.
"""

import numpy as np

from diaggym.base.formulas import NEGATIVE, POSITIVE, TEST, IntOrArray
from diaggym.base.jit import inlined
from diaggym.model.parameters import Model, most_tests

# The columns x, k and p. The last two are those of the first server.
QUEUE, TESTS_DONE, BELIEF = range(3)
TREATED = -1  # if the model has a follow-up


def column_names(model: Model) -> list[str]:
    """x, k, p, and whatever else the model shows."""
    names = ["x", "k", "p"]
    names += [f"{name}{server}" for server in range(2, model.servers + 1) for name in "kp"]
    if model.test_order == "free":
        names += [f"test{test}" for test in range(1, most_tests(model) + 1)]
    elif model.test_stages > 1:
        names.append("stage")
    if model.follow_up_rate:
        names.append("treated")
    return names


@inlined
def first_column(server: IntOrArray) -> IntOrArray:
    """The column of a server's k. Its p comes next."""
    return TESTS_DONE + 2 * server


def tests_columns(model: Model) -> slice:
    """The k of each server."""
    return slice(TESTS_DONE, first_column(model.servers), 2)


def belief_columns(model: Model) -> slice:
    """The p of each server."""
    return slice(BELIEF, first_column(model.servers), 2)


def progress_columns(model: Model) -> slice:
    """The share of its stages that is done: of each test, of the one under way, or of none."""
    return slice(first_column(model.servers), TREATED if model.follow_up_rate else None)


def empty_state(model: Model) -> np.ndarray:
    """The observation of the empty system, in float64."""
    state = np.zeros(len(column_names(model)))
    state[belief_columns(model)] = model.base_rate
    return state


def undo_rounding(beliefs: np.ndarray, exact: float) -> None:
    """Put `exact` back wherever `beliefs` has what float32 made of it."""
    beliefs[beliefs.astype(np.float32) == np.float32(exact)] = exact


def action_count(model: Model) -> int:
    if model.test_order == "free":
        return most_tests(model) + 2
    return declare_action(model.servers, POSITIVE)


def name_of_test(model: Model, test: int) -> str:
    return model.test_names[test] if model.test_names else f"test {test + 1}"


def action_names(model: Model) -> list[str]:
    if model.servers > 1:
        servers = range(1, model.servers + 1)
        kinds = ("positive", "negative")
        return ["test", *(f"declare {server} {kind}" for server in servers for kind in kinds)]
    tests = ["test"]
    if model.test_order == "free":
        tests = [name_of_test(model, test) for test in range(most_tests(model))]
    return [tests[0], "declare positive", "declare negative", *tests[1:]]


def is_test(model: Model, actions: IntOrArray) -> IntOrArray:
    """Whether each action runs a test."""
    if model.servers > 1:
        return actions == TEST
    return (actions != POSITIVE) & (actions != NEGATIVE)


@inlined
def declare_action(server: IntOrArray, declaration: IntOrArray | int) -> IntOrArray:
    """The action that declares a server's customer `POSITIVE` or `NEGATIVE`."""
    return declaration + 2 * server


def declare_actions(servers: int, declaration: int) -> slice:
    """`declare_action` for each of the first `servers`."""
    return slice(declaration, declare_action(servers, POSITIVE), 2)


@inlined
def server_of(action: IntOrArray) -> IntOrArray:
    """The server whose customer an action declares, or −1 for `TEST`."""
    return (action - 1) >> 1


@inlined
def declaration_of(action: IntOrArray) -> IntOrArray:
    """`POSITIVE` or `NEGATIVE`, for an action that declares."""
    return action - 2 * server_of(action)


@inlined
def action_of_test(test: IntOrArray) -> IntOrArray:
    """The action that runs a test in a free order. Tests count from 0."""
    return test + 2 * (test > 0)  # the two declarations come after the first test


@inlined
def test_of(action: int) -> int:
    """The test that an action runs in a free order."""
    return max(action - 2, 0)
