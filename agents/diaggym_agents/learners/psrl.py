"""Posterior sampling (Strens, 2000; Osband, Russo and Van Roy, 2013), with a table.

At the start of each episode, draw one MDP from the posterior and follow its optimal policy:

    P(· | s, a) ~ Dirichlet(n(s, a, ·), κ)        r(s, a) ~ Normal(r̄, σ² / (n(s, a) + κ))

The states are not known beforehand, so the prior's κ counts lead to a state drawn from all those
visited so far. r̄ is the mean of the rewards seen and κ zeros. An episode is only a number of
steps: nothing is reset. A snapshot is greedy for the posterior's mean.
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

    prior_count: float
    reward_noise: float
    episode: int
    sweeps: int

    def __post_init__(self) -> None:
        whole_number("episode", self.episode, 1)
        if not self.prior_count > 0:
            raise ValueError(f"prior_count must be positive, but is {self.prior_count}")


def learn(env: VectorEnv, seed: int, steps: int, **changes: object) -> Iterator[Snapshot]:
    """Learn along a single trajectory by posterior sampling.

    Args:
        env: a Gymnasium vector environment with one sub-environment, `Discrete` actions and
            finitely many observations, in any autoreset mode.
        seed: seeds the environment and the learner.
        steps: the number of steps.
        **changes: settings to replace. The defaults are those of the online track.

            - prior_count: κ, which must be positive.
            - reward_noise: σ, in units of the root mean square of the rewards seen.
            - episode: the steps between two draws from the posterior.
            - sweeps: the most sweeps of value iteration for one plan.

    Yields:
        A snapshot at up to ten checkpoints, spaced geometrically from 1,000 steps to the end. Its
        `policy` maps a batch of observations to greedy actions, and its `mean_reward` is the gain
        per step of the posterior's mean.

    Raises:
        ValueError: if a setting is unknown or out of range, if the actions are not `Discrete`, if
            `steps` is not a positive whole number, or if `env` has several sub-environments.
    """
    settings = Settings(**algorithm_settings("psrl", changes))
    steps = whole_number("steps", steps, 1)
    rng = np.random.default_rng([seed, 1])
    empirical = EmpiricalModel(env, seed)
    planner = Planner(empirical, settings.sweeps, rng)

    for period in checkpoint_ranges(steps):
        for step in period:
            if (step - period.start) % settings.episode == 0:
                planner.plan(_posterior(empirical, settings, rng))
            empirical.step(planner.action())
        planner.plan(_posterior(empirical, settings, None))
        yield Snapshot(empirical.policy(), planner.gain)


def _posterior(
    empirical: EmpiricalModel, settings: Settings, rng: np.random.Generator | None
) -> EstimatedMDP:
    """A draw from the posterior or, without `rng`, its mean."""
    counts, rewards, successor_counts = empirical.statistics()
    prior = np.full(counts.shape, float(settings.prior_count))
    weights = counts + prior
    rewards = counts * rewards / weights
    if rng is not None:
        noise = settings.reward_noise * (empirical.reward_rms or 1.0)
        rewards += rng.normal(0, noise, counts.shape) / np.sqrt(weights)
        # Gamma variates, divided by their sum, are a draw from the Dirichlet distribution.
        successor_counts = rng.standard_gamma(successor_counts)
        prior = rng.standard_gamma(prior)
    totals = np.maximum(successor_counts.sum(axis=2) + prior, np.finfo(float).tiny)
    return EstimatedMDP(rewards, successor_counts / totals[..., None], np.zeros(counts.shape))
