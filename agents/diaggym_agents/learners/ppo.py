"""Stable-Baselines3's PPO (Schulman et al., 2017) on any Gymnasium vector environment.

The actor climbs min(ratio·A, clip(ratio)·A) on advantages A of the discounted reward.
"""

from collections.abc import Iterator
from typing import Any

from gymnasium.vector import VectorEnv
from stable_baselines3 import PPO
from torch import nn

from diaggym.toolkit import whole_number
from diaggym_agents.policies.greedy import NetworkPolicy
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import learner_settings
from diaggym_agents.training.continuing_env import stages
from diaggym_agents.training.torch_networks import frozen
from diaggym_agents.vec_env import StableBaselinesVecEnv, silence

__all__ = ["learn"]


def learn(env: VectorEnv, seed: int, steps: int, **changes: Any) -> Iterator[Snapshot]:
    """Learn for at most `steps` steps in all copies together, yielding snapshots on the way.

    The settings are PPO's own. The learning rate and the entropy bonus fall linearly to 0.
    """
    settings = learner_settings("ppo", changes)
    for model in checkpoints(PPO, "MlpPolicy", env, seed, steps, settings, {}):
        yield Snapshot(frozen_actor(model))


def checkpoints(
    algorithm: Any,
    policy: str,
    env: VectorEnv,
    seed: int,
    steps: int,
    settings: dict[str, Any],
    policy_options: dict[str, Any],
) -> Iterator[Any]:
    """Train PPO or a relative, and yield the model at each checkpoint."""
    steps = whole_number("steps", steps, 1)
    settings["n_steps"] = max(min(settings["n_steps"], steps // env.num_envs), 2)
    rollout = settings["n_steps"] * env.num_envs
    most_batches = max(rollout // settings["batch_size"], 1)
    batches = max(count for count in range(1, most_batches + 1) if rollout % count == 0)
    settings["batch_size"] = rollout // batches
    network = {
        "net_arch": settings.pop("hidden"),
        "activation_fn": nn.ReLU,
        "optimizer_kwargs": {"fused": True, "eps": 1e-5},
        **policy_options,
    }
    adapted = StableBaselinesVecEnv(env)
    model = algorithm(policy, adapted, policy_kwargs=network, seed=seed, device="cpu", **settings)
    silence(model)
    # Each call of `learn` restarts the library's own schedules, so these follow the whole run.
    model.lr_schedule = lambda _: settings["learning_rate"] * (1 - model.num_timesteps / steps)
    for rounds in stages(steps // rollout, rollout):
        for _ in rounds:
            model.ent_coef = settings["ent_coef"] * (1 - model.num_timesteps / steps)
            model.learn(rollout, reset_num_timesteps=False)
        yield model


def frozen_actor(model: Any) -> NetworkPolicy:
    return frozen([*model.policy.mlp_extractor.policy_net, model.policy.action_net])
