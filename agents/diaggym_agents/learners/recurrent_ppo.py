"""sb3-contrib's RecurrentPPO: PPO (Schulman et al., 2017) with an LSTM in actor and critic.

    δ = r + γ·V(s′) − V(s)        A = δ + γ·λ·A′

The actor ascends min(ratio·A, clip(ratio)·A), where the ratio is that of the action's new
probability to its old one. The gradient goes back through time.

It does not use action masks, and may take a masked action.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np
from gymnasium.vector import VectorEnv
from sb3_contrib import RecurrentPPO
from torch import nn

from diaggym_agents.learners.ppo import actor_to_numpy, train_ppo
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import algorithm_settings
from diaggym_agents.training.torch_networks import (
    lstm_to_numpy,
)

__all__ = ["learn"]


def learn(env: VectorEnv, seed: int, steps: int, **changes: object) -> Iterator[Snapshot]:
    """Train sb3-contrib's RecurrentPPO.

    Args:
        env: a Gymnasium vector environment with `Discrete` actions and array observations. It must
            reset in the same step, or support `options["reset_mask"]`.
        seed: seeds the environment and the learner.
        steps: the most steps, summed over the sub-environments.
        **changes: settings to replace. The defaults are those of the hidden track.

            - memory: the units of each LSTM.
            - hidden: the widths of the hidden layers after each LSTM.
            - learning_rate: Adam's step size, which falls linearly to 0.
            - n_steps: the steps of each sub-environment between updates.
            - n_epochs: the passes over each rollout.
            - batch_size: the transitions in a minibatch, adjusted so that it divides a rollout.
            - gamma: γ.
            - gae_lambda: λ.
            - clip_range: how far the probability ratio may move from 1.
            - ent_coef: the weight of the policy's entropy, which falls linearly to 0.

    Yields:
        A snapshot at up to ten checkpoints, spaced geometrically from 1,000 steps to the end. Its
        `policy` maps a batch of observations to the most probable actions. It remembers by row, and
        `policy.fresh()` is a copy with an empty memory. The snapshot's `mean_reward` is None.

    Raises:
        ValueError: if a setting is unknown, if `steps` is not a positive whole number, or if
            `steps` is too few for one update.
    """
    settings = algorithm_settings("recurrent_ppo", changes)
    options = {"lstm_hidden_size": settings.pop("memory")}
    for model in train_ppo(RecurrentPPO, "MlpLstmPolicy", env, seed, steps, settings, options):
        lstm = cast(nn.LSTM, model.policy.lstm_actor)
        head = actor_to_numpy(model)
        # The library's head reads the LSTM alone, so its weights on the observation are zero.
        first = np.pad(head.weights[0], ((0, lstm.input_size), (0, 0)))
        yield Snapshot(lstm_to_numpy(lstm, replace(head, weights=[first, *head.weights[1:]])))
