"""Differential Q-learning (Wan, Naik and Sutton, 2021), with a table.

    δ = r − ρ + max_a′ Q(s′, a′) − Q(s, a)
    Q(s, a) += α·δ        ρ += η·α·δ

ρ tends to the best mean reward per step, whatever policy explores. Every update is linear in the
rewards, so their scale does not matter.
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
    gain_step: float  # η
    epsilon_delay: float = np.inf  # after t steps, ε is epsilon / (1 + t/epsilon_delay)


def learn(env: VectorEnv, seed: int, steps: int, **changes: Any) -> Iterator[Snapshot]:
    """Learn for at most `steps` steps in all copies together, yielding snapshots on the way."""
    settings = Settings(**learner_settings("differential_q", changes))
    steps = whole_number("steps", steps, 1)
    step_sizes = (float(settings.step_delay), float(settings.step_power), float(settings.gain_step))
    rng, experience = np.random.default_rng([seed, 1]), Experience(env, seed)
    table = Table(experience.observations.shape[1], experience.action_count, experience.masked)
    rows, gain = table.rows(experience.observations), 0.0
    for rounds in stages(steps // experience.copies, experience.copies):
        for number in rounds:
            epsilon = settings.epsilon / (1 + number * experience.copies / settings.epsilon_delay)
            actions = epsilon_greedy(table.values, rows, rng.random(len(rows)), epsilon)
            step = experience.step(actions)
            outcomes = table.rows(step.outcomes)
            transitions = (rows, step.actions, step.rewards, outcomes, step.real)
            gain = _update(table.values, table.counts, gain, *transitions, *step_sizes)
            rows = table.rows(experience.observations) if step.cut.any() else outcomes
        yield Snapshot(table.policy(), gain)


@kernel
def _update(
    values: np.ndarray,
    counts: np.ndarray,
    gain: float,
    rows: np.ndarray,
    actions: np.ndarray,
    rewards: np.ndarray,
    outcomes: np.ndarray,
    real: np.ndarray,
    step_delay: float,
    step_power: float,
    gain_step: float,
) -> float:
    for i in range(len(rows)):
        if real[i]:
            row, action, best = rows[i], actions[i], -np.inf
            for following in range(values.shape[1]):
                best = max(best, values[outcomes[i], following])
            error = rewards[i] - gain + best - values[row, action]
            step_size = (1.0 + counts[row, action] / step_delay) ** -step_power
            values[row, action] += step_size * error
            gain += gain_step * step_size * error
            counts[row, action] += 1
    return gain
