"""The score of an online run: what all its decisions lost, exploration included.

online_score = 1 − (total loss / customers declared) / ((g* − g_never) / λ)
"""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from diaggym import Model, toolkit
from diaggym.plots.shown_states import spread
from diaggym.toolkit import PolicyLike
from diaggym_bench.runs.metering import counters, trajectory
from diaggym_bench.runs.record import OnlineScore
from diaggym_bench.runs.spec import RunSpec

_CURVE_POINTS = 31
_FIRST_POINT = 100  # steps
_CACHED_OBSERVATIONS = 65_536


def score_trajectory(
    spec: RunSpec, model: Model, folder: str, policy: PolicyLike, has_memory: bool
) -> OnlineScore:
    """Score exactly the budget's steps: those that were recorded, and then the last policy's."""
    budget = spec.budget
    points = np.array(spread(min(_FIRST_POINT, budget), budget, _CURVE_POINTS, geometric=True))
    steps = customers = 0
    loss = 0.0
    losses_at_points = []
    for observations, actions in _decisions(spec, model, folder, policy, has_memory):
        losses, departs = toolkit.decision_losses(model, observations, actions)
        cumulative = loss + np.cumsum(losses.sum(axis=1))
        inside = points[(points > steps) & (points <= steps + len(actions))]
        losses_at_points += cumulative[inside - steps - 1].tolist()
        steps += len(actions)
        loss = cumulative[-1]
        customers += departs.sum()
    return OnlineScore(
        score=toolkit.score_of_loss(model, loss, customers),
        customers=int(customers),
        steps=points.tolist(),
        loss=losses_at_points,
    )


def _decisions(
    spec: RunSpec, model: Model, folder: str, policy: PolicyLike, has_memory: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """In chunks, each observation with the action that was taken on it."""
    taken = min(counters.steps_taken(folder), spec.budget)
    latest = trajectory.first_observation(model)
    for chunk in trajectory.read(folder, model, taken):
        yield chunk.observations, chunk.actions
        latest = chunk.next_observation
    if taken == spec.budget:
        return
    # The observation is the whole state, so a new environment can continue the trajectory.
    env = toolkit.DiagnosisEnv(model)
    latest, _ = env.reset(
        seed=spec.seed + 2**33, options={"state": toolkit.snap_to_nodes(model, latest)}
    )
    act = _one_at_a_time(policy, has_memory, model, env.np_random)
    for start in range(taken, spec.budget, trajectory.STEPS_PER_FILE):
        length = min(trajectory.STEPS_PER_FILE, spec.budget - start)
        observations = np.empty((length, len(latest)), np.float32)
        actions = np.empty(length, int)
        for row in range(length):
            observations[row] = latest
            actions[row] = action = act(latest)
            latest = env.step(action)[0]
        yield observations, actions


def _one_at_a_time(
    policy: PolicyLike, has_memory: bool, model: Model, rng: np.random.Generator
) -> Callable[[np.ndarray], int]:
    """The policy as a map from one observation to an action.

    A batch of one row is slow, so the outputs of a policy without memory are cached.
    """
    checked = toolkit.CheckedPolicy(policy, model, allow_memory=True)

    @lru_cache(maxsize=0 if has_memory else _CACHED_OBSERVATIONS)
    def action_or_cdf(observation: bytes) -> int | np.ndarray:
        (output,) = checked(np.frombuffer(observation, np.float32)[None].copy())
        return int(output) if output.ndim == 0 else output.cumsum()[:-1]

    def act(observation: np.ndarray) -> int:
        found = action_or_cdf(observation.tobytes())
        return found if isinstance(found, int) else int(found.searchsorted(rng.random(), "right"))

    return act
