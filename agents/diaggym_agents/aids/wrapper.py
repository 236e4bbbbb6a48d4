"""Write a wrapper once, for batches, and use it on single and vector environments alike."""

from typing import Any, NamedTuple, Self, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from diaggym_agents.aids.autoreset import ResetResult, StepResult, autoreset_mode

AnyEnv = gym.Env | VectorEnv
_ONE = np.ones(1, bool)


class Step(NamedTuple):
    """One step, with a row for each sub-environment."""

    observations: np.ndarray  # that were acted on
    actions: np.ndarray
    rewards: np.ndarray
    durations: np.ndarray
    is_real: np.ndarray  # false for the step that only resets, under `NEXT_STEP`
    truncated: np.ndarray  # true for the last step of an episode


class BatchWrapper:
    """A wrapper whose hooks take batches.

    A subclass has two subclasses in turn, with `SingleForm` and with `VectorForm`. Calling it makes
    the one that suits the environment.
    """

    def __new__(cls, env: object = None, **options: object) -> Self:
        kind = cls
        if not issubclass(cls, gym.Wrapper | VectorWrapper):
            if not isinstance(env, gym.Env | VectorEnv):
                raise TypeError(
                    f"{cls.__name__} takes what gym.make or gym.make_vec returns, not a "
                    f"{type(env).__name__}: wrap the Gymnasium environments inside it"
                )
            base = VectorWrapper if isinstance(env, VectorEnv) else gym.Wrapper
            kind = next(form for form in cls.__subclasses__() if issubclass(form, base))
        wrapper = object.__new__(kind)
        if isinstance(wrapper, RecordConstructorArgs):  # so that `env.spec` can make it again
            public = {name: value for name, value in options.items() if not name.startswith("_")}
            RecordConstructorArgs.__init__(wrapper, _disable_deepcopy=True, **public)
        return wrapper

    def __init__(self, env: AnyEnv) -> None:
        super().__init__(env)  # type: ignore[call-arg]

    def _on_reset(self, observations: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """The observations to show after a reset of the sub-environments in `mask`."""
        return observations

    def _on_step(self, step: Step) -> np.ndarray:
        """The rewards to show."""
        return step.rewards

    def _on_observations(self, observations: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """The observations to show after a step from `previous`."""
        return observations


class SingleForm(BatchWrapper, gym.Wrapper, RecordConstructorArgs):
    """Calls the hooks with batches of one."""

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._latest = np.array([observation])
        return self._on_reset(self._latest.copy(), _ONE)[0], info

    def step(self, action: int) -> tuple[np.ndarray, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        previous = self._latest
        self._latest = np.array([observation])
        durations = np.array([info["duration"]])
        rewards = np.array([reward], float)
        step = Step(
            previous, np.reshape(action, 1), rewards, durations, _ONE, np.array([truncated])
        )
        rewards = self._on_step(step)
        shown = self._on_observations(self._latest.copy(), previous)
        return shown[0], float(rewards[0]), terminated, truncated, info


class VectorForm(BatchWrapper, VectorWrapper):
    """Calls the hooks in any autoreset mode."""

    def __getattr__(self, name: str) -> Any:
        """Gymnasium's vector wrappers would hide `action_masks`, `call` and the like."""
        if name.startswith("_") or name == "env":
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        return getattr(self.env, name)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> ResetResult:
        # Read first, as Gymnasium's vectorizers take it out of the options.
        mask = np.array((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        observations, info = self.env.reset(seed=seed, options=options)
        self._latest = np.array(observations)
        self._resets_in_next_step = autoreset_mode(self.env) is AutoresetMode.NEXT_STEP
        self._is_real = mask | getattr(self, "_is_real", False)
        return self._on_reset(observations, mask), info

    def step(self, actions: np.ndarray) -> StepResult:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        previous = self._latest
        self._latest = np.array(observations)
        durations = info["duration"]
        if "final_info" in info:  # the new episode's info may stand in the last step's place
            durations = np.where(truncated, info["final_info"]["duration"], durations)
        step = Step(previous, np.asarray(actions), rewards, durations, self._is_real, truncated)
        if self._resets_in_next_step:
            self._is_real = ~truncated
        if "final_obs" in info:
            info["final_obs"] = self._on_final_observations(info["final_obs"], previous)
        shown = self._on_observations(observations, previous)
        return shown, self._on_step(step), terminated, truncated, info

    def _on_final_observations(self, final: np.ndarray, previous: np.ndarray) -> np.ndarray:
        if final.dtype != object:
            return self._on_observations(final, previous)
        shown = final.copy()  # Gymnasium's vectorizers have None where no episode ended
        for i, row in enumerate(final):
            if row is not None:
                shown[i] = self._on_observations(row[None], previous[i, None])[0]
        return shown
