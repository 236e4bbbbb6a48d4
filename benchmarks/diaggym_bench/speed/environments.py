"""A step of DiagGym against a step of CartPole, and against one that is scored."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import diaggym
from diaggym.toolkit import EPISODE_STEPS
from diaggym_bench.speed.clock import best_times

_IDS = ("diaggym:diaggym/FiveTests-v0", "CartPole-v1")
_POPULATION = "diaggym/Population-v0"
# The scenario, the observation, `num_envs` or None for a single environment, and the steps.
_RECORDED = (
    ("FiveTests", "belief", None, 20_000),
    ("FiveTests", "results", None, 20_000),
    ("FiveTests", "belief", 64, 4000),
    ("FiveTests", "belief", 4096, 1000),
    ("FiveTests", "results", 4096, 1000),
    ("HeartClinic", "belief", 4096, 1000),
)


class StepTimes(NamedTuple):
    """The seconds of a step in both environments, and the ratio that is aimed at."""

    what: str
    ours: float
    cart_pole: float
    target: float


def measure() -> list[StepTimes]:
    found = []
    for num_envs, steps, target in ((None, 20_000, 2), (64, 3000, 3), (4096, 300, 6)):
        ours, theirs = best_times(*(_stepper(name, num_envs, steps) for name in _IDS))
        what = f"vector step, {num_envs:,} envs" if num_envs else "one step"
        found.append(StepTimes(what, ours / steps, theirs / steps, target))
    steps = EPISODE_STEPS + 1  # so that every sub-environment draws a new model
    ours, theirs = best_times(*(_stepper(name, 4096, steps) for name in (_POPULATION, _IDS[1])))
    return [*found, StepTimes("Population-v0, 4,096 envs", ours / steps, theirs / steps, 2)]


def measure_recording() -> list[tuple[str, float, float]]:
    """What is stepped, and the time of a step without and with `RecordScore`."""
    found = []
    for name, observation, num_envs, steps in _RECORDED:
        stepper = partial(_stepper, f"diaggym/{name}-v0", num_envs, steps, observation=observation)
        bare, recorded = best_times(stepper(), stepper(is_recorded=True))
        what = f"{name}, {observation}, " + (f"{num_envs:,} envs" if num_envs else "single")
        found.append((what, bare / steps, recorded / steps))
    return found


def _stepper(
    name: str, num_envs: int | None, steps: int, is_recorded: bool = False, **keywords: Any
) -> Callable[[], None]:
    """A job that takes `steps` random actions, which are drawn beforehand.

    Ours test 80% of the time, which is the costly action.
    """
    rng = np.random.default_rng(0)
    probabilities = [0.5, 0.5] if name == "CartPole-v1" else [0.8, 0.1, 0.1]
    drawn = rng.choice(len(probabilities), (steps, num_envs or 1), p=probabilities)
    env: Any
    if num_envs:
        env = gym.make_vec(name, num_envs, "vector_entry_point", **keywords)
    else:
        env = gym.make(name, **keywords)
    if is_recorded:
        env = diaggym.wrappers.RecordScore(env)
    actions = list(drawn) if num_envs else drawn[:, 0].tolist()
    env.reset(seed=0)

    def step_vector() -> None:
        for action in actions:
            env.step(action)

    def step_single() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return step_vector if num_envs else step_single
