"""Draw a sweep."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from diaggym import PopulationEvaluation
from diaggym.plots import drawing
from diaggym.toolkit import printable
from diaggym_bench.sweep.agents import OPTIMAL
from diaggym_bench.sweep.rows import SweepRow
from diaggym_bench.sweep.values import INTEGER_FIELDS

_BINS = 8
_LARGEST_GAP = 10.0  # larger ones are drawn at the top


@drawing.styled
def sweep_figure(name: str, field: str, rows: list[SweepRow], metrics: Sequence[str]) -> Figure:
    """A panel for each of six metrics, with a line for each agent."""
    figure, all_axes = drawing.panels(2, 3, (11, 6.6), sharex=True)
    agents = list(dict.fromkeys(row.agent for row in rows))
    for axes, metric in zip(all_axes, metrics, strict=True):
        for index, agent in enumerate(agents):
            own = [row for row in rows if row.agent == agent]
            heights = np.array([row.metrics[metric] for row in own], float)  # None leaves a gap
            values = [row.value for row in own]
            if agent == OPTIMAL:
                axes.plot(values, heights, "o-", color=drawing.INK, linewidth=2.6, markersize=5)
            else:
                style = drawing.series_style(index - 1)
                axes.plot(values, heights, linewidth=1.2, markersize=3.5, **style)
        _set_title_and_scale(axes, metric)
    if "upper_bound" in rows[0].metrics:
        bounds = {row.value: row.metrics["upper_bound"] for row in rows}
        heights = np.array(list(bounds.values()))
        all_axes[0].plot(list(bounds), heights, "--", color="grey", linewidth=1.2)
        agents.append("bound: a server for every customer")
    for axes in all_axes[3:]:
        axes.set_xlabel(field)
    if field in INTEGER_FIELDS and not isinstance(rows[0].value, str):
        all_axes[0].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.suptitle(f"{drawing.label(name)}: varying {field}")
    columns = min(len(agents), 8 if max(map(len, agents)) < 14 else 4)
    names = [printable(agent) for agent in agents]
    figure.legend(all_axes[0].lines, names, loc="outside lower center", ncols=columns)
    return figure


def _set_title_and_scale(axes: Axes, metric: str) -> None:
    """An overloaded heuristic is so far off that a plain scale would flatten every other curve."""
    low, high = axes.get_ylim()
    axes.set_title(metric.replace("_", " "))
    if metric == "score" and low < -0.3:
        axes.set(ylim=(-0.3, 1.05), title="score (clipped at -0.3)")
    if metric in ("mean_queue", "mean_time_in_system") and high > 10:
        axes.set_yscale("symlog", linthresh=1)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_ylim(bottom=-0.05)
    if metric == "added_gain":
        axes.set(title="gain that one more server added", ylim=(min(low, 0), high))


@drawing.styled
def gap_figure(
    title: str, parameters: dict[str, np.ndarray], results: dict[str, PopulationEvaluation]
) -> Figure:
    """A panel for each parameter, with each agent's gap on each model and pooled over bins."""
    count = len(next(iter(results.values())).rows)
    parameters = parameters or {"model (no parameter is drawn)": np.arange(count)}
    columns = min(len(parameters), 3)
    rows = math.ceil(len(parameters) / columns)
    figure, all_axes = drawing.panels(rows, columns, (5 + 2 * columns, 1 + 3 * rows), sharey=True)
    for axes, (field, values) in zip(all_axes, parameters.items(), strict=False):
        for index, result in enumerate(results.values()):
            _draw_gaps(axes, values, result, index)
        axes.axhline(1, color="grey", linestyle="--", linewidth=1)
        axes.set_yscale("symlog", linthresh=0.01, linscale=0.5)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set(xlabel=field, ylim=(-0.001, 1.2 * _LARGEST_GAP))
    for axes in all_axes[::columns]:
        axes.set_ylabel(f"gap = 1 − score, clipped at {_LARGEST_GAP:g}")
    for axes in all_axes[len(parameters) :]:
        axes.remove()
    figure.suptitle(f"{title}\nA dot is one model. A line is the pooled gap of nearby models.")
    names = [*map(drawing.label, results), "never testing"]
    figure.legend(all_axes[0].lines, names, loc="outside lower center", ncols=columns + 2)
    return figure


def _draw_gaps(axes: Axes, values: np.ndarray, result: PopulationEvaluation, index: int) -> None:
    score, regret, optimal_gain, never_test_gain = (
        np.array([row[name] for row in result.rows])
        for name in ("score", "regret", "optimal_gain", "never_test_gain")
    )
    style = drawing.series_style(index)
    opacity = min(0.6, 7 / math.sqrt(len(values)))
    gaps = np.minimum(1 - score, _LARGEST_GAP)
    axes.scatter(values, gaps, s=7, color=style["color"], alpha=opacity, linewidths=0)
    room = np.where(np.isnan(score), 0, optimal_gain - never_test_gain)
    edges = np.quantile(values, np.linspace(0, 1, min(_BINS, len(values) // 10) + 1)[1:-1])
    bins = np.searchsorted(edges, values)
    members = [bins == each for each in np.unique(bins)]
    centres = [values[own].mean() for own in members]
    pooled = [regret[own].sum() / (room[own].sum() or math.nan) for own in members]
    heights = np.minimum(pooled, _LARGEST_GAP)
    axes.plot(centres, heights, linewidth=2, markeredgecolor="white", **style)
