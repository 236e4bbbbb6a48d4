"""Differential Q-learning (Wan, Naik and Sutton, 2021) with a network, and exploration that fades.

Between blocks of steps, the network descends (G − Q)² on the pairs (s, a) seen so far. G is the
λ-return (Peng and Williams, 1996, doi:10.1007/BF00114731), averaged over the successors seen:

    G(s, a) = r̄ − ρ + γ·mean[(1 − λ)·Q(s′, a*) + λ·G(s′, a*)]        a* = argmax_a′ Q(s′, a′)

ρ moves by a multiple of the mean of G − Q. An action never tried in s is drawn weakly to the best
G there. Otherwise the network may rule it out, or count on it, with no evidence nearby.

    action = argmax_a Q(s, a) + ξ_a·σ/age + c·√n(s) / (1 + n(s, a))        age = 1 + t/delay

ξ is standard normal and is held for a block. Unlike a random action, neither term often picks one
that is known to be far worse. Blocks grow as √age, and step sizes fall as 1/√age.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from diaggym.toolkit import kernel, whole_number
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import learner_settings
from diaggym_agents.training.continuing_env import stages
from diaggym_agents.training.empirical_model import Life
from diaggym_agents.training.numpy_network import Adam, Perceptron

__all__ = ["learn"]

_WARM_UP_HOLD = 5  # steps for which a random action is repeated
_RETURN_STEPS = 8  # where the λ-return is cut off


@dataclass(frozen=True)
class Settings:
    hidden: list[int]
    learning_rate: float
    weight_decay: float
    gain_step: float
    discount: float  # γ
    trace: float  # λ
    batch_size: int  # a pair is drawn in proportion to the root of its count
    batches: int  # after each block
    block: int  # steps, at the start
    average_step: float  # Q is an average of the network, which moves this far after each batch
    untried_weight: float  # of an untried action, where one tried at every visit has 1
    warm_up: int  # random steps at the start; their rewards' root mean square is the unit of Q
    noise: float  # σ
    bonus: float  # c
    delay: float


class _Values:
    """Q, ρ and their update."""

    def __init__(self, life: Life, settings: Settings, rng: np.random.Generator) -> None:
        self._life, self._settings, self._rng = life, settings, rng
        sizes = [life.observations.shape[1], *settings.hidden, life.action_count]
        self._network = Perceptron(sizes, rng, last_scale=0.1)
        self._optimizer = Adam(self._network.parameters, settings.weight_decay)
        self._average = self._network.parameters.copy()
        self._averaged = self._network.unpacked(self._average)
        # Output 0 is the first action's value and the others are offsets from it, so the small
        # differences that decide the policy have outputs of their own.
        self._to_values = np.eye(life.action_count, dtype=np.float32)
        self._to_values[0] = 1.0
        self._gain, self._unit = 0.0, 0.0

    def __call__(self, rows: int | slice) -> np.ndarray:
        """Q, which is −∞ for a barred action."""
        outputs = self._averaged.outputs(self._life.observations[rows])
        return outputs @ self._to_values + self._life.values[rows]

    def update(self, pace: float) -> None:
        life, settings = self._life, self._settings
        self._unit = self._unit or life.reward_size
        counts, rewards, arrivals = life.seen()
        values, tried = self(slice(len(counts))), counts > 0
        rewards = rewards / (self._unit or 1.0) - self._gain
        seen = rewards, counts, arrivals, life.successors
        goals = _returns(values, values.argmax(axis=1), *seen, settings.discount, settings.trace)
        weights = np.sqrt(counts)
        error = np.average(goals[tried] - values[tried], weights=weights[tried])
        self._gain += settings.gain_step * pace * float(error)

        goals = np.where(tried, goals, goals.max(axis=1, keepdims=True))
        untried = settings.untried_weight * np.sqrt(counts.sum(axis=1, keepdims=True))
        totals = np.cumsum(np.where(tried, weights, untried * np.isfinite(values)))
        draws = self._rng.random((settings.batches, settings.batch_size)) * totals[-1]
        for pairs in totals.searchsorted(draws, side="right"):
            rows, actions = np.divmod(pairs, life.action_count)
            self._descend(rows, actions, goals.take(pairs), pace)

    def snapshot(self) -> Snapshot:
        network = self._network.unpacked(self._average.copy(), self._life.masked)
        return Snapshot(network.followed_by(self._to_values), self._gain * self._unit)

    def _descend(
        self, rows: np.ndarray, actions: np.ndarray, goals: np.ndarray, pace: float
    ) -> None:
        layers = self._network.forward(self._life.observations.take(rows, 0))
        readers = self._to_values.T.take(actions, 0)
        errors = np.einsum("ij,ij->i", layers[-1], readers) - goals
        gradient = self._network.gradient(layers, readers * (errors / len(rows))[:, None])
        self._optimizer.step(gradient, self._settings.learning_rate * pace)
        self._average += self._settings.average_step * (self._network.parameters - self._average)


def learn(env: VectorEnv, seed: int, steps: int, **changes: Any) -> Iterator[Snapshot]:
    """Learn for `steps` steps in one copy, yielding snapshots on the way."""
    settings = Settings(**learner_settings("fading_dqn", changes))
    rng, life = np.random.default_rng([seed, 1]), Life(env, seed)
    values, block_end = _Values(life, settings, rng), 0.0
    for stage in stages(whole_number("steps", steps, 1)):
        for step in stage:
            if step >= block_end:
                noise, preferences = rng.standard_normal(life.action_count), {}
                if step < max(settings.warm_up, 1):
                    block_end = step + _WARM_UP_HOLD
                else:
                    age = 1 + step / settings.delay
                    values.update(pace=age**-0.5)
                    noise *= settings.noise / age
                    block_end = step + settings.block * age**0.5
            if life.row not in preferences:
                preferences[life.row] = values(life.row) + noise
            counts = life.counts[life.row]
            bonus = settings.bonus * sum(counts.tolist()) ** 0.5 / (1 + counts)
            life.step(int((preferences[life.row] + bonus).argmax()))
        yield values.snapshot()


@kernel
def _returns(
    values: np.ndarray,
    greedy: np.ndarray,
    rewards: np.ndarray,
    counts: np.ndarray,
    arrivals: np.ndarray,
    successors: np.ndarray,
    discount: float,
    trace: float,
) -> np.ndarray:
    """G, which is −∞ for an untried action. A return that reaches one ends with its Q."""
    rows, actions, places = arrivals.shape
    goals, onward = np.full((rows, actions), -np.inf, np.float32), np.empty(rows)
    for depth in range(_RETURN_STEPS + 1):
        for row in range(rows):
            onward[row] = values[row, greedy[row]]
            if goals[row, greedy[row]] > -np.inf:
                onward[row] += trace * (goals[row, greedy[row]] - onward[row])
        for row in range(rows):
            for action in range(actions):
                if counts[row, action] and (action == greedy[row] or depth == _RETURN_STEPS):
                    total = 0.0
                    for place in range(places):
                        total += (
                            arrivals[row, action, place] * onward[successors[row, action, place]]
                        )
                    goals[row, action] = (
                        rewards[row, action] + discount * total / counts[row, action]
                    )
    return goals
