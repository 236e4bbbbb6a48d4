"""Draw the losses of logs by kind and by queue length."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diaggym.plots import drawing
from diaggym_bench.logs.analysis import LogAnalysis, losses_in, queue_ranges, range_name
from diaggym_bench.output.console import format_number

# As on the page of `diaggym play`.
_COLOURS = ("#7b3294", "#e69f00", drawing.INK, "#56b4e9")
_LOGS_NAMED = 60


@drawing.styled
def losses_figure(analyses: list[LogAnalysis], kinds: list[str], scenario: str) -> Figure:
    """On the left the losses of one log by kind, or of each log; on the right, by queue length."""
    height = 2.4 + 0.24 * np.clip(len(analyses), 6, _LOGS_NAMED)
    figure, (left, right) = drawing.panels(1, 2, (10, height))
    names = [kind.replace("_", " ") for kind in kinds]
    if len(analyses) == 1:
        (only,) = analyses
        _draw_kinds(left, only, names)
        score = format_number(only.score)
        about = f"{drawing.label(only.name)}, score {score}, {only.customers:,} customers"
    else:
        _draw_logs(left, analyses)
        about = f"{len(analyses)} logs"
    left.set_xlabel("loss per customer")
    left.set_xlim(left=0)
    _draw_queues(right, analyses, names)
    figure.suptitle(f"{drawing.label(scenario)}: {about}")
    figure.legend(*right.get_legend_handles_labels(), loc="outside lower center", ncols=len(names))
    return figure


def _draw_kinds(axes: Axes, analysis: LogAnalysis, names: list[str]) -> None:
    losses = analysis.losses.sum(axis=0) / analysis.customers
    axes.bar_label(axes.barh(names, losses, color=_COLOURS), fmt="{:.3g}", padding=3)
    axes.margins(x=0.12)
    axes.invert_yaxis()
    axes.set_title("by kind of mistake")


def _draw_logs(axes: Axes, analyses: list[LogAnalysis]) -> None:
    losses = np.array([each.losses.sum(axis=0) / each.customers for each in analyses])
    rows = np.arange(1, len(analyses) + 1)
    for part, end, colour in zip(losses.T, losses.cumsum(axis=1).T, _COLOURS, strict=False):
        bars = axes.barh(rows, part, left=end - part, color=colour)
    if len(analyses) <= _LOGS_NAMED:
        # The end of a path is what tells logs apart.
        axes.set_yticks(rows, [drawing.label(each.name[::-1])[::-1] for each in analyses])
        axes.bar_label(bars, [format_number(each.score) for each in analyses], padding=3)
    axes.set_xlim(0, 1.18 * losses.sum(axis=1).max() or 1)
    axes.invert_yaxis()
    axes.set_title("by log, with its score")


def _draw_queues(axes: Axes, analyses: list[LogAnalysis], names: list[str]) -> None:
    ranges = queue_ranges(analyses)
    losses = np.mean([[losses_in(each, queues) for queues in ranges] for each in analyses], axis=0)
    labels = [range_name(queues) for queues in ranges]
    for name, part, end, colour in zip(
        names, losses.T, losses.cumsum(axis=1).T, _COLOURS, strict=False
    ):
        axes.bar(labels, part, bottom=end - part, color=colour, label=name)
    axes.set_ylim(0, 1.05 * losses.sum(axis=1).max() or 1)
    axes.set(xlabel="customers x", ylabel="loss per customer")
    axes.set_title("by queue length, mean of the logs" if len(analyses) > 1 else "by queue length")
