"""What single decisions lose against the optimum, and the score that follows:

score = 1 − (total loss / customers declared) / ((g* − g_never) / λ)
"""

import math

import numpy as np

from diaggym.base.errors import RowError
from diaggym.base.formulas import NEGATIVE, POSITIVE, TEST
from diaggym.base.row_index import first_rows
from diaggym.model.parameters import Model
from diaggym.pathway.observations import effective_action_table
from diaggym.scoring.regret import headroom, losses_by_kind


def decision_losses(
    model: Model, rows: np.ndarray, actions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of states and its action: the loss by kind, and whether a customer left."""
    first, which = first_rows(np.column_stack([rows, actions]))
    try:
        kinds, departs = losses_at(model, rows[first], np.arange(len(first)), actions[first])
    except RowError as error:
        raise RowError(error.cause, int(first[error.row])) from None
    return kinds[which], departs[which]


def losses_at(
    model: Model, states: np.ndarray, row: np.ndarray, actions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `decision_losses` for `states[row]`, where `states` has no row twice."""
    states = states.astype(np.float64)
    beliefs = states[:, 2 : 2 * model.servers + 1 : 2]
    for exact in (model.threshold_belief, model.base_rate):  # undo the rounding to float32
        beliefs[beliefs.astype(np.float32) == np.float32(exact)] = exact
    effective = effective_action_table(model, states)[row, actions].astype(np.int64)
    if model.servers > 1:
        departs = effective != TEST
    else:
        is_ready = states[row, -1] > 0 if model.follow_up_rate else True
        departs = (effective == NEGATIVE) | (effective == POSITIVE) & is_ready
    return losses_by_kind(model, states, row, effective), departs & (states[row, 0] > 0)


def score_of_loss(model: Model, loss: float, customers: float) -> float:
    if not customers:
        return math.nan
    score = float(1 - loss / customers * model.arrival_rate / headroom(model))
    return 0.0 if abs(score) < 1e-8 else score  # never testing, but for rounding


def score_error(model: Model, losses: np.ndarray, customers: np.ndarray) -> float:
    """The standard error of the score of independent batches, by the delta method."""
    count = len(losses)
    total = customers.sum()
    if count < 2 or total == 0:
        return math.nan
    residuals = losses - losses.sum() / total * customers
    error = math.sqrt(residuals @ residuals * count / (count - 1)) / total
    return float(error * model.arrival_rate / headroom(model))
