"""Score any sequence of decisions by what each one loses against the optimum.

score = 1 − (total loss / customers declared) / ((g* − g_never) / λ)
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from diaggym.base.distinct import first_rows
from diaggym.base.errors import InputError, RowError
from diaggym.base.formulas import NEGATIVE, POSITIVE, TEST
from diaggym.base.validation import shown
from diaggym.model.loading import ModelSource, load_model
from diaggym.model.parameters import Model
from diaggym.pathway.observations import action_count, checked_states, meant_actions
from diaggym.scoring.regret import MISTAKES, headroom, losses_by_kind

_MOST_BATCHES = 200


@dataclass(frozen=True, eq=False)
class DecisionScore:
    """What `score_decisions` returns. Its four parts estimate those of `split_regret`."""

    score: float  # NaN if nobody was declared, or if no test pays
    standard_error: float  # NaN if the rows are too few to tell
    customers: int  # those declared
    testing_too_long: float
    stopping_too_early: float
    wrong_declaration: float
    wrong_test: float
    losses: np.ndarray = field(repr=False)  # by row
    kinds: np.ndarray = field(repr=False)  # each row's loss by the four parts, in the order above


def score_decisions(observations: Any, actions: Any, model: ModelSource) -> DecisionScore:
    """Score the `actions` that were taken at `observations`: one row for each step, in order.

    Rows with x = 0 may be left out. Steps of a vector environment come as (steps, copies, ...).
    """
    model = load_model(model)
    states = checked_states(model, observations)
    shape, rows = states.shape[:-1], states.reshape(-1, states.shape[-1])
    _require_beliefs(model, rows)
    kinds, leaves = judge(model, rows, _checked_actions(model, actions, shape))
    losses, customers = kinds.sum(axis=1), int(leaves.sum())
    by_copy = (np.reshape(each, shape).T.ravel() for each in (losses, leaves, rows[:, 0]))
    parts = kinds.sum(axis=0) * (model.arrival_rate / customers if customers else math.nan)
    return DecisionScore(
        score=score_of_loss(model, losses.sum(), customers),
        standard_error=score_error(model, *_batches(*by_copy)),
        customers=customers,
        losses=losses.reshape(shape),
        kinds=kinds.reshape(*shape, len(MISTAKES)),
        **dict(zip(MISTAKES, parts.tolist(), strict=True)),
    )


def judge(model: Model, rows: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each decision: its loss by kind, and whether a customer left."""
    first, which = first_rows(np.column_stack([rows, actions]))
    states = rows[first].astype(np.float64)
    beliefs = states[:, 2 : 2 * model.servers + 1 : 2]
    for exact in (model.threshold_belief, model.base_rate):  # undo the rounding to float32
        beliefs[beliefs.astype(np.float32) == np.float32(exact)] = exact
    meant = meant_actions(model, states, actions[first])
    try:
        kinds = losses_by_kind(model, states, np.arange(len(first)), meant)
    except RowError as error:
        raise RowError(error.cause, int(first[error.row])) from None
    if model.servers > 1:
        leaves = meant != TEST
    else:
        is_ready = states[:, -1] > 0 if model.follow_up_rate else True
        leaves = (meant == NEGATIVE) | (meant == POSITIVE) & is_ready
    return kinds[which], (leaves & (states[:, 0] > 0))[which]


def score_of_loss(model: Model, loss: float, customers: float) -> float:
    if not customers:
        return math.nan
    score = float(1 - loss / customers * model.arrival_rate / headroom(model))
    return 0.0 if abs(score) < 1e-8 else score  # never testing, but for rounding


def score_error(model: Model, losses: np.ndarray, customers: np.ndarray) -> float:
    """The standard error of the score of independent batches, by the delta method."""
    count, total = len(losses), customers.sum()
    if count < 2 or total == 0:
        return math.nan
    residuals = losses - losses.sum() / total * customers
    error = math.sqrt(residuals @ residuals * count / (count - 1)) / total
    return float(error * model.arrival_rate / headroom(model))


def _batches(
    losses: np.ndarray, leaves: np.ndarray, queue: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The loss and the customers of stretches that share no luck.

    A server starts afresh after each release at one and the same x. Joining those cycles into
    batches also covers several servers, and players who remember or learn.
    """
    if not leaves.any():
        return losses[:0], losses[:0]
    commonest = np.bincount(queue[leaves].astype(np.int64)).argmax()
    starts = np.append(0, np.flatnonzero(leaves & (queue == commonest))[:-1] + 1)
    starts = starts[:: math.ceil(len(starts) / _MOST_BATCHES)]
    return np.add.reduceat(losses, starts), np.add.reduceat(leaves.astype(np.int64), starts)


def _checked_actions(model: Model, actions: Any, shape: tuple[int, ...]) -> np.ndarray:
    array, count = np.asarray(actions), action_count(model)
    if array.dtype.kind not in "iuf":
        raise InputError(f"actions must be numbers from 0 to {count - 1}, not {shown(actions)}")
    if array.shape not in (shape, (*shape, 1)):
        raise InputError(
            f"the observations have the shape {shape} but the actions {array.shape}: give each "
            "action the observation that came before it"
        )
    flat = array.ravel()
    if (wrong := ~((flat >= 0) & (flat < count) & (flat == np.floor(flat)))).any():
        row = int(wrong.argmax())
        raise RowError(f"an action must be from 0 to {count - 1}, not {flat[row]:g}", row)
    return flat.astype(np.int64)


def _require_beliefs(model: Model, rows: np.ndarray) -> None:
    """Results without a −1 among them are in the range of beliefs."""
    untested = rows[rows[:, 1] == 0, 2]
    if model.base_rate > 1e-3 and len(untested) and not untested.any():
        raise InputError(
            f"p is 0 before any test, but the base rate is {model.base_rate:g}: these look like "
            "observation='results'. Give the beliefs, or use diaggym.simulate"
        )
