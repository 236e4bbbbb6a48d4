"""Score the steps of running environments in batches, in memory that does not grow."""

import numpy as np

from diaggym.base import usage
from diaggym.base.errors import InputError
from diaggym.base.row_index import RowIndex
from diaggym.model.parameters import Model
from diaggym.pathway import layout
from diaggym.pathway.layout import action_count, column_names
from diaggym.scoring.decisions import DecisionScore, summarize
from diaggym.scoring.losses import losses_at, scores_of_losses
from diaggym.scoring.regenerative import CycleSums
from diaggym.scoring.regret import MISTAKES, headroom

_BATCH_ROWS = 65_536
_FEWEST_STEPS = 64
_MOST_STEPS = 4096
_MOST_DECISIONS = 500_000  # whose losses are remembered


class _LossTable:
    """The loss of every action in the states seen lately, as looking one up anew is slow."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._actions = action_count(model)
        self._forget()

    def _forget(self) -> None:
        self._numbering = RowIndex(len(column_names(self._model)))
        self.kinds = np.zeros((0, len(MISTAKES)))
        self.losses = np.zeros(0)
        self.departures = np.zeros(0, np.int64)

    def find(self, states: list[np.ndarray], actions: np.ndarray) -> np.ndarray:
        """The row in the table of each action. The float32 `states` come in pieces."""
        if len(self.losses) > _MOST_DECISIONS:
            self._forget()
        bits = (piece.reshape(-1, piece.shape[-1]).view(np.int32) for piece in states)
        numbers = np.concatenate(list(map(self._numbering.add, bits)))
        self._look_up_new_states()
        numbers *= self._actions
        numbers += actions.ravel()
        return numbers.reshape(actions.shape)

    def _look_up_new_states(self) -> None:
        new = self._numbering.rows[len(self.losses) // self._actions :].view(np.float32)
        if not len(new):
            return
        row, action = np.divmod(np.arange(len(new) * self._actions), self._actions)
        try:
            kinds, departs = losses_at(self._model, new, row, action)
        except InputError:
            self._forget()  # so that one bad start state spoils no later batch
            raise
        self.kinds = np.concatenate([self.kinds, kinds])
        self.losses = np.append(self.losses, kinds.sum(axis=1))
        self.departures = np.append(
            self.departures, new[row, layout.QUEUE].astype(np.int64) * departs
        )


class ScoreRecorder:
    """Scores the steps that its caller appends, as bytes, since that is quickest.

    For each step and sub-environment, `actions` gets a byte and `next_states` the float32
    observation that followed. Where that hides the belief, `next_beliefs` gets it in float64.
    Call `flush` once `actions` has `batch_size` bytes.
    """

    @usage.counted("RecordScore")
    def __init__(self, model: Model, num_envs: int) -> None:
        self._model = model
        self._table = _LossTable(model)
        self._unit = headroom(model) / model.arrival_rate
        self.batch_size = num_envs * min(max(_BATCH_ROWS // num_envs, _FEWEST_STEPS), _MOST_STEPS)
        self.actions = bytearray()
        self.next_states = bytearray()
        self.next_beliefs = bytearray()
        # Those in which the first of `actions` were taken.
        self.states = np.zeros((num_envs, len(column_names(model))), np.float32)
        self._sums = CycleSums(model.max_queue, num_envs)
        self._by_kind = np.zeros(len(MISTAKES))
        self._at_start = np.zeros((num_envs, 2))  # the totals when each episode began

    @usage.counted("RecordScore")
    def check_states(self) -> None:
        """Raise now, and not with the next batch, if `states` have no exact value."""
        self._table.find([self.states], np.zeros(len(self.states), np.uint8))

    def end_episodes(self, mask: np.ndarray) -> np.ndarray:
        """End the episodes in `mask`, and return the score of each sub-environment's so far."""
        self.flush()
        loss, customers = (self._sums.totals - self._at_start).T
        self._at_start[mask] = self._sums.totals[mask]
        self._sums.end_episodes(mask)
        return scores_of_losses(loss / np.where(customers > 0, customers, np.nan), self._unit)

    @usage.counted("RecordScore")
    def result(self) -> tuple[DecisionScore, bool]:
        self.flush()
        return summarize(self._model, self._sums, self._by_kind, np.zeros((0, len(MISTAKES))))

    def clear(self) -> None:
        """Begin a new result. The episodes under way keep what they have."""
        self.flush()
        self._at_start -= self._sums.totals
        self._sums = CycleSums(self._model.max_queue, len(self._at_start))
        self._by_kind = np.zeros(len(MISTAKES))

    @usage.counted("RecordScore")
    def flush(self) -> None:
        if not self.actions:
            return
        actions = np.frombuffer(self.actions, np.uint8).reshape(-1, len(self.states))
        later = np.frombuffer(self.next_states, np.float32).reshape(-1, *self.states.shape)
        if self.next_beliefs:
            later[..., layout.BELIEF] = np.frombuffer(self.next_beliefs).reshape(actions.shape)
        self.actions = bytearray()
        self.next_states = bytearray()
        self.next_beliefs = bytearray()
        first = self.states
        self.states = later[-1].copy()
        table = self._table
        decisions = table.find([first[None], later[:-1]], actions)
        self._by_kind += self._sums.add(decisions, table.losses, table.departures) @ table.kinds
