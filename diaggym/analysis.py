"""The quantities that Alizamir, de Véricourt and Sun (2013) reason with.

Every function needs the model of their paper (doi:10.1287/mnsc.1120.1576): one server, a fixed
order, no stages and no follow-up.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from diaggym.base import formulas
from diaggym.base.errors import ModelError, TooLargeError
from diaggym.base.types import PolicyLike
from diaggym.model.loading import ModelSource, load_model, with_tests
from diaggym.model.parameters import (
    Model,
    look_up_tests,
    most_tests,
    require_papers_model,
    tabulate_tests,
)
from diaggym.policies.checked import CheckedPolicy
from diaggym.solver.single.reachable import reachable_chain
from diaggym.solver.single.stationary import NodeChain, solve_stationary
from diaggym.solver.solution import solve

__all__ = [
    "BestOrder",
    "OneSidedPolicy",
    "best_order",
    "is_well_ordered",
    "one_sided",
    "share_against_last_result",
]

MAX_ORDERED_TESTS = 8


@dataclass(frozen=True)
class OneSidedPolicy:
    """The optimum when a negative result is certain, from `one_sided`.

    Testing then goes on only after positive results, so their number k fixes the belief.

    Attributes:
        k_theta: the fewest positive results that make positive the better declaration, or None.
        beliefs: by k, the belief after k positive results.
        queue_limits: by k, the number of customers x from which testing stops. The last entry is 1.
        most_tests: by x, the k from which testing stops. It is 0 where no test is run.
    """

    k_theta: int | None
    beliefs: tuple[float, ...]
    queue_limits: tuple[int, ...]
    most_tests: dict[int, int]


@dataclass(frozen=True)
class BestOrder:
    """The best fixed order of a model's tests, from `best_order`.

    Attributes:
        order: the tests' positions in the given model, from 0, in the order to run them.
        model: the model with its tests in that order.
        gain: its optimal reward per unit of time.
    """

    order: tuple[int, ...]
    model: Model
    gain: float


def one_sided(model: ModelSource) -> OneSidedPolicy:
    """Describe the optimum of a model whose every sensitivity is 1 (the paper's section 4).

    Args:
        model: a scenario's name, id or file, a mapping of fields, a `Model` or an environment.

    Returns:
        When testing stops, by the number of results and by the length of the queue.

    Raises:
        ModelError: if the model is wrong or is not the paper's, or a sensitivity is not 1.

    Example:
        >>> from diaggym import analysis
        >>> analysis.one_sided("OneSided").k_theta
        4
    """
    model = _papers_model(model, "one_sided")
    beliefs = [model.base_rate]
    tests = tabulate_tests(model)
    if (tests[:, 1] != 1).any():
        raise ModelError("one-sided tests need a sensitivity of 1")
    for tests_done in range(most_tests(model)):
        beliefs.append(
            formulas.posterior(
                beliefs[-1], 1.0, 1 - tests[min(tests_done, len(tests) - 1), 2].item()
            )
        )
        if len(tests) == 1 and beliefs[-1] == beliefs[-2]:
            break
    threshold = model.threshold_belief - formulas.TIE
    k_theta = next((k for k, belief in enumerate(beliefs) if belief >= threshold), None)

    policy = solve(model).policy
    queues = np.arange(1, model.max_queue + 1)
    rows = (np.stack(np.broadcast_arrays(queues, k, p), axis=1) for k, p in enumerate(beliefs))
    limits = np.array([1 + (policy(states) == formulas.TEST).sum() for states in rows])

    def last_test(queue: int) -> int:
        return int(np.flatnonzero(limits > queue).max(initial=-1)) + 1

    length = last_test(1) + 1
    by_queue = {queue: last_test(queue) for queue in queues.tolist()}
    return OneSidedPolicy(
        k_theta, tuple(beliefs[:length]), tuple(limits[:length].tolist()), by_queue
    )


def is_well_ordered(model: ModelSource) -> bool:
    """Whether each test is a noisy copy of the one before (the paper's Definition 1).

    Args:
        model: a scenario's name, id or file, a mapping of fields, a `Model` or an environment.

    Returns:
        True if so. Only sensitivities and specificities count, not rates or fees.

    Raises:
        ModelError: if the model is wrong or is not the paper's.
    """
    accuracies = tabulate_tests(_papers_model(model, "is_well_ordered"))[:, 1:3].tolist()
    return all(_is_more_informative(*a, *b) for a, b in itertools.pairwise(accuracies))


def best_order(model: ModelSource) -> BestOrder:
    """Find the fixed order of tests with the highest optimal gain, by solving every order.

    Args:
        model: a scenario's name, id or file, a mapping of fields, a `Model` or an environment.

    Returns:
        The order, the reordered model and its gain.

    Raises:
        ModelError: if the model is wrong or is not the paper's, or its tests are unlimited.
        TooLargeError: if it lists more than 8 tests that are not all the same.
    """
    model = _papers_model(model, "best_order")
    if model.max_tests is None:
        raise ModelError("unlimited identical tests have no order to choose")
    rows = tabulate_tests(model)
    if len(rows) > MAX_ORDERED_TESTS:
        raise TooLargeError(f"best_order takes at most {MAX_ORDERED_TESTS} tests, not {len(rows)}")
    best = BestOrder(tuple(range(model.max_tests)), model, solve(model).gain)
    seen = {rows.tobytes()}
    for order in itertools.permutations(range(len(rows))):
        arranged = rows[list(order)]
        if arranged.tobytes() not in seen:
            seen.add(arranged.tobytes())
            candidate = with_tests(model, order)
            solution = solve(candidate)
            if solution.gain > best.gain + solution.error_bound:
                best = BestOrder(order, candidate, solution.gain)
    return best


def share_against_last_result(model: ModelSource, policy: PolicyLike | None = None) -> float:
    """The share of all declarations that name the type which the last result spoke against.

    Args:
        model: a scenario's name, id or file, a mapping of fields, a `Model` or an environment.
        policy: anything that `diaggym.evaluate` takes. By default the optimal one.

    Returns:
        The long-run share, from 0 to 1. A customer without a result counts as not against.

    Raises:
        ModelError: if the model is wrong or is not the paper's.
        ValueError: if `diaggym.evaluate` would refuse the policy.
    """
    source = model
    model = _papers_model(model, "share_against_last_result")
    asked = solve(model).policy if policy is None else policy
    checked = CheckedPolicy(asked, model, source=source, trusted=policy is None)
    pathway, chain = reachable_chain(model, checked)
    checked.confirm()
    # Merged beliefs forget the last result, so node n becomes 2n (negative) and 2n + 1 (positive).
    children = np.where(chain.children < 0, -1, 2 * chain.children + [0, 1]).astype(np.int32)
    starts = np.append(0, np.diff(chain.starts).repeat(2).cumsum())
    by_move = (each.repeat(2, axis=0) for each in (chain.work, children, chain.is_result))
    by_level = (each.repeat(2, axis=1) for each in (chain.departing, chain.working))
    doubled = NodeChain(starts, *by_move, *by_level)
    tests_done = pathway.customers["tests_done"].repeat(2)
    _, visits = solve_stationary(model, doubled, keep_visits=True)
    positive, negative = (visits[..., None] * doubled.departing).sum(axis=0).T

    _, sensitivity, specificity, _ = look_up_tests(model, tests_done - 1)
    evidence = (
        (tests_done > 0) * (sensitivity + specificity - 1) * np.resize([-1, 1], len(tests_done))
    )
    against = positive[evidence < -formulas.TIE].sum() + negative[evidence > formulas.TIE].sum()
    return float(against / model.arrival_rate)


def _papers_model(source: ModelSource, function: str) -> Model:
    model = load_model(source)
    require_papers_model(model, f"analysis.{function}")
    return model


def _is_more_informative(alpha1: float, beta1: float, alpha2: float, beta2: float) -> bool:
    """Solve α2 = ξ1·α1 + ξ2(1 − α1) and 1 − β2 = ξ1(1 − β1) + ξ2·β1 for ξ1 and ξ2 in [0, 1]."""
    determinant = alpha1 + beta1 - 1
    if abs(determinant) < formulas.TIE:
        return abs(alpha2 + beta2 - 1) < formulas.TIE
    first = (alpha2 * beta1 - (1 - beta2) * (1 - alpha1)) / determinant
    second = ((1 - beta2) * alpha1 - alpha2 * (1 - beta1)) / determinant
    return all(-1e-9 <= probability <= 1 + 1e-9 for probability in (first, second))
