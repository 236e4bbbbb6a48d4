"""What is specific to DiagGym in training: restarts, encoded observations, the longest queue."""

from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from diaggym_agents.policies.encoders import Encoder
from diaggym_agents.policies.greedy import Greedy, TablePolicy
from diaggym_agents.policies.trained import Edge
from diaggym_agents.training.continuing_env import autoreset_mode


class SameStepRestarts(VectorWrapper):
    """Restart in the step that meets the time limit, whatever the environment's own mode.

    After such a step, `info["final_obs"]` is an array with the outcome of every copy.
    """

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self._restarts_itself = autoreset_mode(env) is AutoresetMode.SAME_STEP

    @property  # type: ignore[misc]
    def metadata(self) -> dict[str, Any]:  # type: ignore[override]
        return {**self.env.metadata, "autoreset_mode": AutoresetMode.SAME_STEP}

    def step(self, actions: np.ndarray) -> tuple[Any, ...]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if truncated.any():
            final = np.array(observations)
            if self._restarts_itself:
                final[truncated] = np.stack(info["final_obs"][truncated])
                # Gymnasium's own environments put the new episode's info in the last step's place.
                last = info["final_info"]["duration"]
                info["duration"] = np.where(truncated, last, info["duration"])
            else:
                options = None if truncated.all() else {"reset_mask": truncated.copy()}
                observations, _ = self.env.reset(options=options)
            info["final_obs"] = final
        return observations, rewards, terminated, truncated, info


class RandomStarts(VectorWrapper):
    """Begin a `share` of the restarts with a queue of random length.

    A learner that never meets a long queue may test there, and then sits at the cap for ever.
    The environment must reset in the same step. The first start is always the empty system.
    """

    def __init__(self, env: VectorEnv, share: float, seed: int) -> None:
        super().__init__(env)
        self._share, self._rng = share, np.random.default_rng([seed, 2])

    def step(self, actions: np.ndarray) -> tuple[Any, ...]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if truncated.any():
            moved = truncated & (self._rng.random(self.num_envs) < self._share)
            states = observations.copy()
            longest = int(self.single_observation_space.high[0])  # type: ignore[attr-defined]
            states[moved, 0] = self._rng.integers(1, longest + 1, moved.sum())
            for mask, state in self._starts(moved, states):
                observations, _ = self.env.reset(options={"reset_mask": mask, "state": state})
        return observations, rewards, terminated, truncated, info

    def _starts(self, moved: np.ndarray, states: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Gymnasium's own vector environments give every copy the same options."""
        if isinstance(self.unwrapped, SyncVectorEnv | AsyncVectorEnv):
            return [(np.arange(len(moved)) == i, states[i]) for i in np.flatnonzero(moved)]
        return [(moved, states)] if moved.any() else []


class QueueWatch(VectorWrapper):
    """Note how often each queue length is seen, and which actions take time."""

    def __init__(self, env: VectorEnv, encoder: Encoder) -> None:
        super().__init__(env)
        self._servers, self._visits = encoder.servers, np.zeros(encoder.max_queue + 1, np.int64)
        self._is_slow = np.isin(np.arange(encoder.action_count), encoder.tests)

    def reset(self, **arguments: Any) -> tuple[np.ndarray, dict[str, Any]]:
        observations, info = self.env.reset(**arguments)
        self._queues = observations[:, 0].astype(np.int64)
        return observations, info

    def step(self, actions: np.ndarray) -> tuple[Any, ...]:
        outcome = self.env.step(actions)
        self._is_slow[actions[(self._queues >= self._servers) & (outcome[4]["duration"] > 0)]] = 1
        np.add.at(self._visits, self._queues, 1)
        self._queues = outcome[0][:, 0].astype(np.int64)
        return outcome

    def edge(self, visits: int) -> Edge:
        """The edge at the longest queue that was reached or passed in `visits` steps.

        Only the steps since the last call count, as a network forgets what it no longer meets.
        """
        longest = np.count_nonzero(self._visits[::-1].cumsum() >= visits) - 1
        self._visits[:] = 0
        return Edge(max(int(longest), self._servers), tuple(np.flatnonzero(self._is_slow).tolist()))


class Encoded(VectorWrapper):
    """Encode every observation, the final ones too, and divide the rewards by `reward_scale`."""

    def __init__(self, env: VectorEnv, encoder: Encoder, reward_scale: float = 1.0) -> None:
        super().__init__(env)
        self._encoder, self._reward_scale = encoder, reward_scale
        self.single_observation_space = encoder.space()
        self.observation_space = batch_space(encoder.space(), env.num_envs)
        self.flags_barred_actions = encoder.masked

    def reset(self, **arguments: Any) -> tuple[np.ndarray, dict[str, Any]]:
        observations, info = self.env.reset(**arguments)
        self._latest = np.array(observations)
        return self._encoder(observations), info

    def step(self, actions: np.ndarray) -> tuple[Any, ...]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        before, self._latest = self._latest, np.array(observations)
        if "final_obs" in info:
            info["final_obs"] = self._encoder(info["final_obs"], before)
        encoded = self._encoder(observations, before)
        return encoded, rewards / self._reward_scale, terminated, truncated, info


def declaring_if_unseen(policy: Greedy, tests: tuple[int, ...] = (0,)) -> Greedy:
    """A table never tests outside the cells that it knows.

    Otherwise one noisy choice at the longest queue seen would hold for all longer ones, and keep
    the queue at its cap.
    """
    return replace(policy, barred_if_unseen=tests) if isinstance(policy, TablePolicy) else policy
