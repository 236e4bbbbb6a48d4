"""UCRL2 (Jaksch, Ortner and Auer, 2010): optimism in the face of uncertainty, with a table.

Follow the optimal policy of the best model within these distances of the averages seen:

    |r − r̄| ≤ c_r·w        ‖P − P̄‖₁ ≤ c_p·w        w = √(log t / max(1, n(s, a)))

Extended value iteration finds it, by moving chance from the worst successors to the best state.
The plan is renewed when the count of some (s, a) has doubled. The paper's constants would rule out
nothing in 100,000 steps, so c_r and c_p are tuned, and its regret bound does not apply.

For an untried action r̄ is 0, and P̄ leads to a state drawn from all visits so far.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from diaggym.toolkit import whole_number
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import learner_settings
from diaggym_agents.training.continuing_env import stages
from diaggym_agents.training.empirical_model import Life
from diaggym_agents.training.value_iteration import Guess, Planner

__all__ = ["learn"]


@dataclass(frozen=True)
class Settings:
    reward_radius: float  # c_r, in units of the root mean square of the rewards seen
    chance_radius: float  # c_p
    shortest_episode: int  # the fewest steps between two plans
    sweeps: int  # the most rounds of value iteration for one plan


def learn(env: VectorEnv, seed: int, steps: int, **changes: Any) -> Iterator[Snapshot]:
    """Learn for `steps` steps in one copy, yielding snapshots on the way."""
    settings = Settings(**learner_settings("ucrl2", changes))
    life = Life(env, seed)
    planner = Planner(life, settings.sweeps, np.random.default_rng([seed, 1]))
    planned_at, planned_counts, has_doubled = 0, life.counts[:0], False
    for stage in stages(whole_number("steps", steps, 1)):
        for step in stage:
            if has_doubled and step - planned_at >= settings.shortest_episode:
                planner.plan(_most_hopeful(life, settings, np.log(step + 1)))
                planned_at, planned_counts, has_doubled = step, life.seen()[0].copy(), False
            pair = life.row, planner.action()
            life.step(pair[1])
            is_new = pair[0] >= len(planned_counts)
            has_doubled = has_doubled or is_new or life.counts[pair] >= 2 * planned_counts[pair]
        planner.plan(_most_hopeful(life, settings, np.log(stage.stop + 1)))
        yield Snapshot(life.policy(), planner.gain)


def _most_hopeful(life: Life, settings: Settings, log_steps: float) -> Guess:
    counts, rewards, arrivals = life.seen()
    divisors, unit = np.maximum(counts, 1), life.reward_size or 1.0
    widths = np.sqrt(log_steps / divisors)
    rewards = rewards + settings.reward_radius * unit * widths
    slack = settings.chance_radius * widths / 2  # moving a chance changes two entries of P
    return Guess(rewards, arrivals / divisors[..., None], slack)
