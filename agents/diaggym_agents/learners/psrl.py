"""Posterior sampling (Strens, 2000; Osband, Russo and Van Roy, 2013), with a table.

At the start of each episode, draw one model from the posterior and follow its optimal policy:

    P(· | s, a) ~ Dirichlet(n(s, a, ·), κ)        r(s, a) ~ Normal(r̄, σ² / (n(s, a) + κ))

The states are not known beforehand, so the prior's κ counts lead to a state drawn from all those
visited so far. r̄ is the mean of the rewards seen and κ zeros. An episode is only a
number of steps: nothing restarts. A snapshot is greedy for the posterior's mean.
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
    prior_count: float  # κ
    reward_noise: float  # σ, in units of the root mean square of the rewards seen
    episode: int
    sweeps: int  # the most rounds of value iteration for one plan

    def __post_init__(self) -> None:
        whole_number("episode", self.episode, 1)
        if not self.prior_count > 0:
            raise ValueError(f"prior_count must be positive, but is {self.prior_count}")


def learn(env: VectorEnv, seed: int, steps: int, **changes: Any) -> Iterator[Snapshot]:
    """Learn for `steps` steps in one copy, yielding snapshots on the way."""
    settings = Settings(**learner_settings("psrl", changes))
    rng, life = np.random.default_rng([seed, 1]), Life(env, seed)
    planner = Planner(life, settings.sweeps, rng)
    for stage in stages(whole_number("steps", steps, 1)):
        for step in stage:
            if (step - stage.start) % settings.episode == 0:
                planner.plan(_posterior(life, settings, rng))
            life.step(planner.action())
        planner.plan(_posterior(life, settings, None))
        yield Snapshot(life.policy(), planner.gain)


def _posterior(life: Life, settings: Settings, rng: np.random.Generator | None) -> Guess:
    """A draw from the posterior or, without `rng`, its mean."""
    counts, rewards, arrivals = life.seen()
    prior = np.full(counts.shape, float(settings.prior_count))
    weights, unit = counts + prior, life.reward_size or 1.0
    rewards = counts * rewards / weights
    if rng is not None:
        rewards += rng.normal(0, settings.reward_noise * unit, counts.shape) / np.sqrt(weights)
        arrivals, prior = rng.standard_gamma(arrivals), rng.standard_gamma(prior)
    totals = np.maximum(arrivals.sum(axis=2) + prior, np.finfo(float).tiny)
    return Guess(rewards, arrivals / totals[..., None], np.zeros(counts.shape))
