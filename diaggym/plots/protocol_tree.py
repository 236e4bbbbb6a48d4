"""A protocol as a picture."""

import itertools
import textwrap
from collections.abc import Iterator

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diaggym.base.formulas import Action
from diaggym.plots.drawing import ACTION_COLOURS, INK, label, panels, styled
from diaggym.plots.protocol import ProtocolNode


@styled
def protocol_figure(root: ProtocolNode, title: str) -> Figure:
    """The tree from left to right, with a column for each k and a row for each leaf."""
    nodes = list(_walk(root))
    leaves = sum(not node.branches for node in nodes)
    depth = 1 + max(len(node.tests_taken) for node in nodes)
    size = (max(2.15 * depth, 6.5), 0.62 * leaves + 1.1)
    figure, (axes,) = panels(1, 1, size)
    _draw_subtree(axes, root, itertools.count())
    axes.set(xlim=(-0.5, depth - 0.5), ylim=(leaves - 0.5, -0.5))
    axes.set_axis_off()
    figure.suptitle(title)
    key = "+ and − are results. Each box has the belief p and the share of customers."
    figure.supxlabel(key, fontsize=9)
    return figure


def _walk(node: ProtocolNode) -> Iterator[ProtocolNode]:
    yield node
    for branch in node.branches:
        yield from _walk(branch)


def _draw_subtree(axes: Axes, node: ProtocolNode, free_rows: Iterator[int]) -> float:
    """Draw a node to the left of its branches, and return its row."""
    column = len(node.tests_taken)
    rows = [_draw_subtree(axes, branch, free_rows) for branch in node.branches]
    row = sum(rows) / len(rows) if rows else next(free_rows)
    for branch, end in zip(node.branches, rows, strict=True):
        across = [column, column + 0.48, column + 0.48, column + 1]
        axes.plot(across, [row, row, end, end], color="#7b8794", linewidth=1)
        sign = "+" if branch.result == "positive" else "−"
        axes.text(column + 0.545, end, sign, ha="center", va="bottom", color=INK, weight="bold")
    _draw_box(axes, node, column, row)
    return row


def _draw_box(axes: Axes, node: ProtocolNode, column: int, row: float) -> None:
    is_declaration = node.test is None
    advice = node.advice.partition(",")[0] if is_declaration else node.advice
    text = textwrap.fill(label(advice), 20)
    if node.is_truncated:
        text += ", …"
    text += f"\np = {node.belief:.2f}, {node.share:.0%}"
    box = {
        "boxstyle": "round,pad=0.35",
        "facecolor": "white",
        "edgecolor": ACTION_COLOURS[node.action if is_declaration else Action.TEST],
        "linewidth": 1.6,
    }
    axes.text(column, row, text, ha="center", va="center", fontsize=9, color=INK, bbox=box)
