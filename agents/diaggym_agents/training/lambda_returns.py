"""A rollout of a few steps in every sub-environment, and the λ-returns that PQN learns from."""

from typing import NamedTuple

import numpy as np

from diaggym_agents.policies.greedy import NetworkPolicy, RecurrentPolicy
from diaggym_agents.training.continuing_env import ContinuingEnv, Transitions
from diaggym_agents.training.exploration import ExtendedEpsilonGreedy


class Rollout(NamedTuple):
    """Each array is by time and sub-environment."""

    observations: np.ndarray
    steps: Transitions
    values: np.ndarray  # Q(s, a) of the action taken
    next_values: np.ndarray  # max_a Q(s′, a)

    def returns(self, gain: float, discount: float, trace_decay: float) -> np.ndarray:
        """G = r − ρ + γ·[max_a Q(s′, a) + λ·(G′ − Q(s′, a′))].

        Subtracting Q(s′, a′) keeps the cost of exploring at s′ out of the target (Harutyunyan,
        Bellemare, Stepleton and Munos, 2016).
        """
        steps = self.steps
        errors = (steps.rewards - gain + discount * self.next_values - self.values) * steps.valid
        decays = np.where(steps.valid, discount * trace_decay, 1.0) * ~steps.truncated
        for t in range(len(errors) - 2, -1, -1):
            errors[t] += decays[t] * errors[t + 1]
        return (self.values + errors).astype(np.float32)


def roll_out(
    task: ContinuingEnv,
    policy: NetworkPolicy | RecurrentPolicy,
    explorer: ExtendedEpsilonGreedy,
    epsilon: float,
    length: int,
) -> Rollout:
    """Take `length` steps with a policy whose outputs are action values."""
    peek = policy.peek if isinstance(policy, RecurrentPolicy) else policy.outputs
    observations = []
    values = []
    transitions = []
    bootstrap = {}  # Q(s′, ·) at the times when the next step does not start from s′
    for t in range(length):
        observations.append(task.observations)
        values.append(policy.outputs(task.observations))
        step = task.step(explorer.act(values[t].argmax(1), epsilon, task.masked_actions()))
        transitions.append(step)
        if step.truncated.any() or t == length - 1:
            bootstrap[t] = peek(step.next_observations)
    steps = Transitions.stack(transitions)
    taken = np.take_along_axis(np.stack(values), steps.actions[..., None], -1)[..., 0]
    next_values = [bootstrap[t] if t in bootstrap else values[t + 1] for t in range(length)]
    return Rollout(np.stack(observations), steps, taken, np.max(next_values, axis=-1))
