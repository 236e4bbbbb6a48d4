"""One copy of an environment, and all that a learner has seen of it."""

import numpy as np
from gymnasium.vector import VectorEnv

from diaggym_agents.training.continuing_env import Experience
from diaggym_agents.training.q_table import Table


class Life(Table):
    """A table that steps the environment, and counts equal transitions instead of repeating them.

    `row` is where the learner stands, and `rewards[s, a]` is a mean. `successors[s, a]` lists the
    rows that have followed, and `arrivals[s, a]` says how often: 0 in places that are not in use.
    """

    def __init__(self, env: VectorEnv, seed: int) -> None:
        if env.num_envs != 1:
            raise ValueError(f"an online learner takes one copy, not {env.num_envs}")
        self._experience = experience = Experience(env, seed)
        self.action_count, self.masked = experience.action_count, experience.masked
        super().__init__(experience.observations.shape[1], self.action_count, self.masked)
        self.rewards: np.ndarray = np.zeros((0, self.action_count))
        self.successors: np.ndarray = np.zeros((0, self.action_count, 1), np.int64)
        self.arrivals: np.ndarray = np.zeros((0, self.action_count, 1))
        self._places: dict[tuple[int, int, int], int] = {}
        self._squares, self._steps = 0.0, 0
        self.row = self._row_of(experience.observations)

    @property
    def observations(self) -> np.ndarray:
        """The observation of each row in use."""
        return self._keys[: self._size]

    @property
    def reward_size(self) -> float:
        """The root mean square of the rewards so far."""
        return (self._squares / max(self._steps, 1)) ** 0.5

    def seen(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`counts`, `rewards` and `arrivals`, in the rows that are in use."""
        return self.counts[: self._size], self.rewards[: self._size], self.arrivals[: self._size]

    def step(self, action: int) -> None:
        step = self._experience.step(np.array([action]))
        outcome = self._row_of(step.outcomes)
        if step.real[0]:
            self._count((self.row, step.actions.item()), step.rewards.item(), outcome)
        self.row = self._row_of(self._experience.observations) if step.cut[0] else outcome

    def _row_of(self, observations: np.ndarray) -> int:
        return self.rows(observations).item()

    def _count(self, pair: tuple[int, int], reward: float, outcome: int) -> None:
        if (place := self._places.get((*pair, outcome))) is None:
            place = self._places[*pair, outcome] = int(np.count_nonzero(self.arrivals[pair]))
            if place == self.arrivals.shape[2]:
                self._pad(rows=0, places=1)
            self.successors[*pair, place] = outcome
        self.arrivals[*pair, place] += 1
        self.counts[pair] = count = self.counts.item(pair) + 1
        self.rewards[pair] += (reward - self.rewards.item(pair)) / count
        self._squares += reward * reward
        self._steps += 1

    def _grow(self) -> None:
        super()._grow()
        self._pad(rows=len(self.counts) - len(self.rewards), places=0)

    def _pad(self, rows: int, places: int) -> None:
        self.rewards = np.pad(self.rewards, ((0, rows), (0, 0)))
        self.successors, self.arrivals = (
            np.pad(array, ((0, rows), (0, 0), (0, places)))
            for array in (self.successors, self.arrivals)
        )
