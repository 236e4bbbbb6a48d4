"""PQN with an LSTM (Gallici et al., 2025, doi:10.48550/arXiv.2407.04811).

    h′ = LSTM(h, s′)        G = r − ρ + γ·[max_a Q(h′, s′, a) + λ·(G′ − Q(h′, s′, a′))]

As in `pqn`, the network descends (G − Q(h, s, a))² on the latest rollout alone. The gradient goes
back through time, as far as the memory h that the rollout began with. Nothing ever clears the
memory: the network learns when to forget.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from torch import nn

from diaggym.toolkit import whole_number
from diaggym_agents.policies.greedy import RecurrentPolicy, offset_basis
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import algorithm_settings
from diaggym_agents.training.checkpoints import checkpoint_ranges
from diaggym_agents.training.continuing_env import ContinuingEnv
from diaggym_agents.training.exploration import ExtendedEpsilonGreedy
from diaggym_agents.training.lambda_returns import roll_out
from diaggym_agents.training.torch_networks import (
    lstm_to_numpy,
    minibatches,
    mlp,
    set_learning_rate,
    to_numpy,
)

__all__ = ["learn"]


@dataclass(frozen=True)
class Settings:
    """See `learn`."""

    memory: int
    hidden: list[int]
    learning_rate: float
    rollout_length: int
    epochs: int
    batch_copies: int
    discount: float
    trace_decay: float
    gain_step: float
    exploration: list[float]
    longest_burst: int


def learn(env: VectorEnv, seed: int, steps: int, **changes: object) -> Iterator[Snapshot]:
    """Learn a recurrent network of action values by PQN.

    Args:
        env: a Gymnasium vector environment with `Discrete` actions and array observations, in any
            autoreset mode.
        seed: seeds the environment and the learner.
        steps: the most steps, summed over the sub-environments.
        **changes: settings to replace. The defaults are those of the hidden track.

            - memory: the units of the LSTM.
            - hidden: the widths of the hidden layers after the LSTM.
            - learning_rate: Adam's step size, which falls linearly to 0.
            - rollout_length: the steps of each sub-environment between updates.
            - epochs: the passes over each rollout.
            - batch_copies: the sub-environments whose rollouts make one minibatch.
            - discount: γ.
            - trace_decay: λ.
            - gain_step: the step size by which ρ follows the mean of G − Q. It falls linearly to 0.
            - exploration: the probability of starting a burst of one random action, as a pair: at
              the start and at the end.
            - longest_burst: the most steps for which a random action is repeated.

    Yields:
        A snapshot at up to ten checkpoints, spaced geometrically from 1,000 steps to the end. Its
        `policy` maps a batch of observations to greedy actions. It remembers by row, and
        `policy.fresh()` is a copy with an empty memory. The snapshot's `mean_reward` is None.

    Raises:
        ValueError: if a setting is unknown, if the actions are not `Discrete`, if `steps` is not a
            positive whole number, or if `steps` is too few for one update.
    """
    settings = Settings(**algorithm_settings("recurrent_pqn", changes))
    steps = whole_number("steps", steps, 1)
    rng = np.random.default_rng([seed, 1])
    generator = torch.Generator().manual_seed(seed)
    task = ContinuingEnv(env, seed)
    lstm = _lstm(task.width, settings.memory, generator)
    sizes = [settings.memory + task.width, *settings.hidden, task.action_count]
    head = mlp(sizes, generator, last_scale=0.1, normalised=True)
    basis = offset_basis(task.action_count)
    optimizer = torch.optim.Adam([*lstm.parameters(), *head.parameters()], fused=True)
    explorer = ExtendedEpsilonGreedy(task.num_envs, task.action_count, settings.longest_burst, rng)
    length = max(min(settings.rollout_length, steps // task.num_envs), 1)
    total_iterations = steps // (task.num_envs * length)
    memory = np.zeros((2, task.num_envs, settings.memory), np.float32)  # hidden and cell state
    gain = 0.0

    def greedy_policy() -> RecurrentPolicy:
        return lstm_to_numpy(lstm, to_numpy(head, task.has_masks).followed_by(basis))

    for iterations in checkpoint_ranges(total_iterations, task.num_envs * length):
        for iteration in iterations:
            policy = greedy_policy()
            policy.memory = memory
            epsilon = float(np.interp(iteration, [0, total_iterations], settings.exploration))
            rollout = roll_out(task, policy, explorer, epsilon, length)
            returns = rollout.returns(gain, settings.discount, settings.trace_decay)

            remaining = 1 - iteration / total_iterations
            gain += settings.gain_step * remaining * float((returns - rollout.values).mean())
            set_learning_rate(optimizer, settings.learning_rate * remaining)
            readouts = basis.T[rollout.steps.actions]  # Q(h, s, a) = outputs · readout
            columns = (memory, rollout.observations, readouts, returns, rollout.steps.valid)
            for indices in minibatches(task.num_envs, settings.batch_copies, settings.epochs, rng):
                batch = (torch.from_numpy(column.take(indices, 1)) for column in columns)
                first_memory, observations, readout, targets, valid = batch
                hidden, _ = lstm(observations, (first_memory[:1], first_memory[1:]))
                values = (head(torch.cat([hidden, observations], -1)) * readout).sum(-1)
                optimizer.zero_grad()
                ((values - targets) * valid).square().mean().backward()
                optimizer.step()
            memory = policy.memory
        yield Snapshot(greedy_policy())


def _lstm(inputs: int, units: int, generator: torch.Generator) -> nn.LSTM:
    """An LSTM with weights from `generator`, whose forget gate begins by forgetting slowly."""
    lstm = nn.LSTM(inputs, units, device="meta").to_empty(device="cpu")
    for parameter in lstm.parameters():
        nn.init.uniform_(parameter, -(units**-0.5), units**-0.5, generator=generator)
    with torch.no_grad():
        lstm.get_parameter("bias_ih_l0")[units : 2 * units] += 2.0
    return lstm
