"""The doubly robust estimator with stationary ratios.

    gain = λ Σ w (r + h(s′) − h(s)) / Σ w d,  w = ω(s) π(a | s) / b(a | s)

The sums are over the log's steps, with reward r, and d = 1 for a departure. π is the target policy,
b the logging policy, and λ the log's arrival rate. ω is the ratio of the target's stationary
distribution to the log's, and h the target's differential value. The estimate converges if either
of the two is right. Both come from a model that is fitted to the other folds of the log
(cross-fitting): from the same steps, h would cancel and leave the fitted model's estimate.

Tang, Feng, Li, Zhou and Liu, "Doubly Robust Bias Reduction in Infinite Horizon Off-Policy
Estimation", ICLR 2020. For average reward: Liao, Qi, Wan, Klasnja and Murphy, "Batch Policy
Learning in Average Reward Markov Decision Processes", 2022, doi:10.1214/22-aos2231.
"""

import numpy as np

from diaggym import Dataset
from diaggym.toolkit import InputError, PolicyLike
from diaggym_agents.estimators.fitted import UNCOVERED, fit_chain
from diaggym_agents.estimators.steps import (
    cycle_numbers,
    read_steps,
    warn_unless_covered,
    weighted_gain,
)

_FOLDS = 5


def doubly_robust(data: Dataset, policy: PolicyLike) -> float:
    """Estimate a policy's gain from stationary ratios, corrected by differential values.

    The log's regeneration cycles are dealt into five folds. The ratios and values for each fold
    come from the table that `fitted_model` makes of the other four.

    Args:
        data: a log, from `diaggym.collect` or `diaggym.load_dataset`.
        policy: the target policy: anything that `diaggym.evaluate` takes.

    Returns:
        The gain, which is the reward per unit of time.

    Raises:
        ValueError: if the policy samples or has memory, if the log has shaped rewards or too few
            cycles to split, or if no departure in it has any weight.

    Warns:
        UserWarning: if over 5% of the policy's customers are present at a step that the tables
            lack, or the effective sample size is below 200 steps.
    """
    steps = read_steps(data, policy)
    folds = cycle_numbers(steps) % _FOLDS
    is_idle = steps.states == steps.empty
    if len(np.unique(folds[is_idle & steps.arrives])) < 2:
        raise InputError("the log cannot be split into folds, as the system is too seldom empty")
    weights, changes = np.zeros((2, len(data)))
    uncovered = 0.0
    for fold in range(_FOLDS):
        is_held_out = folds == fold
        chain = fit_chain(steps, ~is_held_out)
        counts = np.bincount(steps.states, ~is_held_out, len(steps.queues))
        state_ratios = chain.visits * (counts > 0) / np.maximum(counts, 1)
        states = steps.states[is_held_out]
        weights[is_held_out] = state_ratios[states] * steps.ratios[is_held_out]
        changes[is_held_out] = chain.values[steps.next_states[is_held_out]] - chain.values[states]
        uncovered += chain.uncovered / _FOLDS
    gain = weighted_gain(steps, weights, steps.rewards + changes)
    warn_unless_covered(uncovered, UNCOVERED.format(uncovered), weights[~is_idle], "steps")
    return gain
