"""The transition counts and mean rewards of a single trajectory."""

import numpy as np
from gymnasium.vector import VectorEnv

from diaggym_agents.training.continuing_env import ContinuingEnv
from diaggym_agents.training.q_table import QTable


class EmpiricalModel(QTable):
    """A table that steps one sub-environment, and counts its transitions.

    Attributes:
        state: the present state.
        rewards: the mean reward, by state and action.
        successors: by state and action, a list of the next states that were seen.
        successor_counts: how often each of those was seen, or 0 in an unused entry.
    """

    def __init__(self, env: VectorEnv, seed: int) -> None:
        if env.num_envs != 1:
            raise ValueError(f"an online learner takes one sub-environment, not {env.num_envs}")
        self._task = ContinuingEnv(env, seed)
        self.action_count = self._task.action_count
        super().__init__(self._task.width, self.action_count, self._task.has_masks)
        self.rewards: np.ndarray = np.zeros((0, self.action_count))
        self.successors: np.ndarray = np.zeros((0, self.action_count, 1), np.int64)
        self.successor_counts: np.ndarray = np.zeros((0, self.action_count, 1))
        self._entries: dict[tuple[int, int, int], int] = {}  # of (s, a, s′) in `successors`
        self._squared_rewards = 0.0
        self._steps = 0
        self.state = self._state_of(self._task.observations)

    @property
    def observations(self) -> np.ndarray:
        """The observation of each state."""
        return self._keys[: self._size]

    @property
    def reward_rms(self) -> float:
        """The root mean square of the rewards so far."""
        return (self._squared_rewards / max(self._steps, 1)) ** 0.5

    def statistics(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`counts`, `rewards` and `successor_counts`, without their spare rows."""
        size = self._size
        return self.counts[:size], self.rewards[:size], self.successor_counts[:size]

    def step(self, action: int) -> None:
        """Take the action, count the transition and move `state` on."""
        step = self._task.step(np.array([action]))
        next_state = self._state_of(step.next_observations)
        if step.valid[0]:
            self._count((self.state, step.actions.item()), step.rewards.item(), next_state)
        self.state = self._state_of(self._task.observations) if step.truncated[0] else next_state

    def _state_of(self, observations: np.ndarray) -> int:
        return self.states_of(observations).item()

    def _count(self, pair: tuple[int, int], reward: float, next_state: int) -> None:
        if (entry := self._entries.get((*pair, next_state))) is None:
            entry = int(np.count_nonzero(self.successor_counts[pair]))
            if entry == self.successors.shape[2]:
                self._pad(rows=0, entries=1)
            self._entries[*pair, next_state] = entry
            self.successors[*pair, entry] = next_state
        self.successor_counts[*pair, entry] += 1
        self.counts[pair] = count = self.counts.item(pair) + 1
        self.rewards[pair] += (reward - self.rewards.item(pair)) / count
        self._squared_rewards += reward * reward
        self._steps += 1

    def _grow(self) -> None:
        super()._grow()
        self._pad(rows=len(self.counts) - len(self.rewards), entries=0)

    def _pad(self, rows: int, entries: int) -> None:
        padding = ((0, rows), (0, 0), (0, entries))
        self.rewards = np.pad(self.rewards, padding[:2])
        self.successors = np.pad(self.successors, padding)
        self.successor_counts = np.pad(self.successor_counts, padding)
