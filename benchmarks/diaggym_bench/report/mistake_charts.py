"""The page's regret bars and policy maps, as figures for files of their own."""

from collections.abc import Sequence
from typing import cast

from matplotlib.figure import Figure

from diaggym.plots import drawing
from diaggym.plots.mistake_figures import draw_regret_bars, maps_figure
from diaggym_bench.report.mistakes import AgentMistakes


@drawing.styled
def regret_figure(agents: Sequence[AgentMistakes]) -> Figure:
    """A bar for each agent, with the shares of its regret by kind of mistake."""
    figure, (axes,) = drawing.panels(1, 1, (6.4, 1.3 + 0.26 * len(agents)))
    shares = {
        kind: [each.parts[kind] / each.total if each.total > 0 else 0 for each in agents]
        for kind in agents[0].parts
    }
    labels = [f"{drawing.label(each.agent)} (regret {each.total:z.3g})" for each in agents]
    draw_regret_bars(axes, labels, shares)
    axes.set(xlim=(0, 1), xlabel="share of the agent's own regret")
    axes.xaxis.set_major_formatter("{x:.0%}")
    figure.legend(loc="outside upper center", ncols=2)
    return figure


def policy_figure(found: AgentMistakes) -> Figure:
    """The median run's actions beside the optimal ones."""
    title = f"{drawing.label(found.agent)}, seed {found.run['seed']}"
    return maps_figure(found.diagnosis, title, cast(int, found.run["model"].get("servers", 1)))
