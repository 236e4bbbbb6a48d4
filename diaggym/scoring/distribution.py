"""Where a policy spends its time. Only ticks take time, 1/Λ each on average, so

    π(s) = (decisions per unit of time in s) × P(the action is a tick) / Λ

The empty system is left at the rate λ, as often as it is entered: λ·π(0) = departures from x = 1.
"""

from dataclasses import dataclass

import numpy as np

from diaggym.base import usage
from diaggym.base.results import Visits
from diaggym.base.types import PolicyLike
from diaggym.model.loading import ModelSource, load_model
from diaggym.model.parameters import Model, uniformization_rate
from diaggym.pathway import layout
from diaggym.pathway.observations import departures
from diaggym.scoring.evaluation import evaluate_exactly


@dataclass(frozen=True, eq=False)
class StationaryDistribution:
    """Where a policy spends its time in the long run, from `stationary`.

    Attributes:
        states: (n, entries), the observations that the policy meets, in float64 and sorted by x.
            The first is the empty system. States that are met less than once in 1e25 customers are
            left out.
        time_shares: (n,), the share of time in each state. They add up to 1. A declaration takes
            no time, so a state in which the policy always declares has a share of 0.
        visit_rates: (n,), the steps taken in each state per unit of time. Divided by their sum,
            they are the shares of an agent's steps.
        queue_distribution: (max_queue + 1,), the share of time with x customers present, indexed
            by x. It is also the distribution of the x that an arriving customer finds.
    """

    states: np.ndarray
    time_shares: np.ndarray
    visit_rates: np.ndarray
    queue_distribution: np.ndarray


@usage.counted("stationary")
def stationary(policy: PolicyLike, model: ModelSource) -> StationaryDistribution:
    """Compute a policy's stationary distribution exactly: its long-run share of time in each state.

    The model is not solved for this, so it may be one that is too large for `solve`.

    Args:
        policy: a function from float32 observations (n, entries) to actions (n,) or probabilities
            (n, actions), or anything else that `evaluate` takes.
        model: a scenario's name, id or file, a mapping of fields, a `Model` or an environment.

    Returns:
        The states, their shares of time, and the distribution of the number of customers.

    Raises:
        ValueError: if the model is wrong, or `evaluate` would refuse the policy.
        TypeError: if `policy` is no policy.
        TooLargeError: if the policy reaches too many states.

    Warns:
        UserWarning: if the policy may not act here as it did in training.

    Example:
        >>> import diaggym
        >>> found = diaggym.stationary(diaggym.solve("FiveTests").policy, "FiveTests")
        >>> round(float(found.queue_distribution[0]), 3)  # the server is idle
        0.16
    """
    loaded = load_model(model)
    return _distribution_of(loaded, evaluate_exactly(policy, model).visits())


def _distribution_of(model: Model, visits: Visits) -> StationaryDistribution:
    tick_rates = np.zeros(len(visits.rates))
    emptying_rate = 0.0
    is_alone = visits.states[:, layout.QUEUE] == 1
    for action, probabilities in enumerate(visits.probabilities.T):
        rates = visits.rates * probabilities
        departs = departures(model, visits.states, np.full(len(rates), action))
        tick_rates += np.where(departs, 0.0, rates)
        emptying_rate += rates[departs & is_alone].sum()
    # Not 1 less the other shares, which would cancel for a policy that overloads the queue.
    idle_share = emptying_rate / model.arrival_rate
    tick_rate = uniformization_rate(model)
    states = np.vstack([layout.empty_state(model), visits.states])
    time_shares = np.append(idle_share, tick_rates / tick_rate)
    visit_rates = np.append(idle_share * tick_rate, visits.rates)
    queues = states[:, layout.QUEUE].astype(np.int64)
    order = np.argsort(queues, kind="stable")
    by_queue = np.bincount(queues, time_shares, model.max_queue + 1)
    return StationaryDistribution(states[order], time_shares[order], visit_rates[order], by_queue)
