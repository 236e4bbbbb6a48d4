"""Record a policy's steps."""

import math

import numpy as np
from gymnasium import spaces

from diaggym.base import usage, validation
from diaggym.base.errors import HasMemoryError, InputError
from diaggym.base.types import BatchPolicy, PolicyLike
from diaggym.base.validation import whole_number
from diaggym.datasets.dataset import Dataset
from diaggym.envs import EPISODE_STEPS
from diaggym.envs.queues import Queues
from diaggym.model.loading import ModelSource, load_model
from diaggym.policies.checked import CheckedPolicy

# Collecting so many takes over 12 GB. Past the memory, the system may kill the process unexplained.
_MAX_STEPS = 100_000_000


def collect(
    policy: PolicyLike,
    model: ModelSource,
    steps: int = 100_000,
    seed: int = 0,
    *,
    epsilon: float = 0.0,
    reward: str = "realized",
    max_episode_steps: int = EPISODE_STEPS,
) -> Dataset:
    """Run a policy and log its steps, for offline learning or off-policy evaluation.

    Each trajectory starts from the empty system. The same arguments give the same data in every
    release, and a shorter log is the beginning of a longer one.

    Args:
        policy: the logging policy: a function from float32 observations (n, entries) to actions
            (n,) or probabilities (n, actions), or anything else that `evaluate` takes.
        model: a scenario's name, id or file, a mapping of fields, a `Model` or an environment.
            An environment's own reward signal and time limit are not used.
        steps: the steps in all, up to 100 million. Each takes 58 bytes in the paper's model.
        seed: of the customers and of the draws from the policy's probabilities.
        epsilon: the probability of replacing an action with one drawn uniformly from all actions.
        reward: the reward signal. "realized" pays for each customer's true type, as a real log
            would. The others are "expected" and "shaped".
        max_episode_steps: the length of each trajectory but the last, or -1 for a single
            trajectory, which is much slower to collect.

    Returns:
        The log, with the probability of each action that was taken.

    Raises:
        ValueError: if an argument is wrong, or the policy answers with something else than actions
            or probabilities. Also if it samples or has memory, as its probabilities are then
            unknown.
        TypeError: if `policy` is no policy.

    Warns:
        UserWarning: if the policy may not act here as it did in training.

    Example:
        >>> import diaggym
        >>> best = diaggym.solve("FiveTests").policy
        >>> data = diaggym.collect(best, "FiveTests", steps=10_000, seed=0, epsilon=0.3)
        >>> data.observations.shape, sorted(set(data.propensities.round(6).tolist()))
        ((10000, 3), [0.1, 0.8])
    """
    source = model
    model = load_model(model)
    steps = whole_number("steps", steps, 1)
    if steps > _MAX_STEPS:
        raise InputError(
            f"steps is {steps:,}, above the limit of {_MAX_STEPS:,} for a log, which is kept in "
            "memory. Collect several, each with a seed of its own"
        )
    seed = whole_number("seed", seed)
    epsilon = validation.probability("epsilon", epsilon)
    length = steps
    if max_episode_steps != -1:
        length = min(whole_number("max_episode_steps", max_episode_steps, 1), steps)
    queues = Queues(model, math.ceil(steps / length), reward)
    usage.count("steps", steps)
    try:
        checked = CheckedPolicy(policy, model, source=source)
        logging_policy = with_epsilon(checked, queues.action_count, epsilon)
        data = _record(logging_policy, queues, seed, steps, length)
        checked.confirm()
    except HasMemoryError:
        raise InputError(
            "the policy samples or has memory, so the probabilities of its actions cannot be "
            "logged. Make it return probabilities that depend on the observation alone, or use "
            "epsilon= for random actions"
        ) from None
    return data


def with_epsilon(policy: BatchPolicy, action_count: int, epsilon: float) -> BatchPolicy:
    """The probabilities of a policy whose action is drawn uniformly with probability `epsilon`."""
    by_action = (1 - epsilon) * np.eye(action_count) + epsilon / action_count

    def mixture(observations: np.ndarray) -> np.ndarray:
        answers = policy(observations)
        if answers.ndim == 1:
            return by_action.take(answers, axis=0)
        return (1 - epsilon) * answers + epsilon / action_count

    return mixture


def _record(policy: BatchPolicy, queues: Queues, seed: int, steps: int, length: int) -> Dataset:
    count = queues.num_envs
    # numpy keeps a bit generator's stream in every version, which it does not promise of `random`.
    bits = np.random.PCG64(seed).random_raw((count, 1 + length))
    queues.streams[:] = bits[:, 0]
    draws = (bits[:, 1:].T >> np.uint64(11)) * 2.0**-53
    queues.restart(np.ones(count, bool))

    observations = np.empty((length + 1, count, queues.width), np.float32)
    actions = np.empty((length, count), np.int64)
    rewards, durations, propensities = np.empty((3, length, count))
    observations[0] = queues.observe()
    rows = np.arange(count)
    for step in range(length):
        probabilities = policy(observations[step].copy())  # a policy may write to its argument
        actions[step] = _sample(probabilities, draws[step])
        propensities[step] = probabilities[rows, actions[step]]
        observations[step + 1], rewards[step], durations[step], _ = queues.step(actions[step])

    def by_trajectory(array: np.ndarray) -> np.ndarray:
        return array.swapaxes(0, 1).copy().reshape(-1, *array.shape[2:])[:steps]

    timeouts = np.zeros(steps, bool)
    timeouts[length - 1 :: length] = timeouts[-1] = True
    return Dataset(
        observations=by_trajectory(observations[:-1]),
        actions=by_trajectory(actions),
        rewards=by_trajectory(rewards),
        next_observations=by_trajectory(observations[1:]),
        terminals=np.zeros(steps, bool),
        timeouts=timeouts,
        durations=by_trajectory(durations),
        propensities=by_trajectory(np.minimum(propensities, 1.0)),
        observation_space=queues.space,
        action_space=spaces.Discrete(queues.action_count),
        reward_signal=queues.reward,
    )


def _sample(probabilities: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """By inversion. Scaling the draws to each total keeps rounding from picking a zero."""
    cumulative = probabilities.T.cumsum(axis=0)
    return (draws * cumulative[-1] >= cumulative[:-1]).sum(axis=0)
