"""Bring observations and rewards to a size that suits a network."""

from dataclasses import replace

import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.wrappers.utils import RunningMeanStd

from diaggym import Action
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
        if isinstance(policy, NetworkPolicy):
            return self._folded_network(policy, 0)
        if not isinstance(policy, RecurrentPolicy):
            raise ValueError("a table needs a grid or cells, not normalised observations")
        gates = self._folded(policy.gate_weights, policy.gate_biases, 0)
        units = len(policy.gate_biases) // 4
        return RecurrentPolicy(*gates, self._folded_network(policy.head, units))

    def _folded_network(self, network: NetworkPolicy, first_row: int) -> NetworkPolicy:
        weight, bias = self._folded(network.weights[0], network.biases[0], first_row)
        return replace(
            network, weights=[weight, *network.weights[1:]], biases=[bias, *network.biases[1:]]
        )

    def _folded(
        self, weight: np.ndarray, bias: np.ndarray, first_row: int
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = slice(first_row, first_row + self._width)
        scaled = weight.copy()
        scaled[rows] /= self._deviations()[:, None]
        return scaled, (bias - self._statistics.mean @ scaled[rows]).astype(np.float32)

    def _deviations(self) -> np.ndarray:
        return np.sqrt(self._statistics.var + _EPSILON)

    def _on_reset(self, observations: np.ndarray, mask: np.ndarray) -> np.ndarray:
        return self._on_observations(observations, observations)

    def _on_observations(self, observations: np.ndarray, previous: np.ndarray) -> np.ndarray:
        shown = observations.copy()
        entries = shown[:, : self._width]
        entries[:] = (entries - self._statistics.mean) / self._deviations()
        return shown


def measure_reward_scale(env: VectorEnv, seed: int, iterations: int) -> float:
    """The mean absolute reward while testing, from `iterations` steps of `Action.TEST`."""
    env.reset(seed=seed)
    sizes = []
    for _ in range(iterations):
        _, rewards, _, _, info = env.step(np.full(env.num_envs, Action.TEST))
        sizes += np.abs(rewards[(info["duration"] > 0) & (rewards != 0)]).tolist()
    return float(np.mean(sizes)) if sizes else 1.0
