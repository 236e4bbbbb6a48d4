"""Make a policy that learned behind the aids act on DiagGym's own observations."""

from collections.abc import Iterator
from copy import copy
from typing import Self

import numpy as np
import numpy.typing as npt

from diaggym.toolkit import EncodedPolicy, PolicyLike
from diaggym_agents.aids.observations import EncodeObservations
from diaggym_agents.aids.queue_limit import Experience, RecordQueueLengths, payoff_terms, summarize
from diaggym_agents.aids.wrapper import AnyEnv
from diaggym_agents.policies.encoders import Encoder


class AidedPolicy:
    """A user's policy behind an encoder and a queue limit. `wrap_policy` says what it does."""

    def __init__(self, policy: PolicyLike, encoder: Encoder, experience: Experience | None) -> None:
        self._policy = EncodedPolicy(policy, len(encoder.space().low), encoder.action_count)
        self._encoder = encoder
        self._experience = experience
        self._previous: np.ndarray | None = None
        self.has_memory = self._policy.has_memory or encoder.kind == "news"
        self.trained_bounds = (encoder.max_queue, encoder.max_tests)
        self.trained_observation = "results" if encoder.reads_results else "belief"

    @property
    def trained_context(self) -> tuple[str, ...]:
        return self._encoder.context.names

    def fresh(self) -> Self:
        """The same policy with an empty memory."""
        other = copy(self)
        other._policy = self._policy.fresh()
        other._previous = None
        return other

    def __call__(
        self, observations: npt.ArrayLike, action_masks: np.ndarray | None = None
    ) -> np.ndarray:
        rows = np.array(observations, np.float32)
        if self._experience is None or rows.ndim != 2:  # the encoder refuses a wrong shape
            return self._ask(rows, action_masks)
        limit = self._experience.limit
        beyond = np.flatnonzero(rows[:, 0] > limit.queue)
        rows[beyond, 0] = limit.queue
        answers = self._ask(rows, action_masks)
        declarations = self._best_declarations(rows[beyond], self._experience)
        slow = list(limit.slow_actions)
        if answers.ndim == 1:
            answers[beyond] = np.where(
                np.isin(answers[beyond], slow), declarations, answers[beyond]
            )
        else:
            moved = answers[beyond][:, slow].sum(axis=1)
            answers[beyond[:, None], slow] = 0
            answers[beyond, declarations] += moved
        return answers

    def _ask(self, rows: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        previous = self._previous
        if previous is not None and previous.shape != rows.shape:
            raise ValueError(
                f"this policy remembers {len(previous)} sub-environments: use its .fresh()"
            )
        if self.has_memory:
            self._previous = rows
        return self._policy(self._encoder(rows, previous), masks)

    def _best_declarations(self, rows: np.ndarray, experience: Experience) -> np.ndarray:
        """Of those that take no time, the one that paid most in training for such a customer."""
        servers = self._encoder.servers
        terms = [payoff_terms(self._encoder.context, rows, server) for server in range(servers)]
        payoffs = np.stack(terms, axis=1) @ experience.payoff_lines.T
        actions = np.arange(1, 1 + 2 * servers)
        is_slow = np.isin(actions, experience.limit.slow_actions)
        payoffs = np.where(is_slow, -np.inf, payoffs.reshape(len(rows), len(actions)))
        return actions[payoffs.argmax(axis=1)]


def wrap_policy(policy: PolicyLike, env: AnyEnv) -> AidedPolicy:
    """Make a policy that was trained behind the aids act on DiagGym's own observations.

    The result encodes each observation as `env` does. If `env` has `RecordQueueLengths`, it also
    keeps to the queue limit as that is now. `policy` is shown a longer queue as one at the limit.
    If it would test there, the result declares instead, as paid best in training.

    Args:
        policy: anything that `diaggym.evaluate` or `diaggym.simulate` takes, for the observations
            of `env`. A `VecNormalize` around the environment of a Stable-Baselines3 model is
            repeated. It is not copied, so further training changes the result too.
        env: the Gymnasium environment that it learned in, which has `EncodeObservations`.

    Returns:
        A policy for `diaggym.evaluate` and `diaggym.simulate`. It maps observations of shape
        `(n, entries)` to actions or probabilities, and takes `action_masks=` for a policy that
        reads them. If `env` shows a context, pass it to `Population.with_context`.

    Raises:
        ValueError: if `env` has no `EncodeObservations`, or if a Stable-Baselines3 model learned
            behind another wrapper that changes observations.
        TypeError: if `policy` is no policy.
    """
    layers = list(_layers(env))
    encoders = [layer._encoder for layer in layers if isinstance(layer, EncodeObservations)]
    if not encoders:
        raise ValueError("wrap_policy needs the Gymnasium environment that has EncodeObservations")
    for layer in layers:
        if isinstance(layer, RecordQueueLengths):
            return with_queue_limit(policy, encoders[0], layer._counts.records, layer._min_visits)
    return AidedPolicy(policy, encoders[0], None)


def with_queue_limit(
    policy: PolicyLike, encoder: Encoder, records: np.ndarray, min_visits: int
) -> AidedPolicy:
    """There is no limit before the first step."""
    has_steps = records["visits"].any()
    return AidedPolicy(
        policy, encoder, summarize(records, encoder, min_visits) if has_steps else None
    )


def _layers(env: object) -> Iterator[object]:
    while env is not None:
        yield env
        attributes = getattr(env, "__dict__", {})
        env = attributes.get("env", attributes.get("venv"))
