"""Where a policy goes wrong, in the form that a run file keeps for the report."""

import itertools
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from diaggym import Model, toolkit
from diaggym.plots.shown_states import spread
from diaggym.toolkit import MISTAKES, CheckedPolicy, ExactEvaluation, PolicyLike, layout
from diaggym_bench.runs.record import MIXTURE, NO_SUCH_STATE, Mistakes, RunLengths
from diaggym_bench.runs.scoring import evaluate_optimum

_COSTLIEST_STATES = 6
_USUAL_ROWS = 16
_COLUMNS = 36

MapRow = tuple[float, ...]  # an observation without x


def run_lengths(actions: Iterable[int]) -> RunLengths:
    """A row of actions in run-length encoding."""
    return [(action, len(list(repeats))) for action, repeats in itertools.groupby(actions)]


def belief_label(tests_done: float, belief: float) -> str:
    return f"k={tests_done:.0f} p={belief:.3f}"


def describe_mistakes(policy: PolicyLike, exact: ExactEvaluation, model: Model) -> Mistakes:
    """The regret by kind, the costliest states, and the actions beside the optimal ones."""
    split = exact.split()
    states = split.states[:_COSTLIEST_STATES]
    rows = sorted({*_usual_rows(model), *map(_row_of, states)})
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
        "labels": [_label(model, row) for row in rows],
        "queues": queues,
        "action_names": layout.action_names(model),
        "actions": actions(CheckedPolicy(policy, model)),
        "optimal_actions": actions(
            CheckedPolicy(toolkit.optimum(model).policy, model, trusted=True)
        ),
    }


def _shown_actions(model: Model, states: np.ndarray, output: np.ndarray) -> np.ndarray:
    """The effective action in each state, or `MIXTURE` where none has a probability of 0.9."""
    if output.ndim == 1:
        return toolkit.effective_actions(model, states, output)
    probabilities = np.zeros_like(output)
    effective = toolkit.effective_action_table(model, states)
    np.add.at(probabilities, (np.arange(len(states))[:, None], effective), output)
    return np.where(probabilities.max(axis=1) < 0.9, MIXTURE, probabilities.argmax(axis=1))


def _row_of(state: np.ndarray) -> MapRow:
    return tuple(state[1:].astype(np.float32).tolist())


def _label(model: Model, row: Sequence[float]) -> str:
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


@lru_cache(maxsize=2)
def _usual_rows(model: Model) -> list[MapRow]:
    """The rows at which the optimal policy decides most often."""
    if (exact := evaluate_optimum(model).exact) is None:
        return [_row_of(layout.empty_state(model))]
    states, rates, _ = exact.visits()
    busiest = np.argsort(-rates, kind="stable")[:100_000]
    _, first, which = np.unique(states[busiest, 1:], axis=0, return_index=True, return_inverse=True)
    usual = np.argsort(-np.bincount(which.ravel(), rates[busiest]), kind="stable")[:_USUAL_ROWS]
    return [_row_of(state) for state in states[busiest[first[usual]]]]


def _queues(model: Model) -> list[int]:
    """Every short queue, then ever longer steps up to the cap."""
    if model.max_queue <= _COLUMNS:
        return list(range(1, model.max_queue + 1))
    dense = 2 * _COLUMNS // 3
    return [*range(1, dense), *spread(dense, model.max_queue, _COLUMNS - dense + 1, geometric=True)]
