"""Pictures of a policy, and the style that all our pictures share."""

import io
import math
import warnings
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from diaggym.base.output import printable, write_atomically
from diaggym.model.parameters import is_papers_model
from diaggym.plots.shown_states import (
    choices,
    longest_busy_queue,
    longest_tested_queue,
    possible_beliefs,
    shown_beliefs,
    shown_stages,
    spread,
)
from diaggym.solver.solution import Solution

INK = "#1f2933"
ACTION_NAMES = ("test", "declare positive", "declare negative")
ACTION_COLOURS = ("#009e73", "#d55e00", "#0072b2")
ACTION_MARKERS = ("o", "^", "v")
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7b3294", "#8c6d31")
_MARKERS = "osD^vPX"

# A user's name is never mathematics, and the same data gives the same file.
styled = mpl.rc_context(
    {
        "text.parse_math": False,
        "font.size": 10,
        "axes.titlesize": 10,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
        "svg.hashsalt": "diaggym",
        "svg.fonttype": "none",
    }
)


def series_style(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def panels(rows: int, columns: int, size: tuple[float, float], **shared: Any) -> tuple[Figure, Any]:
    """A figure and its flat list of axes."""
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared).ravel()


@styled
def to_bytes(figure: Figure, form: str) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        metadata = {"Date": None, "Creator": None, "Type": None} if form == "svg" else None
        figure.savefig(buffer, format=form, dpi=130, metadata=metadata)
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> None:
    write_atomically(path, to_bytes(figure, path.suffix[1:].lower()))


def label(name: str) -> str:
    """A user's name, short enough for a legend."""
    text = printable(name)
    return text if len(text) <= 32 else text[:31] + "…"


def draw_regions(axes: Axes, solution: Solution, done: int, last_queue: int) -> None:
    """The three actions' regions over x and the belief, after `done` results."""
    queues = spread(1, last_queue, 400)
    low, high = np.array([solution.thresholds(x, done) for x in queues]).T
    for colour, (bottom, top) in zip(
        ACTION_COLOURS, ((low, high), (high, 1), (0, low)), strict=True
    ):
        alpha = 0.38 if colour == ACTION_COLOURS[0] else 0.13
        axes.fill_between(queues, bottom, top, color=colour, alpha=alpha, linewidth=0)
    axes.plot(queues, low, queues, high, color=INK, linewidth=1.2)
    axes.set(xlim=(0.5, last_queue + 0.5), ylim=(0, 1))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))


def draw_actions(axes: Axes, across: Any, up: Any, actions: np.ndarray, size: float) -> None:
    for action, (colour, marker) in enumerate(zip(ACTION_COLOURS, ACTION_MARKERS, strict=True)):
        chosen = actions == action
        style: dict[str, Any] = {"s": size, "c": colour, "marker": marker, "linewidths": 0}
        axes.scatter(across[chosen], up[chosen], label=ACTION_NAMES[action], clip_on=False, **style)


def draw_states(
    axes: Axes, solution: Solution, done: int, beliefs: np.ndarray, last_queue: int, size: float
) -> None:
    queues = range(1, last_queue + 1, math.ceil(last_queue / 30))
    queue, belief = (grid.ravel() for grid in np.meshgrid(queues, beliefs))
    draw_actions(axes, queue, belief, choices(solution, queue, done, belief), size)


@styled
def policy_figure(solution: Solution, name: str) -> Figure:
    """The actions against x and the belief, with a panel for each of up to six k."""
    is_papers = is_papers_model(solution.model)
    figure, handles, names = (_interval_panels if is_papers else _reachable_panels)(solution)
    figure.suptitle(f"{label(name)}: the optimal policy (gain {solution.gain:.5g})")
    figure.legend(handles, names, loc="outside lower center", ncols=4, columnspacing=1.2)
    return figure


def _panels_by_count(stages: list[int]) -> tuple[Figure, list[Axes]]:
    columns = len(stages) if len(stages) <= 5 else 3
    rows = math.ceil(len(stages) / columns)
    size = (max(2.3 * columns, 6.5) + 0.4, 2.7 * rows + 1.1)
    figure, all_axes = panels(rows, columns, size, sharex=True, sharey=True)
    for axes, done in zip(all_axes, stages, strict=True):
        axes.set_title(f"after k = {done} results")
    for axes in all_axes[::columns]:
        axes.set_ylabel("belief p that the type is positive")
    for axes in all_axes[-columns:]:
        axes.set_xlabel("customers x")
    return figure, all_axes


def _interval_panels(solution: Solution) -> tuple[Figure, list[Any], list[str]]:
    model, stages = solution.model, shown_stages(solution.model)
    last_queue = max(longest_tested_queue(solution) + 2, 4)
    figure, all_axes = _panels_by_count(stages)
    beliefs = possible_beliefs(model, stages[-1] + 1 if model.max_tests else 0, limit=16)
    dotted = len(beliefs) > stages[-1]  # in every panel or in none
    for axes, done in zip(all_axes, stages, strict=True):
        draw_regions(axes, solution, done, last_queue)
        if dotted:
            draw_states(axes, solution, done, beliefs[done], last_queue, size=7)
        if not model.max_tests:
            axes.set_title("after any number of results")
    handles: list[Any] = [Patch(color=colour, alpha=0.5) for colour in ACTION_COLOURS]
    names = list(ACTION_NAMES)
    if dotted:
        handles += all_axes[0].plot([], [], "o", color=INK, markersize=3)
        names.append("beliefs that results can lead to")
    return figure, handles, names


def _reachable_panels(solution: Solution) -> tuple[Figure, list[Any], list[str]]:
    model, beliefs = solution.model, shown_beliefs(solution.model, 6)
    last_queue = min(max(longest_busy_queue(solution, beliefs) + 2, 4), model.max_queue)
    figure, all_axes = _panels_by_count(list(beliefs))
    for axes, (done, reachable) in zip(all_axes, beliefs.items(), strict=True):
        apart = np.unique((reachable * 50).astype(int), return_index=True)[1]
        draw_states(axes, solution, done, reachable[apart], last_queue, size=16)
        axes.set(xlim=(0, last_queue + 1), ylim=(0, 1))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    names = list(ACTION_NAMES)
    names[0] += " (if all in service are alike)" * (model.servers > 1)
    names[1] = "follow up" if model.follow_up_rate else names[1]
    return figure, all_axes[0].get_legend_handles_labels()[0], names
