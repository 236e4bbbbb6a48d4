"""Draw a sweep."""

import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from diaggym.plots import drawing
from diaggym_bench.sweep.rows import OPTIMAL, Row
from diaggym_bench.sweep.values import COUNTS


@drawing.styled
def sweep_figure(name: str, field: str, rows: list[Row], quantities: list[str]) -> Figure:
    figure, all_axes = drawing.panels(2, 3, (11, 6.6), sharex=True)
    agents = list(dict.fromkeys(row["agent"] for row in rows))
    for axes, quantity in zip(all_axes, quantities, strict=True):
        for index, agent in enumerate(agents):
            own = [row for row in rows if row["agent"] == agent]
            heights = [math.nan if row[quantity] is None else row[quantity] for row in own]
            style = {"color": drawing.INK, "linewidth": 2.6, "marker": "o", "markersize": 5}
            if agent != OPTIMAL:
                style = drawing.series_style(index - 1) | {"linewidth": 1.2, "markersize": 3.5}
            axes.plot([row[field] for row in own], heights, **style)
        _finish(axes, quantity)
    if "upper_bound" in rows[0]:
        bounds = {row[field]: row["upper_bound"] for row in rows}
        all_axes[0].plot(list(bounds), list(bounds.values()), "--", color="grey", linewidth=1.2)
        agents.append("bound: a server for every customer")
    for axes in all_axes[3:]:
        axes.set_xlabel(field)
    if field in COUNTS and not isinstance(rows[0][field], str):
        all_axes[0].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.suptitle(f"{drawing.label(name)}: varying {field}")
    figure.legend(all_axes[0].lines, agents, loc="outside lower center", ncols=min(len(agents), 8))
    return figure


def _finish(axes: Axes, quantity: str) -> None:
    """An overloaded rule is so far off that it would flatten every other curve."""
    low, high = axes.get_ylim()
    axes.set_title(quantity.replace("_", " "))
    if quantity == "score" and low < -0.3:
        axes.set(ylim=(-0.3, 1.05), title="score (cut off at -0.3)")
    if quantity in ("mean_queue", "mean_time_in_system") and high > 10:
        axes.set_yscale("symlog", linthresh=1)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_ylim(bottom=-0.05)
    if quantity == "added_gain":
        axes.set(title="gain that one more server added", ylim=(min(low, 0), high))
