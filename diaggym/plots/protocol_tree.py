"""A protocol as a picture."""

import itertools
import textwrap
from collections.abc import Iterator

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diaggym.plots.drawing import ACTION_COLOURS, INK, label, panels, styled
from diaggym.plots.protocol import Step


@styled
def protocol_figure(root: Step, title: str) -> Figure:
    steps = list(_walk(root))
    leaves, depth = sum(not s.branches for s in steps), 1 + max(len(s.had) for s in steps)
    size = (max(2.15 * depth, 6.5), 0.62 * leaves + 1.1)
    figure, (axes,) = panels(1, 1, size)
    _draw(axes, root, itertools.count())
    axes.set(xlim=(-0.5, depth - 0.5), ylim=(leaves - 0.5, -0.5))
    axes.set_axis_off()
    figure.suptitle(title)
    key = "+ and − are results. Each box has the belief p and the share of customers."
    figure.supxlabel(key, fontsize=9)
    return figure


def _walk(step: Step) -> Iterator[Step]:
    yield step
    for branch in step.branches:
        yield from _walk(branch)


def _draw(axes: Axes, step: Step, free_rows: Iterator[int]) -> float:
    """Draw a step to the left of its branches, and return its row."""
    column, rows = len(step.had), [_draw(axes, branch, free_rows) for branch in step.branches]
    row = sum(rows) / len(rows) if rows else next(free_rows)
    for branch, end in zip(step.branches, rows, strict=True):
        across = [column, column + 0.48, column + 0.48, column + 1]
        axes.plot(across, [row, row, end, end], color="#7b8794", linewidth=1)
        sign = "+" if branch.result == "positive" else "−"
        axes.text(column + 0.545, end, sign, ha="center", va="bottom", color=INK, weight="bold")
    advice = textwrap.fill(
        label(step.advice.partition(",")[0] if step.test is None else step.advice), 20
    )
    colour = ACTION_COLOURS[step.action if step.test is None else 0]
    box = {
        "boxstyle": "round,pad=0.35",
        "facecolor": "white",
        "edgecolor": colour,
        "linewidth": 1.6,
    }
    text = f"{advice}{', …' * step.is_cut}\np = {step.belief:.2f}, {step.share:.0%}"
    axes.text(column, row, text, ha="center", va="center", fontsize=9, color=INK, bbox=box)
    return row
