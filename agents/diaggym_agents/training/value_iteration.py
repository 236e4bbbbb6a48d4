"""Relative value iteration on a model that a learner has made of its own counts.

    Q(s, a) = r(s, a) + Σ P(s′ | s, a)·h(s′) + (1 − Σ P(s′ | s, a))·h̄
    h(s) moves most of the way to max_a Q(s, a) − ρ

P covers only the successors that were seen. The states are not known beforehand, so the rest of the
chance leads to one drawn from all visits so far, and h̄ is the mean of h over those.
"""

from typing import NamedTuple

import numpy as np

from diaggym.toolkit import kernel, whole_number
from diaggym_agents.training.empirical_model import Life

_MOVE = 0.9  # below 1, or the values of a periodic chain would swing for ever
_TOLERANCE = 1e-3  # on the gain, as a share of a typical reward


class Guess(NamedTuple):
    """A model, with a row for each observation seen and the places of `Life.successors`."""

    rewards: np.ndarray
    chances: np.ndarray
    slack: np.ndarray  # this much chance moves from the worst successors to the best state


class Planner:
    """Keeps Q in `life.values`. A plan starts from the last one and takes at most `sweeps`."""

    def __init__(self, life: Life, sweeps: int, rng: np.random.Generator) -> None:
        self._life, self._sweeps, self._rng = life, whole_number("sweeps", sweeps, 1), rng
        self._bias, self.gain = np.zeros(0), 0.0

    def plan(self, guess: Guess) -> None:
        life = self._life
        self._bias = bias = np.pad(self._bias, (0, len(guess.rewards) - len(self._bias)))
        model = guess.rewards, guess.chances, guess.slack, life.successors
        visits = life.seen()[0].sum(axis=1)
        shares = visits / max(visits.sum(), 1)
        for _ in range(self._sweeps):
            least, most = _sweep(life.values, bias, *model, shares @ bias)
            if most - least <= _TOLERANCE * life.reward_size:
                break
        self.gain = float(life.values[0].max())  # as h is 0 in the first row

    def action(self) -> int:
        """The plan's action where the learner stands, or a random one if that row is newer."""
        values = self._life.values[self._life.row]
        if self._life.row >= len(self._bias):
            values = values + self._rng.random(len(values))
        return int(values.argmax())


@kernel
def _sweep(
    values: np.ndarray,
    bias: np.ndarray,
    rewards: np.ndarray,
    chances: np.ndarray,
    slack: np.ndarray,
    successors: np.ndarray,
    typical: float,
) -> tuple[float, float]:
    """Update Q and h in place, and return bounds on the gain. A barred action keeps its −∞."""
    rows, actions, places = chances.shape
    rises, best = np.full(rows, -np.inf), bias.max()
    shares, worths = np.empty(places + 1), np.empty(places + 1)
    for row in range(rows):
        for action in range(actions):
            if values[row, action] == -np.inf:
                continue
            value, rest = rewards[row, action], 1.0
            for place in range(places):
                shares[place] = chances[row, action, place]
                worths[place] = bias[successors[row, action, place]]
                value, rest = value + shares[place] * worths[place], rest - shares[place]
            shares[places], worths[places] = rest, typical
            value += rest * typical
            if slack[row, action] > 0:
                value += _gain_from_slack(shares, worths, slack[row, action], best)
            values[row, action] = value
            rises[row] = max(rises[row], value - bias[row])
    for row in range(rows):
        bias[row] += _MOVE * (rises[row] - rises[0])
    return rises.min(), rises.max()


@kernel
def _gain_from_slack(shares: np.ndarray, worths: np.ndarray, slack: float, best: float) -> float:
    """What moving `slack` from the worst outcomes to `best` adds. It uses up `shares`."""
    gained = 0.0
    while slack > 0:
        worst, lowest = -1, best
        for place in range(len(shares)):
            if shares[place] > 0 and worths[place] < lowest:
                worst, lowest = place, worths[place]
        if worst < 0:
            break
        gained += min(slack, shares[worst]) * (best - lowest)
        slack, shares[worst] = slack - shares[worst], 0.0
    return gained
