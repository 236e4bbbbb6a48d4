"""Average-reward policy optimization (Ma, Tang, Xia, Yang and Zhao, 2021).

PPO's clipped objective, with advantages built from

    δ = r − ρ + V(s′) − V(s)

where ρ is a moving average of the reward. Nothing fixes the level of V, so it would drift. The
value constraint pulls it back: every target is lowered by ν·b, with b a moving average of V.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from torch import nn

from diaggym.toolkit import whole_number
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import learner_settings
from diaggym_agents.training.continuing_env import Experience, Step, stages
from diaggym_agents.training.torch_networks import (
    frozen,
    perceptron,
    set_learning_rate,
    without_barred,
)

__all__ = ["learn"]


@dataclass(frozen=True)
class Settings:
    hidden: list[int]
    learning_rate: float  # falls linearly to 0
    rollout_length: int  # steps of each copy between updates
    epochs: int
    batch_size: int
    clip_range: float
    trace_decay: float  # λ of the advantage estimate
    entropy_bonus: float  # falls linearly to 0
    averaging_step: float  # of the moving averages ρ and b
    value_constraint: float  # ν


def learn(env: VectorEnv, seed: int, steps: int, **changes: Any) -> Iterator[Snapshot]:
    """Learn for at most `steps` steps in all copies together, yielding snapshots on the way."""
    settings = Settings(**learner_settings("apo", changes))
    steps = whole_number("steps", steps, 1)
    rng, experience = np.random.default_rng([seed, 1]), Experience(env, seed)
    sizes = [experience.observations.shape[1], *settings.hidden]
    generator = torch.Generator().manual_seed(seed)
    actor = perceptron([*sizes, experience.action_count], generator, last_scale=0.01)
    critic = perceptron([*sizes, 1], generator, last_scale=1.0)
    optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], fused=True)
    length = max(min(settings.rollout_length, steps // experience.copies), 1)
    gain, mean_value, total_rounds = 0.0, 0.0, steps // (experience.copies * length)

    def log_policy(rows: torch.Tensor) -> torch.Tensor:
        return without_barred(actor(rows), rows, experience.masked).log_softmax(-1)

    for rounds in stages(total_rounds, experience.copies * length):
        for number in rounds:
            observations, step = _roll_out(experience, actor, length, rng)
            actions = torch.from_numpy(step.actions)
            with torch.no_grad():
                log_chances = log_policy(observations).gather(-1, actions[..., None])
                values = critic(observations)[..., 0].numpy()
                following = critic(torch.from_numpy(step.outcomes))[..., 0].numpy()
            if not step.real.any():
                continue
            gain += settings.averaging_step * (step.rewards[step.real].mean() - gain)
            mean_value += settings.averaging_step * (values[step.real].mean() - mean_value)

            advantages = (step.rewards - gain + following - values) * step.real
            decays = np.where(step.real, settings.trace_decay, 1.0) * ~step.cut
            for t in range(length - 2, -1, -1):
                advantages[t] += decays[t] * advantages[t + 1]
            targets = values + advantages - settings.value_constraint * mean_value
            advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-30)

            remaining = 1 - number / total_rounds
            set_learning_rate(optimizer, settings.learning_rate * remaining)
            estimates = torch.from_numpy(np.stack([advantages, targets])).float()
            columns = [c.flatten(0, 1) for c in (observations, actions, log_chances, *estimates)]
            for _ in range(settings.epochs):
                order = torch.from_numpy(rng.permutation(np.flatnonzero(step.real)))
                for batch in order.split(settings.batch_size):
                    loss = _loss(
                        log_policy, critic, [c[batch] for c in columns], settings, remaining
                    )
                    optimizer.zero_grad()
                    loss.backward()
                    optimizer.step()
        yield Snapshot(frozen(actor, experience.masked), float(gain))


def _roll_out(
    experience: Experience, actor: nn.Sequential, length: int, rng: np.random.Generator
) -> tuple[torch.Tensor, Step]:
    """Observations, and what followed the sampled actions, each by time and copy."""
    policy, observations, steps = frozen(actor, experience.masked), [], []
    for _ in range(length):
        logits = policy.outputs(experience.observations)
        observations.append(experience.observations)
        steps.append(experience.step((logits + rng.gumbel(size=logits.shape)).argmax(axis=1)))
    return torch.from_numpy(np.stack(observations)), Step(*map(np.stack, zip(*steps, strict=True)))


def _loss(
    log_policy: Callable[[torch.Tensor], torch.Tensor],
    critic: nn.Module,
    batch: list[torch.Tensor],
    settings: Settings,
    remaining: float,
) -> torch.Tensor:
    observations, actions, old_log_chances, advantages, targets = batch
    log_chances = log_policy(observations)
    ratio = (log_chances.gather(-1, actions[:, None]) - old_log_chances)[:, 0].exp()
    clipped = ratio.clamp(1 - settings.clip_range, 1 + settings.clip_range)
    improvement = torch.minimum(ratio * advantages, clipped * advantages).mean()
    entropy = -(log_chances.exp() * log_chances).sum(-1).mean()
    value_error = (critic(observations)[:, 0] - targets).square().mean()
    return 0.5 * value_error - improvement - settings.entropy_bonus * remaining * entropy
