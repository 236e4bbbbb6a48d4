"""Find out when a vector environment resets, or make it reset in the same step."""

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

ResetResult = tuple[np.ndarray, dict[str, object]]
StepResult = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, object]]


def autoreset_mode(env: VectorEnv) -> AutoresetMode:
    """The mode that `env` really has.

    In Gymnasium 1.2.0, vectorizers of one kind of environment share their `metadata`.
    """
    is_wrappers_own = env.metadata is not env.unwrapped.metadata
    stated = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
    actual = getattr(env.unwrapped, "autoreset_mode", stated)
    return AutoresetMode(stated if is_wrappers_own else actual)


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
