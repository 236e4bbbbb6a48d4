"""Stable-Baselines3's PPO, plain and aided, beside the published learners. From the top folder:

diaggym benchmark --track standard --agents examples.sb3_ppo:plain,examples.sb3_ppo:aided --compare
"""

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from diaggym_agents import with_aids
from diaggym_agents.vec_env import StableBaselinesVecEnv


def plain(make_env, seed, steps):
    env = VecNormalize(StableBaselinesVecEnv(make_env(num_envs=500)))
    settings = {"n_steps": 8, "batch_size": 2000, "n_epochs": 2, "gae_lambda": 0.7, "ent_coef": 0.2}
    return PPO("MlpPolicy", env, learning_rate=5e-3, seed=seed, **settings).learn(steps)


aided = with_aids(plain)
