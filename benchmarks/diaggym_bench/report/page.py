"""Fill the report's template. The page holds everything that it needs, and escapes every name."""

import base64
import itertools
import json
from collections.abc import Iterator, Sequence
from typing import cast

import jinja2
import numpy as np
from matplotlib.figure import Figure

from diaggym import Action
from diaggym.plots import drawing
from diaggym.toolkit import MISTAKES, layout
from diaggym_bench.output import console
from diaggym_bench.report import charts, statistics, wording
from diaggym_bench.report.collection import Collection, RunsByAgent
from diaggym_bench.report.comparison import probability_of_improvement
from diaggym_bench.runs.record import MIXTURE, NO_SUCH_STATE, FinishedRun, RunLengths

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("diaggym_bench.report", "templates"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.globals.update(
    formatted=console.format_number, interval=console.format_interval, wording=wording
)
_TEST_COLOURS = (
    "#4dbb9d",
    "#b48ad1",
    "#e8d44d",
    "#e58fb5",
    "#8fb83f",
    "#2f8f83",
    "#a8845c",
    "#7f86e0",
    "#c9e8b0",
    "#d9605a",
)
_POSITIVE_COLOURS = ("#f5c9a8", "#eba36b", "#d67f3a")
_NEGATIVE_COLOURS = ("#b3d5e8", "#7ab3d6", "#4a8fc0")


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
    ranked = [summary for summary in summaries if summary.kind != "reference"]
    opponents = [summary for summary in ranked if not summary.is_deterministic and len(ranked) > 1]
    return {
        "track": collection.track,
        "budget": wording.budget(collection),
        "summaries": summaries,
        "scenarios": [
            _scenario(by_agent, statistics.rank_on(summaries, name), styles)
            | {"name": name, "number": next(numbers)}
            for name, by_agent in collection.runs.items()
        ],
        "opponents": [opponent.agent for opponent in opponents],
        "comparisons": {
            row.agent: [
                None if row is opponent else probability_of_improvement(row, opponent)
                for opponent in opponents
            ]
            for row in ranked
        },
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
    return {
        "optimum": first["optimum"],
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
            if message not in run["warnings"]
        ],
        "trade_off": _embedded(charts.trade_off_figure(by_agent, styles)),
        "mistakes": [_mistakes(by_agent[entry.agent]) for entry in entries],
    }


def _embedded(figure: Figure | None) -> str | None:
    if figure is None:
        return None
    return "data:image/svg+xml;base64," + base64.b64encode(drawing.to_bytes(figure, "svg")).decode()


def _mistakes(runs: Sequence[FinishedRun]) -> dict[str, object]:
    """The mean regret by kind, and the run with the median gain to look at more closely."""
    exact = [(run, mistakes) for run in runs if (mistakes := run["diagnosis"])]
    if not exact:
        return {"agent": runs[0]["agent"], "run": None}
    exact.sort(key=lambda pair: pair[0]["figures"]["gain"])
    typical, found = exact[(len(exact) - 1) // 2]
    model = typical["model"]
    servers = cast(int, model.get("servers", 1))
    kinds = MISTAKES if model.get("test_order") == "free" else MISTAKES[:-1]
    parts = {kind: float(np.mean([each["regret"][kind] for _, each in exact])) for kind in kinds}
    names = dict(enumerate(found["action_names"])) | {MIXTURE: "a mixture"}
    maps = [list(map(_segments, rows)) for rows in (found["actions"], found["optimal_actions"])]
    used = {0, 1, 2} | {action for rows in maps for row in rows for action, _, _ in row}
    return {
        "agent": runs[0]["agent"],
        "run": typical,
        "parts": parts,
        "total": sum(parts.values()),
        "maps": maps,
        "actions": {
            action: {"name": name, "colour": _colour(action, servers)}
            for action, name in names.items()
            if action in used
        },
    }


def _segments(row: RunLengths) -> list[tuple[int, int, int]]:
    """A row of a policy map as (action, first column, length)."""
    starts = itertools.accumulate((length for _, length in row), initial=0)
    return [
        (action, start, length)
        for (action, length), start in zip(row, starts, strict=False)
        if action != NO_SUCH_STATE
    ]


def _colour(action: int, servers: int) -> str:
    """Tests are told apart by hue, and the declarations of several servers by shade."""
    if action == MIXTURE:
        return "#cbd2d9"
    server = layout.server_of(action)
    if 0 <= server < servers:
        is_negative = layout.declaration_of(action) == Action.DECLARE_NEGATIVE
        return (_NEGATIVE_COLOURS if is_negative else _POSITIVE_COLOURS)[server % 3]
    return _TEST_COLOURS[layout.test_of(action) % len(_TEST_COLOURS)]
