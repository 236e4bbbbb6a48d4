"""Each number that the paper's text states, beside the one that equation (5) gives."""

from typing import NamedTuple

import diaggym
from diaggym import Action, Solution, analysis
from diaggym.toolkit import posterior, tabulate_tests
from diaggym_bench.paper.figures import solve_repeated_test


class Claim(NamedTuple):
    """One statement: where the paper makes it, what it is about, and the two answers."""

    where: str
    what: str
    paper: str
    ours: str


def claims() -> list[Claim]:
    by_source = {
        "Figure 1": _figure_1(),
        "Section 3": _section_3(),
        "Figure 2": _figure_2(),
        "Figure 3": _figure_3(),
    }
    return [Claim(where, *row) for where, rows in by_source.items() for row in rows]


def _figure_1() -> list[tuple[str, str, str]]:
    solution = diaggym.solve("FiveTests")
    _, sensitivity, specificity, _ = tabulate_tests(solution.model)[3]
    belief = posterior(0.75, 1 - sensitivity, specificity)
    stops_at = next(x for x in range(1, 99) if _action(solution, x, 4, belief) == "stop")
    return [
        ("action at x = 1, k = 3, p = 0.75", "test", _action(solution, 1, 3, 0.75)),
        ("that belief after a negative result", "0.64", f"{belief:.2f}"),
        ("action at x = 1, k = 4, p = 0.64", "test", _action(solution, 1, 4, 0.64)),
        ("x at which testing stops there", "3", str(stops_at)),
        ("action at x = 9, k = 3, p = 0.37", "stop", _action(solution, 9, 3, 0.37)),
        ("action at x = 9, k = 4, p = 0.37", "test", _action(solution, 9, 4, 0.37)),
    ]


def _section_3() -> list[tuple[str, str, str]]:
    orders = (
        diaggym.load_model("FiveTests", sensitivity=[0.7, 0.75], specificity=[0.8, 0.75]),
        diaggym.load_model("FiveTests", sensitivity=[0.75, 0.7], specificity=[0.75, 0.8]),
    )
    ours = "yes" if any(map(analysis.is_well_ordered, orders)) else "no"
    return [("(0.7, 0.8) and (0.75, 0.75) can be ordered", "no", ours)]


def _figure_2() -> list[tuple[str, str, str]]:
    one_sided = analysis.one_sided("OneSided")
    return [
        ("k_θ", "4", str(one_sided.k_theta)),
        ("most tests at x = 1", "10", str(one_sided.most_tests[1])),
        ("x from which no test is run", "26", str(max(one_sided.queue_limits))),
    ]


def _figure_3() -> list[tuple[str, str, str]]:
    solid = solve_repeated_test(0.6)
    dashed = solve_repeated_test(0.5)
    return [
        ("θ", "0.44", f"{solid.model.threshold_belief:.2f}"),
        ("0.6 after a negative result", "0.5", f"{posterior(0.6, 0.4, 0.6):g}"),
        ("action at x = 20, p = 0.4, base rate 0.6", "test", _action(solid, 20, 0, 0.4)),
        ("action at x = 20, p = 0.4, base rate 0.5", "stop", _action(dashed, 20, 0, 0.4)),
    ]


def _action(solution: Solution, *state: float) -> str:
    return "test" if solution.policy(state) == Action.TEST else "stop"
