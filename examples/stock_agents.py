"""Stable-Baselines3's agents with the library's own settings. From this folder:

diaggym benchmark --track standard --agents stock_agents:ppo --steps 5e4
diaggym benchmark --track online --agents stock_agents:ppo,stock_agents:dqn --steps 2e4
diaggym benchmark --track hidden --agents stock_agents:recurrent_ppo --steps 2e4
diaggym benchmark --track unseen --agents stock_agents:ppo --steps 5e4

`make_env()` already keeps the track's rules, so the same few lines enter any of them. The
unseen track takes no policy with memory.
"""

from sb3_contrib import RecurrentPPO
from stable_baselines3 import DQN, PPO


def ppo(make_env, seed, steps):
    model = PPO("MlpPolicy", make_env(), seed=seed)
    return checkpoints(model, steps, model.n_steps)


def recurrent_ppo(make_env, seed, steps):
    """It has memory, as the hidden track asks. Its score is always simulated."""
    model = RecurrentPPO("MlpLstmPolicy", make_env(), seed=seed)
    return checkpoints(model, steps, model.n_steps)


def dqn(make_env, seed, steps):
    """One call of `learn`, as its exploration fades over that call. So it has no learning curve."""
    model = DQN("MlpPolicy", make_env(), seed=seed)
    return model.learn(steps - steps % model.train_freq.frequency)


def checkpoints(model, steps, rollout):
    """Yield the model each time that its steps have doubled, and at the end of the budget."""
    last = max(steps - steps % rollout, rollout)  # it finishes every rollout that it begins
    while (taken := model.num_timesteps) < last:
        # Starting the count anew would reset the environment, which the online track forbids.
        model.learn(min(max(taken, 1000), last - taken), reset_num_timesteps=False)
        yield model
