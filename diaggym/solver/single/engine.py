"""The `Engine` for one server."""

from diaggym.base.errors import TooLargeError
from diaggym.base.results import BellmanSolution, Method
from diaggym.base.types import BatchPolicy
from diaggym.model.parameters import Model, declaration_value, is_papers_model, require_papers_model
from diaggym.pathway.graph import build_pathway
from diaggym.pathway.graph import check_size as check_size
from diaggym.solver.single import grid, pruning
from diaggym.solver.single.export import export as export
from diaggym.solver.single.q_values import NodeValues
from diaggym.solver.single.reachable import reachable_chain
from diaggym.solver.single.stationary import NodeDistribution
from diaggym.solver.single.value_function import ValueFunction

# How far merging kinks may lower a value function in one step, as a share of the stakes.
_EXACT_TOLERANCE = 1e-13
_GRID_TOLERANCE = 1e-9
_MAX_NODES_WHEN_ASKED = 5_000_000


def solve(model: Model, method: Method) -> BellmanSolution:
    if method == "grid":
        return _solve_on_grid(model)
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
    if is_papers_model(model):
        return BellmanSolution(gain, error, "exact", ValueFunction(model, best, _EXACT_TOLERANCE))
    values = NodeValues(model, best.prices(model)[:-1], model.arrival_rate)
    return BellmanSolution(gain, error, "exact", values)


def stationary_distribution(model: Model, policy: BatchPolicy, max_states: int) -> NodeDistribution:
    pathway, chain = reachable_chain(model, policy, max_states)
    return NodeDistribution(model, pathway, chain)


def _solve_on_grid(model: Model) -> BellmanSolution:
    require_papers_model(model, "the belief grid")
    lower, upper = grid.bound_surplus(model)
    gain = model.never_test_gain + (lower + upper.surplus) / 2
    error = (upper.surplus - lower) / 2 + upper.error + pruning.rounding_allowance(model)
    return BellmanSolution(gain, error, "grid", ValueFunction(model, upper, _GRID_TOLERANCE))
