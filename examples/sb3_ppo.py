"""Stable-Baselines3's PPO, plain and aided, beside the published learners. From the top folder:

diaggym benchmark --track standard --agents examples.sb3_ppo:plain,examples.sb3_ppo:aided --compare
"""

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from diaggym_agents import with_aids
from diaggym_agents.vec_env import StableBaselinesVecEnv


def plain(make_env, seed, steps):
    env = VecNormalize(StableBaselinesVecEnv(make_env(num_envs=250)))
    model = PPO(
        "MlpPolicy", env, 3e-3, n_steps=16, batch_size=1000, n_epochs=2, ent_coef=0.02, seed=seed
    )
    return model.learn(steps)


aided = with_aids(plain)
