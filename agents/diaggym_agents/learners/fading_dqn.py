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

import numpy as np
from gymnasium.vector import VectorEnv

from diaggym.toolkit import kernel, whole_number
from diaggym_agents.policies.greedy import offset_basis
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import algorithm_settings
from diaggym_agents.training.checkpoints import checkpoint_ranges
from diaggym_agents.training.empirical_model import EmpiricalModel
from diaggym_agents.training.numpy_network import MLP, Adam

__all__ = ["learn"]

_WARM_UP_BLOCK = 5  # steps for which a random action is repeated
_RETURN_STEPS = 8  # where the λ-return is truncated


@dataclass(frozen=True)
class Settings:
    """See `learn`."""

    hidden: list[int]
    learning_rate: float
    weight_decay: float
    gain_step: float
    discount: float
    trace: float
    batch_size: int
    batches: int
    block: int
    average_step: float
    untried_weight: float
    warm_up: int
    noise: float
    bonus: float
    delay: float


def learn(env: VectorEnv, seed: int, steps: int, **changes: object) -> Iterator[Snapshot]:
    """Learn a network of action values along a single trajectory, exploring less and less.

    Args:
        env: a Gymnasium vector environment with one sub-environment, `Discrete` actions and
            finitely many observations, in any autoreset mode.
        seed: seeds the environment and the learner.
        steps: the number of steps.
        **changes: settings to replace. The defaults are those of the online track.

            - hidden: the widths of the hidden layers.
            - learning_rate: Adam's step size, at the start.
            - weight_decay: Adam's decoupled weight decay.
            - gain_step: the step size of ρ, at the start.
            - discount: γ.
            - trace: λ.
            - batch_size: the pairs (s, a) in a batch. Each is drawn in proportion to √n(s, a).
            - batches: the batches after each block.
            - block: the steps in a block, at the start.
            - average_step: Q is a moving average of the network's weights, with this step size.
            - untried_weight: the weight of an untried action, where one tried at every visit has 1.
            - warm_up: the random steps at the start. Their rewards' root mean square is the unit of
              Q.
            - noise: σ.
            - bonus: c.
            - delay: the steps after which the age is 2.

    Yields:
        A snapshot at up to ten checkpoints, spaced geometrically from 1,000 steps to the end. Its
        `policy` maps a batch of observations to greedy actions, and its `mean_reward` is ρ.

    Raises:
        ValueError: if a setting is unknown, if the actions are not `Discrete`, if `steps` is not a
            positive whole number, or if `env` has several sub-environments.
    """
    settings = Settings(**algorithm_settings("fading_dqn", changes))
    steps = whole_number("steps", steps, 1)
    rng = np.random.default_rng([seed, 1])
    empirical = EmpiricalModel(env, seed)
    q_function = _QFunction(empirical, settings, rng)
    block_end = 0.0

    for period in checkpoint_ranges(steps):
        for step in period:
            if step >= block_end:
                noise = rng.standard_normal(empirical.action_count)
                noisy_values = {}  # by state, for this block
                if step < max(settings.warm_up, 1):
                    block_end = step + _WARM_UP_BLOCK
                else:
                    age = 1 + step / settings.delay
                    q_function.update(step_scale=age**-0.5)
                    noise *= settings.noise / age
                    block_end = step + settings.block * age**0.5
            state = empirical.state
            if state not in noisy_values:
                noisy_values[state] = q_function(state) + noise
            counts = empirical.counts[state]
            bonus = settings.bonus * sum(counts.tolist()) ** 0.5 / (1 + counts)
            empirical.step(int((noisy_values[state] + bonus).argmax()))
        yield q_function.snapshot()


class _QFunction:
    """Q, ρ and their update."""

    def __init__(
        self, empirical: EmpiricalModel, settings: Settings, rng: np.random.Generator
    ) -> None:
        self._empirical = empirical
        self._settings = settings
        self._rng = rng
        sizes = [empirical.observations.shape[1], *settings.hidden, empirical.action_count]
        self._network = MLP(sizes, rng, last_scale=0.1)
        self._basis = offset_basis(empirical.action_count)
        self._optimizer = Adam(self._network.parameters, settings.weight_decay)
        self._average = self._network.parameters.copy()
        self._average_network = self._network.view(self._average)
        self._gain = 0.0
        self._reward_unit = 0.0  # until the first update

    def __call__(self, states: int | slice) -> np.ndarray:
        """Q. The table's own values are 0, or −∞ for a masked action."""
        outputs = self._average_network.outputs(self._empirical.observations[states])
        return outputs @ self._basis + self._empirical.values[states]

    def update(self, step_scale: float) -> None:
        """Move ρ and take the batches of one block, with the step sizes times `step_scale`."""
        empirical = self._empirical
        settings = self._settings
        self._reward_unit = self._reward_unit or empirical.reward_rms
        counts, rewards, successor_counts = empirical.statistics()
        values = self(slice(len(counts)))
        targets = _returns(
            values,
            values.argmax(axis=1),
            rewards / (self._reward_unit or 1.0) - self._gain,
            counts,
            successor_counts,
            empirical.successors,
            settings.discount,
            settings.trace,
        )
        tried = counts > 0
        weights = np.sqrt(counts)
        error = np.average(targets[tried] - values[tried], weights=weights[tried])
        self._gain += settings.gain_step * step_scale * float(error)

        targets = np.where(tried, targets, targets.max(axis=1, keepdims=True))
        untried_weights = settings.untried_weight * np.sqrt(counts.sum(axis=1, keepdims=True))
        totals = np.cumsum(np.where(tried, weights, untried_weights * np.isfinite(values)))
        draws = self._rng.random((settings.batches, settings.batch_size)) * totals[-1]
        for pairs in totals.searchsorted(draws, side="right"):
            states, actions = np.divmod(pairs, empirical.action_count)
            self._descend(states, actions, targets.take(pairs), step_scale)

    def snapshot(self) -> Snapshot:
        network = self._network.view(self._average.copy(), self._empirical.has_masks)
        return Snapshot(network.followed_by(self._basis), self._gain * self._reward_unit)

    def _descend(
        self, states: np.ndarray, actions: np.ndarray, targets: np.ndarray, step_scale: float
    ) -> None:
        activations = self._network.forward(self._empirical.observations.take(states, 0))
        readouts = self._basis.T.take(actions, 0)  # Q(s, a) = outputs · readout
        errors = np.einsum("ij,ij->i", activations[-1], readouts) - targets
        gradient = self._network.backward(activations, readouts * (errors / len(states))[:, None])
        self._optimizer.step(gradient, self._settings.learning_rate * step_scale)
        self._average += self._settings.average_step * (self._network.parameters - self._average)


@kernel
def _returns(
    values: np.ndarray,
    greedy: np.ndarray,
    rewards: np.ndarray,
    counts: np.ndarray,
    successor_counts: np.ndarray,
    successors: np.ndarray,
    discount: float,
    trace_decay: float,
) -> np.ndarray:
    """G, which is −∞ for an untried action. A return that reaches one ends with its Q."""
    states, actions, entries = successor_counts.shape
    returns = np.full((states, actions), -np.inf, np.float32)
    blended = np.empty(states)  # (1 − λ)·Q(s, a*) + λ·G(s, a*)
    for depth in range(_RETURN_STEPS + 1):
        for state in range(states):
            blended[state] = values[state, greedy[state]]
            if returns[state, greedy[state]] > -np.inf:
                blended[state] += trace_decay * (returns[state, greedy[state]] - blended[state])
        for state in range(states):
            for action in range(actions):
                count = counts[state, action]
                if count and (action == greedy[state] or depth == _RETURN_STEPS):
                    total = 0.0
                    for entry in range(entries):
                        next_state = successors[state, action, entry]
                        total += successor_counts[state, action, entry] * blended[next_state]
                    returns[state, action] = rewards[state, action] + discount * total / count
    return returns
