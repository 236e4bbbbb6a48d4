"""The fitted model: the gain of the Markov chain that the log's frequencies give the target.

    h(s) = r(s) − ρ d(s) + Σ P(s′ | s) h(s′),  h(empty) = 0,  gain = λ ρ

P, the reward r and the departures d are the log's means for each state and action, averaged with
the target's probabilities. ρ is the reward per customer, and λ the log's arrival rate.

On the bias and variance of such an estimate: Mannor, Simester, Sun and Tsitsiklis, "Bias and
Variance Approximation in Value Function Estimates", 2007, doi:10.1287/mnsc.1060.0614.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from diaggym import Dataset
from diaggym.toolkit import PolicyLike
from diaggym_agents.estimators.steps import Steps, read_steps, warn_unless_covered

UNCOVERED = "{:.0%} of its customers are present when it takes an action that the log lacks"


class Chain(NamedTuple):
    """The target in a fitted model."""

    reward_per_customer: float  # ρ
    values: np.ndarray  # h of each state
    visits: np.ndarray  # to each state, per customer
    weights: np.ndarray  # how often the target takes each logged step, per customer
    uncovered: float  # the share of customers who are present when it leaves the log


def fitted_model(data: Dataset, policy: PolicyLike) -> float:
    """Estimate a policy's gain in the table of transitions and rewards that a log gives.

    Each distinct observation is a state. Where the policy takes an action that the log lacks, or
    can no longer reach the empty system, all customers depart with the log's mean reward.

    Args:
        data: a log, from `diaggym.collect` or `diaggym.load_dataset`.
        policy: the target policy: anything that `diaggym.evaluate` takes.

    Returns:
        The gain, which is the reward per unit of time.

    Raises:
        ValueError: if the policy samples or has memory, or the log has shaped rewards or is too
            short to show a customer.

    Warns:
        UserWarning: if over 5% of the policy's customers depart in that way, or the effective
            sample size is below 200 steps.
    """
    steps = read_steps(data, policy)
    chain = fit_chain(steps, np.ones(len(data), bool))
    weights = chain.weights[steps.states != steps.empty]
    warn_unless_covered(chain.uncovered, UNCOVERED.format(chain.uncovered), weights, "steps")
    return steps.arrival_rate * chain.reward_per_customer


def fit_chain(steps: Steps, is_used: np.ndarray) -> Chain:
    """From the steps that `is_used` marks, among which is an arrival at the empty system."""
    size = len(steps.queues)
    pairs = np.ravel_multi_index((steps.states, steps.actions), steps.target.shape)
    # An action that was never seen to end would hold the chain for as long as the target takes it.
    moves = np.bincount(pairs, is_used & (steps.states != steps.next_states))
    is_used = is_used & (moves[pairs] > 0)
    counts = np.bincount(pairs, is_used, steps.target.size).reshape(steps.target.shape)
    shares = is_used * (steps.target / np.maximum(counts, 1)).take(pairs)
    exits = np.sum(steps.target * (counts == 0), axis=1)
    logged = sparse.csr_array((shares, (steps.states, steps.next_states)), shape=(size, size))

    # With a way back from every state, the chain has a single stationary distribution.
    to_empty = sparse.csr_array(([1.0], ([0], [steps.empty])), shape=(1, size))
    links = logged + sparse.csr_array(exits[:, None]) @ to_empty > 0
    can_return = np.zeros(size, bool)
    can_return[breadth_first_order(links.T, steps.empty, return_predecessors=False)] = True
    shares *= can_return[steps.states]
    exits[~can_return] = 1.0

    dropped = exits * steps.queues
    mean_reward = steps.rewards.sum() / steps.departs.sum()
    rewards = np.bincount(steps.states, shares * steps.rewards, size) + dropped * mean_reward
    departures = np.bincount(steps.states, shares * steps.departs, size) + dropped

    # As h(empty) is 0, its column can hold ρ. The transposed system then gives the visits.
    is_empty = np.arange(size) == steps.empty
    transitions = sparse.diags_array(1.0 * can_return) @ logged
    system = (sparse.eye_array(size) - transitions) @ sparse.diags_array(1.0 * ~is_empty)
    factors = splu(sparse.csc_array(system + sparse.csr_array(departures[:, None]) @ to_empty))
    solution = factors.solve(rewards)
    visits = factors.solve(1.0 * is_empty, "T")
    return Chain(
        reward_per_customer=float(solution[steps.empty]),
        values=solution * ~is_empty,
        visits=visits,
        weights=visits[steps.states] * shares,
        uncovered=float(visits @ dropped),
    )
