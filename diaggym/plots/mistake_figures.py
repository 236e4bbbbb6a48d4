"""Pictures of a policy's mistakes: its actions beside the optimal ones, and its regret."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from diaggym.model.parameters import Model
from diaggym.pathway import layout
from diaggym.plots.drawing import INK, label, panels, styled
from diaggym.plots.mistake_style import KINDS, action_key, map_segments
from diaggym.plots.mistakes import COSTLIEST_STATES, Mistakes, row_label
from diaggym.scoring.regret import MISTAKES, RegretSplit

_HIDDEN_REGRET = 0.001  # the share of it that may lie beyond each end of the axis of x


@styled
def maps_figure(found: Mistakes, title: str, servers: int) -> Figure:
    """A policy's actions beside the optimal ones. Numbers mark its costliest states."""
    labels = found["labels"]
    queues = found["queues"]
    key = action_key(found, servers)
    size = (11, max(1.5 + 0.2 * len(labels), 2.6))
    figure, all_axes = panels(1, 2, size, sharex=True, sharey=True)
    titles = (title, "the optimal policy")
    for axes, heading, rows in zip(all_axes, titles, map_segments(found), strict=True):
        for number, row in enumerate(rows):
            spans = [(start - 0.5, length) for _, start, length in row]
            colours = [key[action][1] for action, _, _ in row]
            axes.broken_barh(spans, (number - 0.46, 0.92), facecolors=colours)
        for rank, state in enumerate(found["costliest"], 1):
            column = queues.index(state["x"])
            corner = (column - 0.5, state["row"] - 0.46)
            axes.add_patch(Rectangle(corner, 1, 0.92, fill=False, color=INK))
            axes.text(column, state["row"], str(rank), ha="center", va="center_baseline", size=8)
        axes.set(title=heading, xlabel="customers x")
    ticks = range(0, len(queues), 1 + len(queues) // 17)
    all_axes[0].set_xticks(ticks, [str(queues[column]) for column in ticks])
    all_axes[0].set_yticks(range(len(labels)), labels, size=8)
    all_axes[0].set(xlim=(-0.5, len(queues) - 0.5), ylim=(len(labels) - 0.5, -0.5))
    all_axes[0].set_ylabel("results k and belief p")
    handles = [Patch(color=colour) for _, colour in key.values()]
    names = [label(name) for name, _ in key.values()]
    if found["costliest"]:
        handles.append(Patch(fill=False, color=INK))
        names.append("costliest states, ranked")
    figure.legend(handles, names, loc="outside lower center", ncols=min(len(names), 5))
    return figure


@styled
def regret_figure(split: RegretSplit, model: Model, title: str) -> Figure:
    """The regret at each x and in the costliest states, both by kind of mistake."""
    figure, (by_queue, by_state) = panels(1, 2, (11, 3.8))
    kinds = MISTAKES[: split.losses.shape[1]]
    figure.suptitle(title)
    by_queue.set(title="by the number of customers", xlabel="customers x")
    by_queue.set_ylabel("regret per unit of time")
    by_state.set(title="in the costliest states", xlabel="regret per unit of time")
    if len(split.states):
        _draw_by_queue(by_queue, split, kinds)
        _draw_by_state(by_state, split, kinds, model)
    else:
        for axes in (by_queue, by_state):
            axes.set(xticks=[], yticks=[])
            axes.text(0.5, 0.5, "no mistakes", ha="center", va="center")
    handles = [Patch(color=KINDS[kind][1]) for kind in kinds]
    names = [f"{KINDS[kind][0]}: {getattr(split, kind):z.4g}" for kind in kinds]
    figure.legend(handles, names, loc="outside lower center", ncols=len(kinds))
    return figure


def draw_regret_bars(axes: Axes, names: Sequence[str], parts: Mapping[str, ArrayLike]) -> None:
    """A bar for each name, from the top down. `parts` has the lengths for each kind of mistake."""
    rows = np.arange(len(names))
    left = np.zeros(len(names))
    for kind, lengths in parts.items():
        words, colour = KINDS[kind]
        axes.barh(rows, lengths, left=left, color=colour, label=words)
        left += np.asarray(lengths)
    axes.set_yticks(rows, names)
    axes.set_ylim(len(names) - 0.5, -0.5)


def _draw_by_queue(axes: Axes, split: RegretSplit, kinds: Sequence[str]) -> None:
    queues = split.states[:, layout.QUEUE].astype(np.int64)
    losses = np.array([np.bincount(queues, of_kind)[1:] for of_kind in split.losses.T])
    so_far = losses.sum(axis=0).cumsum()
    first, last = 1 + np.searchsorted(so_far / so_far[-1], [_HIDDEN_REGRET, 1 - _HIDDEN_REGRET])
    edges = np.arange(len(so_far) + 1) + 0.5
    bottom = np.zeros(len(so_far))
    for kind, heights in zip(kinds, losses, strict=True):
        top = bottom + heights
        axes.stairs(top, edges, baseline=bottom, fill=True, color=KINDS[kind][1])
        bottom = top
    # On a long axis, a bar without an outline would be too thin to see.
    axes.step([*edges, edges[-1]], [0, *bottom, 0], color=INK, linewidth=0.6)
    left = max(first - 40, 1) - 0.5
    right = max(last, 5) + 0.5
    axes.set(xlim=(left, right + 0.03 * (right - left)), ylim=(0, 1.05 * bottom.max()))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_by_state(axes: Axes, split: RegretSplit, kinds: Sequence[str], model: Model) -> None:
    states = split.states[:COSTLIEST_STATES].tolist()
    names = [
        f"{rank}:  x={x:.0f} {row_label(model, row)}" for rank, (x, *row) in enumerate(states, 1)
    ]
    losses = split.losses[:COSTLIEST_STATES]
    draw_regret_bars(axes, names, dict(zip(kinds, losses.T, strict=True)))
    totals = losses.sum(axis=1)
    for row, total in enumerate(totals):
        axes.text(total, row, f" {total:.4g}", va="center", size=8)
    axes.set_xlim(0, 1.2 * totals[0])
    axes.tick_params("y", labelsize=8)
