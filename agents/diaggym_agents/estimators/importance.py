"""Importance sampling over regeneration cycles, each of which begins in the empty system.

    gain = λ Σ_t mean(W_t r_t) / Σ_t mean(W_t d_t),  W_t = Π_{u ≤ t} π(a_u | s_u) / b(a_u | s_u)

t is the age of a step within its cycle, r its reward, and d is 1 for a departure. π is the target
policy, b the logging policy, and λ the log's arrival rate. Each mean is over the cycles that began
early enough in their trajectory to show age t, and one that has ended counts as 0. To drop the
unfinished cycles instead would favour short ones, however long the log.

The weights are those of per-decision importance sampling: Precup, Sutton and Singh, "Eligibility
Traces for Off-Policy Policy Evaluation", ICML 2000. On importance sampling for Markov chains and
queues: Glynn and Iglehart, Management Science 35:1367-1392, 1989.
"""

import numpy as np

from diaggym import Dataset
from diaggym.toolkit import PolicyLike
from diaggym_agents.estimators.steps import (
    Steps,
    cycle_numbers,
    read_steps,
    warn_unless_covered,
    weighted_gain,
)


def importance_sampling(data: Dataset, policy: PolicyLike) -> float:
    """Estimate a policy's gain by weighting each logged step, from the last empty system on.

    It needs no table of states, but its weights spread quickly where the queue is seldom empty.

    Args:
        data: a log, from `diaggym.collect` or `diaggym.load_dataset`.
        policy: the target policy: anything that `diaggym.evaluate` takes.

    Returns:
        The gain, which is the reward per unit of time.

    Raises:
        ValueError: if the policy samples or has memory, if the log has shaped rewards, or if no
            departure in it has any weight.

    Warns:
        UserWarning: if the weighted departures and arrivals differ by over 5%, or the effective
            sample size is below 200 cycles.
    """
    steps = read_steps(data, policy)
    cycles = cycle_numbers(steps)
    weights = _weights(steps, cycles)
    gain = weighted_gain(steps, weights, steps.rewards)
    balance = (weights @ steps.departs) / (weights @ steps.arrives)
    cause = f"the weights give {balance:.2f} departures for each arrival, in place of 1"
    by_cycle = np.bincount(cycles, weights * (steps.states != steps.empty))
    warn_unless_covered(abs(balance - 1), cause, by_cycle, "cycles")
    return gain


def _weights(steps: Steps, cycles: np.ndarray) -> np.ndarray:
    """W_t of each step, over the number of cycles that could show its age."""
    starts = np.flatnonzero(np.diff(cycles, prepend=-1))
    ages = np.arange(len(cycles)) - starts[cycles]
    is_whole = steps.states[starts] == steps.empty  # a log may have been cut within a cycle

    def sum_in_cycle(terms: np.ndarray) -> np.ndarray:
        totals = np.cumsum(terms)
        return totals - (totals - terms)[starts[cycles]]

    is_zero = steps.ratios == 0
    is_possible = is_whole[cycles] & (sum_in_cycle(is_zero.astype(np.int64)) == 0)
    log_weights = sum_in_cycle(np.log(np.where(is_zero, 1.0, steps.ratios)))
    log_weights[~is_possible] = -np.inf

    ends = np.flatnonzero(steps.is_last)
    last_ages = ends[ends.searchsorted(starts[is_whole])] - starts[is_whole]
    showing = np.bincount(last_ages, minlength=ages.max() + 1)[::-1].cumsum()[::-1]
    # A common factor cancels, and this one prevents an overflow.
    return np.exp(log_weights - log_weights.max()) / np.maximum(showing[ages], 1)
