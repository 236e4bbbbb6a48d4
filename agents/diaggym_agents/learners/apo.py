"""Average-reward policy optimization (Ma, Tang, Xia, Yang and Zhao, 2021).

    δ = r − ρ + V(s′) − V(s)        A = δ + λ·A′

The actor ascends PPO's clipped objective on the advantages A, and the critic moves V to the
target V + A − ν·b. ρ is a moving average of the reward, and b one of V. Nothing else fixes the
level of V, so without this value constraint it would drift.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from torch import nn

from diaggym.toolkit import whole_number
from diaggym_agents.policies.greedy import NetworkPolicy
from diaggym_agents.policies.trained import Snapshot
from diaggym_agents.settings import algorithm_settings
from diaggym_agents.training.checkpoints import checkpoint_ranges
from diaggym_agents.training.continuing_env import ContinuingEnv, Transitions
from diaggym_agents.training.torch_networks import (
    apply_masks,
    mlp,
    set_learning_rate,
    to_numpy,
)

__all__ = ["learn"]


@dataclass(frozen=True)
class Settings:
    """See `learn`."""

    hidden: list[int]
    learning_rate: float
    rollout_length: int
    epochs: int
    batch_size: int
    clip_range: float
    trace_decay: float
    entropy_bonus: float
    averaging_step: float
    value_constraint: float


def learn(env: VectorEnv, seed: int, steps: int, **changes: object) -> Iterator[Snapshot]:
    """Learn an actor and a critic by average-reward policy optimization.

    Args:
        env: a Gymnasium vector environment with `Discrete` actions and array observations, in any
            autoreset mode.
        seed: seeds the environment and the learner.
        steps: the most steps, summed over the sub-environments.
        **changes: settings to replace. The defaults are those of the assisted track.

            - hidden: the widths of the hidden layers, in the actor and in the critic.
            - learning_rate: Adam's step size, which falls linearly to 0.
            - rollout_length: the steps of each sub-environment between updates.
            - epochs: the passes over each rollout.
            - batch_size: the transitions in a minibatch.
            - clip_range: how far the probability ratio may move from 1.
            - trace_decay: λ.
            - entropy_bonus: the weight of the policy's entropy, which falls linearly to 0.
            - averaging_step: the step size of the moving averages ρ and b.
            - value_constraint: ν.

    Yields:
        A snapshot at up to ten checkpoints, spaced geometrically from 1,000 steps to the end. Its
        `policy` maps a batch of observations to the most probable actions, and its `mean_reward` is
        ρ.

    Raises:
        ValueError: if a setting is unknown, if the actions are not `Discrete`, if `steps` is not a
            positive whole number, or if `steps` is too few for one update.
    """
    settings = Settings(**algorithm_settings("apo", changes))
    steps = whole_number("steps", steps, 1)
    rng = np.random.default_rng([seed, 1])
    generator = torch.Generator().manual_seed(seed)
    task = ContinuingEnv(env, seed)
    actor = mlp([task.width, *settings.hidden, task.action_count], generator, last_scale=0.01)
    critic = mlp([task.width, *settings.hidden, 1], generator, last_scale=1.0)
    optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], fused=True)
    length = max(min(settings.rollout_length, steps // task.num_envs), 1)
    total_iterations = steps // (task.num_envs * length)
    gain = 0.0
    mean_value = 0.0  # b

    def log_policy(observations: torch.Tensor) -> torch.Tensor:
        return apply_masks(actor(observations), observations, task.has_masks).log_softmax(-1)

    for iterations in checkpoint_ranges(total_iterations, task.num_envs * length):
        for iteration in iterations:
            observations, step = _roll_out(task, to_numpy(actor, task.has_masks), length, rng)
            if not step.valid.any():
                continue
            actions = torch.from_numpy(step.actions)
            with torch.no_grad():
                log_probabilities = log_policy(observations).gather(-1, actions[..., None])
                values = critic(observations)[..., 0].numpy()
                next_values = critic(torch.from_numpy(step.next_observations))[..., 0].numpy()
            gain += settings.averaging_step * (step.rewards[step.valid].mean() - gain)
            mean_value += settings.averaging_step * (values[step.valid].mean() - mean_value)

            advantages = (step.rewards - gain + next_values - values) * step.valid
            decays = np.where(step.valid, settings.trace_decay, 1.0) * ~step.truncated
            for t in range(length - 2, -1, -1):
                advantages[t] += decays[t] * advantages[t + 1]
            targets = values + advantages - settings.value_constraint * mean_value
            advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-30)

            remaining = 1 - iteration / total_iterations
            set_learning_rate(optimizer, settings.learning_rate * remaining)
            estimates = torch.from_numpy(np.stack([advantages, targets])).float()
            columns = [observations, actions, log_probabilities, *estimates]
            columns = [column.flatten(0, 1) for column in columns]
            for _ in range(settings.epochs):
                order = torch.from_numpy(rng.permutation(np.flatnonzero(step.valid)))
                for indices in order.split(settings.batch_size):
                    batch = [column[indices] for column in columns]
                    optimizer.zero_grad()
                    _loss(log_policy, critic, batch, settings, remaining).backward()
                    optimizer.step()
        yield Snapshot(to_numpy(actor, task.has_masks), float(gain))


def _roll_out(
    task: ContinuingEnv, actor: NetworkPolicy, length: int, rng: np.random.Generator
) -> tuple[torch.Tensor, Transitions]:
    """Observations and transitions under sampled actions, each by time and sub-environment."""
    observations = []
    steps = []
    for _ in range(length):
        observations.append(task.observations)
        logits = actor.outputs(task.observations)
        steps.append(task.step((logits + rng.gumbel(size=logits.shape)).argmax(axis=1)))
    return torch.from_numpy(np.stack(observations)), Transitions.stack(steps)


def _loss(
    log_policy: Callable[[torch.Tensor], torch.Tensor],
    critic: nn.Module,
    batch: list[torch.Tensor],
    settings: Settings,
    remaining: float,
) -> torch.Tensor:
    observations, actions, old_log_probabilities, advantages, targets = batch
    log_probabilities = log_policy(observations)
    ratio = (log_probabilities.gather(-1, actions[:, None]) - old_log_probabilities)[:, 0].exp()
    clipped = ratio.clamp(1 - settings.clip_range, 1 + settings.clip_range)
    objective = torch.minimum(ratio * advantages, clipped * advantages).mean()
    entropy = -(log_probabilities.exp() * log_probabilities).sum(-1).mean()
    value_error = (critic(observations)[:, 0] - targets).square().mean()
    return 0.5 * value_error - objective - settings.entropy_bonus * remaining * entropy
