"""Fill the report's template. The page holds everything that it needs, and escapes every name."""

import base64
import itertools
import json
from collections.abc import Iterator, Sequence

import jinja2
from matplotlib.figure import Figure

from diaggym.plots import drawing
from diaggym.plots.mistake_style import KINDS
from diaggym_bench import held_out
from diaggym_bench.output import console
from diaggym_bench.report import charts, statistics, wording
from diaggym_bench.report.collection import Collection, RunsByAgent
from diaggym_bench.report.comparison import clear_comparisons
from diaggym_bench.report.mistakes import mistakes_of

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("diaggym_bench.report", "templates"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.globals.update(
    formatted=console.format_number,
    interval=console.format_interval,
    wording=wording,
    kinds=KINDS,
    held_out=held_out,
)


def render_page(collections: Sequence[Collection]) -> str:
    numbers = itertools.count(1)
    runs = [run for collection in collections for run in collection.finished()]
    return _TEMPLATES.get_template("report.html").render(
        sections=[_section(collection, numbers) for collection in collections],
        versions=sorted({f"{n} {v}" for run in runs for n, v in run.get("versions", {}).items()}),
    )


def _section(collection: Collection, numbers: Iterator[int]) -> dict[str, object]:
    """What the template shows of one track. `numbers` numbers the scenarios of the whole page."""
    summaries = statistics.rank_agents(collection.rows())
    runs = collection.finished()
    styles = charts.agent_styles(collection.runs)
    return {
        "track": collection.track,
        "budget": wording.budget(collection),
        "notes": list(wording.held_out_notes(collection)),
        "logging_scores": wording.logging_scores(collection.runs),
        "summaries": summaries,
        "scenarios": [
            _scenario(by_agent, statistics.rank_on(summaries, name), styles)
            | {"name": name, "number": next(numbers)}
            for name, by_agent in collection.runs.items()
        ],
        "comparisons": clear_comparisons(summaries),
        "failures": collection.failures,
        "warnings": list(wording.warnings_of(collection)),
        "run_count": len(runs),
        "settings": {run["agent"]: (json.dumps(run["settings"]), run["budget"]) for run in runs},
    }


def _scenario(
    by_agent: RunsByAgent, entries: list[statistics.ScenarioSummary], styles: charts.Styles
) -> dict[str, object]:
    """What the template shows of one scenario."""
    first = by_agent[entries[0].agent][0]
    mistakes = {e.agent: mistakes_of(by_agent[e.agent]) for e in entries if not e.is_published}
    return {
        "optimum": first["optimum"],
        "logging_score": first.get("logging_score"),
        "model_text": json.dumps(first["model"]),
        "entries": entries,
        "losses": _embedded(charts.steps_figure(charts.draw_losses, by_agent, styles)),
        "curves": _embedded(charts.steps_figure(charts.draw_curves, by_agent, styles)),
        "curve_warnings": [
            f"{agent}, seed {run['seed']}, after {point['steps']:,} steps: {message}"
            for agent, runs in by_agent.items()
            for run in runs
            for point in run["curve"]
            for message in point.get("warnings", ())
            if message not in run["warnings"] and not run.get("published")
        ],
        "trade_off": _embedded(charts.trade_off_figure(by_agent, styles)),
        "mistakes": [each for each in mistakes.values() if each],
        "simulated": [agent for agent, each in mistakes.items() if not each],
    }


def _embedded(figure: Figure | None) -> str | None:
    if figure is None:
        return None
    return "data:image/svg+xml;base64," + base64.b64encode(drawing.to_bytes(figure, "svg")).decode()
