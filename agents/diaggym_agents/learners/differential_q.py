"""Differential Q-learning (Wan, Naik and Sutton, 2021), with a table.

    δ = r − ρ + max_a′ Q(s′, a′) − Q(s, a)
    Q(s, a) += α·δ        ρ += η·α·δ

ρ tends to the best mean reward per step, whatever policy explores. Every update is linear in the
rewards, so their scale does not matter.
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
    gain_step: float
    epsilon_delay: float = np.inf


def learn(env: VectorEnv, seed: int, steps: int, **changes: object) -> Iterator[Snapshot]:
    """Learn a table of action values by differential Q-learning.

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
            - gain_step: η, the step size of ρ as a multiple of α.

    Yields:
        A snapshot at up to ten checkpoints, spaced geometrically from 1,000 steps to the end. Its
        `policy` maps a batch of observations to greedy actions, and its `mean_reward` is ρ.

    Raises:
        ValueError: if a setting is unknown, if the actions are not `Discrete`, if `steps` is not a
            positive whole number, or if `steps` is too few for one update.

    Example:
        >>> import gymnasium as gym
        >>> from diaggym_agents.learners import differential_q
        >>> env = gym.make_vec("FrozenLake-v1", 8)
        >>> *_, last = differential_q.learn(env, seed=0, steps=1000, epsilon=0.5)
        >>> last.policy([0, 14]).shape
        (2,)
    """
    settings = Settings(**algorithm_settings("differential_q", changes))
    steps = whole_number("steps", steps, 1)
    rng = np.random.default_rng([seed, 1])
    task = ContinuingEnv(env, seed)
    table = QTable(task.width, task.action_count, task.has_masks)
    states = table.states_of(task.observations)
    gain = 0.0

    for iterations in checkpoint_ranges(steps // task.num_envs, task.num_envs):
        for iteration in iterations:
            epsilon = settings.epsilon / (1 + iteration * task.num_envs / settings.epsilon_delay)
            step = task.step(epsilon_greedy(table.values, states, rng.random(len(states)), epsilon))
            next_states = table.states_of(step.next_observations)
            gain = _update(
                table.values,
                table.counts,
                states,
                step.actions,
                step.rewards,
                next_states,
                step.valid,
                float(settings.step_delay),
                float(settings.step_power),
                float(settings.gain_step),
                gain,
            )
            states = table.states_of(task.observations) if step.truncated.any() else next_states
        yield Snapshot(table.policy(), gain)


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
    gain_step: float,
    gain: float,
) -> float:
    """Update Q in place with each sub-environment's transition in turn, and return the new ρ."""
    for i in range(len(states)):
        if valid[i]:
            pair = states[i], actions[i]
            next_value = -np.inf
            for action in range(values.shape[1]):
                next_value = max(next_value, values[next_states[i], action])
            error = rewards[i] - gain + next_value - values[pair]
            step_size = (1.0 + counts[pair] / step_delay) ** -step_power
            values[pair] += step_size * error
            gain += gain_step * step_size * error
            counts[pair] += 1
    return gain
