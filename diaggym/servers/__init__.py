"""Released names of the engine for several servers. `diaggym.solve` and `evaluate` use it too."""

from diaggym.base.progress import reporting
from diaggym.base.results import ChainDistribution
from diaggym.model.parameters import Model
from diaggym.policies.checked import CheckedPolicy
from diaggym.solver.multi.engine import check_size, count_states, stationary_distribution
from diaggym.solver.multi.export import export as export_servers
from diaggym.solver.multi.q_values import ServersSolution, solve_servers
from diaggym.solver.multi.states import MAX_MULTI_SERVER_STATES

__all__ = [
    "ServersRun",
    "ServersSolution",
    "check_size",
    "count_states",
    "export_servers",
    "long_run_servers",
    "reporting",
    "solve_servers",
]


class ServersRun:
    """The stationary distribution of a policy, from `long_run_servers`.

    Attributes:
        figures: a named tuple of `gain`, `mean_queue`, `tests_per_customer`, `positive_accuracy`
            and `negative_accuracy`, as in `diaggym.Evaluation`.
        visits: a function that gives the states met (n, entries), the decisions there per unit of
            time (n,), and the probabilities of the actions (n, actions).
    """

    def __init__(self, distribution: ChainDistribution) -> None:
        self.figures = distribution.metrics
        self.visits = distribution.visits


def long_run_servers(
    model: Model, policy: CheckedPolicy, max_states: int = MAX_MULTI_SERVER_STATES
) -> ServersRun:
    """Find the stationary distribution of a policy with several servers.

    Args:
        model: a model in fixed order, with one stage per test and no follow-up.
        policy: a `diaggym.toolkit.CheckedPolicy`.
        max_states: the most states that the policy may reach.

    Raises:
        diaggym.TooLargeError: if it reaches more.
    """
    distribution = stationary_distribution(model, policy, max_states)
    policy.confirm()
    return ServersRun(distribution)
