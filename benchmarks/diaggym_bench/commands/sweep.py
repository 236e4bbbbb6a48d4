"""`diaggym sweep`."""

import math
from pathlib import Path

import diaggym
from diaggym.plots import drawing
from diaggym.toolkit import InputError, suggestion
from diaggym_agents.heuristics.rules import ALL_HEURISTICS, heuristics_for
from diaggym_bench import arguments
from diaggym_bench.output import console
from diaggym_bench.output.files import prepare_folder, write_csv
from diaggym_bench.runs.scoring import NO_SCORE, has_optimum
from diaggym_bench.sweep.picture import sweep_figure
from diaggym_bench.sweep.rows import (
    COLUMNS,
    OPTIMAL,
    STAFFING_COLUMNS,
    Row,
    add_staffing,
    rows_of,
)
from diaggym_bench.sweep.values import read_values

_USUAL_AGENTS = "queue_priced,static,cutoff,fixed_count,myopic,uncongested,never_test"
_STAND_IN = "queue_priced"  # for an optimum that is too large
_ACCURACIES = {"positive_accuracy": "pos. acc.", "negative_accuracy": "neg. acc."}
_SHOWN = {"gain": "gain", "score": "score", **_ACCURACIES, "mean_queue": "queue"}
_STAFFING = {"gain": "gain", "added_gain": "added", **_ACCURACIES, "mean_time_in_system": "time"}


def run(scenario: str, vary: list[str], changes: list[str], agents: str | None, out: Path) -> None:
    (field, values), fixed = read_values(vary), arguments.assignments(changes)
    models = [diaggym.load_model(scenario, **(fixed | {field: value})) for value in values]
    is_staffing = field == "servers"
    names = _heuristics(
        ("" if is_staffing else _USUAL_AGENTS) if agents is None else agents, models
    )
    prepare_folder(out)

    rows: list[Row] = []
    with console.progress("Sweep", len(models) * (len(names) + 1)) as advance:
        for value, model in zip(values, models, strict=True):
            stand_in = [] if agents is not None or has_optimum(model) else [_STAND_IN]
            for row in rows_of(model, names or stand_in):
                rows.append({field: model.servers if is_staffing else value} | row)
                advance(row["agent"] in (OPTIMAL, *names))
    shown = (_STAFFING if is_staffing else _SHOWN) | {"tests_per_customer": "tests"}
    if is_staffing:
        add_staffing(rows, models)
    write_csv(out / "sweep.csv", [field, *COLUMNS, *STAFFING_COLUMNS * is_staffing], rows)
    drawing.save(sweep_figure(Path(scenario).stem, field, rows, list(shown)), out / "sweep.png")
    if is_staffing:
        shown |= {"mean_queue": "queue"} | ({"score": "score"} if names else {})
    _print(field, rows, shown)
    console.say(f"Wrote {out / 'sweep.csv'} and {out / 'sweep.png'}")


def _heuristics(agents: str, models: list[diaggym.Model]) -> list[str]:
    names = [name for name in dict.fromkeys(arguments.names(agents)) if name != OPTIMAL]
    possible = dict.fromkeys(name for model in models for name in heuristics_for(model))
    if names == ["all"]:
        return list(possible)
    for name in names:
        if name not in ALL_HEURISTICS:
            raise InputError(f"sweep takes heuristics, not {name!r}; {suggestion(name, possible)}")
        if name not in possible:
            raise InputError(f"{name} chooses among tests, so it needs test_order='free'")
    return names


def _print(field: str, rows: list[Row], shown: dict[str, str]) -> None:
    def label(row: Row) -> str:
        return f"{row[field]:.4g}" if isinstance(row[field], float) else str(row[field])

    cells = [[label(r), r["agent"], *(console.figure(r[name]) for name in shown)] for r in rows]
    for line, row in zip(cells, rows, strict=True):
        line[2] += "" if row["standard_error"] is None else f" ± {row['standard_error']:.3f}"
    console.show_table([field, "agent", *shown.values()], cells, text_columns=2)
    if "added_gain" in shown:
        console.say(
            "added: the gain from one more server, which is the most that it is worth paying."
        )
        console.say("time and queue: in the system, waiting or in service.")
        most = max(rows, key=lambda row: row["servers"])
        console.say(f"With a server for every customer: at most {most['upper_bound']:.3f}.")
    best = [row for row in rows if row["agent"] == OPTIMAL]
    if unsolved := [label(row) for row in best if row["gain"] is None]:
        console.say(
            f"Too large to solve at {field} = {', '.join(unsolved)}, so there is no optimum and no "
            "score."
        )
    if "score" in shown and any(r["score"] is not None and math.isnan(r["score"]) for r in best):
        console.say(f"Where the score is missing: {NO_SCORE}")
    if any(row["standard_error"] is not None for row in rows):
        console.say("A row with ± is simulated, and shows one standard error.")
