"""The report's charts for each scenario."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from diaggym.plots import drawing
from diaggym_bench.report.collection import number
from diaggym_bench.runs.store import Record

Styles = Mapping[str, dict[str, Any]]
_SMALLEST_GAP = 1e-6  # a logarithmic axis has no place for the optimum itself
_GUIDE: dict[str, Any] = {"color": drawing.INK, "linewidth": 0.9}


def agent_styles(runs: Mapping[str, Mapping[str, Sequence[Record]]]) -> Styles:
    """One look for each agent in every chart. Those with curves get the first colours."""
    is_rule = {
        a: r[0]["kind"] == "heuristic" for agents in runs.values() for a, r in agents.items()
    }
    ordered = sorted(is_rule, key=lambda agent: (is_rule[agent], agent))
    return {agent: drawing.series_style(index) for index, agent in enumerate(ordered)}


def draw_curves(
    axes: Axes, by_agent: Mapping[str, Sequence[Record]], styles: Styles
) -> dict[str, Any]:
    """Mean 1 − score against steps, shaded from the worst seed to the best. Returns the lines.

    Where there is no score, it is the gain.
    """
    best = next(iter(by_agent.values()))[0]["optimum"]
    is_scored = best["score"] is not None

    def height(point: dict[str, Any]) -> float:
        return max(1 - number(point["score"]), _SMALLEST_GAP) if is_scored else point["gain"]

    lines = {}
    for agent, runs in by_agent.items():
        points = [[(p["steps"], height(p)) for p in run["curve"] if p["steps"]] for run in runs]
        if curves := [np.array(curve, float).T for curve in points if len(curve) > 1]:
            lines[agent] = _draw_band(axes, curves, styles[agent] | {"markersize": 3})
    if not lines:
        return lines
    if rule := _best_heuristic(by_agent, lambda run: run["figures"]["gain"]):
        level = float(np.mean([height(run["figures"]) for run in by_agent[rule]]))
        lines["the best heuristic"] = axes.axhline(level, **_GUIDE, linestyle="--")
    never = 1 if is_scored else best["never_test_gain"]
    lines["never testing"] = axes.axhline(never, **_GUIDE, linestyle=":")
    if is_scored:
        axes.set(yscale="log", ylabel="1 − score (lower is better)")
        _label_ticks(axes.yaxis, lambda gap: np.format_float_positional(gap, 9, trim="-"))
    else:
        axes.set_ylabel("gain")
        if best.get("upper_bound") is not None:
            lines["upper bound"] = axes.axhline(best["upper_bound"], **_GUIDE)
    _label_steps(axes)
    return lines


def draw_losses(
    axes: Axes, by_agent: Mapping[str, Sequence[Record]], styles: Styles
) -> dict[str, Any]:
    """The total loss of an online run against its steps. Returns the lines."""
    lives = {a: runs for a, runs in by_agent.items() if all(run["online"] for run in runs)}
    rule = _best_heuristic(lives, lambda run: -run["online"]["loss"][-1])
    lines = {}
    for agent, runs in lives.items():
        is_rule = runs[0]["kind"] == "heuristic"
        curves = [np.array([run["online"]["steps"], run["online"]["loss"]]) for run in runs]
        if (not is_rule or agent in (rule, "never_test")) and np.any([c[1] > 0 for c in curves]):
            guide = {
                "color": drawing.INK,
                "linestyle": "--" if agent == rule else ":",
                "marker": "",
            }
            style = guide if is_rule else styles[agent] | {"markersize": 3, "markevery": 3}
            lines[agent] = _draw_band(axes, curves, style)
    if lines:
        axes.set(yscale="log", ylabel="total loss so far")
        _label_ticks(axes.yaxis, _short)
        _label_steps(axes)
    return lines


@drawing.styled
def steps_figure(
    draw: Callable[..., dict[str, Any]], by_agent: Mapping[str, Sequence[Record]], styles: Styles
) -> Figure | None:
    """A figure of `draw_curves` or `draw_losses`, if it has anything to show."""
    figure, (axes,) = drawing.panels(1, 1, (6.4, 3.8))
    if not (lines := draw(axes, by_agent, styles)):
        return None
    axes.set_xlabel("steps")
    _legend(figure, lines)
    return figure


@drawing.styled
def trade_off_figure(by_agent: Mapping[str, Sequence[Record]], styles: Styles) -> Figure:
    """The share of right diagnoses against the mean queue, with a mark for each run."""
    figure, (axes,) = drawing.panels(1, 1, (6.4, 3.8))
    first = next(iter(by_agent.values()))[0]

    def mark(figures: list[dict[str, Any]], **style: Any) -> Any:
        weights = np.array([first["model"]["base_rate"], 1 - first["model"]["base_rate"]])
        rates = [[f["positive_accuracy"] or 0, f["negative_accuracy"] or 0] for f in figures]
        return axes.scatter([number(f["mean_queue"]) for f in figures], rates @ weights, **style)

    marks = {}
    if first["optimum"]["gain"] is not None:
        star = {"marker": "*", "s": 260, "fc": "none", "ec": drawing.INK, "zorder": 3}
        marks["the optimum"] = mark([first["optimum"]], **star)
    for agent, runs in by_agent.items():
        marks[agent] = mark([run["figures"] for run in runs], s=26, alpha=0.8, **styles[agent])
    axes.set_xscale("symlog", linthresh=1)
    axes.xaxis.set_major_formatter("{x:g}")
    longest = axes.dataLim.xmax
    axes.set_xticks(
        [x for x in (0, 0.5, 1, 2, 5, 10, 30, 100, 1000, 10_000) if x <= max(1.5 * longest, 1)]
    )
    axes.set(
        xlim=(-0.1, max(1.3 * longest, 1)), xlabel="mean queue", ylabel="share of right diagnoses"
    )
    _legend(figure, marks)
    return figure


def _draw_band(axes: Axes, curves: list[np.ndarray], style: dict[str, Any]) -> Any:
    """The mean of curves (steps, heights), and their range."""
    steps = max(curves, key=np.size)[0]
    heights = np.array([np.interp(np.log(steps), np.log(own), height) for own, height in curves])
    (line,) = axes.plot(steps, heights.mean(0), linewidth=1.4, **style)
    lowest, highest = heights.min(0), heights.max(0)
    axes.fill_between(steps, lowest, highest, color=style["color"], alpha=0.13, linewidth=0)
    return line


def _best_heuristic(
    by_agent: Mapping[str, Sequence[Record]], merit: Callable[[Record], float]
) -> str | None:
    rules = [agent for agent, runs in by_agent.items() if runs[0]["kind"] == "heuristic"]
    return max(rules, key=lambda rule: np.mean([*map(merit, by_agent[rule])]), default=None)


def _label_steps(axes: Axes) -> None:
    axes.set_xscale("log")
    _label_ticks(axes.xaxis, _short)
    axes.tick_params("x", which="both", length=3, pad=3)


def _label_ticks(axis: Axis, written: Callable[[float], str]) -> None:
    """The shorter a logarithmic axis is, the more ticks between its powers of ten get a label."""

    def between(value: float, _: Any) -> str:
        low, high = axis.get_view_interval()
        digits = "" if high > 2000 * low else "3" if high > 20 * low else "2357"
        return written(value) if high < 2 * low or f"{value:e}"[0] in digits else ""

    axis.set_major_formatter(lambda value, _: written(value))
    axis.set_minor_formatter(between)


def _legend(figure: Figure, handles: dict[str, Any]) -> None:
    names = [drawing.label(name) for name in handles]
    columns = 1 + len(names) // 21
    figure.legend(
        handles.values(), names, loc="outside right upper", fontsize=8, ncols=columns, frameon=True
    )


def _short(steps: float) -> str:
    return (
        f"{steps / 1e6:g}M"
        if steps >= 1e6
        else f"{steps / 1e3:g}k"
        if steps >= 1e3
        else f"{steps:g}"
    )
