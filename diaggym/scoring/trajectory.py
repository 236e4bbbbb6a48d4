"""Read a log as a trajectory: find the steps that it implies, and check that it can be one."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from diaggym.base.errors import InputError, suggestion
from diaggym.base.row_index import first_rows
from diaggym.base.validation import shown
from diaggym.model.parameters import Model
from diaggym.pathway import layout, transitions
from diaggym.pathway.observations import departures, effective_actions
from diaggym.pathway.transitions import Steps, Transition

ROWS = ("steps", "events")
_FALSE_ALARMS = 1e-6  # the most that an honest log's frequencies are warned of
_ROWS_FOR_CAUSE = 5000


class Fault(NamedTuple):
    row: int  # the first, counted as in the flattened log
    cause: str  # goes on from the name of that row


def check_rows(rows: str) -> None:
    if not isinstance(rows, str) or rows not in ROWS:
        raise InputError(f"unknown kind of rows {shown(rows)}; {suggestion(str(rows), ROWS)}")


class Trajectory:
    """A log's `states` (steps, num_envs, entries) and `actions` (steps, num_envs).

    With `rows="events"` an action holds until the state changes, or on through the stages of a test
    and a follow-up. The log is `steps.take(which)`: each distinct step is worked on once.
    """

    def __init__(self, model: Model, states: np.ndarray, actions: np.ndarray, rows: str) -> None:
        self._model = model
        self._states = states
        self._actions = actions
        self._is_events = rows == "events"
        flat = states.reshape(-1, states.shape[-1])
        first_of_state, numbers = first_rows(flat)
        numbers = numbers.reshape(actions.shape)
        next_numbers = np.full_like(numbers, -1)
        next_numbers[:-1] = numbers[1:]
        keys = np.stack([numbers, actions, next_numbers], axis=-1).reshape(-1, 3)
        self.first, which = first_rows(keys)
        self.which = which.reshape(actions.shape)
        next_numbers = next_numbers.ravel()[self.first]
        self._is_last = next_numbers < 0
        self.steps = Steps(
            flat[self.first], actions.ravel()[self.first], flat[first_of_state[next_numbers]]
        )

    @cached_property
    def _classified(self) -> tuple[np.ndarray, list[tuple[np.ndarray, Steps]]]:
        """Each step's `Transition`, and the steps left out after it, by their owners."""
        model = self._model
        steps = self.steps
        found = transitions.classify(model, steps)
        found[self._is_last] = Transition.RESTART
        if not self._is_events:
            return found, []
        owners = np.flatnonzero((found != Transition.CHANGE) & ~self._is_last)
        later = steps.take(owners)
        implied = []
        while len(owners):
            rows, later = transitions.after_silent_work(model, later)
            owners = owners[rows]
            implied.append((owners, later))
            arrives = transitions.classify(model, later) == Transition.CHANGE
            found[owners[arrives]] = Transition.CHANGE
            owners = owners[~arrives]
            later = later.take(~arrives)
        # No row repeats, but for a rare restart whose idle rows are left out.
        is_same = found == Transition.NO_CHANGE
        counts = np.bincount(self.which.ravel())
        is_first = transitions.is_start_state(model, steps.states) & (
            steps.states[:, layout.QUEUE] == 1
        )
        found[is_same] = Transition.IMPOSSIBLE
        if counts[is_same & is_first].sum() <= 2 + 0.1 * counts[is_first].sum():
            found[is_same & is_first] = Transition.RESTART
        kept = [found[owners] == Transition.CHANGE for owners, _ in implied]
        return found, [(o[k], s.take(k)) for (o, s), k in zip(implied, kept, strict=True)]

    @property
    def restarts(self) -> np.ndarray:
        """After which rows an episode ends, as far as the log shows."""
        return (self._classified[0] == Transition.RESTART)[self.which]

    def decisions(self) -> tuple[Steps, np.ndarray, np.ndarray]:
        """Every decision that `steps` stand for, its owner there, and how often it is made.

        An action that holds is taken a geometric number of times. The mean stands for that number.
        """
        parts = [(np.arange(len(self.first)), self.steps), *self._classified[1]]
        owners, steps = zip(*parts, strict=True)
        joined = Steps(*map(np.concatenate, zip(*steps, strict=True)))
        repeats = np.ones(len(joined.actions))
        if self._is_events:
            repeats /= 1 - transitions.no_change_probability(self._model, joined)
        return joined, np.concatenate(owners), repeats

    def fault(self, option: str) -> Fault | None:
        """Why the log is no trajectory, if it is none. `option` shows how to choose its rows."""
        if len(wrong := self._impossible_rows()):
            more = f", and nor can {len(wrong) - 1:,} later rows" if len(wrong) > 1 else ""
            cause = f"cannot follow the row before it{more}, so the score is not to be trusted"
            return Fault(int(wrong[0]), f"{cause}. {self._likely_cause(option)}")
        return None if self._is_events else self._frequency_fault(option)

    def _impossible_rows(self) -> np.ndarray:
        is_wrong = self._classified[0] == Transition.IMPOSSIBLE
        return np.flatnonzero(is_wrong[self.which]) + self._actions.shape[1]

    def _frequency_fault(self, option: str) -> Fault | None:
        found = self._classified[0]
        counts = np.bincount(self.which.ravel())
        probability = transitions.no_change_probability(self._model, self.steps)
        is_same = found == Transition.NO_CHANGE
        can_stay = (probability > 0) & (is_same | (found == Transition.CHANGE))
        # A restart whose idle rows are left out can look like a step without a change.
        is_sure = (can_stay | is_same) & ~transitions.is_start_state(self._model, self.steps.states)
        for counted, sign in ((can_stay, -1), (is_sure, 1)):
            trials = counts[counted].sum()
            seen = counts[counted & is_same].sum()
            expected = counts[counted] @ probability[counted]
            if sign * (seen - expected) > 0 and _is_unlikely(seen, expected, trials):
                if sign < 0:
                    row = self.first[counted & ~is_same].min()
                    advice = "If there is a row for each key press or change of state, use "
                    advice += option.format("events")
                else:
                    row = self.first[counted & is_same].min()
                    advice = "Are rows written twice or by the clock, or is it another scenario?"
                return Fault(
                    int(row) + self._actions.shape[1],
                    f"is the first sign that the rows are not the model's steps: nothing happens "
                    f"in {seen:,} of {trials:,} steps of work, where about {expected:,.0f} are "
                    f"expected. So the score is not to be trusted. {advice}",
                )
        return None

    def _likely_cause(self, option: str) -> str:
        """The other reading of the log that leaves almost no row impossible."""
        start = max(self._impossible_rows()[0] // self._actions.shape[1] - 2, 0)
        window = slice(start, start + _ROWS_FOR_CAUSE)
        states = self._states[window, :64]
        actions = self._actions[window, :64]
        rows, other = ROWS[::-1] if self._is_events else ROWS

        def faults(states: np.ndarray, actions: np.ndarray, rows: str) -> int:
            return len(Trajectory(self._model, states, actions, rows)._impossible_rows())

        one_for_each = "step" if self._is_events else "key press or change of state"
        readings = {
            f"It seems to have a row for each {one_for_each}: use {option.format(other)}": (
                faults(states, actions, other)
            ),
            "Each action seems to stand beside the next observation: log the one that it was "
            "taken on": faults(states[:-1], actions[1:], rows),
            "Each action seems to stand one row late: log it beside the observation that it was "
            "taken on": faults(states[1:], actions[:-1], rows),
        }
        likeliest = min(readings, key=readings.__getitem__)
        if 4 * (readings[likeliest] + 1) <= faults(states, actions, rows):
            return likeliest
        logged = self.steps.states
        effective = effective_actions(self._model, logged, self.steps.actions)
        if departures(self._model, logged, effective)[logged[:, layout.QUEUE] > 0].all():
            return "It seems to have a row for each customer: log the tests too"
        return (
            "Are rows missing or out of order, or from several environments or another scenario? "
            "An episode must start from the empty system"
        )


def _is_unlikely(seen: int, expected: float, trials: int) -> bool:
    """By Chernoff's bound, which holds for trials of unequal probability too."""
    observed = np.array([seen, trials - seen])
    predicted = np.array([expected, trials - expected])
    with np.errstate(divide="ignore"):
        ratios = observed[observed > 0] / predicted[observed > 0]
    return bool(observed[observed > 0] @ np.log(ratios) > -np.log(_FALSE_ALARMS))
