"""Relative value iteration Q-learning (Abounadi, Bertsekas and Borkar, 2001), with a table.

    Q(s, a) += α·[r − f(Q) + max_a′ Q(s′, a′) − Q(s, a)]

The reference f(Q) tends to the best mean reward per step. Here it is the mean value of the
actions at the first observation, which the task must therefore keep coming back to.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from gymnasium.vector import VectorEnv

from diaggym.toolkit import kernel, whole_number
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import algorithm_settings
from diaggym_agents.training.checkpoints import checkpoint_ranges
from diaggym_agents.training.continuing_env import ContinuingEnv
from diaggym_agents.training.exploration import epsilon_greedy
from diaggym_agents.training.q_table import QTable

__all__ = ["learn"]


@dataclass(frozen=True)
class Settings:
    """See `learn`."""

    epsilon: float
    step_delay: float
    step_power: float
    epsilon_delay: float = np.inf


def learn(env: VectorEnv, seed: int, steps: int, **changes: object) -> Iterator[Snapshot]:
    """Learn a table of action values by RVI Q-learning.

    Args:
        env: a Gymnasium vector environment with `Discrete` actions and finitely many observations,
            in any autoreset mode.
        seed: seeds the environment and the learner.
        steps: the most steps, summed over the sub-environments.
        **changes: settings to replace. The defaults are those of the assisted track.

            - epsilon: the probability of a random action, at the start.
            - epsilon_delay: after t steps that probability is epsilon / (1 + t/epsilon_delay). The
              default is infinity.
            - step_delay, step_power: α is (1 + n/step_delay)^−step_power after n updates of (s, a).

    Yields:
        A snapshot at up to ten checkpoints, spaced geometrically from 1,000 steps to the end. Its
        `policy` maps a batch of observations to greedy actions, and its `mean_reward` is f(Q).

    Raises:
        ValueError: if a setting is unknown, if the actions are not `Discrete`, if `steps` is not a
            positive whole number, or if `steps` is too few for one update.
    """
    settings = Settings(**algorithm_settings("rvi_q", changes))
    steps = whole_number("steps", steps, 1)
    rng = np.random.default_rng([seed, 1])
    task = ContinuingEnv(env, seed)
    table = QTable(task.width, task.action_count, task.has_masks)
    states = table.states_of(task.observations)

    for iterations in checkpoint_ranges(steps // task.num_envs, task.num_envs):
        for iteration in iterations:
            epsilon = settings.epsilon / (1 + iteration * task.num_envs / settings.epsilon_delay)
            step = task.step(epsilon_greedy(table.values, states, rng.random(len(states)), epsilon))
            next_states = table.states_of(step.next_observations)
            _update(
                table.values,
                table.counts,
                states,
                step.actions,
                step.rewards,
                next_states,
                step.valid,
                float(settings.step_delay),
                float(settings.step_power),
            )
            states = table.states_of(task.observations) if step.truncated.any() else next_states
        yield Snapshot(table.policy(), float(table.values[0].mean()))


@kernel
def _update(
    values: np.ndarray,
    counts: np.ndarray,
    states: np.ndarray,
    actions: np.ndarray,
    rewards: np.ndarray,
    next_states: np.ndarray,
    valid: np.ndarray,
    step_delay: float,
    step_power: float,
) -> None:
    """Update Q in place with each sub-environment's transition in turn."""
    for i in range(len(states)):
        if valid[i]:
            pair = states[i], actions[i]
            next_value = -np.inf
            reference = 0.0
            for action in range(values.shape[1]):
                next_value = max(next_value, values[next_states[i], action])
                reference += values[0, action] / values.shape[1]
            step_size = (1.0 + counts[pair] / step_delay) ** -step_power
            values[pair] += step_size * (rewards[i] - reference + next_value - values[pair])
            counts[pair] += 1
