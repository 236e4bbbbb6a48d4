"""PQN, the parallelised Q-network (Gallici et al., 2025, doi:10.48550/arXiv.2407.04811).

    G = r − ρ + γ·[max_a Q(s′, a) + λ·(G′ − Q(s′, a′))]

Many sub-environments take a few steps each, and a network with layer normalisation descends
(G − Q(s, a))² on those steps alone. There is no replay and no target network. Unlike the paper's,
this one explores in bursts, subtracts the mean reward ρ from each reward (Naik et al., 2024), and
has the return of Harutyunyan et al. (2016) in the place of Peng's Q(λ), which subtracts
max_a Q(s′, a) for Q(s′, a′).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from torch import nn

from diaggym.toolkit import whole_number
from diaggym_agents.policies.greedy import NetworkPolicy, offset_basis
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import algorithm_settings
from diaggym_agents.training.checkpoints import checkpoint_ranges
from diaggym_agents.training.continuing_env import ContinuingEnv
from diaggym_agents.training.exploration import ExtendedEpsilonGreedy
from diaggym_agents.training.lambda_returns import roll_out
from diaggym_agents.training.torch_networks import minibatches, mlp, set_learning_rate, to_numpy

__all__ = ["learn"]


@dataclass(frozen=True)
class Settings:
    """See `learn`."""

    hidden: list[int]
    learning_rate: float
    rollout_length: int
    epochs: int
    batch_size: int
    discount: float
    trace_decay: float
    gain_step: float
    exploration: list[float]
    longest_burst: int


def learn(env: VectorEnv, seed: int, steps: int, **changes: object) -> Iterator[Snapshot]:
    """Learn a network of action values by PQN.

    Args:
        env: a Gymnasium vector environment with `Discrete` actions and array observations, in any
            autoreset mode.
        seed: seeds the environment and the learner.
        steps: the most steps, summed over the sub-environments.
        **changes: settings to replace. The defaults are those of the standard track.

            - hidden: the widths of the hidden layers.
            - learning_rate: Adam's step size, which falls linearly to 0.
            - rollout_length: the steps of each sub-environment between updates.
            - epochs: the passes over each rollout.
            - batch_size: the transitions in a minibatch.
            - discount: γ.
            - trace_decay: λ.
            - gain_step: the step size by which ρ follows the mean of G − Q. It falls linearly to 0.
            - exploration: the probability of starting a burst of one random action, as a pair: at
              the start and at the end.
            - longest_burst: the most steps for which a random action is repeated.

    Yields:
        A snapshot at up to ten checkpoints, spaced geometrically from 1,000 steps to the end. Its
        `policy` maps a batch of observations to greedy actions, and its `mean_reward` is None.

    Raises:
        ValueError: if a setting is unknown, if the actions are not `Discrete`, if `steps` is not a
            positive whole number, or if `steps` is too few for one update.
    """
    settings = Settings(**algorithm_settings("pqn", changes))
    steps = whole_number("steps", steps, 1)
    rng = np.random.default_rng([seed, 1])
    generator = torch.Generator().manual_seed(seed)
    task = ContinuingEnv(env, seed)
    sizes = [task.width, *settings.hidden, task.action_count]
    network = mlp(sizes, generator, last_scale=0.1, normalised=True)
    basis = offset_basis(task.action_count)
    optimizer = torch.optim.Adam(network.parameters(), fused=True)
    explorer = ExtendedEpsilonGreedy(task.num_envs, task.action_count, settings.longest_burst, rng)
    length = max(min(settings.rollout_length, steps // task.num_envs), 1)
    total_iterations = steps // (task.num_envs * length)
    gain = 0.0

    def greedy_policy() -> NetworkPolicy:
        return to_numpy(network, task.has_masks).followed_by(basis)

    for iterations in checkpoint_ranges(total_iterations, task.num_envs * length):
        for iteration in iterations:
            epsilon = float(np.interp(iteration, [0, total_iterations], settings.exploration))
            rollout = roll_out(task, greedy_policy(), explorer, epsilon, length)
            returns = rollout.returns(gain, settings.discount, settings.trace_decay)

            remaining = 1 - iteration / total_iterations
            gain += settings.gain_step * remaining * float((returns - rollout.values).mean())
            set_learning_rate(optimizer, settings.learning_rate * remaining)
            valid = rollout.steps.valid
            readouts = basis.T[rollout.steps.actions]  # Q(s, a) = outputs · readout
            columns = (rollout.observations[valid], readouts[valid], returns[valid])
            for indices in minibatches(valid.sum(), settings.batch_size, settings.epochs, rng):
                batch = (torch.from_numpy(column.take(indices, 0)) for column in columns)
                observations, readout, targets = batch
                values = (network(observations) * readout).sum(1)
                optimizer.zero_grad()
                nn.functional.mse_loss(values, targets).backward()
                optimizer.step()
        yield Snapshot(greedy_policy())
