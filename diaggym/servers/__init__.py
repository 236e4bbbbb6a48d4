"""The exact engine for several servers: one customer's pathway, once for each customer in service.

A state is x and a *line-up*, the multiset of the nodes of those in service. A departure no longer
restarts at one root, so values and flows are found by sweeps over the levels x.
"""

from diaggym.base.progress import reporting
from diaggym.solver.multi.export import export_servers
from diaggym.solver.multi.q_values import ServersSolution, check_size, count_states, solve_servers
from diaggym.solver.multi.stationary import ServersRun, long_run_servers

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
