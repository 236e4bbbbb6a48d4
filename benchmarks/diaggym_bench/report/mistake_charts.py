"""The page's regret bars and policy maps, as figures for files of their own."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from diaggym.plots import drawing
from diaggym_bench.report.mistakes import KINDS, AgentMistakes


@drawing.styled
def regret_figure(agents: Sequence[AgentMistakes]) -> Figure:
    """A bar for each agent, with the shares of its regret by kind of mistake."""
    figure, (axes,) = drawing.panels(1, 1, (6.4, 1.3 + 0.26 * len(agents)))
    rows = np.arange(len(agents))
    left = np.zeros(len(agents))
    for kind in agents[0].parts:
        shares = [each.parts[kind] / each.total if each.total > 0 else 0 for each in agents]
        words, colour = KINDS[kind]
        axes.barh(rows, shares, left=left, color=colour, label=words)
        left += shares
    labels = [f"{drawing.label(each.agent)} (regret {each.total:z.3g})" for each in agents]
    axes.set_yticks(rows, labels)
    axes.set(xlim=(0, 1), ylim=(len(agents) - 0.5, -0.5), xlabel="share of the agent's own regret")
    axes.xaxis.set_major_formatter("{x:.0%}")
    figure.legend(loc="outside upper center", ncols=2)
    return figure


@drawing.styled
def policy_figure(found: AgentMistakes) -> Figure:
    """The median run's actions beside the optimal ones. Numbers mark its costliest states."""
    labels = found.diagnosis["labels"]
    queues = found.diagnosis["queues"]
    figure, all_axes = drawing.panels(1, 2, (11, 1.5 + 0.2 * len(labels)), sharex=True, sharey=True)
    titles = (f"{drawing.label(found.agent)}, seed {found.run['seed']}", "the optimal policy")
    for axes, title, rows in zip(all_axes, titles, found.maps, strict=True):
        for number, row in enumerate(rows):
            spans = [(start - 0.5, length) for _, start, length in row]
            colours = [found.actions[action][1] for action, _, _ in row]
            axes.broken_barh(spans, (number - 0.46, 0.92), facecolors=colours)
        for rank, state in enumerate(found.diagnosis["costliest"], 1):
            column = queues.index(state["x"])
            corner = (column - 0.5, state["row"] - 0.46)
            axes.add_patch(Rectangle(corner, 1, 0.92, fill=False, color=drawing.INK))
            axes.text(column, state["row"], str(rank), ha="center", va="center_baseline", size=8)
        axes.set(title=title, xlabel="customers x")
    ticks = range(0, len(queues), 1 + len(queues) // 17)
    all_axes[0].set_xticks(ticks, [str(queues[column]) for column in ticks])
    all_axes[0].set_yticks(range(len(labels)), labels, size=8)
    all_axes[0].set(xlim=(-0.5, len(queues) - 0.5), ylim=(len(labels) - 0.5, -0.5))
    keys = [Patch(color=colour, label=name) for name, colour in found.actions.values()]
    figure.legend(handles=keys, loc="outside lower center", ncols=min(len(keys), 5))
    return figure
