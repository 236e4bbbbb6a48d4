"""`diaggym sweep`."""

import math
from pathlib import Path

import diaggym
from diaggym.plots import drawing
from diaggym.toolkit import InputError, suggestion
from diaggym_agents.heuristics.rules import ALL_HEURISTICS, heuristics_for
from diaggym_bench.option_values import read_assignments, read_names
from diaggym_bench.output.console import format_number, progress, say, show_table
from diaggym_bench.output.files import prepare_folder, write_csv
from diaggym_bench.runs.agents import import_function, is_rule
from diaggym_bench.runs.packaging.bundle import Train
from diaggym_bench.runs.scoring import NO_SCORE, has_optimum
from diaggym_bench.sweep.picture import sweep_figure
from diaggym_bench.sweep.rows import (
    METRICS,
    OPTIMAL,
    STAFFING_METRICS,
    SweepRow,
    add_staffing_metrics,
    measure_agent,
)
from diaggym_bench.sweep.values import read_values

_DEFAULT_AGENTS = "queue_priced,static,cutoff,fixed_count,myopic,uncongested,never_test"
_SUBSTITUTE = "queue_priced"  # for an optimum that is too large
_HEADINGS = {
    "gain": "gain",
    "added_gain": "added",
    "score": "score",
    "positive_accuracy": "pos. acc.",
    "negative_accuracy": "neg. acc.",
    "mean_queue": "queue",
    "mean_time_in_system": "time",
    "tests_per_customer": "tests",
}
_ACCURACIES = ("positive_accuracy", "negative_accuracy")
_DRAWN = ("gain", "score", *_ACCURACIES, "mean_queue", "tests_per_customer")
_DRAWN_STAFFING = ("gain", "added_gain", *_ACCURACIES, "mean_time_in_system", "tests_per_customer")


def run(scenario: str, vary: list[str], changes: list[str], agents: str | None, out: Path) -> None:
    field, values = read_values(vary)
    fixed = read_assignments(changes)
    models = [diaggym.load_model(scenario, **(fixed | {field: value})) for value in values]
    is_staffing = field == "servers"
    default_agents = "" if is_staffing else _DEFAULT_AGENTS
    heuristics = _heuristics(default_agents if agents is None else agents, models)
    prepare_folder(out)

    rows = []
    with progress("Sweep", len(models) * (len(heuristics) + 1)) as advance:
        for value, model in zip(values, models, strict=True):
            shown_value = model.servers if is_staffing else value
            for agent in [OPTIMAL, *heuristics]:
                try:
                    metrics = measure_agent(agent, model, heuristics.get(agent))
                except InputError as error:
                    raise InputError(f"{agent} at {field} = {shown_value}: {error}") from None
                rows.append(SweepRow(shown_value, agent, metrics))
                advance(1)
            if agents is None and not heuristics and not has_optimum(model):
                rows.append(SweepRow(shown_value, _SUBSTITUTE, measure_agent(_SUBSTITUTE, model)))

    columns = [field, "agent", *METRICS]
    drawn = _DRAWN_STAFFING if is_staffing else _DRAWN
    printed = list(drawn)
    if is_staffing:
        add_staffing_metrics(rows, models)
        columns += STAFFING_METRICS
        printed += ["mean_queue", "score"] if heuristics else ["mean_queue"]
    cells = ({field: row.value, "agent": row.agent, **row.metrics} for row in rows)
    write_csv(out / "sweep.csv", columns, cells)
    drawing.save(sweep_figure(Path(scenario).stem, field, rows, drawn), out / "sweep.png")
    _print_table(field, rows, printed)
    _print_notes(field, rows, printed)
    say(f"Wrote {out / 'sweep.csv'} and {out / 'sweep.png'}")


def _heuristics(agents: str, models: list[diaggym.Model]) -> dict[str, Train | None]:
    """The names that `--agents` gives, checked, each with its function if it is the user's own."""
    possible = dict.fromkeys(name for model in models for name in heuristics_for(model))
    found: dict[str, Train | None] = {}
    for name in read_names(agents):
        if name == "all":
            found |= possible
        elif ":" in name:
            found[name] = rule = import_function(name)
            if not is_rule(rule, name):
                raise InputError(f"sweep takes heuristics, rule(model), and {name} is a learner")
        elif name in possible:
            found[name] = None
        elif name in ALL_HEURISTICS:
            raise InputError(f"{name} chooses among tests, so it needs test_order='free'")
        elif name != OPTIMAL:
            raise InputError(
                f"sweep takes heuristics, not {name!r} (your own is module:function); "
                f"{suggestion(name, possible)}"
            )
    return found


def _format_value(row: SweepRow) -> str:
    return f"{row.value:.4g}" if isinstance(row.value, float) else str(row.value)


def _print_table(field: str, rows: list[SweepRow], printed: list[str]) -> None:
    lines = []
    for row in rows:
        cells = {metric: format_number(row.metrics[metric]) for metric in printed}
        if row.is_simulated:
            cells["gain"] += f" ± {row.metrics['standard_error']:.3f}"
        lines.append([_format_value(row), row.agent, *cells.values()])
    show_table([field, "agent", *(_HEADINGS[metric] for metric in printed)], lines, text_columns=2)


def _print_notes(field: str, rows: list[SweepRow], printed: list[str]) -> None:
    say("gain: reward per unit of time. acc.: the share of each type that is declared correctly.")
    say("queue: the mean number of customers present. tests: tests per customer.")
    if "score" in printed:
        say("score: 1 is optimal, and 0 is no better than never testing.")
    if "added_gain" in printed:
        say("time: a customer's mean time in the system, waiting or in service.")
        say("added: the gain from one more server, and so the most that it is worth paying for it.")
        largest = max(rows, key=lambda row: row.value)
        say(f"With unlimited servers the gain is at most {largest.metrics['upper_bound']:.3f}.")
    optima = [row for row in rows if row.agent == OPTIMAL]
    if unsolved := [_format_value(row) for row in optima if row.metrics["gain"] is None]:
        say(
            f"Too large to solve at {field} = {', '.join(unsolved)}, so there is no optimum and no "
            "score."
        )
    scores = [row.metrics["score"] for row in optima]
    if "score" in printed and any(score is not None and math.isnan(score) for score in scores):
        say(f"Where the score is missing: {NO_SCORE}")
    if own := dict.fromkeys(row.agent for row in rows if ":" in row.agent):
        say(f"{', '.join(own)}: your own heuristic, called again for each value.")
    if any(row.is_simulated for row in rows):
        say("A row with ± is simulated, and shows one standard error.")
