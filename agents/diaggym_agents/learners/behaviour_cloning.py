"""Behaviour cloning (Pomerleau, 1988), with a table. It ignores the rewards.

    π(s) = argmax_a n(s, a)

n counts the steps of the log. This recovers the logging policy without its random actions.
"""

from collections.abc import Iterator

from diaggym import Dataset
from diaggym.toolkit import whole_number
from diaggym_agents.policies.greedy import TablePolicy
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import algorithm_settings
from diaggym_agents.training.transition_counts import count_transitions

__all__ = ["learn"]


def learn(data: Dataset, seed: int, steps: int, **changes: object) -> Iterator[Snapshot]:
    """Learn the commonest action in each state of a log.

    Args:
        data: a log with finitely many observations.
        seed: unused, as nothing is random.
        steps: how many of the log's steps to use, from its beginning.
        **changes: settings to replace. The default is that of the offline track.

            - min_visits: in a state with fewer steps, the policy acts as in the nearest other one.

    Yields:
        One snapshot, whose `policy` maps a batch of observations to actions.

    Raises:
        ValueError: if a setting is unknown, or `steps` is not a positive whole number.
    """
    settings = algorithm_settings("behaviour_cloning", changes)
    log = count_transitions(data, steps)
    known = log.visited(whole_number("min_visits", settings["min_visits"], 1))
    yield Snapshot(TablePolicy(log.observations[known], log.counts[known].astype(float)))
