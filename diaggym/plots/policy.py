"""Pictures of the optimal policy: its action against the queue length x and the belief p."""

import math

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from diaggym.base.formulas import Action
from diaggym.model.parameters import is_papers_model
from diaggym.plots.drawing import ACTION_COLOURS, ACTION_MARKERS, INK, label, panels, styled
from diaggym.plots.shown_states import (
    longest_busy_queue,
    longest_tested_queue,
    optimal_actions,
    reachable_beliefs,
    shown_beliefs,
    shown_test_counts,
    spread,
)
from diaggym.solver.solution import Solution

_ACTION_NAMES = ("test", "declare positive", "declare negative")


@styled
def policy_figure(solution: Solution, name: str) -> Figure:
    """The actions against x and the belief, with a panel for each of up to six k."""
    draw = _interval_panels if is_papers_model(solution.model) else _reachable_panels
    figure, legend = draw(solution)
    figure.suptitle(f"{label(name)}: the optimal policy (gain {solution.gain:.5g})")
    figure.legend(
        list(legend.values()), list(legend), loc="outside lower center", ncols=4, columnspacing=1.2
    )
    return figure


def draw_regions(axes: Axes, solution: Solution, tests_done: int, last_queue: int) -> None:
    """Shade each action's region over x and the belief, and draw the two thresholds."""
    queues = spread(1, last_queue, 400)
    low, high = solution.thresholds(queues, tests_done)
    regions: dict[Action, tuple[ArrayLike, ArrayLike]] = {
        Action.TEST: (low, high),
        Action.DECLARE_POSITIVE: (high, 1),
        Action.DECLARE_NEGATIVE: (0, low),
    }
    for action, (bottom, top) in regions.items():
        colour = ACTION_COLOURS[action]
        alpha = 0.38 if action == Action.TEST else 0.13
        axes.fill_between(queues, bottom, top, color=colour, alpha=alpha, linewidth=0)
    axes.plot(queues, low, queues, high, color=INK, linewidth=1.2)
    axes.set(xlim=(0.5, last_queue + 0.5), ylim=(0, 1))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))


def draw_actions(
    axes: Axes, across: np.ndarray, up: np.ndarray, actions: np.ndarray, size: float
) -> None:
    """Mark each point (across, up) with the colour and the marker of its action."""
    for action in Action:
        chosen = actions == action
        axes.scatter(
            across[chosen],
            up[chosen],
            s=size,
            c=ACTION_COLOURS[action],
            marker=ACTION_MARKERS[action],
            linewidths=0,
            label=_ACTION_NAMES[action],
            clip_on=False,
        )


def draw_states(
    axes: Axes,
    solution: Solution,
    tests_done: int,
    beliefs: np.ndarray,
    last_queue: int,
    size: float,
) -> None:
    """Mark the optimal action at each of `beliefs`, for up to 30 queue lengths."""
    queues = range(1, last_queue + 1, math.ceil(last_queue / 30))
    queue, belief = (grid.ravel() for grid in np.meshgrid(queues, beliefs))
    draw_actions(axes, queue, belief, optimal_actions(solution, queue, tests_done, belief), size)


def _empty_panels(test_counts: list[int]) -> tuple[Figure, list[Axes]]:
    columns = len(test_counts) if len(test_counts) <= 5 else 3
    rows = math.ceil(len(test_counts) / columns)
    size = (max(2.3 * columns, 6.5) + 0.4, 2.7 * rows + 1.1)
    figure, all_axes = panels(rows, columns, size, sharex=True, sharey=True)
    for axes, tests_done in zip(all_axes, test_counts, strict=True):
        axes.set_title(f"after k = {tests_done} results")
    for axes in all_axes[::columns]:
        axes.set_ylabel("belief p that the type is positive")
    for axes in all_axes[-columns:]:
        axes.set_xlabel("customers x")
    return figure, all_axes


def _interval_panels(solution: Solution) -> tuple[Figure, dict[str, Artist]]:
    """The figure and its legend for the paper's model, which has thresholds at any belief."""
    model = solution.model
    test_counts = shown_test_counts(model)
    last_queue = max(longest_tested_queue(solution) + 2, 4)
    figure, all_axes = _empty_panels(test_counts)
    beliefs = reachable_beliefs(model, test_counts[-1] + 1 if model.max_tests else 0, limit=16)
    marks_beliefs = len(beliefs) > test_counts[-1]  # in every panel or in none
    for axes, tests_done in zip(all_axes, test_counts, strict=True):
        draw_regions(axes, solution, tests_done, last_queue)
        if marks_beliefs:
            draw_states(axes, solution, tests_done, beliefs[tests_done], last_queue, size=7)
        if not model.max_tests:
            axes.set_title("after any number of results")
    legend: dict[str, Artist] = {
        _ACTION_NAMES[action]: Patch(color=ACTION_COLOURS[action], alpha=0.5) for action in Action
    }
    if marks_beliefs:
        (dot,) = all_axes[0].plot([], [], "o", color=INK, markersize=3)
        legend["beliefs that results can lead to"] = dot
    return figure, legend


def _reachable_panels(solution: Solution) -> tuple[Figure, dict[str, Artist]]:
    """The figure and its legend for a richer model, which is solved at reachable beliefs only."""
    model = solution.model
    beliefs = shown_beliefs(model, 6)
    last_queue = min(max(longest_busy_queue(solution, beliefs) + 2, 4), model.max_queue)
    figure, all_axes = _empty_panels(list(beliefs))
    for axes, (tests_done, reachable) in zip(all_axes, beliefs.items(), strict=True):
        # Closer beliefs would hide each other.
        _, apart = np.unique((reachable * 50).astype(int), return_index=True)
        draw_states(axes, solution, tests_done, reachable[apart], last_queue, size=16)
        axes.set(xlim=(0, last_queue + 1), ylim=(0, 1))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    markers, names = all_axes[0].get_legend_handles_labels()
    if model.servers > 1:
        names[Action.TEST] += " (if all in service are alike)"
    if model.follow_up_rate:
        names[Action.DECLARE_POSITIVE] = "follow up"
    return figure, dict(zip(names, markers, strict=True))
