"""Stable-Baselines3's DQN (Mnih et al., 2015) on any Gymnasium vector environment.

The network descends the Huber loss of r + γ·max_a′ Q_target(s′, a′) − Q(s, a), from replay.
"""

from collections.abc import Iterator
from typing import Any

from gymnasium.vector import VectorEnv
from stable_baselines3 import DQN

from diaggym.toolkit import whole_number
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import learner_settings
from diaggym_agents.training.continuing_env import stages
from diaggym_agents.training.torch_networks import frozen
from diaggym_agents.vec_env import StableBaselinesVecEnv, silence

__all__ = ["learn"]


def learn(env: VectorEnv, seed: int, steps: int, **changes: Any) -> Iterator[Snapshot]:
    """Learn for at most `steps` steps in all copies together, yielding snapshots on the way.

    The settings are DQN's own. The learning rate falls linearly to 0.
    """
    settings, steps = learner_settings("dqn", changes), whole_number("steps", steps, 1)
    settings["buffer_size"] = min(settings["buffer_size"], steps)
    settings["learning_starts"] = min(settings["learning_starts"], steps // 10)
    network = {"net_arch": settings.pop("hidden"), "optimizer_kwargs": {"fused": True}}
    adapted = StableBaselinesVecEnv(env)
    model = DQN("MlpPolicy", adapted, policy_kwargs=network, seed=seed, device="cpu", **settings)
    silence(model)
    # Each call of `learn` restarts the library's own schedules, so these follow the whole run.
    exploration = model.exploration_schedule
    model.exploration_schedule = lambda _: exploration(1 - model.num_timesteps / steps)
    model.lr_schedule = lambda _: settings["learning_rate"] * (1 - model.num_timesteps / steps)
    rollout = settings["train_freq"] * env.num_envs
    for rounds in stages(steps // rollout, rollout):
        model.learn(len(rounds) * rollout, reset_num_timesteps=False)
        yield Snapshot(frozen(model.q_net.q_net))
