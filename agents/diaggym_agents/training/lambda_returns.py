"""A few steps in every copy, and the λ-returns that PQN learns from."""

from typing import NamedTuple

import numpy as np

from diaggym_agents.policies.greedy import NetworkPolicy, RecurrentPolicy
from diaggym_agents.training.continuing_env import Experience, PersistentExploration, Step


class Rollout(NamedTuple):
    """Everything is by time and copy."""

    observations: np.ndarray
    steps: Step
    taken: np.ndarray  # Q(s, a)
    best_next: np.ndarray  # max_a Q(s′, a)

    def returns(self, gain: float, discount: float, trace_decay: float) -> np.ndarray:
        """G = r − ρ + γ·[max_a Q(s′, a) + λ·(G′ − Q(s′, a′))].

        Subtracting Q(s′, a′) keeps the cost of exploring at s′ out of the target (Harutyunyan,
        Bellemare, Stepleton and Munos, 2016).
        """
        steps = self.steps
        errors = (steps.rewards - gain + discount * self.best_next - self.taken) * steps.real
        decays = np.where(steps.real, discount * trace_decay, 1.0) * ~steps.cut
        for t in range(len(errors) - 2, -1, -1):
            errors[t] += decays[t] * errors[t + 1]
        return (self.taken + errors).astype(np.float32)


def roll_out(
    experience: Experience,
    policy: NetworkPolicy | RecurrentPolicy,
    explorer: PersistentExploration,
    chance: float,
    length: int,
) -> Rollout:
    peek = policy.peek if isinstance(policy, RecurrentPolicy) else policy.outputs
    seen, values, followed, at_cuts = [], [], [], {}
    for t in range(length):
        seen.append(experience.observations)
        values.append(policy.outputs(experience.observations))
        step = experience.step(explorer.apply(values[t].argmax(1), chance, experience.barred()))
        followed.append(step)
        if step.cut.any() or t == length - 1:
            at_cuts[t] = peek(step.outcomes)
    steps = Step(*map(np.stack, zip(*followed, strict=True)))
    following = [at_cuts[t] if t in at_cuts else values[t + 1] for t in range(length)]
    taken = np.take_along_axis(np.stack(values), steps.actions[..., None], -1)[..., 0]
    return Rollout(np.stack(seen), steps, taken, np.max(following, axis=-1))
