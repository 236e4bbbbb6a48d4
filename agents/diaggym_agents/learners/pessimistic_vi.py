"""Value iteration with a lower confidence bound (Rashidinejad et al., 2021), with a table.

    Q(s, a) = r̄(s, a) − c·σ/√n(s, a) + γ·Σ P̂(s′ | s, a)·V(s′)        V(s) = max_a Q(s, a)

n, r̄ and P̂ are the log's counts, mean rewards and frequencies, and σ is the standard deviation of
its rewards. The maximum is over the logged actions, and a state with none gets the lowest V.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from diaggym import Dataset
from diaggym.toolkit import whole_number
from diaggym_agents.policies.greedy import UNTRIED, TablePolicy
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import algorithm_settings
from diaggym_agents.training.transition_counts import count_transitions

__all__ = ["learn"]

_TOLERANCE = 1e-6  # on the span of a sweep's changes, in units of σ


@dataclass(frozen=True)
class Settings:
    """See `learn`."""

    penalty: float
    discount: float
    min_visits: int

    def __post_init__(self) -> None:
        whole_number("min_visits", self.min_visits, 1)
        if not 0 <= self.discount < 1:
            raise ValueError(f"discount must be at least 0 and below 1, but is {self.discount}")


def learn(data: Dataset, seed: int, steps: int, **changes: object) -> Iterator[Snapshot]:
    """Plan in the model that a log gives, with a penalty on what it seldom shows.

    Args:
        data: a log with finitely many observations.
        seed: unused, as nothing is random.
        steps: how many of the log's steps to use, from its beginning.
        **changes: settings to replace. The defaults are those of the offline track.

            - penalty: c. With 0 the planner trusts the log's frequencies.
            - discount: γ, below 1.
            - min_visits: in a state with fewer steps, the policy acts as in the nearest other one.

    Yields:
        One snapshot, whose `policy` maps a batch of observations to greedy actions.

    Raises:
        ValueError: if a setting is unknown or out of range, or `steps` is not a positive whole
            number.
    """
    settings = Settings(**algorithm_settings("pessimistic_vi", changes))
    log = count_transitions(data, steps)
    is_logged = log.counts > 0
    has_action = is_logged.any(axis=1)
    rewards = log.rewards - settings.penalty * log.reward_std / np.sqrt(np.maximum(log.counts, 1))
    values = np.zeros(len(rewards))
    change = np.inf
    while change > _TOLERANCE * log.reward_std:
        q_values = np.where(is_logged, rewards + settings.discount * log.expected(values), UNTRIED)
        best = q_values.max(axis=1)
        best[~has_action] = best[has_action].min()
        change = np.ptp(best - values)
        values = best
    known = log.visited(settings.min_visits)
    yield Snapshot(TablePolicy(log.observations[known], q_values[known]))
