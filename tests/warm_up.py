"""Compile the usual kernels once, so that the test processes do not each compile them."""

import gymnasium as gym
import numpy as np

import diaggym

for name in ("FiveTests", "HeartClinic", "TwoServers"):
    policy = diaggym.solve(name).policy
    diaggym.split_regret(policy, name)
    diaggym.simulate(policy, name, 100_000)
    env = gym.make(f"diaggym/{name}-v0")
    env.reset()
    env.step(0)
    diaggym.score_decisions([env.reset()[0]] * 2, [0, 0], name)
diaggym.evaluate(lambda observations: np.full((len(observations), 3), 1 / 3), "FiveTests")
diaggym.solve_discounted("FiveTests", 0.9)
