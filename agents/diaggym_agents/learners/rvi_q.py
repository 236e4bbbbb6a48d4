"""Relative value iteration Q-learning (Abounadi, Bertsekas and Borkar, 2001), with a table.

    Q(s, a) += α·[r − f(Q) + max_a′ Q(s′, a′) − Q(s, a)]

The reference f(Q) tends to the best mean reward per step. Here it is the mean value of the
actions at the first observation, which the task must therefore keep coming back to.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from diaggym.toolkit import kernel, whole_number
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import learner_settings
from diaggym_agents.training.continuing_env import Experience, stages
from diaggym_agents.training.q_table import Table, epsilon_greedy

__all__ = ["learn"]


@dataclass(frozen=True)
class Settings:
    epsilon: float
    step_delay: float  # α = (1 + n/step_delay)^−step_power on the n-th update of (s, a)
    step_power: float
    epsilon_delay: float = np.inf  # after t steps, ε is epsilon / (1 + t/epsilon_delay)


def learn(env: VectorEnv, seed: int, steps: int, **changes: Any) -> Iterator[Snapshot]:
    """Learn for at most `steps` steps in all copies together, yielding snapshots on the way."""
    settings = Settings(**learner_settings("rvi_q", changes))
    steps = whole_number("steps", steps, 1)
    step_sizes = (float(settings.step_delay), float(settings.step_power))
    rng, experience = np.random.default_rng([seed, 1]), Experience(env, seed)
    table = Table(experience.observations.shape[1], experience.action_count, experience.masked)
    rows = table.rows(experience.observations)
    for rounds in stages(steps // experience.copies, experience.copies):
        for number in rounds:
            epsilon = settings.epsilon / (1 + number * experience.copies / settings.epsilon_delay)
            actions = epsilon_greedy(table.values, rows, rng.random(len(rows)), epsilon)
            step = experience.step(actions)
            outcomes = table.rows(step.outcomes)
            transitions = (rows, step.actions, step.rewards, outcomes, step.real)
            _update(table.values, table.counts, *transitions, *step_sizes)
            rows = table.rows(experience.observations) if step.cut.any() else outcomes
        yield Snapshot(table.policy(), float(table.values[0].mean()))


@kernel
def _update(
    values: np.ndarray,
    counts: np.ndarray,
    rows: np.ndarray,
    actions: np.ndarray,
    rewards: np.ndarray,
    outcomes: np.ndarray,
    real: np.ndarray,
    step_delay: float,
    step_power: float,
) -> None:
    for i in range(len(rows)):
        if real[i]:
            row, action, best, reference = rows[i], actions[i], -np.inf, 0.0
            for other in range(values.shape[1]):
                best = max(best, values[outcomes[i], other])
                reference += values[0, other] / values.shape[1]
            step_size = (1.0 + counts[row, action] / step_delay) ** -step_power
            values[row, action] += step_size * (rewards[i] - reference + best - values[row, action])
            counts[row, action] += 1
