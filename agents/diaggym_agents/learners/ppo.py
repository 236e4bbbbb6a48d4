"""Stable-Baselines3's PPO (Schulman et al., 2017) on any Gymnasium vector environment.

    δ = r + γ·V(s′) − V(s)        A = δ + γ·λ·A′

The actor ascends min(ratio·A, clip(ratio)·A), where the ratio is that of the action's new
probability to its old one.

It does not use action masks, and may take a masked action.
"""

from collections.abc import Callable, Iterator
from typing import Any

from gymnasium.vector import VectorEnv
from stable_baselines3 import PPO
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from torch import nn

from diaggym.toolkit import whole_number
from diaggym_agents.policies.greedy import NetworkPolicy
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import algorithm_settings
from diaggym_agents.training.checkpoints import checkpoint_ranges
from diaggym_agents.training.torch_networks import to_numpy
from diaggym_agents.vec_env import StableBaselinesVecEnv, silence

__all__ = ["learn"]


def learn(env: VectorEnv, seed: int, steps: int, **changes: object) -> Iterator[Snapshot]:
    """Train Stable-Baselines3's PPO.

    Args:
        env: a Gymnasium vector environment with `Discrete` actions and array observations. It must
            reset in the same step, or support `options["reset_mask"]`.
        seed: seeds the environment and the learner.
        steps: the most steps, summed over the sub-environments.
        **changes: settings to replace. The defaults are those of the assisted track.

            - hidden: the widths of the hidden layers, in the actor and in the critic.
            - learning_rate: Adam's step size, which falls linearly to 0.
            - n_steps: the steps of each sub-environment between updates.
            - n_epochs: the passes over each rollout.
            - batch_size: the transitions in a minibatch, adjusted so that it divides a rollout.
            - gamma: γ.
            - gae_lambda: λ.
            - clip_range: how far the probability ratio may move from 1.
            - ent_coef: the weight of the policy's entropy, which falls linearly to 0.

    Yields:
        A snapshot at up to ten checkpoints, spaced geometrically from 1,000 steps to the end. Its
        `policy` maps a batch of observations to the most probable actions, and its `mean_reward` is
        None.

    Raises:
        ValueError: if a setting is unknown, if `steps` is not a positive whole number, or if
            `steps` is too few for one update.
    """
    settings = algorithm_settings("ppo", changes)
    for model in train_ppo(PPO, "MlpPolicy", env, seed, steps, settings, {}):
        yield Snapshot(actor_to_numpy(model))


def train_ppo(
    algorithm: Callable[..., OnPolicyAlgorithm],
    policy: str,
    env: VectorEnv,
    seed: int,
    steps: int,
    settings: dict[str, Any],
    policy_options: dict[str, object],
) -> Iterator[OnPolicyAlgorithm]:
    """Train PPO or a relative, and yield the model at each checkpoint."""
    steps = whole_number("steps", steps, 1)
    settings["n_steps"] = max(min(settings["n_steps"], steps // env.num_envs), 2)
    rollout_steps = settings["n_steps"] * env.num_envs
    max_batches = max(rollout_steps // settings["batch_size"], 1)
    batches = max(count for count in range(1, max_batches + 1) if rollout_steps % count == 0)
    settings["batch_size"] = rollout_steps // batches
    network = {
        "net_arch": settings.pop("hidden"),
        "activation_fn": nn.ReLU,
        "optimizer_kwargs": {"fused": True, "eps": 1e-5},
        **policy_options,
    }
    vec_env = StableBaselinesVecEnv(env)
    model = algorithm(policy, vec_env, policy_kwargs=network, seed=seed, device="cpu", **settings)
    silence(model)
    # Each call of `learn` restarts the library's own schedules, so these follow the whole run.
    model.lr_schedule = lambda _: settings["learning_rate"] * (1 - model.num_timesteps / steps)
    for iterations in checkpoint_ranges(steps // rollout_steps, rollout_steps):
        for _ in iterations:
            model.ent_coef = settings["ent_coef"] * (1 - model.num_timesteps / steps)
            model.learn(rollout_steps, reset_num_timesteps=False)
        yield model


def actor_to_numpy(model: OnPolicyAlgorithm) -> NetworkPolicy:
    """A copy of the actor's feed-forward layers, which acts without torch."""
    return to_numpy([*model.policy.mlp_extractor.policy_net, model.policy.action_net])
