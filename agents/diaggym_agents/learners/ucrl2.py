"""UCRL2 (Jaksch, Ortner and Auer, 2010): optimism in the face of uncertainty, with a table.

Follow the optimal policy of the best MDP within these distances of the averages seen:

    |r − r̄| ≤ c_r·w        ‖P − P̄‖₁ ≤ c_p·w        w = √(log t / max(1, n(s, a)))

Extended value iteration finds it, by moving probability from the worst successors to the best
state. The plan is renewed when the count of some (s, a) has doubled. The paper's constants would
rule out nothing in 100,000 steps, so c_r and c_p are tuned, and its regret bound does not apply.

For an untried action r̄ is 0, and P̄ leads to a state drawn from all visits so far.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from gymnasium.vector import VectorEnv

from diaggym.toolkit import whole_number
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import algorithm_settings
from diaggym_agents.training.checkpoints import checkpoint_ranges
from diaggym_agents.training.empirical_model import EmpiricalModel
from diaggym_agents.training.value_iteration import EstimatedMDP, Planner

__all__ = ["learn"]


@dataclass(frozen=True)
class Settings:
    """See `learn`."""

    reward_radius: float
    chance_radius: float
    shortest_episode: int
    sweeps: int


def learn(env: VectorEnv, seed: int, steps: int, **changes: object) -> Iterator[Snapshot]:
    """Learn along a single trajectory by UCRL2.

    Args:
        env: a Gymnasium vector environment with one sub-environment, `Discrete` actions and
            finitely many observations, in any autoreset mode.
        seed: seeds the environment and the learner.
        steps: the number of steps.
        **changes: settings to replace. The defaults are those of the online track.

            - reward_radius: c_r, in units of the root mean square of the rewards seen.
            - chance_radius: c_p, for the transition probabilities.
            - shortest_episode: the fewest steps between two plans.
            - sweeps: the most sweeps of value iteration for one plan.

    Yields:
        A snapshot at up to ten checkpoints, spaced geometrically from 1,000 steps to the end. Its
        `policy` maps a batch of observations to greedy actions, and its `mean_reward` is the gain
        per step of the optimistic MDP.

    Raises:
        ValueError: if a setting is unknown or out of range, if the actions are not `Discrete`, if
            `steps` is not a positive whole number, or if `env` has several sub-environments.
    """
    settings = Settings(**algorithm_settings("ucrl2", changes))
    steps = whole_number("steps", steps, 1)
    empirical = EmpiricalModel(env, seed)
    planner = Planner(empirical, settings.sweeps, np.random.default_rng([seed, 1]))
    planned_at = 0
    planned_counts = empirical.counts[:0]
    has_doubled = False

    for period in checkpoint_ranges(steps):
        for step in period:
            if has_doubled and step - planned_at >= settings.shortest_episode:
                planner.plan(_optimistic_mdp(empirical, settings, step))
                planned_at = step
                planned_counts = empirical.statistics()[0].copy()
                has_doubled = False
            state = empirical.state
            action = planner.action()
            empirical.step(action)
            has_doubled = (
                has_doubled
                or state >= len(planned_counts)
                or empirical.counts[state, action] >= 2 * planned_counts[state, action]
            )
        planner.plan(_optimistic_mdp(empirical, settings, period.stop))
        yield Snapshot(empirical.policy(), planner.gain)


def _optimistic_mdp(empirical: EmpiricalModel, settings: Settings, step: int) -> EstimatedMDP:
    counts, rewards, successor_counts = empirical.statistics()
    divisors = np.maximum(counts, 1)
    widths = np.sqrt(np.log(step + 1) / divisors)
    rewards = rewards + settings.reward_radius * (empirical.reward_rms or 1.0) * widths
    optimism = settings.chance_radius * widths / 2  # moving probability changes two entries of P
    return EstimatedMDP(rewards, successor_counts / divisors[..., None], optimism)
