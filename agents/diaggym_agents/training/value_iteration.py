"""Relative value iteration on an MDP that a learner has estimated from its own counts.

    Q(s, a) = r(s, a) + Σ P(s′ | s, a)·h(s′) + (1 − Σ P(s′ | s, a))·h̄
    h(s) moves most of the way to max_a Q(s, a) − ρ

h is the bias and ρ the gain. P covers only the successors that were seen. The states are not known
beforehand, so the remaining probability leads to one drawn from all visits so far, and h̄ is the
mean of h over those.
"""

from typing import NamedTuple

import numpy as np

from diaggym.toolkit import kernel, whole_number
from diaggym_agents.training.empirical_model import EmpiricalModel

_DAMPING = 0.9  # below 1, or the values of a periodic chain would oscillate for ever
_TOLERANCE = 1e-3  # on the gain, in units of the rewards' root mean square


class EstimatedMDP(NamedTuple):
    """Each array is by state and action."""

    rewards: np.ndarray
    probabilities: np.ndarray  # of each entry of `EmpiricalModel.successors`
    optimism: np.ndarray  # the probability that moves from the worst successors to the best state


class Planner:
    """Keeps Q in `empirical.values`. A plan starts from the last and takes at most `sweeps`."""

    def __init__(self, empirical: EmpiricalModel, sweeps: int, rng: np.random.Generator) -> None:
        self.gain = 0.0
        self._empirical = empirical
        self._sweeps = whole_number("sweeps", sweeps, 1)
        self._rng = rng
        self._bias = np.zeros(0)

    def plan(self, mdp: EstimatedMDP) -> None:
        empirical = self._empirical
        self._bias = bias = np.pad(self._bias, (0, len(mdp.rewards) - len(self._bias)))
        counts, _, _ = empirical.statistics()
        visits = counts.sum(axis=1)
        frequencies = visits / max(visits.sum(), 1)
        for _ in range(self._sweeps):
            lower, upper = _sweep(
                empirical.values,
                bias,
                mdp.rewards,
                mdp.probabilities,
                mdp.optimism,
                empirical.successors,
                frequencies @ bias,
            )
            if upper - lower <= _TOLERANCE * empirical.reward_rms:
                break
        self.gain = float(empirical.values[0].max())  # as h is 0 in the first state

    def action(self) -> int:
        """The plan's action in the present state, or a random one if the state is newer."""
        values = self._empirical.values[self._empirical.state]
        if self._empirical.state >= len(self._bias):
            values = values + self._rng.random(len(values))
        return int(values.argmax())


@kernel
def _sweep(
    values: np.ndarray,
    bias: np.ndarray,
    rewards: np.ndarray,
    probabilities: np.ndarray,
    optimism: np.ndarray,
    successors: np.ndarray,
    mean_bias: float,
) -> tuple[float, float]:
    """Update Q and h in place, and return bounds on the gain. A masked action keeps its −∞."""
    states, actions, entries = probabilities.shape
    residuals = np.full(states, -np.inf)
    best_bias = bias.max()
    masses = np.empty(entries + 1)  # the last entry is for the successors that were never seen
    next_bias = np.empty(entries + 1)
    for state in range(states):
        for action in range(actions):
            if values[state, action] == -np.inf:
                continue
            value = rewards[state, action]
            unseen = 1.0
            for entry in range(entries):
                masses[entry] = probabilities[state, action, entry]
                next_bias[entry] = bias[successors[state, action, entry]]
                value += masses[entry] * next_bias[entry]
                unseen -= masses[entry]
            masses[entries] = unseen
            next_bias[entries] = mean_bias
            value += unseen * mean_bias
            if optimism[state, action] > 0:
                value += _optimism_bonus(masses, next_bias, optimism[state, action], best_bias)
            values[state, action] = value
            residuals[state] = max(residuals[state], value - bias[state])
    for state in range(states):
        bias[state] += _DAMPING * (residuals[state] - residuals[0])
    return residuals.min(), residuals.max()


@kernel
def _optimism_bonus(
    masses: np.ndarray, next_bias: np.ndarray, movable: float, best_bias: float
) -> float:
    """What moving probability from the worst successors to the best adds. It uses up `masses`."""
    bonus = 0.0
    while movable > 0:
        worst = -1
        lowest = best_bias
        for entry in range(len(masses)):
            if masses[entry] > 0 and next_bias[entry] < lowest:
                worst = entry
                lowest = next_bias[entry]
        if worst < 0:
            break
        bonus += min(movable, masses[worst]) * (best_bias - lowest)
        movable -= masses[worst]
        masses[worst] = 0.0
    return bonus
