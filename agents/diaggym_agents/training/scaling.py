"""Bring observations and rewards to a size that suits a network."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.wrappers.utils import RunningMeanStd

from diaggym import Action, Dataset
from diaggym_agents.aids.autoreset import StepResult
from diaggym_agents.aids.wrapper import VectorForm
from diaggym_agents.policies.greedy import GreedyPolicy, NetworkPolicy, RecurrentPolicy

_EPSILON = 1e-8  # as in Gymnasium's and Stable-Baselines3's normalisers


class NormaliseObservations(VectorForm):
    """Give the first `width` entries a running mean of 0 and variance of 1.

    Gymnasium's own wrapper refuses an environment that resets in the same step, and would change
    the flags of masked actions too.
    """

    def __init__(self, env: VectorEnv, *, width: int) -> None:
        super().__init__(env)
        self._width = width
        self._statistics = RunningMeanStd(shape=(width,))

    def step(self, actions: np.ndarray) -> StepResult:
        self._statistics.update(self._latest[:, : self._width].astype(np.float64))
        return super().step(actions)

    def fold_into(self, policy: GreedyPolicy) -> GreedyPolicy:
        """The policy with the normalisation as it is now in its first weights."""
        return _fold(self._statistics, policy)

    def _on_reset(self, observations: np.ndarray, mask: np.ndarray) -> np.ndarray:
        return self._on_observations(observations, observations)

    def _on_observations(self, observations: np.ndarray, previous: np.ndarray) -> np.ndarray:
        shown = observations.copy()
        entries = shown[:, : self._width]
        entries[:] = (entries - self._statistics.mean) / _deviations(self._statistics)
        return shown


def normalise_dataset(data: Dataset) -> tuple[Dataset, Callable[[GreedyPolicy], GreedyPolicy]]:
    """A log whose entries have mean 0 and variance 1, and what folds that into a network."""
    statistics = RunningMeanStd(shape=data.observations.shape[1:])
    statistics.update(data.observations.astype(np.float64))
    normalised = replace(
        data,
        observations=(data.observations - statistics.mean) / _deviations(statistics),
        next_observations=(data.next_observations - statistics.mean) / _deviations(statistics),
    )
    return normalised, partial(_fold, statistics)


def _fold(statistics: RunningMeanStd, policy: GreedyPolicy) -> GreedyPolicy:
    if isinstance(policy, NetworkPolicy):
        return _folded_network(statistics, policy, 0)
    if not isinstance(policy, RecurrentPolicy):
        raise ValueError("a table needs a grid or cells, not normalised observations")
    gates = _folded(statistics, policy.gate_weights, policy.gate_biases, 0)
    units = len(policy.gate_biases) // 4
    return RecurrentPolicy(*gates, _folded_network(statistics, policy.head, units))


def _folded_network(
    statistics: RunningMeanStd, network: NetworkPolicy, first_row: int
) -> NetworkPolicy:
    weight, bias = _folded(statistics, network.weights[0], network.biases[0], first_row)
    return replace(
        network, weights=[weight, *network.weights[1:]], biases=[bias, *network.biases[1:]]
    )


def _folded(
    statistics: RunningMeanStd, weight: np.ndarray, bias: np.ndarray, first_row: int
) -> tuple[np.ndarray, np.ndarray]:
    rows = slice(first_row, first_row + len(statistics.mean))
    scaled = weight.copy()
    scaled[rows] /= _deviations(statistics)[:, None]
    return scaled, (bias - statistics.mean @ scaled[rows]).astype(np.float32)


def _deviations(statistics: RunningMeanStd) -> np.ndarray:
    return np.sqrt(statistics.var + _EPSILON)


def measure_reward_scale(env: VectorEnv, seed: int, iterations: int) -> float:
    """The mean absolute reward while testing, from `iterations` steps of `Action.TEST`."""
    env.reset(seed=seed)
    sizes = []
    for _ in range(iterations):
        _, rewards, _, _, info = env.step(np.full(env.num_envs, Action.TEST))
        sizes += np.abs(rewards[(info["duration"] > 0) & (rewards != 0)]).tolist()
    return float(np.mean(sizes)) if sizes else 1.0
