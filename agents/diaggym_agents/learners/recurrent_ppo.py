"""sb3-contrib's RecurrentPPO: PPO (Schulman et al., 2017) with an LSTM in actor and critic.

The actor climbs min(ratio·A, clip(ratio)·A) on discounted advantages A, through time.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from sb3_contrib import RecurrentPPO

from diaggym_agents.learners.ppo import checkpoints, frozen_actor
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import learner_settings
from diaggym_agents.training.torch_networks import frozen_lstm

__all__ = ["learn"]


def learn(env: VectorEnv, seed: int, steps: int, **changes: Any) -> Iterator[Snapshot]:
    """Learn for at most `steps` steps in all copies together, yielding snapshots on the way.

    The settings are those of `ppo`, and `memory` is the size of each LSTM.
    """
    settings = learner_settings("recurrent_ppo", changes)
    size = {"lstm_hidden_size": settings.pop("memory")}
    for model in checkpoints(RecurrentPPO, "MlpLstmPolicy", env, seed, steps, settings, size):
        lstm, head = model.policy.lstm_actor, frozen_actor(model)
        # The library's head reads the LSTM alone, so its weights on the observation are zero.
        first = np.pad(head.weights[0], ((0, lstm.input_size), (0, 0)))
        yield Snapshot(frozen_lstm(lstm, replace(head, weights=[first, *head.weights[1:]])))
