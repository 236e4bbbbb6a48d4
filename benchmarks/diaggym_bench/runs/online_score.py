"""The score of an online run: what all its decisions lost, exploration included.

online_score = 1 − (total loss / customers declared) / ((g* − g_never) / λ)
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from diaggym import Model, toolkit
from diaggym.plots.shown_states import spread
from diaggym_bench.runs.metering import counters, trajectory
from diaggym_bench.runs.spec import Task

_CURVE_POINTS, _FIRST_POINT, _REMEMBERED_ANSWERS = 31, 100, 65_536


def score_life(task: Task, folder: str, policy: Any, has_memory: bool) -> dict[str, Any]:
    """Score exactly the budget's steps: those that were recorded, and then the last policy's."""
    model, budget = task.model, task.budget
    marks = np.array(spread(min(_FIRST_POINT, budget), budget, _CURVE_POINTS, geometric=True))
    done, loss, customers, losses_at_marks = 0, 0.0, 0, []
    for observations, actions in _life(task, folder, policy, has_memory):
        kinds, departs = toolkit.decision_losses(model, observations, actions)
        so_far = loss + np.cumsum(kinds.sum(axis=1))
        inside = marks[(marks > done) & (marks <= done + len(actions))]
        losses_at_marks += so_far[inside - done - 1].tolist()
        done, loss, customers = done + len(actions), so_far[-1], customers + departs.sum()
    return {
        "score": toolkit.score_of_loss(model, loss, customers),
        "customers": int(customers),
        "steps": marks.tolist(),
        "loss": losses_at_marks,
    }


def _life(
    task: Task, folder: str, policy: Any, has_memory: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """In pieces, each observation with the action that was taken on it."""
    model, budget = task.model, task.budget
    env, taken = toolkit.DiagnosisEnv(model), min(counters.totals(folder)["expected"], budget)
    latest, _ = env.reset()
    for actions, outcomes in trajectory.read(folder, model, taken):
        yield np.vstack([latest, outcomes[:-1]]), actions
        latest = outcomes[-1]
    if taken == budget:
        return
    # The observation is the whole state, so a new environment can take up the life.
    latest, _ = env.reset(
        seed=task.seed + 2**33, options={"state": toolkit.snap_to_nodes(model, latest)}
    )
    choose = _chooser(policy, has_memory, model, env.np_random)
    for start in range(taken, budget, trajectory.STEPS_PER_FILE):
        length = min(trajectory.STEPS_PER_FILE, budget - start)
        observations, actions = np.empty((length, len(latest)), np.float32), np.empty(length, int)
        for row in range(length):
            observations[row] = latest
            actions[row] = action = choose(latest)
            latest = env.step(action)[0]
        yield observations, actions


def _chooser(
    policy: Any, has_memory: bool, model: Model, rng: np.random.Generator
) -> Callable[[np.ndarray], int]:
    """One life is asked about one row at a time, which is slow, so answers are remembered."""
    checked = toolkit.CheckedPolicy(policy, model, allow_memory=True)

    @lru_cache(maxsize=0 if has_memory else _REMEMBERED_ANSWERS)
    def answer(observation: bytes) -> Any:
        (given,) = checked(np.frombuffer(observation, np.float32)[None].copy())
        return int(given) if given.ndim == 0 else given.cumsum()[:-1]

    def choose(observation: np.ndarray) -> int:
        given = answer(observation.tobytes())
        return given if isinstance(given, int) else int(given.searchsorted(rng.random(), "right"))

    return choose
