"""A hand-written rule as a heuristic. From this folder:

diaggym benchmark --track standard --agents rule_of_thumb:rule --compare
diaggym sweep FiveTests --vary utilization=0.1:0.9:5 --agents rule_of_thumb:rule,myopic
"""

import numpy as np

from diaggym import Action


def rule(model):
    """Test while the belief is near the threshold, in a band that narrows as the queue grows."""
    threshold = model.threshold_belief  # where both declarations pay the same

    def policy(observations):
        queue, belief = observations[:, 0], observations[:, 2]
        is_uncertain = np.abs(belief - threshold) < 0.3 / queue.clip(min=1) ** 0.7
        declared = np.where(belief >= threshold, Action.DECLARE_POSITIVE, Action.DECLARE_NEGATIVE)
        return np.where(is_uncertain, Action.TEST, declared)

    return policy
