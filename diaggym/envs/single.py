"""One diagnostic queue as a Gymnasium environment."""

import operator
from typing import Any, SupportsIndex

import gymnasium as gym
import numpy as np

from diaggym.base import usage
from diaggym.base.errors import InputError
from diaggym.envs import common, rendering
from diaggym.envs.queues import Queues
from diaggym.envs.stepping import step_single
from diaggym.model.loading import ModelSource


class DiagnosisEnv(common.EnvAttributes, gym.Env[np.ndarray, SupportsIndex]):
    """Observations begin with [x, k, p] and the task never terminates. See docs/environment.md."""

    metadata = {"render_modes": common.RENDER_MODES, "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        model: ModelSource = "FiveTests",
        reward: str = "expected",
        render_mode: str | None = None,
        *,
        observation: str = "belief",
        **overrides: object,
    ) -> None:
        self._queues = Queues(common.make_model(model, overrides), 1, reward, observation)
        self.metadata = dict(self.metadata)  # Gymnasium 1.2.0's vectorizers write to it
        self.render_mode = common.checked_render_mode(render_mode)
        self.observation_space = self._queues.space
        self.action_space = gym.spaces.Discrete(self._queues.action_count)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start from the empty system, or from `options["state"]`."""
        start = common.start_states(self.model, options or {}, allowed=("state",))
        if start is not None and start.ndim != 1:
            raise InputError("a single environment starts from one state, not a batch")
        super().reset(seed=operator.index(seed) if isinstance(seed, np.integer) else seed)
        draws = [[self.np_random.random()] for _ in range(self.model.servers)]
        self._queues.restart(np.ones(1, bool), start, np.array(draws))
        return self._queues.observe()[0], {"duration": 0.0}

    def step(self, action: SupportsIndex) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        queues = self._queues
        try:
            choice = int(operator.index(action))
        except TypeError:
            choice = -1
        if not 0 <= choice < queues.action_count:
            last = queues.action_count - 1
            raise InputError(f"an action must be an integer from 0 to {last}, not {action!r}")
        observation = np.empty(queues.width, np.float32)
        reward, duration = step_single(
            queues.param_array,
            queues.waiting_costs,
            queues.state,
            choice,
            self.np_random.random(),
            observation,
        )
        if usage.folder is not None and not self._is_metered:
            usage.count("steps")
        return observation, reward, False, False, {"duration": duration}

    def action_masks(self) -> np.ndarray:
        """A boolean for each action. One that stands for another is barred."""
        return self._queues.action_masks()[0]

    def render(self) -> str | np.ndarray | None:  # type: ignore[override]
        return rendering.render(self.render_mode, self.model, self._queues.states()[0])
