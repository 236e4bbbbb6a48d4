"""ε-greedy exploration, step by step or in bursts. Neither takes a masked action."""

import numpy as np

from diaggym.toolkit import kernel


@kernel
def epsilon_greedy(
    values: np.ndarray, states: np.ndarray, draws: np.ndarray, epsilon: float
) -> np.ndarray:
    """The greedy action in each of `states`, which are rows of `values`.

    A uniform draw below `epsilon` picks a random action instead, unless its value is −∞.
    """
    actions = np.zeros(len(states), np.int64)
    for i in range(len(states)):
        for action in range(1, values.shape[1]):
            if values[states[i], action] > values[states[i], actions[i]]:
                actions[i] = action
        if draws[i] < epsilon:
            drawn = min(int(draws[i] / epsilon * values.shape[1]), values.shape[1] - 1)
            if values[states[i], drawn] > -np.inf:
                actions[i] = drawn
    return actions


class ExtendedEpsilonGreedy:
    """Explore in bursts, each of which repeats one random action a Zipf(2) number of times.

    A reward that needs several like actions in a row is then within reach. This is the temporally
    extended ε-greedy of Dabney, Ostrovski and Barreto (2021).
    """

    def __init__(
        self, num_envs: int, action_count: int, longest_burst: int, rng: np.random.Generator
    ) -> None:
        self._action_count = action_count
        self._longest_burst = longest_burst
        self._rng = rng
        self._steps_left = np.zeros(num_envs, np.int64)
        self._repeated = np.zeros(num_envs, np.int64)

    def act(self, greedy: np.ndarray, epsilon: float, masked: np.ndarray | None) -> np.ndarray:
        """The `greedy` actions, except where a burst is under way.

        A burst begins with probability `epsilon`, and ends early if its action is masked.
        """
        draws = self._rng.random(len(greedy))
        begin = np.flatnonzero((self._steps_left <= 0) & (draws < epsilon))
        self._steps_left[begin] = np.minimum(self._rng.zipf(2.0, len(begin)), self._longest_burst)
        self._repeated[begin] = self._rng.integers(self._action_count, size=len(begin))
        if masked is not None:
            self._steps_left[masked[np.arange(len(greedy)), self._repeated]] = 0
        actions = np.where(self._steps_left > 0, self._repeated, greedy)
        self._steps_left -= 1
        return actions
