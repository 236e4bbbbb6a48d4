"""The Gymnasium environments. Make them through their registered ids."""

import gymnasium as gym

from diaggym.model.loading import ALL_SCENARIOS, POPULATIONS

__all__: list[str] = []

EPISODE_STEPS = 1000


def register_environments() -> None:
    """Register `diaggym/Diagnosis-v0`, one id per scenario, and `diaggym/Population-v0`."""
    for name in ("Diagnosis", *ALL_SCENARIOS):
        gym.register(
            f"diaggym/{name}-v0",
            entry_point="diaggym.envs.single:DiagnosisEnv",
            vector_entry_point="diaggym.envs.vector:DiagnosisVectorEnv",
            max_episode_steps=EPISODE_STEPS,
            kwargs={"model": ALL_SCENARIOS[0] if name == "Diagnosis" else name},
        )
    gym.register(
        "diaggym/Population-v0",
        entry_point="diaggym.populations.envs:PopulationEnv",
        vector_entry_point="diaggym.populations.envs:PopulationVectorEnv",
        max_episode_steps=EPISODE_STEPS,
        kwargs={"population": POPULATIONS[0]},
    )
