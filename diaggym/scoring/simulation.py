"""Estimate a policy's metrics by stepping the real environment."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast, overload

import numpy as np

from diaggym.base import usage
from diaggym.base.errors import InputError, TooLargeError
from diaggym.base.formulas import NEGATIVE, POSITIVE
from diaggym.base.progress import report
from diaggym.base.results import accuracy
from diaggym.base.types import BatchPolicy, PolicyLike
from diaggym.base.validation import whole_number
from diaggym.base.warnings import warn
from diaggym.envs.queues import Queues
from diaggym.envs.stepping import GOT_RESULT
from diaggym.model.loading import ModelSource, load_model
from diaggym.model.parameters import Model
from diaggym.pathway import layout
from diaggym.policies.checked import CheckedPolicy
from diaggym.scoring.long_queues import probe_long_queues
from diaggym.scoring.losses import decision_losses, score_error, score_of_loss
from diaggym.scoring.tick_counter import TickCounter
from diaggym.scoring.time_in_system import TickHistogram

_FEWEST_ENVS = 32
_MOST_ENVS = 1024
_STEPS_PER_ENV = 16_384
_ENTRIES_PER_CHUNK = 4_000_000


@dataclass(frozen=True)
class Estimate:
    """The sampled long-run metrics of a policy, from `simulate`.

    Attributes:
        gain: the reward per unit of time.
        standard_error: of `gain`.
        mean_queue: the customers present on average over time, those in service included.
        mean_time_in_system: from a customer's arrival to their departure, in units of time.
        tests_per_customer: the completed tests.
        positive_accuracy: the share of positive customers who are declared positive.
        negative_accuracy: the same for negative customers.
        score: 1 is optimal and 0 is never testing. It comes from what each decision loses against
            the optimum, and so has far less noise than `gain`. NaN if the model is too large to
            solve, or no test pays.
        score_error: the standard error of `score`.
    """

    gain: float
    standard_error: float
    mean_queue: float
    mean_time_in_system: float
    tests_per_customer: float
    positive_accuracy: float
    negative_accuracy: float
    score: float = math.nan
    score_error: float = math.nan

    # Not a field, so that `dataclasses.asdict` gives plain numbers.
    _stays = cast("TickHistogram | None", None)

    @overload
    def time_in_system_quantile(self, q: float) -> float: ...

    @overload
    def time_in_system_quantile(self, q: Sequence[float] | np.ndarray) -> np.ndarray: ...

    def time_in_system_quantile(
        self, q: float | Sequence[float] | np.ndarray
    ) -> float | np.ndarray:
        """The time from arrival to departure that a share q of the customers do not exceed.

        Customers enter service first come, first served. The time is on the true clock, on which
        each step lasts an exponential time with the mean `info["duration"]`. The sample is the
        customers who departed in the counted steps.

        Args:
            q: at least 0 and below 1, such as 0.95 for the 95th percentile; or an array of these.

        Returns:
            The time, in the model's units: a float, or an array of the shape of `q`. It is 0 if a
            share q of the customers are declared as they arrive.

        Raises:
            ValueError: if q is out of range, no customer departed, or this estimate has no record
                of its customers, as when it was built from its fields.

        Warns:
            UserWarning: if the simulation is too short for this q: fewer than 10 customers lie
                beyond the quantile, or their share has a standard error of over a fifth of itself.

        Example:
            >>> import diaggym
            >>> estimate = diaggym.simulate(diaggym.solve("FiveTests").policy, "FiveTests")
            >>> round(estimate.time_in_system_quantile(0.99))
            15
        """
        if self._stays is None:
            raise InputError(
                "this estimate has no record of its customers' times, as it was built from its "
                "fields or stored by an earlier release: run diaggym.simulate again"
            )
        times = self._stays.quantiles(q)
        return times if times.ndim else times.item()


def simulate(
    policy: PolicyLike,
    model: ModelSource,
    steps: int = 1_000_000,
    seed: int | None = 0,
    *,
    reward: str = "expected",
    observation: str = "belief",
) -> Estimate:
    """Estimate a policy's long-run metrics by stepping the environment.

    The steps are shared among independent sub-environments. Each starts empty and first runs a
    quarter as long again, uncounted. Afterwards they restart from long queues, uncounted too, to
    see whether the policy drains those.

    Args:
        policy: a function from float32 observations (n, entries) to actions (n,) or probabilities
            (n, actions), or anything else that `evaluate` takes. Here it may also sample or have
            memory. Row i of every batch is sub-environment i. A policy with `has_memory = True` is
            replaced by its `fresh()`.
        model: a scenario's name, id or file, a mapping of fields, a `Model` or an environment.
        steps: the counted steps in all.
        seed: of the environments and of the draws from a policy's probabilities.
        reward: the reward signal. Each estimates the same gain; "shaped" has the least noise.
        observation: "belief", or "results" to show the latest result in the place of p.

    Returns:
        The metrics, with standard errors for the gain and the score. Its method
        `time_in_system_quantile` gives percentiles of a customer's time in the system.

    Raises:
        ValueError: if an argument is wrong, or the policy answers with something else than actions.

    Warns:
        UserWarning: if the queue has not settled, or if the policy does not drain a long queue.

    Example:
        >>> import numpy as np
        >>> import diaggym
        >>> def coin(observations):
        ...     return np.full((len(observations), 3), 1 / 3)
        >>> estimate = diaggym.simulate(coin, "FiveTests", steps=100_000)
        >>> exact = diaggym.evaluate(coin, "FiveTests")
        >>> abs(estimate.score - exact.score) < 3 * estimate.score_error
        True
    """
    source = model
    model = load_model(model)
    run = Simulation(model, steps, seed, reward, observation)
    usage.count("simulate")
    usage.count("simulated steps", run.steps)
    with usage.paused():
        return simulate_in(run, policy, source)


def simulate_in(run: "Simulation", policy: PolicyLike, source: ModelSource) -> Estimate:
    """`simulate`, for a `Simulation` that is set up."""
    queues = run.queues
    if not isinstance(policy, CheckedPolicy):
        policy = CheckedPolicy(
            policy, queues.model, allow_memory=True, observation=queues.observation, source=source
        )
    estimate = run.estimate(policy, scored=True)
    if not run.has_settled():
        warn(
            f"the queue has not settled in {run.length:,} steps of each sub-environment, so these "
            "metrics are not those of the long run, whatever their errors say: raise steps, or "
            "use diaggym.evaluate"
        )
    elif message := run.probe_long_queues(policy):
        warn(message)
    return estimate


def default_num_envs(steps: int) -> int:
    return min(max(steps // _STEPS_PER_ENV, _FEWEST_ENVS), _MOST_ENVS)


class Simulation:
    """Sub-environments of a model, and the totals of their counted steps."""

    def __init__(
        self,
        model: Model,
        steps: int,
        seed: int | None,
        reward: str,
        observation: str = "belief",
        num_envs: int | None = None,
    ) -> None:
        self.steps = whole_number("steps", steps, _FEWEST_ENVS)
        num_envs = num_envs or default_num_envs(self.steps)
        self._model = model
        self._reward = reward
        self.length = math.ceil(self.steps / num_envs)
        self._rng = np.random.default_rng(None if seed is None else whole_number("seed", seed))
        self.queues = Queues(model, num_envs, reward, observation)
        self.queues.streams[:] = self._rng.integers(2**64, size=num_envs, dtype=np.uint64)
        self.queues.restart(np.ones(num_envs, bool))
        self._observations = self.queues.observe()
        self._rewards, self._losses, self._customers = np.zeros((3, num_envs))
        self._queue_sums = np.zeros((2, num_envs))  # by half of the run
        self._queue_squares = 0.0
        self._counts = np.zeros(7)
        self._ticks = TickCounter(self.queues)

    def estimate(self, policy: BatchPolicy, scored: bool) -> Estimate:
        """Run the policy. Without `scored` there is no score, and so no need to solve."""
        model = self._model
        chunk = max(_ENTRIES_PER_CHUNK // self._observations.size, 1)
        report("simulating", 0.0)
        for _ in range(self.length // 4):
            report("simulating")
            self._observations = self.queues.step(self._choose(policy, self._observations))[0]
            self._ticks.record()
        self._ticks.clear()
        for start in range(0, self.length, chunk):
            scored = self._run(policy, start, min(chunk, self.length - start), scored)
        gains = self._rewards / self.length * model.steps_per_time
        (
            ticks,
            customer_ticks,
            results,
            true_positives,
            false_positives,
            false_negatives,
            true_negatives,
        ) = self._counts.tolist()
        customers = self._customers.sum().item()
        mean_queue = customer_ticks / ticks if ticks else math.nan
        estimate = Estimate(
            gain=float(gains.mean()) + (model.never_test_gain if self._reward == "shaped" else 0.0),
            standard_error=float(gains.std(ddof=1)) / math.sqrt(len(gains)),
            mean_queue=mean_queue,
            mean_time_in_system=mean_queue / model.arrival_rate,
            tests_per_customer=results / customers if customers else math.nan,
            positive_accuracy=accuracy(true_positives, false_negatives),
            negative_accuracy=accuracy(true_negatives, false_positives),
            score=score_of_loss(model, self._losses.sum(), customers) if scored else math.nan,
            score_error=score_error(model, self._losses, self._customers) if scored else math.nan,
        )
        vars(estimate)["_stays"] = self._ticks.histogram()  # the way to write to a frozen dataclass
        return estimate

    def has_settled(self) -> bool:
        """Whether x has no trend, and each one has had time to roam as all of them do."""
        first_half = self.length // 2
        if first_half == 0:
            return False
        rise = self._queue_sums[1] / (self.length - first_half) - self._queue_sums[0] / first_half
        means = self._queue_sums.sum(axis=0) / self.length
        variance = self._queue_squares / (self.length * len(means)) - means.mean() ** 2
        has_trend = rise.mean() > 4 * rise.std(ddof=1) / math.sqrt(len(rise)) + 0.05 * variance**0.5
        return not has_trend and means.var() <= 0.25 * variance

    def probe_long_queues(self, policy: BatchPolicy) -> str | None:
        """After `estimate`: a warning if the policy does not bring long queues back down."""
        usual = math.ceil(self._queue_sums.sum() / (self.length * self.queues.num_envs))
        return probe_long_queues(self.queues, partial(self._choose, policy), usual, self.length)

    def _choose(self, policy: BatchPolicy, observations: np.ndarray) -> np.ndarray:
        answer = policy(observations)
        if answer.ndim == 2:
            draws = self._rng.random((len(answer), 1))
            answer = (draws >= answer[:, :-1].cumsum(axis=1)).sum(axis=1)
        return np.ascontiguousarray(answer, np.int64)

    def _run(self, policy: BatchPolicy, start: int, steps: int, scored: bool) -> bool:
        """Take and count some steps, and say whether they could be scored."""
        queues = self.queues
        states = np.empty((steps, *self._observations.shape), np.float32)
        actions, events = np.empty((2, steps, queues.num_envs), np.int64)
        for step in range(steps):
            report("simulating", (start + step + 1) / self.length)
            states[step] = self._observations if queues.observation == "belief" else queues.states()
            actions[step] = self._choose(policy, self._observations)
            self._observations, rewards, _, _ = queues.step(actions[step])
            events[step] = queues.events
            self._rewards += rewards
            self._ticks.record()
        self._count(states, events, halfway=max(self.length // 2 - start, 0))
        if scored:
            try:
                rows = states.reshape(-1, queues.width)
                kinds, _ = decision_losses(self._model, rows, actions.ravel())
            except TooLargeError:
                return False
            self._losses += kinds.reshape(steps, queues.num_envs, -1).sum(axis=0).sum(axis=1)
        return scored

    def _count(self, states: np.ndarray, events: np.ndarray, halfway: int) -> None:
        """Ticks, customer ticks, results, and expected declarations by answer and type."""
        queue = states[..., layout.QUEUE].astype(np.float64)
        departs = events > 0
        counts = [(~departs).sum(), queue[~departs].sum(), (events == GOT_RESULT).sum()]
        actions = events[departs]
        by_server = states[departs][:, layout.belief_columns(self._model)]
        beliefs = by_server[np.arange(len(actions)), layout.server_of(actions)].astype(np.float64)
        for declaration in (POSITIVE, NEGATIVE):
            declared = beliefs[layout.declaration_of(actions) == declaration]
            counts += [declared.sum(), (1 - declared).sum()]
        self._counts += counts
        self._customers += departs.sum(axis=0)
        self._queue_sums += [queue[:halfway].sum(axis=0), queue[halfway:].sum(axis=0)]
        self._queue_squares += (queue**2).sum()
