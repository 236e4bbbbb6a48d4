"""How far the rounding of a log's beliefs can have moved its score.

Where beliefs lie close together, as they do for a rare type, one rounded number fits several.
"""

import numpy as np

from diaggym import Model, toolkit
from diaggym_bench.logs.reading import Log


def score_shift_from_rounding(log: Log, model: Model, customers: int) -> float:
    """The change in the score if each row had the furthest belief that rounds to it."""
    decimals = [n for n in (3, 4, 5) if np.abs(log.beliefs.round(n) - log.beliefs).max() < 1e-12]
    if not decimals:
        return 0.0
    half_unit = 0.5 * 10.0 ** -decimals[0]
    changes = np.zeros(len(log.states))
    for shift in (-half_unit, half_unit):
        others = _shifted(log, model, shift)
        if len(rows := np.flatnonzero((others != log.states).any(axis=1))):
            as_read = _losses(model, log.states[rows], log.actions[rows])
            as_shifted = _losses(model, others[rows], log.actions[rows])
            changes[rows] = np.maximum(changes[rows], np.abs(as_shifted - as_read))
    return 1 - toolkit.score_of_loss(model, changes[log.order].sum(), customers)


def _shifted(log: Log, model: Model, shift: float) -> np.ndarray:
    """The states nearest to the written beliefs plus `shift`, where those are within `shift`."""
    columns = toolkit.layout.belief_columns(model)
    ends = log.states.copy()
    step = np.clip(log.beliefs + shift - ends[:, columns], -2 * abs(shift), 2 * abs(shift))
    ends[:, columns] = np.clip(ends[:, columns] + 0.999 * step, 0, 1)  # within reach of the node
    others = toolkit.snap_to_nodes(model, ends)
    fits = (np.abs(others[:, columns] - log.beliefs) <= abs(shift)).all(axis=1, keepdims=True)
    return np.where(fits, others, log.states)


def _losses(model: Model, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
    return -toolkit.optimum(model).q_values(states)[np.arange(len(states)), actions]
