"""Centre and scale the rewards, from what an agent sees alone."""

import math

import numpy as np
from gymnasium.vector import VectorEnv

from diaggym.toolkit import usage
from diaggym_agents.aids.wrapper import AnyEnv, BatchWrapper, SingleForm, Step, VectorForm
from diaggym_agents.policies.encoders import Encoder

_MEASURED_STEPS = 4096
_OVERALL_SHARE = 0.5


class CentreRewards(BatchWrapper):
    """Subtract from each departure the best reward seen for an untested customer.

    A departure is a step of no duration. Everyone who arrives departs once, so all policies lose
    the same per unit of time, and the best one stays the best. But an arrival is no longer worth a
    whole payoff, whose variance would drown what a test is worth.

    In `diaggym/Population-v0` each episode has payoffs of its own, which differ a hundredfold.
    There it subtracts the mean reward of the episode's departures so far, and divides every reward
    by their mean size plus half that of all episodes. Rewards are 0 until the first departure that
    pays or costs something.

    Args:
        env: a DiagGym environment, single or vector, that still shows its own observations.

    Raises:
        ValueError: if a wrapper in `env` has changed its spaces.
    """

    _payoffs: "_EpisodePayoffs | None" = None  # only in a population

    def __init__(self, env: AnyEnv) -> None:
        super().__init__(env)
        self._tests_done_columns = slice(1, 2 * Encoder.of(None, env).servers, 2)
        self._centre = -np.inf
        if "context_names" in env.metadata:
            self._payoffs = _EpisodePayoffs(env.num_envs if isinstance(env, VectorEnv) else 1)
        usage.count("reward_centring")

    def _on_reset(self, observations: np.ndarray, mask: np.ndarray) -> np.ndarray:
        if self._payoffs:
            self._payoffs.clear(mask)
        return observations

    def _on_step(self, step: Step) -> np.ndarray:
        departed = (step.durations == 0) & step.is_real
        if self._payoffs:
            rewards = self._payoffs.normalise(step.rewards, departed)
            self._payoffs.clear(step.truncated)
            return rewards
        untested = ~step.observations[:, self._tests_done_columns].any(axis=1)
        self._centre = step.rewards[departed & untested].max(initial=self._centre)
        return step.rewards - self._centre * departed if self._centre > -np.inf else step.rewards


class _EpisodePayoffs:
    """The rewards of the departures so far: in each sub-environment's episode, and in all."""

    def __init__(self, num_envs: int) -> None:
        self._departures = np.zeros(num_envs)
        self._paid = np.zeros(num_envs)
        self._sizes = np.zeros(num_envs)
        self._all_departures = 0
        self._all_sizes = 0.0

    def clear(self, mask: np.ndarray) -> None:
        for sums in (self._departures, self._paid, self._sizes):
            sums[mask] = 0

    def normalise(self, rewards: np.ndarray, departed: np.ndarray) -> np.ndarray:
        payoffs = rewards * departed
        sizes = np.abs(payoffs)
        self._departures += departed
        self._paid += payoffs
        self._sizes += sizes
        self._all_departures += int(departed.sum())
        self._all_sizes += float(sizes.sum())
        if not self._all_sizes:
            return np.zeros_like(rewards)
        departures = np.maximum(self._departures, 1)
        # Without the second term, the models with the least at stake would weigh the most.
        overall = self._all_sizes / self._all_departures
        scale = self._sizes / departures + _OVERALL_SHARE * overall
        return (rewards - departed * self._paid / departures) / scale


class ScaleRewards(BatchWrapper):
    """Multiply the rewards by one factor, which is measured in the first 4,096 steps.

    Scaling would suit any environment, so a run does not record it as an aid.

    Args:
        env: a DiagGym environment, single or vector.
        rms: the root mean square that the rewards of those steps are scaled to.

    Raises:
        ValueError: if `rms` is not a positive number.
    """

    def __init__(self, env: AnyEnv, *, rms: float = 1.0) -> None:
        if not 0 < rms < math.inf:
            raise ValueError(f"the rewards' root mean square must be positive, not {rms}")
        super().__init__(env)
        self._rms = rms
        self._squares = 0.0
        self._count = 0

    def _on_step(self, step: Step) -> np.ndarray:
        if self._count < _MEASURED_STEPS or not self._squares:
            self._squares += float(step.rewards @ step.rewards)
            self._count += int(np.count_nonzero(step.is_real))
        scale = np.sqrt(self._squares / self._count) or 1.0
        return step.rewards / scale * self._rms


class _CentreSingle(CentreRewards, SingleForm):
    pass


class _CentreVector(CentreRewards, VectorForm):
    pass


class _ScaleSingle(ScaleRewards, SingleForm):
    pass


class _ScaleVector(ScaleRewards, VectorForm):
    pass
