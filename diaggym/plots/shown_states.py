"""Choose which states a table or a picture of a policy shows."""

import bisect
import itertools

import numpy as np

from diaggym.base.formulas import POSITIVE, TEST
from diaggym.model.parameters import Model
from diaggym.pathway import layout
from diaggym.pathway.graph import beliefs_by_count
from diaggym.solver.solution import Solution


def spread(first: int, last: int, count: int, geometric: bool = False) -> list[int]:
    """Up to `count` whole numbers from `first` to `last`."""
    if last - first < count:
        return list(range(first, last + 1))
    points = (np.geomspace if geometric else np.linspace)(first, last, count)
    return sorted(set(points.round().astype(int).tolist()))


def shown_test_counts(model: Model, count: int = 6) -> list[int]:
    """Up to `count` values of k. With unlimited tests the policy is the same at every k."""
    return [0] if model.max_tests is None else spread(0, model.max_tests - 1, count)


def longest_tested_queue(solution: Solution) -> int:
    """The last x at which any belief is tested, or 0. A test that pays anywhere pays at θ."""
    model = solution.model
    states = np.zeros((model.max_tests or 1, 3))
    states[:, layout.TESTS_DONE] = np.arange(len(states))
    states[:, layout.BELIEF] = model.threshold_belief

    def stops(queue: int) -> bool:
        states[:, layout.QUEUE] = queue
        return TEST not in solution.policy(states)

    return bisect.bisect_left(range(1, model.max_queue + 1), True, key=stops)


def reachable_beliefs(model: Model, count: int, limit: int) -> list[np.ndarray]:
    """The beliefs after k results, for each k below `count` until there are over `limit`."""
    by_test_count = itertools.islice(beliefs_by_count(model), count)
    return list(itertools.takewhile(lambda beliefs: len(beliefs) <= limit, by_test_count))


def shown_beliefs(model: Model, count: int) -> dict[int, np.ndarray]:
    """For up to `count` values of k, the reachable beliefs."""
    beliefs = reachable_beliefs(model, min(model.max_tests or count, 64), limit=4096)
    return {k: beliefs[k] for k in spread(0, len(beliefs) - 1, count)}


def optimal_actions(
    solution: Solution, queue: int | np.ndarray, tests_done: int, belief: np.ndarray
) -> np.ndarray:
    """The `Action` for a customer between two tests, if all in service are alike."""
    states = np.tile(layout.empty_state(solution.model), (len(belief), 1))
    states[:, layout.QUEUE] = queue
    for server in range(solution.model.servers):
        busy = states[:, layout.QUEUE] > server
        column = layout.first_column(server)
        states[busy, column] = tests_done
        states[busy, column + 1] = belief[busy]
    actions = solution.policy(states)
    return np.where(actions == TEST, TEST, layout.declaration_of(actions))


def longest_busy_queue(solution: Solution, beliefs: dict[int, np.ndarray]) -> int:
    """The last x at which one of these beliefs is tested or followed up, or 0."""
    working = [TEST, POSITIVE] if solution.model.follow_up_rate else [TEST]

    def stops(queue: int) -> bool:
        chosen = (optimal_actions(solution, queue, k, beliefs[k]) for k in beliefs)
        return not any(np.isin(actions, working).any() for actions in chosen)

    return bisect.bisect_left(range(1, solution.model.max_queue + 1), True, key=stops)
