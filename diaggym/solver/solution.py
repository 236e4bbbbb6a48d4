"""The optimal policy and its gain."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Literal, Protocol, cast

import numpy as np
from numpy.typing import ArrayLike

from diaggym.base import usage
from diaggym.base.errors import InputError, TooLargeError
from diaggym.model.loading import ModelSource, load_model
from diaggym.model.parameters import Model, declaration_value, is_papers_model, require_papers_model
from diaggym.pathway import layout
from diaggym.pathway.graph import build_pathway
from diaggym.pathway.observations import checked_states
from diaggym.servers import solve_servers
from diaggym.solver.single import grid, pruning, value_function
from diaggym.solver.single.q_values import NodeValues

# How far merging kinks may lower a value function in one step, as a share of the stakes.
_EXACT_TOLERANCE = 1e-13
_GRID_TOLERANCE = 1e-9
_MAX_NODES_WHEN_ASKED = 5_000_000


class _Values(Protocol):
    """What an engine knows about checked rows of states."""

    def policy(self, states: np.ndarray) -> np.ndarray: ...
    def q_values(self, states: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` returns. The optimal gain is within `error_bound` of `gain`.

    The paper's model has answers at any belief, and the others at those that can be reached.
    """

    model: Model = field(repr=False)
    gain: float
    error_bound: float
    method: Literal["exact", "grid"]
    _values: _Values = field(repr=False)
    trained_observation = "belief"  # so that `simulate` refuses to show it results

    @usage.counted("a solution's methods")
    def policy(self, observations: ArrayLike) -> np.ndarray:
        """The optimal action for each observation. A queue beyond `max_queue` counts as full."""
        states = checked_states(self.model, observations, any_queue=True)
        rows = states.reshape(-1, states.shape[-1])
        rows[:, layout.QUEUE] = np.minimum(rows[:, layout.QUEUE], self.model.max_queue)
        return self._values.policy(rows).reshape(states.shape[:-1])

    @usage.counted("a solution's methods")
    def thresholds(self, x: int, k: int) -> tuple[float, float]:
        """(low, high): with x customers and k results, test while low < p < high.

        It is (θ, θ) where no test pays.
        """
        require_papers_model(self.model, "a threshold at any belief")
        queue = min(value_function.checked_index("x", x, None), self.model.max_queue)
        tests_done = value_function.checked_index("k", k, self.model.max_tests)
        low, high = intervals_at(self, queue, tests_done).tolist()
        return low, high

    @usage.counted("a solution's methods")
    def q_values(self, observations: ArrayLike) -> np.ndarray:
        """A value for each observation and action. The best action has 0.

        Another action's distance from it is what taking that action once costs in total reward.
        """
        states = checked_states(self.model, observations)
        values = self._values.q_values(states.reshape(-1, states.shape[-1]))
        return values.reshape(*states.shape[:-1], values.shape[-1])


def intervals_at(solution: Solution, queue: Any, tests_done: Any) -> np.ndarray:
    """`thresholds` along a last axis, for checked arrays of x and k."""
    return cast(value_function.ValueFunction, solution._values).interval_at(queue, tests_done)


@usage.counted("solve")
def solve(model: ModelSource, *, method: Literal["auto", "exact", "grid"] = "auto") -> Solution:
    """The policy with the highest long-run average reward: the solution of equation (5).

    `"auto"` is exact. Past the size limit, the paper's model gets a grid with proven bounds.
    """
    model = load_model(model)
    if method not in ("auto", "exact", "grid"):
        raise InputError(f"method must be 'auto', 'exact' or 'grid', not {method!r}")
    if method == "grid":
        return _solve_on_grid(model)
    if model.servers > 1:
        found = solve_servers(model)
        return Solution(model, found.gain, found.error_bound, "exact", found)
    limit = _MAX_NODES_WHEN_ASKED if method == "exact" else pruning.node_limit(model)
    try:
        pathway = build_pathway(model, max_nodes=limit)
    except TooLargeError:
        if method == "exact" or not is_papers_model(model):
            raise
        return _solve_on_grid(model)
    best = pruning.optimise(model, pruning.moves_of(pathway))
    gain = model.arrival_rate * declaration_value(model, model.base_rate) + best.surplus
    error = best.error + model.arrival_rate * pathway.loss + pruning.rounding_allowance(model)
    values: _Values
    if is_papers_model(model):
        values = value_function.ValueFunction(model, best, _EXACT_TOLERANCE)
    else:
        values = NodeValues(model, best.prices(model)[:-1], model.arrival_rate)
    return Solution(model, gain, error, "exact", values)


@lru_cache(maxsize=2)
def optimum(model: Model) -> Solution:
    """`solve`, remembered while one model is scored many times."""
    return solve(model)


def _solve_on_grid(model: Model) -> Solution:
    require_papers_model(model, "the belief grid")
    lower, upper = grid.bound_surplus(model)
    gain = model.never_test_gain + (lower + upper.surplus) / 2
    error = (upper.surplus - lower) / 2 + upper.error + pruning.rounding_allowance(model)
    values = value_function.ValueFunction(model, upper, _GRID_TOLERANCE)
    return Solution(model, gain, error, "grid", values)
