"""PQN, the parallelised Q-network (Gallici et al., 2025, doi:10.48550/arXiv.2407.04811).

    G = r − ρ + γ·[max_a Q(s′, a) + λ·(G′ − Q(s′, a′))]

Many copies take a few steps each, and a network with layer normalisation descends (G − Q(s, a))²
on those steps alone. There is no replay and no target network. Unlike the paper's, this one
explores in bursts, takes the mean reward ρ off each reward (Naik et al., 2024), and has the return
of Harutyunyan et al. (2016) in the place of Peng's Q(λ), which subtracts max_a Q(s′, a) for
Q(s′, a′).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gymnasium.vector import VectorEnv

from diaggym.toolkit import whole_number
from diaggym_agents.policies.greedy import NetworkPolicy
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import learner_settings
from diaggym_agents.training import torch_networks
from diaggym_agents.training.continuing_env import Experience, PersistentExploration, stages
from diaggym_agents.training.lambda_returns import roll_out

__all__ = ["learn"]


@dataclass(frozen=True)
class Settings:
    hidden: list[int]
    learning_rate: float  # falls linearly to 0
    rollout_length: int  # steps of each copy between updates
    epochs: int
    batch_size: int
    discount: float  # γ
    trace_decay: float  # λ
    gain_step: float  # ρ moves by this share of the mean of G − Q(s, a); falls linearly to 0
    exploration: list[float]  # the chance of starting a burst, at the start and at the end
    longest_burst: int


def learn(env: VectorEnv, seed: int, steps: int, **changes: Any) -> Iterator[Snapshot]:
    """Learn for at most `steps` steps in all copies together, yielding snapshots on the way."""
    settings = Settings(**learner_settings("pqn", changes))
    steps = whole_number("steps", steps, 1)
    rng, experience = np.random.default_rng([seed, 1]), Experience(env, seed)
    width, action_count = experience.observations.shape[1], experience.action_count
    generator, basis = (
        torch.Generator().manual_seed(seed),
        torch_networks.offset_basis(action_count),
    )
    sizes = [width, *settings.hidden, action_count]
    network = torch_networks.perceptron(sizes, generator, last_scale=0.1, normalised=True)
    optimizer = torch.optim.Adam(network.parameters(), fused=True)
    explorer = PersistentExploration(experience.copies, action_count, settings.longest_burst, rng)
    length = max(min(settings.rollout_length, steps // experience.copies), 1)
    gain, total_rounds = 0.0, steps // (experience.copies * length)

    def frozen() -> NetworkPolicy:
        return torch_networks.frozen(network, experience.masked).followed_by(basis.numpy())

    for rounds in stages(total_rounds, experience.copies * length):
        for number in rounds:
            chance = float(np.interp(number, [0, total_rounds], settings.exploration))
            rollout = roll_out(experience, frozen(), explorer, chance, length)
            goals = rollout.returns(gain, settings.discount, settings.trace_decay)

            remaining = 1 - number / total_rounds
            gain += settings.gain_step * remaining * float((goals - rollout.taken).mean())
            torch_networks.set_learning_rate(optimizer, settings.learning_rate * remaining)
            real, picks = rollout.steps.real, basis.numpy().T[rollout.steps.actions]
            columns = (rollout.observations[real], picks[real], goals[real])
            for batch in torch_networks.batches(
                real.sum(), settings.batch_size, settings.epochs, rng
            ):
                rows, pick, goal = (torch.from_numpy(c.take(batch, 0)) for c in columns)
                optimizer.zero_grad()
                torch.nn.functional.mse_loss((network(rows) * pick).sum(1), goal).backward()
                optimizer.step()
        yield Snapshot(frozen())
