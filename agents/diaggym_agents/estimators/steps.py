"""What the estimators share: the log's steps beside the target policy, and the warnings."""

import warnings
from typing import NamedTuple

import numpy as np

from diaggym import Dataset
from diaggym.toolkit import (
    DeterminismCheck,
    EncodedPolicy,
    HasMemoryError,
    InputError,
    PolicyLike,
    audit_encoded_policy,
    innermost,
    is_per_observation,
    layout,
)
from diaggym_agents.policies.encoders import Encoder
from diaggym_agents.training.transition_counts import number_states

MAX_UNCOVERED = 0.05  # of the target's customers
MIN_SAMPLE_SIZE = 200
_ROUNDS = 10  # of asking again, unless the policy may draw random numbers
_NEGLIGIBLE = 1e-9  # a smaller probability would be lost in 1 − P


class Steps(NamedTuple):
    """Each distinct observation is a state. The arrays up to `is_last` have an entry per step."""

    states: np.ndarray
    actions: np.ndarray  # 0 in the empty system, where all actions have the same effect
    rewards: np.ndarray
    next_states: np.ndarray
    arrives: np.ndarray
    departs: np.ndarray
    ratios: np.ndarray  # π(a | s) over the propensity, and 1 in the empty system
    is_last: np.ndarray  # of its trajectory
    queues: np.ndarray  # x of each state
    target: np.ndarray  # π(a | s) by state and action
    empty: int  # the state of the empty system
    arrival_rate: float


def read_steps(data: Dataset, policy: PolicyLike) -> Steps:
    if not isinstance(data, Dataset):
        raise TypeError(f"data must be a diaggym.Dataset, not a {type(data).__name__}")
    if data.reward_signal == "shaped":
        raise InputError(
            "shaped rewards leave out the never-test gain, which the log does not show: "
            'collect it with reward="realized" or "expected"'
        )
    encoder = Encoder.of("raw", data)
    observations, states, next_states = number_states(data)
    queues = observations[:, layout.QUEUE].astype(np.int64)
    is_idle = queues[states] == 0
    arrives = queues[next_states] > queues[states]
    departs = data.durations == 0
    if not (arrives & is_idle).any() or not departs.any():
        raise InputError("the log is too short: it needs an arrival at x = 0, and a departure")
    empty = int(states[is_idle.argmax()])
    target = _probabilities(policy, observations, encoder)
    target[empty] = np.arange(encoder.action_count) == 0
    actions = np.where(is_idle, 0, data.actions)
    return Steps(
        states=states,
        actions=actions,
        rewards=data.rewards,
        next_states=next_states,
        arrives=arrives,
        departs=departs,
        ratios=np.where(is_idle, 1.0, target[states, actions] / data.propensities),
        is_last=data.timeouts | np.append(next_states[:-1] != states[1:], True),
        queues=queues,
        target=target,
        empty=empty,
        arrival_rate=float(arrives.sum() / data.durations.sum()),
    )


def _probabilities(policy: PolicyLike, rows: np.ndarray, encoder: Encoder) -> np.ndarray:
    if getattr(policy, "trained_observation", "belief") != "belief":
        raise InputError("the policy was trained on test results, but a log has beliefs")

    audit = audit_encoded_policy(innermost(policy), (encoder.width,))
    encoded = EncodedPolicy(policy, encoder.width, encoder.action_count, audit)

    def ask(batch: np.ndarray) -> np.ndarray:
        if encoded.has_memory:
            raise HasMemoryError
        return np.asarray(encoded(batch.copy(), _masks(batch, encoder)))

    checked = DeterminismCheck(ask, audit.rngs, is_per_observation(policy), _ROUNDS)
    try:
        answers = checked(rows)
        checked.confirm()
    except HasMemoryError:
        raise InputError(
            "the policy samples or has memory, so the probabilities of its actions are unknown. "
            "Make it return probabilities that depend on the observation alone"
        ) from None
    if answers.ndim == 1:
        return np.eye(encoder.action_count)[answers]
    kept = np.where(answers > _NEGLIGIBLE, answers.astype(np.float64), 0.0)
    return kept / kept.sum(axis=1, keepdims=True)


def _masks(rows: np.ndarray, encoder: Encoder) -> np.ndarray:
    """For a policy that reads them. A follow-up's are left out, as all actions are alike there."""
    if encoder.masked:
        return encoder(rows)[:, encoder.width :] == 0
    masks = np.ones((len(rows), encoder.action_count), bool)
    masks[:, 0] = (rows[:, :2] < (encoder.max_queue, encoder.max_tests)).all(axis=1)
    return masks


def cycle_numbers(steps: Steps) -> np.ndarray:
    """A cycle begins at each step in the empty system, and a trajectory's end cuts it off."""
    return np.cumsum((steps.states == steps.empty) | np.roll(steps.is_last, 1)) - 1


def weighted_gain(steps: Steps, weights: np.ndarray, rewards: np.ndarray) -> float:
    """λ Σ w r / Σ w d, over the steps."""
    if not (departures := weights @ steps.departs) > 0:
        raise InputError("the log does not cover the policy: none of its departures has any weight")
    return float(steps.arrival_rate * (weights @ rewards) / departures)


def warn_unless_covered(uncovered: float, cause: str, weights: np.ndarray, unit: str) -> None:
    """`cause` says what the share `uncovered` means, and each weight is that of one `unit`."""
    causes = [cause] if uncovered > MAX_UNCOVERED else []
    size = weights.sum() ** 2 / (weights @ weights or 1.0)
    if size < MIN_SAMPLE_SIZE:
        causes.append(f"the effective sample size is {int(size)} {unit}, below {MIN_SAMPLE_SIZE}")
    if causes:
        message = "the log does not cover the policy, so the estimate may be far off"
        warnings.warn(f"{message}: {', and '.join(causes)}", stacklevel=3)
