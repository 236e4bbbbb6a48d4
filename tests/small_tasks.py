"""Tiny environments whose best policy and gain are known, for the learners."""

from functools import partial

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from diaggym_agents import Learner

ONE_HOT = np.eye(3, dtype=np.float32)


class TwoLoops(gym.Env):
    """From state 0, action 0 pays 1 and stays. Action 1 starts a loop of three steps that pays
    6 at its end. The best mean reward is 2, and a short-sighted learner settles for 1."""

    observation_space = gym.spaces.Box(0, 1, (3,), np.float32)
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return ONE_HOT[0], {}

    def step(self, action):
        reward = 6.0 if self.state == 2 else float(self.state == 0 and action == 0)
        self.state = (self.state + 1) % 3 if self.state or action else 0
        return ONE_HOT[self.state], reward, False, False, {}


class TwoEpisodes(TwoLoops):
    """Action 0 pays 1 and ends the episode. Action 1 leads to a second step, which pays 1.7.

    The first earns more per step, 1 against 0.85. With a dummy step after each episode it would
    earn less, 0.5 against 0.57."""

    def step(self, action):
        if self.state == 0 and action == 1:
            self.state = 1
            return ONE_HOT[1], 0.0, False, False, {}
        return ONE_HOT[2], 1.7 if self.state else 1.0, True, False, {}


class Recall(TwoLoops):
    """A cue of 0 or 1, then two blank steps. The last action earns 1 if it repeats the cue."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue = int(self.np_random.integers(2))
        return ONE_HOT[self.cue], {}

    def step(self, action):
        self.state += 1
        if self.state < 3:
            return ONE_HOT[2], 0.0, False, False, {}
        reward = float(action == self.cue)
        return self.reset()[0], reward, False, False, {}


def vectorized(task, mode=AutoresetMode.SAME_STEP, limit=50):
    return SyncVectorEnv([lambda: gym.wrappers.TimeLimit(task(), limit)] * 8, autoreset_mode=mode)


def maker(model, **options):
    return partial(gym.make_vec, "diaggym/Diagnosis-v0", model=model, **options)


def quick_learner(name, track="assisted"):
    """A learner for a short run. That has one sub-environment, so replay takes a batch a step."""
    changes = {"batch_size": 8, "hidden": [8]} if name.endswith("dqn") and track != "online" else {}
    return Learner(name, track, **changes)
