"""The report's charts for each scenario."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import MaxNLocator

from diaggym.plots import drawing
from diaggym_agents.settings import PLAIN
from diaggym_bench.report.collection import RunsByAgent, first_run
from diaggym_bench.report.wording import LOGGING_POLICY
from diaggym_bench.runs.record import CurvePoint, Metrics, Optimum, or_nan
from diaggym_bench.tracks import TRACKS

Styles = Mapping[str, dict[str, Any]]  # by agent, keyword arguments for matplotlib
LegendEntries = dict[str, Artist]
_SMALLEST_GAP = 1e-6  # a logarithmic axis has no place for the optimum itself
_GUIDE: dict[str, Any] = {"color": drawing.INK, "linewidth": 0.9}


def agent_styles(runs: Mapping[str, RunsByAgent]) -> Styles:
    """One look for each agent in every chart. The user's learners get the first colours.

    A built-in plain learner has the look of its aided twin, dashed and hollow.
    """
    first = {agent: own[0] for by_agent in runs.values() for agent, own in by_agent.items()}
    twins = {
        agent: agent.removeprefix(PLAIN)
        for agent, run in first.items()
        if run["kind"] == "learner"
        and agent.startswith(PLAIN)
        and agent.removeprefix(PLAIN) in first
    }
    ordered = sorted(
        first.keys() - twins,
        key=lambda agent: (first[agent]["kind"] == "heuristic", "published" in first[agent], agent),
    )
    styles = {agent: drawing.series_style(index) for index, agent in enumerate(ordered)}
    hollow = {"linestyle": "--", "markerfacecolor": "white"}
    return styles | {agent: styles[twin] | hollow for agent, twin in twins.items()}


def draw_curves(axes: Axes, by_agent: RunsByAgent, styles: Styles) -> LegendEntries:
    """Mean 1 − score against steps, shaded from the worst seed to the best.

    Where there is no score, it is the gain. On a log the steps never change, so the policies are
    counted instead.
    """
    first = first_run(by_agent)
    optimum = first["optimum"]
    has_log = TRACKS[first["track"]].log is not None
    is_scored = optimum["score"] is not None

    def height(point: CurvePoint | Metrics) -> float:
        return max(1 - or_nan(point["score"]), _SMALLEST_GAP) if is_scored else point["gain"]

    lines: LegendEntries = {}
    for agent, runs in by_agent.items():
        points = [
            [
                (n if has_log else p["steps"], height(p))
                for n, p in enumerate(curve, 1)
                if p["steps"]
            ]
            for curve in (run["curve"] for run in runs)
        ]
        # One point is no curve, but it shows where the user's result lies among published ones.
        least = 1 if _is_compared(by_agent) and "published" not in runs[0] and not has_log else 2
        if curves := [np.array(curve, float).T for curve in points if len(curve) >= least]:
            lines[agent] = _draw_band(axes, curves, styles[agent] | _weight(agent, by_agent))
    if not lines:
        return lines
    if heuristics := [[run["figures"] for run in by_agent[h]] for h in _heuristics(by_agent)]:
        best = max(heuristics, key=lambda seeds: np.mean([metrics["gain"] for metrics in seeds]))
        level = float(np.mean([height(metrics) for metrics in best]))
        lines["the best heuristic"] = axes.axhline(level, **_GUIDE, linestyle="--")
    never = 1 if is_scored else optimum["never_test_gain"]
    lines["never testing"] = axes.axhline(never, **_GUIDE, linestyle=":")
    if (logged := first.get("logging_score")) is not None:
        lines[f"the {LOGGING_POLICY}"] = axes.axhline(1 - logged, **_GUIDE, linestyle="-.")
    if is_scored:
        axes.set(yscale="log", ylabel="1 − score (lower is better)")
        _label_ticks(axes.yaxis, lambda gap: np.format_float_positional(gap, 9, trim="-"))
    else:
        axes.set_ylabel("gain")
        if (bound := optimum.get("upper_bound")) is not None:
            lines["upper bound"] = axes.axhline(bound, **_GUIDE)
    if has_log:
        axes.set_xlabel("checkpoint")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        _label_steps(axes)
    return lines


def draw_losses(axes: Axes, by_agent: RunsByAgent, styles: Styles) -> LegendEntries:
    """The total loss of online runs against their steps.

    Of the heuristics, only the best one and never testing are drawn.
    """
    losses = {
        agent: [
            np.array([online["steps"], online["loss"]]) for r in runs if (online := r["online"])
        ]
        for agent, runs in by_agent.items()
        if all(run["online"] and run["online"]["steps"] for run in runs)
    }
    heuristics = [agent for agent in _heuristics(by_agent) if agent in losses]
    best = min(heuristics, key=lambda h: np.mean([c[1, -1] for c in losses[h]]), default=None)
    lines: LegendEntries = {}
    for agent, curves in losses.items():
        if agent not in heuristics:
            style = styles[agent] | _weight(agent, by_agent) | {"markevery": 3}
        elif agent in (best, "never_test"):
            dashes = "--" if agent == best else ":"
            style = {"color": drawing.INK, "linestyle": dashes, "marker": "", "linewidth": 1.4}
        else:
            continue
        if any((curve[1] > 0).any() for curve in curves):
            lines[agent] = _draw_band(axes, curves, style)
    if lines:
        axes.set(yscale="log", ylabel="total loss so far")
        _label_ticks(axes.yaxis, _abbreviated)
        _label_steps(axes)
    return lines


@drawing.styled
def steps_figure(
    draw: Callable[[Axes, RunsByAgent, Styles], LegendEntries],
    by_agent: RunsByAgent,
    styles: Styles,
) -> Figure | None:
    """A figure of `draw_curves` or `draw_losses`, if it has anything to show."""
    figure, (axes,) = drawing.panels(1, 1, (6.4, 3.8))
    if not (lines := draw(axes, by_agent, styles)):
        return None
    axes.set_xlabel(axes.get_xlabel() or "steps")
    drawn = {agent: runs for agent, runs in by_agent.items() if agent in lines}
    has_thin = _is_compared(by_agent) and any("published" in runs[0] for runs in drawn.values())
    _legend(figure, lines, "thin lines are published" if has_thin else None)
    return figure


@drawing.styled
def trade_off_figure(by_agent: RunsByAgent, styles: Styles) -> Figure | None:
    """The share of right diagnoses against the mean queue, with a mark for each run.

    A population has none, as that share does not follow from means over its models.
    """
    first = first_run(by_agent)
    if "held_out" in first:
        return None
    figure, (axes,) = drawing.panels(1, 1, (6.4, 3.8))
    base_rate = cast(float, first["model"]["base_rate"])
    weights = np.array([base_rate, 1 - base_rate])

    def mark(metrics: Sequence[Metrics | Optimum], **style: Any) -> Artist:
        rates = [[m["positive_accuracy"] or 0, m["negative_accuracy"] or 0] for m in metrics]
        style["linestyle"] = ""
        queues = [or_nan(m["mean_queue"]) for m in metrics]
        return axes.plot(queues, rates @ weights, **style)[0]

    marks = {}
    if first["optimum"]["gain"] is not None:
        star = {
            "marker": "*",
            "markersize": 16,
            "fillstyle": "none",
            "color": drawing.INK,
            "zorder": 3,
        }
        marks["the optimum"] = mark([first["optimum"]], **star)
    for agent, runs in by_agent.items():
        marks[agent] = mark(
            [run["figures"] for run in runs], markersize=5, alpha=0.8, **styles[agent]
        )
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


def _draw_band(axes: Axes, curves: list[np.ndarray], style: dict[str, Any]) -> Artist:
    """The mean of curves (steps, heights) and, unless the line is thin, their range."""
    steps = max(curves, key=np.size)[0]
    heights = np.array([np.interp(np.log(steps), np.log(own), height) for own, height in curves])
    (line,) = axes.plot(steps, heights.mean(0), **style)
    if style["linewidth"] > 1:
        axes.fill_between(
            steps, heights.min(0), heights.max(0), color=style["color"], alpha=0.13, linewidth=0
        )
    return line


def _weight(agent: str, by_agent: RunsByAgent) -> dict[str, Any]:
    """Beside a user's own runs, published ones are thin."""
    if not _is_compared(by_agent):
        return {"linewidth": 1.4, "markersize": 3}
    if "published" in by_agent[agent][0]:
        return {"linewidth": 0.8, "markersize": 2.5}
    return {"linewidth": 2.4, "markersize": 6, "zorder": 3}


def _is_compared(by_agent: RunsByAgent) -> bool:
    return len({"published" in runs[0] for runs in by_agent.values()}) > 1


def _heuristics(by_agent: RunsByAgent) -> list[str]:
    return [agent for agent, runs in by_agent.items() if runs[0]["kind"] == "heuristic"]


def _label_steps(axes: Axes) -> None:
    axes.set_xscale("log")
    _label_ticks(axes.xaxis, _abbreviated)
    axes.tick_params("x", which="both", length=3, pad=3)


def _label_ticks(axis: Axis, written: Callable[[float], str]) -> None:
    """The shorter a logarithmic axis is, the more ticks between its powers of ten get a label."""

    def between(value: float, _: object) -> str:
        low, high = axis.get_view_interval()
        if high > 2000 * low:
            return ""
        digits = "3" if high > 20 * low else "2357"
        return written(value) if high < 2 * low or f"{value:e}"[0] in digits else ""

    axis.set_major_formatter(lambda value, _: written(value))
    axis.set_minor_formatter(between)


def _legend(figure: Figure, handles: LegendEntries, title: str | None = None) -> None:
    names = [drawing.label(name) for name in handles]
    columns = 1 + len(names) // 41
    if len(names) > 20:
        figure.set_figheight(0.18 * len(names) / columns + 0.4)
    legend = figure.legend(
        handles.values(), names, loc="outside right upper", fontsize=8, ncols=columns, frameon=True
    )
    legend.set_title(title or "", FontProperties(size=8, style="italic"))


def _abbreviated(value: float) -> str:
    if value >= 1e6:
        return f"{value / 1e6:g}M"
    return f"{value / 1e3:g}k" if value >= 1e3 else f"{value:g}"
