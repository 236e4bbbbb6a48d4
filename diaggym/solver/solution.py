"""The optimal policy and its gain."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, TypeAlias, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from diaggym.base import usage
from diaggym.base.errors import InputError
from diaggym.base.results import ActionValues, Method
from diaggym.base.validation import checked_index, shown
from diaggym.model.loading import ModelSource, load_model
from diaggym.model.parameters import Model, most_tests, require_papers_model
from diaggym.pathway import layout
from diaggym.pathway.observations import checked_states
from diaggym.solver.engine import engine_for
from diaggym.solver.single.value_function import ValueFunction

_Indices: TypeAlias = Sequence[int] | Sequence[Sequence[int]] | np.ndarray


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimum of a model, from `solve`.

    The paper's model has answers at any belief. With a free order, stages, a follow-up or several
    servers, `policy` and `q_values` answer at the beliefs that test results can lead to.

    Attributes:
        model: the `Model` that was solved.
        gain: the highest long-run reward per unit of time.
        error_bound: the true optimal gain is within this of `gain`.
        method: "exact", or "grid" if the beliefs were too many. On a grid the gain has proven
            bounds, but the policy is only close to optimal.
    """

    model: Model = field(repr=False)
    gain: float
    error_bound: float
    method: Literal["exact", "grid"]
    _values: ActionValues = field(repr=False)
    trained_observation = "belief"  # so that `simulate` refuses to show it results

    @usage.counted("a solution's methods")
    def policy(self, observations: ArrayLike) -> np.ndarray:
        """The optimal action for each observation.

        Args:
            observations: of shape (entries,) or (..., entries). A queue beyond `max_queue` counts
                as full.

        Returns:
            Integer actions of shape (...).

        Raises:
            ValueError: if an observation is no state of the model.
        """
        states = checked_states(self.model, observations, any_queue=True)
        rows = states.reshape(-1, states.shape[-1])
        rows[:, layout.QUEUE] = np.minimum(rows[:, layout.QUEUE], self.model.max_queue)
        return self._values.policy(rows).reshape(states.shape[:-1])

    @overload
    def thresholds(self, x: int, k: int) -> tuple[float, float]: ...

    @overload
    def thresholds(self, x: _Indices, k: int | _Indices) -> tuple[np.ndarray, np.ndarray]: ...

    @overload
    def thresholds(self, x: int, k: _Indices) -> tuple[np.ndarray, np.ndarray]: ...

    @usage.counted("a solution's methods")
    def thresholds(
        self, x: int | _Indices, k: int | _Indices
    ) -> tuple[float, float] | tuple[np.ndarray, np.ndarray]:
        """The interval of beliefs in which the optimum tests.

        Args:
            x: the customers present: a whole number, or an array of them.
            k: the results so far for the one in service, likewise. It is broadcast with `x`.

        Returns:
            (low, high): test while low < p < high. Where no test pays, both are the model's
            `threshold_belief`. They are floats for two numbers, and otherwise arrays of the
            broadcast shape.

        Raises:
            ModelError: with a free order, stages, a follow-up or several servers.
            ValueError: if x or k is no whole number, k is above `max_tests`, or their shapes do
                not broadcast.

        Example:
            >>> import diaggym
            >>> low, high = diaggym.solve("FiveTests").thresholds([1, 2, 3], 0)
            >>> low.round(3).tolist(), high.round(3).tolist()
            ([0.122, 0.253, 0.295], [0.805, 0.625, 0.571])
        """
        require_papers_model(self.model, "a threshold at any belief")
        queue = _checked_indices("x", x, None, self.model.max_queue)
        tests_done = _checked_indices("k", k, self.model.max_tests, most_tests(self.model))
        try:
            shape = np.broadcast(queue, tests_done).shape
        except ValueError:
            raise InputError(
                f"x of shape {np.shape(queue)} and k of shape {np.shape(tests_done)} do not "
                "broadcast: for a table, give x as a column"
            ) from None
        intervals = intervals_at(self, queue, tests_done)
        if shape:
            return intervals[..., 0], intervals[..., 1]
        low, high = intervals.tolist()
        return low, high

    @usage.counted("a solution's methods")
    def q_values(self, observations: ArrayLike) -> np.ndarray:
        """The optimal action values, measured from the best action of each state.

        Args:
            observations: of shape (entries,) or (..., entries).

        Returns:
            Float64 of shape (..., actions). The best action has 0. Another has minus the total
            reward that is lost by taking it once, and acting optimally afterwards.

        Raises:
            ValueError: if an observation is no state of the model.
            TooLargeError: if the beliefs after so many tests are too many to look one up.
        """
        states = checked_states(self.model, observations)
        values = self._values.q_values(states.reshape(-1, states.shape[-1]))
        return values.reshape(*states.shape[:-1], values.shape[-1])


def _checked_indices(
    name: str, value: int | _Indices, limit: int | None, cap: int
) -> int | np.ndarray:
    """Whole numbers from 0 up to `limit`, with those above `cap` lowered to it."""
    if np.ndim(value) == 0:
        return min(checked_index(name, cast(int, value), limit), cap)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be whole numbers, not {shown(value)}")
    distinct, which = np.unique(array, return_inverse=True)
    checked = [min(checked_index(name, each, limit), cap) for each in distinct.tolist()]
    return np.array(checked, np.int64)[which].reshape(array.shape)


def intervals_at(
    solution: Solution, queue: int | np.ndarray, tests_done: int | np.ndarray
) -> np.ndarray:
    """`thresholds` along a last axis, for checked arrays of x and k."""
    return cast(ValueFunction, solution._values).interval_at(queue, tests_done)


@usage.counted("solve")
def solve(model: ModelSource, *, method: Method = "auto") -> Solution:
    """Find the policy with the highest long-run average reward, from the Bellman equation.

    Args:
        model: a scenario's name, id or file, a mapping of fields, a `Model` or an environment.
        method: "exact", or "grid" for proven bounds from a grid of beliefs. The grid needs the
            paper's model: one server, a fixed order, no stages and no follow-up. "auto" is exact
            up to about 18 different tests, and then takes the grid.

    Returns:
        The optimal gain, policy, thresholds and action values.

    Raises:
        ModelError: if the model is wrong, or has no grid when one is asked for.
        TooLargeError: if the model has too many states.
        ValueError: if the method is unknown.

    Example:
        >>> import diaggym
        >>> solution = diaggym.solve("FiveTests")
        >>> round(solution.gain, 4)
        31.7531
        >>> solution.policy([[1, 0, 0.52], [9, 0, 0.52]]).tolist()  # with a long queue, declare
        [0, 1]
    """
    model = load_model(model)
    if method not in ("auto", "exact", "grid"):
        raise InputError(f"method must be 'auto', 'exact' or 'grid', not {method!r}")
    return Solution(model, *engine_for(model).solve(model, method))


@lru_cache(maxsize=2)
def optimum(model: Model) -> Solution:
    """`solve`, remembered while one model is scored many times."""
    return solve(model)
