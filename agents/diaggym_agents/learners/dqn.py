"""Stable-Baselines3's DQN (Mnih et al., 2015) on any Gymnasium vector environment.

The network descends the Huber loss of r + γ·max_a′ Q_target(s′, a′) − Q(s, a), from replay.

It does not use action masks, and may take a masked action.
"""

from collections.abc import Iterator

from gymnasium.vector import VectorEnv
from stable_baselines3 import DQN

from diaggym.toolkit import whole_number
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import algorithm_settings
from diaggym_agents.training.checkpoints import checkpoint_ranges
from diaggym_agents.training.torch_networks import to_numpy
from diaggym_agents.vec_env import StableBaselinesVecEnv, silence

__all__ = ["learn"]


def learn(env: VectorEnv, seed: int, steps: int, **changes: object) -> Iterator[Snapshot]:
    """Train Stable-Baselines3's DQN.

    Args:
        env: a Gymnasium vector environment with `Discrete` actions and array observations. It must
            reset in the same step, or support `options["reset_mask"]`.
        seed: seeds the environment and the learner.
        steps: the most steps, summed over the sub-environments.
        **changes: settings to replace. The defaults are those of the assisted track.

            - hidden: the widths of the hidden layers.
            - learning_rate: Adam's step size, which falls linearly to 0.
            - buffer_size: how many of the latest transitions are kept for replay.
            - learning_starts: the steps before the first update, but at most a tenth of `steps`.
            - batch_size: the transitions in a batch.
            - gamma: γ.
            - train_freq: the steps of `env` between updates.
            - tau: how far the target network moves to the learned one at each of its updates.
            - target_update_interval: the steps between those, summed over the sub-environments.
            - exploration_initial_eps, exploration_final_eps: the first and the last probability of
              a random action.
            - exploration_fraction: the share of `steps` over which that probability falls.

    Yields:
        A snapshot at up to ten checkpoints, spaced geometrically from 1,000 steps to the end. Its
        `policy` maps a batch of observations to greedy actions, and its `mean_reward` is None.

    Raises:
        ValueError: if a setting is unknown, if `steps` is not a positive whole number, or if
            `steps` is too few for one update.
    """
    settings = algorithm_settings("dqn", changes)
    steps = whole_number("steps", steps, 1)
    settings["buffer_size"] = min(settings["buffer_size"], steps)
    settings["learning_starts"] = min(settings["learning_starts"], steps // 10)
    network = {"net_arch": settings.pop("hidden"), "optimizer_kwargs": {"fused": True}}
    vec_env = StableBaselinesVecEnv(env)
    model = DQN("MlpPolicy", vec_env, policy_kwargs=network, seed=seed, device="cpu", **settings)
    silence(model)
    # Each call of `learn` restarts the library's own schedules, so these follow the whole run.
    exploration = model.exploration_schedule
    model.exploration_schedule = lambda _: exploration(1 - model.num_timesteps / steps)
    model.lr_schedule = lambda _: settings["learning_rate"] * (1 - model.num_timesteps / steps)
    rollout_steps = settings["train_freq"] * env.num_envs
    for iterations in checkpoint_ranges(steps // rollout_steps, rollout_steps):
        model.learn(len(iterations) * rollout_steps, reset_num_timesteps=False)
        yield Snapshot(to_numpy(model.q_net.q_net))
