"""A hand-written rule as an agent. From this folder:

diaggym benchmark --agents rule_of_thumb:train,myopic
"""

import numpy as np

from diaggym import Action


def policy(observations):
    """Test while the belief is near 0.43, within a band that narrows as the queue grows."""
    queue, _, belief = observations.T
    is_uncertain = np.abs(belief - 0.43) < 0.3 / queue.clip(min=1) ** 0.7
    declaration = np.where(belief >= 0.43, Action.DECLARE_POSITIVE, Action.DECLARE_NEGATIVE)
    return np.where(is_uncertain, Action.TEST, declaration)


def train(make_env, seed, steps):
    """A rule has nothing to learn."""
    return policy
