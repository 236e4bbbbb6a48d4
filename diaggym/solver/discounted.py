"""The discounted problem (the paper's Appendix A), by policy iteration.

With discount rate γ, J_x = J(x, root) and W(x, n) = J(x, n) − r*(n), over the moves a:

    W(x, n) = max{J_{x−1},
                  [−c(x) − γ·r*(n) + λ·W(x+1, n) + μ_a(premium_a + E W(x, n′))] / (γ + λ + μ_a)}
    J_0 = λ·J_1 / (γ + λ)

Under a fixed policy W(x, n) is linear in J_{x−1}, with a discount factor for its slope. One pass
down in x picks the policy that is greedy for the last J and finds those lines; one pass up
evaluates it.
"""

from dataclasses import dataclass

import numpy as np

from diaggym.base import usage, validation
from diaggym.base.errors import ModelError
from diaggym.base.jit import kernel
from diaggym.model.loading import ModelSource, load_model
from diaggym.model.parameters import declaration_value, stakes, tabulate_waiting_cost
from diaggym.pathway.graph import build_pathway, declaration_values
from diaggym.solver.single import pruning

# Columns: W under the last J, then W = constant + by_lower·J_{x−1} + by_own·J_x.
_GREEDY, _CONSTANT, _BY_LOWER, _BY_OWN = range(4)


@dataclass(frozen=True)
class DiscountedSolution:
    """The optimum under discounting, from `solve_discounted`.

    Attributes:
        value: the highest expected discounted reward in all, starting from the empty system.
    """

    value: float


@usage.counted("solve_discounted")
def solve_discounted(model: ModelSource, discount_rate: float) -> DiscountedSolution:
    """Find the highest expected reward when that of time t counts exp(−discount_rate·t).

    Args:
        model: a scenario's name, id or file, a mapping of fields, a `Model` or an environment.
        discount_rate: per unit of time, above 0.

    Returns:
        The value of the empty system.

    Raises:
        ModelError: if the model or the rate is wrong, or there are several servers.
        TooLargeError: if the model has too many states to solve exactly.

    Example:
        >>> import diaggym
        >>> round(diaggym.solve_discounted("Workup", discount_rate=0.25).value, 2)
        350.61
    """
    model = load_model(model)
    discount_rate = validation.positive("discount_rate", discount_rate)
    if model.servers > 1:
        raise ModelError(f"solve_discounted needs one server, but servers is {model.servers}")
    # Putting off a loss is a gain, so where a declaration can lose, any test may be worth running.
    least_pay = declaration_value(model, 1.0 if model.follow_up_rate else model.threshold_belief)
    pathway = build_pathway(model, every_node=least_pay < 0, max_nodes=pruning.node_limit(model))
    pruning.check_state_count(model, len(pathway.action))
    put_off = declaration_values(model, pathway.customers)[pathway.owner]
    constants = (
        pathway.starts,
        pathway.rate.copy(),
        pathway.rate * pathway.premium - discount_rate * put_off,
        pathway.children,
        pathway.probabilities,
        model.arrival_rate,
        discount_rate,
        tabulate_waiting_cost(model),
        declaration_value(model, model.base_rate),
    )
    # A guess that falls with x makes the first policy declare at once wherever it can.
    values = _improve(*constants, -1e3 * sum(stakes(model)) * np.arange(model.max_queue + 1.0))
    for _ in range(1000):
        previous = values
        values = _improve(*constants, values)
        if (values - previous).max() <= 1e-13 * (np.abs(values).max() + sum(stakes(model))):
            return DiscountedSolution(float(values[0]))
    raise ArithmeticError("discounted policy iteration did not converge")


@kernel
def _improve(
    starts: np.ndarray,
    rate: np.ndarray,
    earnings: np.ndarray,
    children: np.ndarray,
    probabilities: np.ndarray,
    arrival_rate: float,
    discount_rate: float,
    waiting_costs: np.ndarray,
    root_payoff: float,
    guess: np.ndarray,
) -> np.ndarray:
    """J_x for every x, under the policy that is greedy for `guess`."""
    size = len(starts) - 1
    top = len(guess) - 1
    above = np.zeros((size + 1, 4))
    here = np.zeros((size + 1, 4))
    offset = np.zeros(top + 1)  # J_x = offset + slope·J_{x−1}
    slope = np.zeros(top + 1)
    for queue in range(top, 0, -1):
        for node in range(size - 1, -1, -1):
            best = (guess[queue - 1], 0.0, 1.0, 0.0)
            for move in range(starts[node], starts[node + 1] if queue < top else 0):
                time = 1.0 / (discount_rate + arrival_rate + rate[move])
                earned = earnings[move] - waiting_costs[queue]
                greedy = time * (earned + arrival_rate * above[node, _GREEDY])
                constant = time * (earned + arrival_rate * above[node, _CONSTANT])
                by_lower = 0.0
                by_own = time * arrival_rate * above[node, _BY_LOWER]
                for j in range(2):
                    child = children[move, j]
                    weight = time * rate[move] * probabilities[move, j]
                    greedy += weight * here[child, _GREEDY]
                    constant += weight * here[child, _CONSTANT]
                    by_lower += weight * here[child, _BY_LOWER]
                    by_own += weight * here[child, _BY_OWN]
                if greedy > best[_GREEDY]:
                    best = (greedy, constant, by_lower, by_own)
            for column in range(4):
                here[node, column] = best[column]
        offset[queue] = (root_payoff + here[0, _CONSTANT]) / (1.0 - here[0, _BY_OWN])
        slope[queue] = here[0, _BY_LOWER] / (1.0 - here[0, _BY_OWN])
        for node in range(size + 1):
            here[node, _CONSTANT] += here[node, _BY_OWN] * offset[queue]
            here[node, _BY_LOWER] += here[node, _BY_OWN] * slope[queue]
        above, here = here, above
    values = np.empty(top + 1)
    values[0] = arrival_rate * offset[1] / (discount_rate + arrival_rate * (1.0 - slope[1]))
    for queue in range(1, top + 1):
        values[queue] = offset[queue] + slope[queue] * values[queue - 1]
    return values
