"""Find the queue limit: the longest queue of which a learner has enough experience."""

import uuid
from pathlib import Path
from typing import NamedTuple

import numpy as np

from diaggym.toolkit import usage, whole_number
from diaggym_agents.aids.wrapper import AnyEnv, BatchWrapper, SingleForm, Step, VectorForm
from diaggym_agents.policies.context import Context
from diaggym_agents.policies.encoders import Encoder
from diaggym_agents.policies.trained import QueueLimit

MIN_VISITS = 30


class Experience(NamedTuple):
    """What a policy needs beyond its queue limit."""

    limit: QueueLimit
    # The reward of declaring positive and negative, as the weights of `payoff_terms`.
    payoff_lines: np.ndarray


class QueueCounts:
    """The visits to each queue length, the actions that took time, and what declarations paid.

    With a `folder` they are counted straight into a file there, which any process can `read`.
    With `forgets`, only the latest half to three quarters of the steps count as visits.
    `fits_payoffs` is for a policy that has no values of its own to choose a declaration by.
    """

    _context = Context()  # of a pickle from before populations

    def __init__(
        self,
        encoder: Encoder,
        folder: str | None = None,
        forgets: bool = True,
        fits_payoffs: bool = True,
    ) -> None:
        self._context = encoder.context
        self._servers = encoder.servers
        self._forgets = forgets
        self._fits_payoffs = fits_payoffs
        self._calls = 0
        self.records = np.zeros(1, _record_type(encoder))
        if folder is not None:
            path = Path(folder, uuid.uuid4().hex)
            self.records = np.asarray(np.memmap(path, self.records.dtype, "w+", shape=1))

    @staticmethod
    def read(folder: str, encoder: Encoder) -> np.ndarray:
        """The `records` of all that count in `folder`."""
        kind = _record_type(encoder)
        found = [np.fromfile(path, kind) for path in Path(folder).iterdir()]
        return np.concatenate([np.zeros(0, kind), *found])

    def add(self, step: Step) -> None:
        visits = self.records["visits"][0]
        self._calls += 1
        if self._forgets and self._calls.bit_count() == 1:
            visits[1] = visits[0]
            visits[0] = 0
        queues = step.observations[:, 0].astype(np.int64)
        np.add.at(visits[0], np.minimum(queues[step.is_real], visits.shape[1] - 1), 1)
        is_slow = (queues >= self._servers) & (step.durations > 0)
        self.records["is_slow"][0, step.actions[is_slow]] = True
        if self._fits_payoffs:
            self._add_payoffs(step, queues)

    def _add_payoffs(self, step: Step, queues: np.ndarray) -> None:
        servers, kinds = np.divmod(step.actions.astype(np.int64) - 1, 2)
        is_busy = (servers >= 0) & (servers < np.minimum(queues, self._servers))
        if len(rows := np.flatnonzero(is_busy & (step.durations == 0) & step.is_real)):
            terms = payoff_terms(self._context, step.observations[rows], servers[rows])
            by_kind = (kinds[rows] == [[0], [1]])[:, None] * terms.T
            self.records["products"][0] += by_kind @ np.column_stack([terms, step.rewards[rows]])

    def clear_visits(self) -> None:
        self.records["visits"] = 0


def payoff_terms(context: Context, rows: np.ndarray, servers: np.ndarray | int) -> np.ndarray:
    """What a declaration pays is linear in: 1 and p, or the result, times the context's terms."""
    evidence = rows[np.arange(len(rows)), 2 + 2 * servers]
    terms = context.payoff_terms(rows[:, rows.shape[1] - len(context.names) :])
    return np.hstack([terms, terms * evidence[:, None]])


def summarize(records: np.ndarray, encoder: Encoder, min_visits: int) -> Experience:
    """The limit is the longest queue that was reached or passed in at least `min_visits` steps."""
    visits = records["visits"].sum(axis=(0, 1))
    longest = int(np.count_nonzero(visits[::-1].cumsum() >= min_visits)) - 1
    slow_actions = {*encoder.tests, *np.flatnonzero(records["is_slow"].any(axis=0)).tolist()}
    products = records["products"].sum(axis=0)
    lines = np.linalg.pinv(products[..., :-1], 1e-10) @ products[..., -1:]  # least squares
    limit = QueueLimit(max(longest, encoder.servers), tuple(sorted(slow_actions)))
    return Experience(limit, lines[..., 0])


def _record_type(encoder: Encoder) -> np.dtype:
    terms = payoff_terms(encoder.context, np.ones((1, encoder.entries)), 0).size
    return np.dtype(
        [
            ("visits", np.int64, (2, encoder.max_queue + 1)),  # the latest, and those before
            ("products", np.float64, (2, terms, terms + 1)),  # by declaration, Σ tᵀ(t, reward)
            ("is_slow", bool, (encoder.action_count,)),
        ]
    )


class RecordQueueLengths(BatchWrapper):
    """Find the queue limit, beyond which a policy from `wrap_policy` only declares.

    A learner seldom meets a long queue. If it then tests there, the queue grows to its cap and
    stays there. This wrapper changes nothing in training: it only counts. As a network forgets
    what it no longer meets, only the latest half to three quarters of the steps count.

    Args:
        env: a DiagGym environment, single or vector, that still shows its own observations.
        min_visits: the limit is the longest queue that this many of those steps reached or passed.

    Raises:
        ValueError: if `min_visits` is not a positive whole number, or if a wrapper in `env` has
            changed its spaces.
    """

    def __init__(
        self, env: AnyEnv, *, min_visits: int = MIN_VISITS, _counts: QueueCounts | None = None
    ) -> None:
        super().__init__(env)
        self._min_visits = whole_number("min_visits", min_visits, 1)
        self._layout = Encoder.of(None, env)
        self._counts = _counts or QueueCounts(self._layout)
        usage.count("queue_limit")

    def queue_limit(self) -> int:
        """Read the limit as it is now.

        Returns:
            The longest queue at which a policy may still test: at least the number of servers.
        """
        return summarize(self._counts.records, self._layout, self._min_visits).limit.queue

    def _on_step(self, step: Step) -> np.ndarray:
        self._counts.add(step)
        return step.rewards


class _RecordSingle(RecordQueueLengths, SingleForm):
    pass


class _RecordVector(RecordQueueLengths, VectorForm):
    pass
