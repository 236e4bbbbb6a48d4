"""What single decisions lose against the optimum, and the score that follows:

score = 1 − (total loss / customers declared) / ((g* − g_never) / λ)
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from diaggym.base.errors import RowError
from diaggym.base.row_index import first_rows
from diaggym.model.parameters import Model
from diaggym.pathway import layout
from diaggym.pathway.observations import departures, effective_action_table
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
    for exact in (model.threshold_belief, model.base_rate):
        layout.undo_rounding(states[:, layout.belief_columns(model)], exact)
    effective = effective_action_table(model, states)[row, actions].astype(np.int64)
    return losses_by_kind(model, states, row, effective), departures(model, states[row], effective)


def score_of_loss(model: Model, loss: float, customers: float) -> float:
    """The score of decisions that lost `loss` in all. NaN without customers."""
    if not customers:  # so that no solve is needed
        return math.nan
    return scores_of_losses(loss / customers * model.arrival_rate, headroom(model)).item()


def scores_of_losses(losses: ArrayLike, never_test_loss: float) -> np.ndarray:
    """The scores of mean losses. Both arguments are per customer, or both per unit of time."""
    scores = 1 - np.divide(losses, never_test_loss)
    return np.where(np.abs(scores) < 1e-8, 0.0, scores)  # never testing, but for rounding


def score_error(model: Model, losses: np.ndarray, customers: np.ndarray) -> float:
    """The standard error of the score of independent batches, by the delta method."""
    count = len(losses)
    total = customers.sum()
    if count < 2 or total == 0:
        return math.nan
    residuals = losses - losses.sum() / total * customers
    error = math.sqrt(residuals @ residuals * count / (count - 1)) / total
    return float(error * model.arrival_rate / headroom(model))
