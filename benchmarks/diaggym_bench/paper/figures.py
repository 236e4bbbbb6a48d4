"""Figures 1 to 4 of Alizamir, de Véricourt and Sun (2013), drawn from the solver."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import expit, logit

import diaggym
from diaggym import Solution
from diaggym.plots import drawing
from diaggym.plots.policy import draw_actions, draw_regions, draw_states
from diaggym.plots.shown_states import reachable_beliefs

_BELIEF = "belief p"
_QUEUE = "customers x"


def solve_repeated_test(base_rate: float) -> Solution:
    """The system of Figures 3 and 4, whose one test can be run without limit."""
    return diaggym.solve(diaggym.load_model("Symmetric", max_tests=None, base_rate=base_rate))


@drawing.styled
def five_tests() -> Figure:
    solution = diaggym.solve("FiveTests")
    beliefs = reachable_beliefs(solution.model, count=5, limit=16)
    figure, both = drawing.panels(1, 2, (10, 4.6), sharey=True)
    for axes, letter, tests_done in zip(both, "ab", (3, 4), strict=True):
        draw_regions(axes, solution, tests_done, last_queue=27)
        draw_states(axes, solution, tests_done, beliefs[tests_done], last_queue=27, size=16)
        axes.set(title=f"({letter}) after k = {tests_done} results", xlabel=_QUEUE)
    both[0].set_ylabel(_BELIEF)
    return _add_title_and_legend(
        figure, both[0], "Figure 1. Five different tests: the interval can widen with k"
    )


@drawing.styled
def one_sided() -> Figure:
    solution = diaggym.solve(diaggym.load_model("OneSided", max_tests=None))
    found = diaggym.analysis.one_sided(solution.model)
    queue, tests_done = (
        grid.ravel() for grid in np.meshgrid(range(1, 31), range(len(found.beliefs)))
    )
    actions = solution.policy(
        np.stack([queue, tests_done, np.take(found.beliefs, tests_done)], axis=1)
    )
    figure, (axes,) = drawing.panels(1, 1, (8, 4.6))
    draw_actions(axes, queue, tests_done, actions, size=34)
    axes.set(xlabel=_QUEUE, ylabel="positive results k", yticks=range(len(found.beliefs)))
    return _add_title_and_legend(
        figure, axes, "Figure 2. One-sided tests: the queue limit rises with k, then falls"
    )


@drawing.styled
def two_base_rates() -> Figure:
    figure, (axes,) = drawing.panels(1, 1, (8, 4.6))
    queues = range(1, 50)
    for base_rate, line in ((0.6, "-"), (0.5, "--")):
        solution = solve_repeated_test(base_rate)
        low, high = np.array([solution.thresholds(x, 0) for x in queues]).T
        axes.fill_between(
            queues, low, high, color=drawing.ACTION_COLOURS[0], alpha=0.2, linewidth=0
        )
        axes.plot(queues, low, line, color=drawing.INK, label=f"base rate {base_rate}")
        axes.plot(queues, high, line, color=drawing.INK)
    axes.plot(20, 0.4, "o", color=drawing.ACTION_COLOURS[1], label="x = 20, p = 0.4")
    axes.set(xlabel=_QUEUE, ylabel=_BELIEF, ylim=(0, 1))
    return _add_title_and_legend(
        figure, axes, "Figure 3. The testing interval for two base rates (θ = 0.44)"
    )


@drawing.styled
def base_rate_effect() -> Figure:
    figure, (axes,) = drawing.panels(1, 1, (6.6, 6))
    reachable = expit(logit(0.6) * np.arange(-7, 8))
    states = np.stack(np.broadcast_arrays(2, 0, reachable), axis=1)
    actions = np.concatenate(
        [solve_repeated_test(base_rate).policy(states) for base_rate in reachable]
    )
    belief, base_rate = (grid.ravel() for grid in np.meshgrid(reachable, reachable))
    smooth = np.linspace(0.01, 0.99, 99)
    low, high = np.array([solve_repeated_test(rate).thresholds(2, 0) for rate in smooth]).T
    axes.fill_betweenx(smooth, low, high, color=drawing.ACTION_COLOURS[0], alpha=0.2, linewidth=0)
    axes.plot(low, smooth, high, smooth, color=drawing.INK, linewidth=1.2)
    axes.axhline(
        solve_repeated_test(0.5).model.threshold_belief, color=drawing.INK, ls=":", label="θ"
    )
    draw_actions(axes, belief, base_rate, actions, size=22)
    axes.set(xlabel=_BELIEF, ylabel="base rate", xlim=(0, 1), ylim=(0, 1))
    return _add_title_and_legend(
        figure, axes, "Figure 4. The interval at x = 2 against the base rate"
    )


FIGURES: tuple[Callable[[], Figure], ...] = (
    five_tests,
    one_sided,
    two_base_rates,
    base_rate_effect,
)


def _add_title_and_legend(figure: Figure, axes: Axes, title: str) -> Figure:
    figure.suptitle(title)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure
