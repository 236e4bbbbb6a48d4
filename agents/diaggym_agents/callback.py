"""Log a Stable-Baselines3 model's score while it trains."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import cast

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

import diaggym
from diaggym.toolkit import (
    CheckedPolicy,
    GlobalStates,
    HasMemoryError,
    InputError,
    ModelSource,
    PolicyLike,
    headroom,
    whole_number,
)
from diaggym_agents.aids.policy import AidedPolicy, with_queue_limit

__all__ = ["ScoreCallback", "ScoreRecord"]


@dataclass(frozen=True)
class ScoreRecord:
    """How good a model was at one point of its training, from `ScoreCallback`.

    Attributes:
        steps: the model's `num_timesteps`. It had finished learning from these steps.
        score: 1 is optimal and 0 is never testing. NaN if the scenario is too large to solve, or no
            test pays.
        gain: the long-run reward per unit of time.
        regret: the optimal gain less the model's. NaN if `score` is simulated and NaN.
        score_error: the standard error of a simulated score, and 0 for an exact one.
    """

    steps: int
    score: float
    gain: float
    regret: float
    score_error: float = 0.0


class ScoreCallback(BaseCallback):
    """A Stable-Baselines3 callback that logs the model's exact score while it trains.

    It writes "diaggym/score", "diaggym/gain" and "diaggym/regret" to all outputs of the model's
    logger, such as the console, a CSV file or TensorBoard. They are those of `diaggym.evaluate`,
    which asks the model for its deterministic action. Training is the same with and without it.

    Some models have no exact score: a recurrent one, one that learns with `observation="results"`,
    or one that reaches too many states. `diaggym.simulate` then estimates the three numbers, and
    "diaggym/score_error" is logged too. A model that learns behind `diaggym_agents.aids` is scored
    with their encoding and their queue limit.

    In a benchmark a learner may not see its score, so a run with this callback gets a warning.

    Args:
        scenario: what to score on: a name, an id, a file, a mapping of fields or a `diaggym.Model`.
            By default it is that of the training environment.
        every: the steps between scores, summed over all sub-environments. A score waits for the end
            of the rollout and of the update that follows it. The final model is always scored.
        on_score: a function that is called with each new `ScoreRecord`. It can end the training by
            raising an exception, such as `optuna.TrialPruned`.
        simulated_steps: the length of a simulation, where one is needed.

    Attributes:
        history: a list with a `ScoreRecord` for each score. A call of `learn` that counts its steps
            from 0 again starts a new list.

    Raises:
        ValueError: if an argument is wrong. `learn` raises it before the first step if the model
            cannot be scored, as behind a wrapper that changes observations in its own way.
        TypeError: if `on_score` is not a function.

    Warns:
        UserWarning: as `diaggym.evaluate` and `diaggym.simulate` do. If the queue has not settled
            in a simulation, raise `simulated_steps`.

    Example:
        >>> from stable_baselines3 import PPO
        >>> from diaggym_agents import ScoreCallback
        >>> scores = ScoreCallback(every=128)
        >>> model = PPO("MlpPolicy", "diaggym/FiveTests-v0", n_steps=64, n_epochs=1)
        >>> model = model.learn(192, callback=scores)
        >>> [record.steps for record in scores.history]
        [128, 192]
    """

    def __init__(
        self,
        scenario: ModelSource | None = None,
        *,
        every: int = 10_000,
        on_score: Callable[[ScoreRecord], object] | None = None,
        simulated_steps: int = 100_000,
    ) -> None:
        super().__init__()
        if on_score is not None and not callable(on_score):
            raise TypeError(f"on_score must be a function of one record, not {on_score!r}")
        self._given_scenario = None if scenario is None else diaggym.load_model(scenario)
        self._every = whole_number("every", every, 1)
        self._on_score = on_score
        self._simulated_steps = whole_number("simulated_steps", simulated_steps, 1)
        self.history: list[ScoreRecord] = []

    def _on_training_start(self) -> None:
        env = self.training_env
        if not env.has_attr("observation_kind"):
            raise InputError("ScoreCallback needs a model that trains in a DiagGym environment")
        self._scenario = self._given_scenario or diaggym.load_model(cast(ModelSource, env))
        self._observation = env.get_attr("observation_kind")[0]
        if self.history and self.model.num_timesteps < self.history[-1].steps:
            self.history = []
        self._schedule_next()
        with self._leaving_no_trace():  # refuse now, and not after hours of training
            CheckedPolicy(
                self._policy(), self._scenario, allow_memory=True, observation=self._observation
            )

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        """The first hook after an update, so the model has learned from all its steps."""
        if self.model.num_timesteps >= self._due:
            self._record()

    def _on_training_end(self) -> None:
        if not self.history or self.history[-1].steps != self.model.num_timesteps:
            self._record()

    def _schedule_next(self) -> None:
        self._due = (self.model.num_timesteps // self._every + 1) * self._every

    def _record(self) -> None:
        with self._leaving_no_trace():
            record = self._score(self._policy())
        self.history.append(record)
        self._schedule_next()
        self._write(record)
        if self._on_score is not None:
            self._on_score(record)

    def _score(self, policy: PolicyLike) -> ScoreRecord:
        steps = self.model.num_timesteps
        if self._observation == "belief":
            with suppress(HasMemoryError, diaggym.TooLargeError):
                exact = diaggym.evaluate(policy, self._scenario)
                return ScoreRecord(steps, exact.score, exact.gain, exact.regret)
        estimate = diaggym.simulate(
            policy,
            self._scenario,
            self._simulated_steps,
            reward="shaped",  # the same gain, with the least noise
            observation=self._observation,
        )
        regret = math.nan
        if not math.isnan(estimate.score):
            regret = (1 - estimate.score) * headroom(self._scenario)
        return ScoreRecord(steps, estimate.score, estimate.gain, regret, estimate.score_error)

    def _policy(self) -> PolicyLike:
        """The model, behind the aids if it has any. The getters also reach into subprocesses."""
        env = self.training_env
        if not env.has_attr("flags_masked_actions"):  # of `EncodeObservations`
            return self.model
        encoder = env.get_attr("_encoder")[0]
        if not env.has_attr("queue_limit"):  # of `RecordQueueLengths`
            return AidedPolicy(self.model, encoder, None)
        counts = dict.fromkeys(env.get_attr("_counts"))  # a vector wrapper repeats its one
        records = np.concatenate([each.records for each in counts])
        return with_queue_limit(self.model, encoder, records, env.get_attr("_min_visits")[0])

    def _write(self, record: ScoreRecord) -> None:
        """The model's own `dump` would also write what it is keeping for a later step."""
        logger = Logger(self.logger.get_dir(), self.logger.output_formats)
        logger.set_level(self.logger.level)
        logger.record("diaggym/score", record.score)
        logger.record("diaggym/gain", record.gain)
        logger.record("diaggym/regret", record.regret)
        if record.score_error:
            logger.record("diaggym/score_error", record.score_error)
        logger.record("time/total_timesteps", record.steps, exclude="tensorboard")
        logger.dump(record.steps)

    @contextmanager
    def _leaving_no_trace(self) -> Iterator[None]:
        """TensorBoard runs a thread, beside which the scorer would not restore the generators."""
        modes = {module: module.training for module in self.model.policy.modules()}
        try:
            with GlobalStates(owns_them=True):
                yield
        finally:
            for module, is_training in modes.items():
                module.training = is_training
