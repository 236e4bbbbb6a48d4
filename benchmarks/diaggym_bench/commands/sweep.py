"""`diaggym sweep`."""

import math
from pathlib import Path

import diaggym
from diaggym.plots import drawing
from diaggym.toolkit import InputError
from diaggym_bench.option_values import read_assignments
from diaggym_bench.output.console import format_number, progress, say, show_table
from diaggym_bench.output.files import prepare_folder, write_csv
from diaggym_bench.runs.scoring import NO_SCORE, has_optimum
from diaggym_bench.sweep.agents import OPTIMAL, built_in, read_agents
from diaggym_bench.sweep.picture import sweep_figure
from diaggym_bench.sweep.population import is_population, sweep_population
from diaggym_bench.sweep.rows import (
    METRICS,
    STAFFING_METRICS,
    SweepRow,
    add_staffing_metrics,
    measure_agent,
)
from diaggym_bench.sweep.values import read_values

_DEFAULT_AGENTS = "queue_priced,static,cutoff,fixed_count,myopic,uncongested,never_test"
_SUBSTITUTE = "queue_priced"  # for an optimum that is too large
_RANGE_EXAMPLE = '--set base_rate="{low=0.2,high=0.8}"'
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


def run(
    scenario: str,
    vary: list[str],
    changes: list[str],
    agents: str | None,
    out: Path,
    count: int | None = None,
    seed: int | None = None,
) -> None:
    fixed = read_assignments(changes)
    if is_population(scenario, fixed):
        if vary:
            raise InputError(
                f"{scenario} has ranges, so it is a population and takes no --vary: vary a field "
                f"by a range, as in {_RANGE_EXAMPLE}"
            )
        sweep_population(scenario, fixed, agents, count or 1000, seed or 0, out)
    elif vary and count is None and seed is None:
        _sweep_field(scenario, vary, fixed, agents, out)
    else:
        diaggym.load_model(scenario, **fixed)  # a wrong name or file is the first thing to mend
        cause = "takes no --models or --seed" if vary else "needs --vary, as in base_rate=0.1:0.9:9"
        raise InputError(
            f"{scenario} is one model, so it {cause}. For random models, name a population such "
            f"as Table1, or give a range in the place of --vary, as in {_RANGE_EXAMPLE}"
        )
    say(f"Wrote {out / 'sweep.csv'} and {out / 'sweep.png'}")


def _sweep_field(
    scenario: str, vary: list[str], fixed: dict[str, str], agents: str | None, out: Path
) -> None:
    field, values = read_values(vary)
    models = [diaggym.load_model(scenario, **(fixed | {field: value})) for value in values]
    is_staffing = field == "servers"
    default_agents = "" if is_staffing else _DEFAULT_AGENTS
    heuristics = read_agents(default_agents if agents is None else agents, models)
    prepare_folder(out)

    rows = []
    with progress("Sweep", len(models) * (len(heuristics) + 1)) as advance:
        for value, model in zip(values, models, strict=True):
            shown_value = model.servers if is_staffing else value
            for agent in [OPTIMAL, *heuristics]:
                try:
                    metrics = measure_agent(heuristics.get(agent), model)
                except InputError as error:
                    raise InputError(f"{agent} at {field} = {shown_value}: {error}") from None
                rows.append(SweepRow(shown_value, agent, metrics))
                advance(1)
            if agents is None and not heuristics and not has_optimum(model):
                metrics = measure_agent(built_in(_SUBSTITUTE), model)
                rows.append(SweepRow(shown_value, _SUBSTITUTE, metrics))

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
    if own := [name for name, agent in heuristics.items() if agent.kind == "own"]:
        say(f"{', '.join(own)}: your own heuristic, called again for each value.")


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
    if any(row.is_simulated for row in rows):
        say("A row with ± is simulated, and shows one standard error.")
