"""Score a record of decisions by what each one loses against the optimum."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from diaggym.base import usage
from diaggym.base.errors import InputError, RowError
from diaggym.base.validation import shown
from diaggym.base.warnings import warn
from diaggym.model.loading import ModelSource, load_model
from diaggym.model.parameters import Model
from diaggym.pathway import layout
from diaggym.pathway.layout import action_count
from diaggym.pathway.observations import checked_states
from diaggym.scoring.losses import decision_losses, score_of_loss
from diaggym.scoring.regenerative import CycleSums, Uncertainty
from diaggym.scoring.regret import MISTAKES, headroom
from diaggym.scoring.trajectory import Trajectory, check_rows

_NOTABLE_BIAS = 0.025  # of the score; a smaller one only adds to the standard error
_LONG_CYCLE = 10  # customers
_VERY_LONG_CYCLE = 50
_FEWEST_CYCLES = 20  # if they are long


@dataclass(frozen=True, eq=False)
class DecisionScore:
    """The score of a record of decisions, from `score_decisions` or `wrappers.RecordScore`.

    Attributes:
        score: 1 is optimal and 0 is never testing. NaN if nobody was declared or no test pays.
        standard_error: of `score` as an estimate of the long-run score. NaN if there is a `caveat`.
        customers: how many were declared.
        testing_too_long: the regret per unit of time from testing where declaring is better.
        stopping_too_early: that from declaring where testing is better.
        wrong_declaration: that from making the worse declaration.
        wrong_test: in a free order, that from running another test than the best.
        losses: the reward that each row lost, in the shape of the actions. `RecordScore` keeps no
            rows, so there it is empty.
        kinds: `losses` with a last axis for the four kinds, in the order above.
        caveat: why there is no standard error, or None.
    """

    score: float
    standard_error: float
    customers: int
    testing_too_long: float
    stopping_too_early: float
    wrong_declaration: float
    wrong_test: float
    losses: np.ndarray = field(repr=False)
    kinds: np.ndarray = field(repr=False)
    caveat: str | None = None


@usage.counted("score_decisions")
def score_decisions(
    observations: ArrayLike,
    actions: ArrayLike,
    model: ModelSource,
    *,
    rows: Literal["steps", "events"] = "steps",
) -> DecisionScore:
    """Score a log of decisions against the optimum.

    Args:
        observations: of shape (steps, entries), in order, or (steps, num_envs, entries) from a
            vector environment. Episodes may follow each other, and rows with x = 0 may be left out.
        actions: the action that was taken on each observation, of shape (steps,) or
            (steps, num_envs).
        model: a scenario's name, id or file, a mapping of fields, a `Model` or an environment.
        rows: "steps" if there is a row for every step, even one in which nothing happened.
            "events" if there is one for each key press or change of state, and an action holds
            until the next row.

    Returns:
        The score, its standard error, and the losses by row and by kind.

    Raises:
        ValueError: if an observation or an action is not one of the model's.

    Warns:
        UserWarning: if the rows cannot be a trajectory of the model, or if they show that the queue
            has not settled. The message is also the result's `caveat`.

    Example:
        >>> import gymnasium as gym
        >>> import diaggym
        >>> env = gym.make("diaggym/FiveTests-v0")
        >>> best = diaggym.solve(env).policy
        >>> observations, actions = [env.reset(seed=0)[0]], []
        >>> for _ in range(200):
        ...     actions.append(best(observations[-1]))
        ...     observations.append(env.step(actions[-1])[0])
        >>> diaggym.score_decisions(observations[:-1], actions, env).score
        1.0
    """
    result, warns = score_log(observations, actions, load_model(model), rows)
    if warns:
        warn(str(result.caveat))
    return result


def score_log(
    observations: ArrayLike,
    actions: ArrayLike,
    model: Model,
    rows: str,
    name_row: Callable[[int], str] | None = None,
    option: str = "rows={!r}",
) -> tuple[DecisionScore, bool]:
    """`score_decisions`, and whether it would warn. The last two arguments word the warning."""
    check_rows(rows)
    states = checked_states(model, observations)
    shape = states.shape[:-1]
    width = states.shape[-1]
    _require_beliefs(model, states.reshape(-1, width))
    num_envs = max(math.prod(shape[1:]), 1)
    taken = _checked_actions(model, actions, shape).reshape(-1, num_envs)
    log = Trajectory(model, states.reshape(-1, num_envs, width), taken, rows)

    decisions, owners, repeats = log.decisions()
    try:
        losses, departs = decision_losses(model, decisions.states, decisions.actions)
    except RowError as error:
        raise RowError(error.cause, int(log.first[owners[error.row]])) from None
    kinds = np.zeros((len(log.first), len(MISTAKES)))
    departures = np.zeros(len(log.first), int)
    np.add.at(kinds, owners, losses * repeats[:, None])
    departures[owners[departs]] = decisions.states[departs, layout.QUEUE]

    sums = CycleSums(model.max_queue, num_envs)
    counts = sums.add(log.which, kinds.sum(axis=1), departures, log.restarts)
    by_row = kinds[log.which].reshape(*shape, len(MISTAKES))
    result, is_biased = summarize(model, sums, counts @ kinds, by_row)
    if (fault := log.fault(option)) is None:
        return result, is_biased
    step, index = divmod(fault.row, num_envs)
    place = f"row {step}" if num_envs == 1 else f"row {step} of sub-environment {index}"
    caveat = f"{name_row(fault.row) if name_row else place} {fault.cause}"
    return replace(result, standard_error=math.nan, caveat=caveat), True


def summarize(
    model: Model, sums: CycleSums, by_kind: np.ndarray, by_row: np.ndarray
) -> tuple[DecisionScore, bool]:
    """The result, and whether its caveat calls for a warning. `by_kind` has the total losses."""
    loss, customers = sums.totals.sum(axis=0).tolist()
    error, caveat, is_biased = _standard_error(model, sums.uncertainty(), loss, customers)
    parts = by_kind * (model.arrival_rate / customers if customers else math.nan)
    result = DecisionScore(
        score=score_of_loss(model, loss, customers),
        standard_error=error,
        customers=int(customers),
        losses=by_row.sum(axis=-1),
        kinds=by_row,
        caveat=caveat,
        **dict(zip(MISTAKES, parts.tolist(), strict=True)),
    )
    return result, is_biased


def _standard_error(
    model: Model, found: Uncertainty, loss: float, customers: float
) -> tuple[float, str | None, bool]:
    """The error, why there is none, and whether the record shows its score to be biased."""
    unit = headroom(model) / model.arrival_rate
    error = found.error / unit
    bias = found.bias / unit
    largest_bias = found.largest_bias / unit
    if math.isnan(unit) or error == 0:
        return error, None, False
    is_long = found.cycle >= _LONG_CYCLE
    is_repeated = customers >= 5 * found.episode
    has_clear_bias = bias > max(error, _NOTABLE_BIAS)
    is_one_swing = found.cycle > max(_VERY_LONG_CYCLE, found.episode / 3) and largest_bias > 0.1
    is_biased = is_one_swing or (has_clear_bias and (is_long or found.bias * customers > loss / 5))
    may_be_biased = found.episode < 10 * found.cycle and largest_bias > _NOTABLE_BIAS
    has_few_cycles = is_long and customers < _FEWEST_CYCLES * found.cycle
    if is_biased or has_few_cycles or (may_be_biased and (is_long or is_repeated)):
        caveat = (
            f"the queue has not settled: an episode has about {found.episode:,.0f} customers, and "
            f"a swing of the queue lasts for about {found.cycle:,.0f}. The score is that of these "
            "decisions, but may be far from the long-run score, so it has no standard error. "
            "Record more steps without a restart (max_episode_steps=-1), or use diaggym.evaluate"
        )
        return math.nan, caveat, is_biased
    if math.isnan(error):
        return error, "the customers are too few for a standard error", False
    return math.hypot(error, bias), None, False


def _checked_actions(model: Model, actions: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(actions)
    count = action_count(model)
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
    untested = rows[rows[:, layout.TESTS_DONE] == 0, layout.BELIEF]
    if model.base_rate > 1e-3 and len(untested) and not untested.any():
        raise InputError(
            f"p is 0 before any test, but the base rate is {model.base_rate:g}: these look like "
            "observation='results'. Give the beliefs, or use diaggym.simulate"
        )
