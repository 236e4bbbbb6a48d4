"""Where a policy's regret comes from:

g* − gain = Σ_{state, action} (long-run rate of that action there) × (its loss in q_values)
"""

import math
from dataclasses import dataclass

import numpy as np

from diaggym.base.formulas import POSITIVE
from diaggym.base.moved import forward_to
from diaggym.base.results import Visits
from diaggym.model.parameters import Model
from diaggym.pathway import layout
from diaggym.pathway.layout import is_test
from diaggym.solver.solution import optimum

MISTAKES = ("testing_too_long", "stopping_too_early", "wrong_declaration", "wrong_test")
_TOO_LONG, _TOO_EARLY, _WRONG_DECLARATION, _WRONG_TEST = range(4)

__getattr__ = forward_to(__name__, "diaggym.scoring.evaluation")  # `split_regret` was here


@dataclass(frozen=True, eq=False)
class RegretSplit:
    """A policy's regret by kind of mistake and by state, from `split_regret`.

    The four kinds are in reward per unit of time, and add up to the regret. The arrays have a row
    for each state in which anything is lost, the costliest first.

    Attributes:
        testing_too_long: lost by testing where declaring is better, measured from the best test.
        stopping_too_early: lost by declaring where testing is better, measured from the better
            declaration.
        wrong_declaration: lost on top of that by making the worse declaration.
        states: (n, entries), the observations.
        visit_rates: (n,), the decisions made there per unit of time.
        losses: (n, 3), the regret there for the three kinds above. A free order has a fourth
            column, for `wrong_test`.
        wrong_test: in a free order, lost on top by running another test than the best.
    """

    testing_too_long: float
    stopping_too_early: float
    wrong_declaration: float
    states: np.ndarray
    visit_rates: np.ndarray
    losses: np.ndarray
    wrong_test: float = 0.0


def split_visits(model: Model, visits: Visits) -> RegretSplit:
    row, action = np.nonzero(visits.probabilities)
    rates = visits.rates[row] * visits.probabilities[row, action]
    kinds = losses_by_kind(model, visits.states, row, action)
    losses = np.stack([np.bincount(row, rates * kind, len(visits.rates)) for kind in kinds.T], 1)
    totals = losses.sum(axis=1)
    order = np.argsort(-totals, kind="stable")[: np.count_nonzero(totals)]
    too_long, too_early, wrong, wrong_test = (losses.sum(axis=0) + 0.0).tolist()
    losses = losses[order, : None if model.test_order == "free" else _WRONG_TEST]
    return RegretSplit(
        too_long, too_early, wrong, visits.states[order], visits.rates[order], losses, wrong_test
    )


def losses_by_kind(
    model: Model, states: np.ndarray, row: np.ndarray, action: np.ndarray
) -> np.ndarray:
    """What each effective action loses at `states[row]`, by `MISTAKES`.

    The loss of the best test, or of the better declaration for the same customer, is one of
    timing. The rest is that of the wrong choice among them.
    """
    loss = 0.0 - optimum(model).q_values(states)
    testing = is_test(model, action)
    kinds = np.zeros((len(row), len(MISTAKES)))
    best_test = loss[:, is_test(model, np.arange(loss.shape[1]))].min(axis=1)
    positive = np.where(
        testing, POSITIVE, layout.declare_action(layout.server_of(action), POSITIVE)
    )
    better_declaration = np.minimum(loss[row, positive], loss[row, positive + 1])
    timing = np.where(testing, best_test[row], better_declaration)
    choice = loss[row, action] - timing
    kinds[:, _TOO_LONG] = timing * testing
    kinds[:, _TOO_EARLY] = timing * ~testing
    kinds[:, _WRONG_TEST] = choice * testing
    kinds[:, _WRONG_DECLARATION] = choice * ~testing
    return kinds


def headroom(model: Model) -> float:
    """g* − g_never, the unit of the score. NaN where no test pays."""
    best = optimum(model)
    room = best.gain - model.never_test_gain
    return room if room > best.error_bound else math.nan
