"""Wrappers for training on DiagGym: resets, exploring starts, the queue limit and the encoding."""

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from diaggym_agents.policies.encoders import Encoder
from diaggym_agents.policies.trained import QueueLimit
from diaggym_agents.training.continuing_env import autoreset_mode

ResetResult = tuple[np.ndarray, dict[str, object]]
StepResult = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, object]]


class SameStepAutoreset(VectorWrapper):
    """Reset in the step that meets the time limit, whatever the environment's own mode.

    After such a step, `info["final_obs"]` is an array with a row for every sub-environment.
    """

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self._resets_itself = autoreset_mode(env) is AutoresetMode.SAME_STEP

    @property  # type: ignore[misc]
    def metadata(self) -> dict[str, object]:  # type: ignore[override]
        return {**self.env.metadata, "autoreset_mode": AutoresetMode.SAME_STEP}

    def step(self, actions: np.ndarray) -> StepResult:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if truncated.any():
            final = np.array(observations)
            if self._resets_itself:
                final[truncated] = np.stack(info["final_obs"][truncated])
                # Gymnasium's own environments put the new episode's info in the last step's place.
                last = info["final_info"]["duration"]
                info["duration"] = np.where(truncated, last, info["duration"])
            else:
                options = None if truncated.all() else {"reset_mask": truncated.copy()}
                observations, _ = self.env.reset(options=options)
            info["final_obs"] = final
        return observations, rewards, terminated, truncated, info


class ExploringStarts(VectorWrapper):
    """Begin an episode with a queue of random length, with the given probability.

    A learner that never meets a long queue may test there, and then sits at `max_queue` for ever.
    The environment must reset in the same step. The first start is always the empty system.
    """

    def __init__(self, env: VectorEnv, probability: float, max_queue: int, seed: int) -> None:
        super().__init__(env)
        self._probability = probability
        self._max_queue = max_queue
        self._rng = np.random.default_rng([seed, 2])

    def step(self, actions: np.ndarray) -> StepResult:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if truncated.any():
            chosen = truncated & (self._rng.random(self.num_envs) < self._probability)
            states = observations.copy()
            states[chosen, 0] = self._rng.integers(1, self._max_queue + 1, chosen.sum())
            for mask, state in self._resets(chosen, states):
                observations, _ = self.env.reset(options={"reset_mask": mask, "state": state})
        return observations, rewards, terminated, truncated, info

    def _resets(
        self, chosen: np.ndarray, states: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """A mask and a state for each call of `reset` that is needed."""
        # Gymnasium's own vector environments give every sub-environment the same options.
        if isinstance(self.unwrapped, SyncVectorEnv | AsyncVectorEnv):
            return [(np.arange(len(chosen)) == i, states[i]) for i in np.flatnonzero(chosen)]
        return [(chosen, states)] if chosen.any() else []


class RecordQueueLengths(VectorWrapper):
    """Count the visits to each queue length, and note which actions take time."""

    def __init__(self, env: VectorEnv, encoder: Encoder) -> None:
        super().__init__(env)
        self._servers = encoder.servers
        self._visits = np.zeros(encoder.max_queue + 1, np.int64)
        self._is_slow = np.isin(np.arange(encoder.action_count), encoder.tests)

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> ResetResult:
        observations, info = self.env.reset(seed=seed, options=options)
        self._queues = observations[:, 0].astype(np.int64)
        return observations, info

    def step(self, actions: np.ndarray) -> StepResult:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self._is_slow[actions[(self._queues >= self._servers) & (info["duration"] > 0)]] = True
        np.add.at(self._visits, self._queues, 1)
        self._queues = observations[:, 0].astype(np.int64)
        return observations, rewards, terminated, truncated, info

    def queue_limit(self, visits: int) -> QueueLimit:
        """The longest queue that was reached or passed in at least `visits` steps.

        Only the steps since the last call count, as a network forgets what it no longer meets.
        """
        longest = int(np.count_nonzero(self._visits[::-1].cumsum() >= visits)) - 1
        self._visits[:] = 0
        slow_actions = tuple(np.flatnonzero(self._is_slow).tolist())
        return QueueLimit(max(longest, self._servers), slow_actions)


class EncodeObservations(VectorWrapper):
    """Encode every observation, the final ones too, and divide the rewards by `reward_scale`."""

    def __init__(self, env: VectorEnv, encoder: Encoder, reward_scale: float) -> None:
        super().__init__(env)
        self._encoder = encoder
        self._reward_scale = reward_scale
        self.single_observation_space = encoder.space()
        self.observation_space = batch_space(encoder.space(), env.num_envs)
        self.flags_masked_actions = encoder.masked  # read by `ContinuingEnv`

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> ResetResult:
        observations, info = self.env.reset(seed=seed, options=options)
        self._previous = np.array(observations)
        return self._encoder(observations), info

    def step(self, actions: np.ndarray) -> StepResult:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if "final_obs" in info:
            info["final_obs"] = self._encoder(info["final_obs"], self._previous)
        encoded = self._encoder(observations, self._previous)
        self._previous = np.array(observations)
        return encoded, rewards / self._reward_scale, terminated, truncated, info
