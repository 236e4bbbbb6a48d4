"""Save an animation of the optimal policy, from the environment's own frames.

python examples/animation.py [FILE.gif] [SCENARIO]
"""

import sys

import gymnasium as gym
import numpy as np
from PIL import Image

import diaggym


def animate(path="optimal.gif", scenario="FiveTests", steps=30, seed=0):
    # With the realized reward, a frame says whether a declaration was right.
    env = gym.make(f"diaggym/{scenario}-v0", reward="realized", render_mode="rgb_array")
    policy = diaggym.solve(scenario).policy
    observation, _ = env.reset(seed=seed)
    frames = [env.render()]
    for _ in range(steps):
        observation, *_ = env.step(policy(observation))
        frames.append(env.render())
    # One small palette for all frames keeps the file small.
    palette = Image.fromarray(np.vstack(frames)).quantize(64, Image.Quantize.MAXCOVERAGE)
    first, *rest = (
        Image.fromarray(frame).quantize(palette=palette, dither=Image.Dither.NONE)
        for frame in frames
    )
    first.save(path, save_all=True, append_images=rest, duration=1300, loop=0)
    print(f"Wrote {path}")


if __name__ == "__main__":
    animate(*sys.argv[1:3])
