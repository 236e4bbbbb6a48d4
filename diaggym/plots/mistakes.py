"""Where a policy goes wrong, as plain data for pictures. Run files store it, so keys stay."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import TypeAlias, TypedDict

import numpy as np

from diaggym.base.errors import TooLargeError
from diaggym.base.results import Visits
from diaggym.model.parameters import Model
from diaggym.pathway import layout
from diaggym.pathway.observations import effective_action_table, effective_actions
from diaggym.plots.shown_states import spread
from diaggym.policies.checked import CheckedPolicy
from diaggym.scoring.evaluation import Evaluation, evaluate_exactly
from diaggym.scoring.regret import MISTAKES, RegretSplit
from diaggym.solver.solution import optimum

COSTLIEST_STATES = 6
_USUAL_ROWS = 16
_COLUMNS = 36

# In a map of a policy, in the place of an action.
MIXTURE = -1
NO_SUCH_STATE = -2

MapRow: TypeAlias = tuple[float, ...]  # an observation without x
RunLengths: TypeAlias = list[tuple[int, int]]  # a row of actions, as (action, number of repeats)


class CostlyState(TypedDict):
    """One of the states in which a policy has the most regret."""

    x: int
    row: int  # of the map
    visit_rate: float
    regret: float
    mistake: str


class Mistakes(TypedDict):
    """Where a policy goes wrong, with a map of its actions and one of the optimal actions.

    A map has a column for each x, and a row for each value of the rest of an observation.
    """

    regret: dict[str, float]  # by kind of mistake
    costliest: list[CostlyState]
    beliefs: list[MapRow]  # by row
    labels: list[str]  # by row
    queues: list[int]  # by column
    action_names: list[str]
    actions: list[RunLengths]
    optimal_actions: list[RunLengths]


def run_lengths(actions: Iterable[int]) -> RunLengths:
    """A row of actions in run-length encoding."""
    return [(action, len(list(repeats))) for action, repeats in itertools.groupby(actions)]


def belief_label(tests_done: float, belief: float) -> str:
    return f"k={tests_done:.0f} p={belief:.3f}"


def title_of(evaluation: Evaluation, split: RegretSplit) -> str:
    # The sum of the losses has no rounding error from the gains, and so is 0 for the optimum.
    regret = f"regret {split.losses.sum():z.4g}"
    if math.isnan(evaluation.score):
        return f"this policy ({regret})"
    return f"this policy (score {evaluation.score:z.3f}, {regret})"


def map_mistakes(
    policy: CheckedPolicy, split: RegretSplit, model: Model, usual: Sequence[MapRow]
) -> Mistakes:
    """The regret by kind, the costliest states, and the actions beside the optimal ones.

    The maps have the `usual` rows, and those of the costliest states.
    """
    states = split.states[:COSTLIEST_STATES]
    rows = sorted({*usual, *map(_row_of, states)})
    queues = sorted({*_queues(model), *(int(x) for x in states[:, layout.QUEUE])})
    grid = np.array([(x, *row) for row in rows for x in queues], np.float32)
    exists = (grid[:, layout.tests_columns(model)] > 0).sum(axis=1) <= grid[:, layout.QUEUE]

    def actions(checked: CheckedPolicy) -> list[RunLengths]:
        shown = np.full(len(grid), NO_SUCH_STATE)
        shown[exists] = _shown_actions(model, grid[exists], checked(grid[exists]))
        return [run_lengths(row) for row in shown.reshape(len(rows), -1).tolist()]

    return {
        "regret": {name: getattr(split, name) for name in MISTAKES},
        "costliest": [
            {
                "x": int(state[0]),
                "row": rows.index(_row_of(state)),
                "visit_rate": float(rate),
                "regret": float(losses.sum()),
                "mistake": MISTAKES[losses.argmax()],
            }
            for state, rate, losses in zip(states, split.visit_rates, split.losses, strict=False)
        ],
        "beliefs": rows,
        "labels": [row_label(model, row) for row in rows],
        "queues": queues,
        "action_names": layout.action_names(model),
        "actions": actions(policy),
        "optimal_actions": actions(_optimal_policy(model)),
    }


def optimal_visits(model: Model) -> Visits | None:
    """None if the optimal policy reaches too many states to list."""
    try:
        return evaluate_exactly(_optimal_policy(model), model).visits()
    except TooLargeError:
        return None


def usual_rows(model: Model, visits: Visits | None) -> list[MapRow]:
    """The rows with the most visits. Without visits, the row of a new customer."""
    if visits is None:
        return [_row_of(layout.empty_state(model))]
    states, rates, _ = visits
    busiest = np.argsort(-rates, kind="stable")[:100_000]
    _, first, which = np.unique(states[busiest, 1:], axis=0, return_index=True, return_inverse=True)
    usual = np.argsort(-np.bincount(which.ravel(), rates[busiest]), kind="stable")[:_USUAL_ROWS]
    return [_row_of(state) for state in states[busiest[first[usual]]]]


def row_label(model: Model, row: Sequence[float]) -> str:
    """An observation without x, in words."""
    state = (0, *row)
    tests_done = state[layout.tests_columns(model)]
    beliefs = state[layout.belief_columns(model)]
    words = [" | ".join(map(belief_label, tests_done, beliefs))]
    progress = state[layout.progress_columns(model)]
    is_free = model.test_order == "free"
    if is_free and 1 in progress:
        finished = [str(test) for test, part in enumerate(progress, 1) if part == 1]
        noun = "test" if len(finished) == 1 else "tests"
        words.append(f"after {noun} {','.join(finished)}")
    for test, part in enumerate(progress, 1):
        if 0 < part < 1:
            stages = f"{part * model.test_stages:.0f}/{model.test_stages}"
            words.append(f"{stages} of test {test}" if is_free else f"stage {stages}")
    if model.follow_up_rate and state[layout.TREATED]:
        words.append("treated")
    return " ".join(words)


def _optimal_policy(model: Model) -> CheckedPolicy:
    return CheckedPolicy(optimum(model).policy, model, trusted=True)


def _shown_actions(model: Model, states: np.ndarray, output: np.ndarray) -> np.ndarray:
    """The effective action in each state, or `MIXTURE` where none has a probability of 0.9."""
    if output.ndim == 1:
        return effective_actions(model, states, output)
    probabilities = np.zeros_like(output)
    effective = effective_action_table(model, states)
    np.add.at(probabilities, (np.arange(len(states))[:, None], effective), output)
    return np.where(probabilities.max(axis=1) < 0.9, MIXTURE, probabilities.argmax(axis=1))


def _row_of(state: np.ndarray) -> MapRow:
    return tuple(state[1:].astype(np.float32).tolist())


def _queues(model: Model) -> list[int]:
    """Every short queue, then ever longer steps up to the cap."""
    if model.max_queue <= _COLUMNS:
        return list(range(1, model.max_queue + 1))
    dense = 2 * _COLUMNS // 3
    return [*range(1, dense), *spread(dense, model.max_queue, _COLUMNS - dense + 1, geometric=True)]
