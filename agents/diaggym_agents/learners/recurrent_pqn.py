"""PQN with an LSTM (Gallici et al., 2025, doi:10.48550/arXiv.2407.04811).

    h = LSTM(h before, s)        G = r − ρ + γ·[max_a Q(h′, s′, a) + λ·(G′ − Q(h′, s′, a′))]

As in `pqn`, the network descends (G − Q(h, s, a))² on the latest steps alone. The gradient goes
back through each copy's stretch, from the memory that it began with. Nothing ever clears the
memory: the network learns when to forget.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from torch import nn

from diaggym.toolkit import whole_number
from diaggym_agents.policies.greedy import RecurrentPolicy
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import learner_settings
from diaggym_agents.training import torch_networks
from diaggym_agents.training.continuing_env import Experience, PersistentExploration, stages
from diaggym_agents.training.lambda_returns import roll_out

__all__ = ["learn"]


@dataclass(frozen=True)
class Settings:
    memory: int  # units of the LSTM
    hidden: list[int]
    learning_rate: float  # falls linearly to 0
    rollout_length: int  # steps of each copy between updates
    epochs: int
    batch_copies: int  # copies whose stretches make one batch
    discount: float  # γ
    trace_decay: float  # λ
    gain_step: float  # ρ moves by this share of the mean of G − Q; falls linearly to 0
    exploration: list[float]  # the chance of starting a burst, at the start and at the end
    longest_burst: int


def learn(env: VectorEnv, seed: int, steps: int, **changes: Any) -> Iterator[Snapshot]:
    """Learn for at most `steps` steps in all copies together, yielding snapshots on the way."""
    settings = Settings(**learner_settings("recurrent_pqn", changes))
    steps = whole_number("steps", steps, 1)
    rng, experience = np.random.default_rng([seed, 1]), Experience(env, seed)
    (copies, width), action_count = experience.observations.shape, experience.action_count
    generator, basis = (
        torch.Generator().manual_seed(seed),
        torch_networks.offset_basis(action_count),
    )
    lstm = _lstm(width, settings.memory, generator)
    sizes = [settings.memory + width, *settings.hidden, action_count]
    head = torch_networks.perceptron(sizes, generator, last_scale=0.1, normalised=True)
    optimizer = torch.optim.Adam([*lstm.parameters(), *head.parameters()], fused=True)
    explorer = PersistentExploration(copies, action_count, settings.longest_burst, rng)
    length = max(min(settings.rollout_length, steps // copies), 1)
    gain, total_rounds = 0.0, steps // (copies * length)
    memory = np.zeros((2, copies, settings.memory), np.float32)

    def frozen() -> RecurrentPolicy:
        values = torch_networks.frozen(head, experience.masked).followed_by(basis.numpy())
        return torch_networks.frozen_lstm(lstm, values)

    for rounds in stages(total_rounds, copies * length):
        for number in rounds:
            policy = frozen()
            policy.memory = memory
            chance = float(np.interp(number, [0, total_rounds], settings.exploration))
            rollout = roll_out(experience, policy, explorer, chance, length)
            goals = rollout.returns(gain, settings.discount, settings.trace_decay)

            remaining = 1 - number / total_rounds
            gain += settings.gain_step * remaining * float((goals - rollout.taken).mean())
            torch_networks.set_learning_rate(optimizer, settings.learning_rate * remaining)
            picks = basis.numpy().T[rollout.steps.actions]
            columns = (memory, rollout.observations, picks, goals, rollout.steps.real)
            for batch in torch_networks.batches(
                copies, settings.batch_copies, settings.epochs, rng
            ):
                start, rows, pick, goal, real = (
                    torch.from_numpy(c.take(batch, 1)) for c in columns
                )
                outputs, _ = lstm(rows, (start[:1], start[1:]))
                errors = (head(torch.cat([outputs, rows], -1)) * pick).sum(-1) - goal
                optimizer.zero_grad()
                (errors * real).square().mean().backward()
                optimizer.step()
            memory = policy.memory
        yield Snapshot(frozen())


def _lstm(inputs: int, units: int, generator: torch.Generator) -> nn.LSTM:
    lstm = nn.LSTM(inputs, units, device="meta").to_empty(device="cpu")
    for parameter in lstm.parameters():
        nn.init.uniform_(parameter, -(units**-0.5), units**-0.5, generator=generator)
    with torch.no_grad():
        lstm.get_parameter("bias_ih_l0")[units : 2 * units] += 2.0  # begin by forgetting slowly
    return lstm
