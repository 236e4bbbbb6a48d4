"""The `Engine` for several servers."""

from diaggym.base.results import BellmanSolution, Method
from diaggym.base.types import BatchPolicy
from diaggym.model.parameters import Model, most_tests, require_papers_model
from diaggym.solver.multi.export import export as export
from diaggym.solver.multi.nodes import pruned_nodes
from diaggym.solver.multi.q_values import solve_servers
from diaggym.solver.multi.reachable import reachable_chain
from diaggym.solver.multi.states import MAX_MULTI_SERVER_STATES, checked_count
from diaggym.solver.multi.stationary import ConfigDistribution, visit_rates

_FIRST_DEPTH = 8
_NEGLIGIBLE = 1e-16  # a share of the customers that cannot show in a float64 result


def count_states(model: Model) -> int:
    """Count the states that the solver for several servers works on.

    Args:
        model: a model in fixed order, with one stage per test and no follow-up.

    Raises:
        diaggym.TooLargeError: if they are too many to solve.
    """
    _, kept = pruned_nodes(model)
    return checked_count(model, int(kept.sum()), 1)


def check_size(model: Model) -> None:
    """Raise `diaggym.TooLargeError` at once if the states are too many to solve.

    Args:
        model: a model in fixed order, with one stage per test and no follow-up.
    """
    count_states(model)


def solve(model: Model, method: Method) -> BellmanSolution:
    if method == "grid":
        require_papers_model(model, "the belief grid")
    values = solve_servers(model)
    return BellmanSolution(values.gain, values.error_bound, "exact", values)


def stationary_distribution(
    model: Model, policy: BatchPolicy, max_states: int
) -> ConfigDistribution:
    """Follow customers through more and more tests, until as good as none would go further."""
    max_states = min(max_states, MAX_MULTI_SERVER_STATES)
    depth = _FIRST_DEPTH
    while True:
        chain = reachable_chain(model, policy, min(depth, most_tests(model)), max_states)
        rates = visit_rates(model, chain)
        if rates[chain.truncated].sum() <= _NEGLIGIBLE * model.arrival_rate:
            return ConfigDistribution(model, chain, rates)
        depth += depth // 2
