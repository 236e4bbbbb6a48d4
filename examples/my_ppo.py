"""A Stable-Baselines3 agent with a learning curve. From this folder:

diaggym benchmark --agents my_ppo:train --steps 200000
"""

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from diaggym_agents.vec_env import StableBaselinesVecEnv

NUM_ENVS = 64
ROLLOUT = 32  # steps of each sub-environment between updates


def train(make_env, seed, steps):
    reward = "shaped" if make_env.track == "assisted" else "expected"  # no other track allows it
    env = VecNormalize(StableBaselinesVecEnv(make_env(num_envs=NUM_ENVS, reward=reward)))
    model = PPO("MlpPolicy", env, 2e-3, n_steps=ROLLOUT, batch_size=512, gae_lambda=0.8, seed=seed)
    # PPO finishes every rollout that it begins, so ask for whole ones to stay within the budget.
    rollouts = max(steps // (NUM_ENVS * ROLLOUT), 1)
    for number in range(1, rollouts + 1):
        model.learn(NUM_ENVS * ROLLOUT, reset_num_timesteps=False)
        if number % 10 == 0 or number == rollouts:
            yield model  # scored at once, as it is now
