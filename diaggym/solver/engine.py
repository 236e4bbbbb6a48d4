"""The four jobs of an exact engine, and the choice between the two engines."""

from typing import Protocol

from diaggym.base.results import BellmanSolution, ChainDistribution, Method, SparseArrays
from diaggym.base.types import BatchPolicy
from diaggym.model.parameters import Model
from diaggym.solver.multi import engine as multi
from diaggym.solver.single import engine as single


class Engine(Protocol):
    """Each job raises `TooLargeError` past the engine's limits."""

    def check_size(self, model: Model) -> None:
        """Raise at once if counting shows that `solve` would."""

    def solve(self, model: Model, method: Method) -> BellmanSolution:
        """Solve the Bellman equation for average reward."""

    def stationary_distribution(
        self, model: Model, policy: BatchPolicy, max_states: int
    ) -> ChainDistribution:
        """Ask the policy about the states that it can reach, and solve their Markov chain."""

    def export(self, model: Model, prune: bool) -> SparseArrays:
        """Write out one step of the environment for every state and action."""


def engine_for(model: Model) -> Engine:
    if model.servers > 1:
        return multi
    return single
