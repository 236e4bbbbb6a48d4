"""`diaggym score`."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import diaggym
from diaggym import Model, toolkit
from diaggym.toolkit import InputError
from diaggym_bench import arguments
from diaggym_bench.logs.analysis import (
    COSTLIEST,
    Analysis,
    analyse,
    kinds_of,
    losses_in,
    queue_ranges,
    range_name,
)
from diaggym_bench.logs.reading import read_log
from diaggym_bench.logs.rounding import rounding_doubt
from diaggym_bench.output.console import figure, note, say, show_table
from diaggym_bench.output.files import without_nan
from diaggym_bench.runs.scoring import NO_SCORE

_NOTABLE_DOUBT = 0.005
# Short, so that a row fits in 80 columns.
_HEADINGS = dict(
    zip(toolkit.MISTAKES, ("too long", "too early", "declaration", "test"), strict=True)
)


def run(
    paths: list[Path],
    scenario: str,
    changes: list[str],
    as_json: bool,
    plot: Path | None,
    rows: str = "steps",
) -> int:
    """A log that cannot be read does not keep the others from being scored."""
    if plot is not None:
        arguments.check_picture(plot)
    toolkit.check_rows(rows)
    model = diaggym.load_model(scenario, **arguments.assignments(changes))
    outcomes = [_analysis_or_fault(path, model, rows) for path in paths]
    analyses = [outcome for outcome in outcomes if isinstance(outcome, Analysis)]
    if not analyses:
        return 1
    if as_json:
        data = [_as_data(o, model) if isinstance(o, Analysis) else o for o in outcomes]
        print(json.dumps(without_nan(data if len(paths) > 1 else data[0]), indent=2))
    else:
        _print_scores(analyses, kinds_of(model))
        _print_queues(analyses, kinds_of(model))
        _print_costliest(analyses, model)
    if plot is not None:
        from diaggym.plots import drawing
        from diaggym_bench.logs.picture import losses_figure

        drawing.save(losses_figure(analyses, kinds_of(model), Path(scenario).stem), plot)
        note(f"Wrote {plot}")
    return int(len(analyses) < len(paths))


def _analysis_or_fault(path: Path, model: Model, rows: str) -> Analysis | dict[str, str]:
    def tell(text: str) -> None:
        note(f"{path}: {text}")

    try:
        analysis = analyse(log := read_log(path, model, tell), model, rows)
    except diaggym.TooLargeError:
        raise  # the model's fault, and the same for every log
    except (InputError, OSError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        note(f"diaggym: {path}: {cause}")
        return {"log": str(path), "error": cause}
    if analysis.is_doubtful:
        tell(f"warning: {analysis.caveat}")
    if (doubt := rounding_doubt(log, model, analysis.customers)) >= _NOTABLE_DOUBT:
        tell(f"the rounding of p may move the score by about {doubt:.2g}: write more digits")
    return analysis


def _as_data(analysis: Analysis, model: Model) -> dict[str, Any]:
    kinds = kinds_of(model)
    return {
        "log": analysis.name,
        "score": analysis.score,
        "standard_error": analysis.standard_error,
        "caveat": analysis.caveat,
        "customers": analysis.customers,
        "steps": analysis.steps,
        **analysis.regret,
        "loss": analysis.losses.sum(),
        "loss_by_kind": dict(zip(kinds, analysis.losses.sum(axis=0), strict=True)),
        "loss_by_queue": [
            {"x": queue, "loss": losses.sum(), **dict(zip(kinds, losses, strict=True))}
            for queue, losses in enumerate(analysis.losses, 1)
            if losses.any()
        ],
        "costliest": [asdict(mistake) for mistake in analysis.costliest],
    }


def _print_scores(analyses: list[Analysis], kinds: list[str]) -> None:
    rows = [
        [
            each.name + ("!" if each.is_doubtful else ""),
            *(f"{each.customers:,}", figure(each.score), figure(each.standard_error)),
            *map(_amount, each.losses.sum(axis=0) / each.customers),
        ]
        for each in analyses
    ]
    show_table(["log", "customers", "score", "±", *map(_HEADINGS.__getitem__, kinds)], rows)
    say()
    if math.isnan(analyses[0].score):
        say(NO_SCORE)
    else:
        say("1 is optimal and 0 is never testing; ± is one standard error.")
    say("The other figures are the reward lost per customer, by kind of mistake:")
    say(", ".join(map(_in_words, kinds)) + ".")
    if any(each.is_doubtful for each in analyses):
        say("A log marked ! has a warning, which was printed first.")
    for each in analyses:
        if each.caveat and not each.is_doubtful:
            say(f"{each.name}: {each.caveat}.")


def _print_queues(analyses: list[Analysis], kinds: list[str]) -> None:
    """A row for each log or, if there is just one, for each kind of mistake."""
    ranges = queue_ranges(analyses)
    if len(analyses) == 1:
        columns = [losses_in(analyses[0], queues) for queues in ranges]
        rows = list(zip(map(_in_words, kinds), *columns, strict=True))
    else:
        rows = [(each.name, *(losses_in(each, r).sum() for r in ranges)) for each in analyses]
    say()
    show_table(
        ["by queue length x", *map(range_name, ranges)],
        [[name, *map(_amount, losses)] for name, *losses in rows],
    )


def _print_costliest(analyses: list[Analysis], model: Model) -> None:
    found = [(each.name, mistake) for each in analyses for mistake in each.costliest]
    if not found:
        return
    found.sort(key=lambda pair: -pair[1].loss)
    rows = [
        [
            f"{name} " * (len(analyses) > 1) + f"line {mistake.line}",
            _state_in_words(mistake.observation, model),
            *(mistake.action, mistake.optimal_action, f"{mistake.steps:,}", _amount(mistake.loss)),
        ]
        for name, mistake in found[:COSTLIEST]
    ]
    say()
    headers = ["costliest", "state", "action", "optimum", "steps", "total loss"]
    show_table(headers, rows, text_columns=4)


def _state_in_words(observation: list[float], model: Model) -> str:
    """Entries after p that are 0 go without saying."""
    entries = enumerate(zip(toolkit.column_names(model), observation, strict=True))
    always = 1 + 2 * model.servers
    return " ".join(
        f"{name}={value:.{0 if value.is_integer() else 3}f}"
        for place, (name, value) in entries
        if value or place < always
    )


def _in_words(kind: str) -> str:
    return kind.replace("_", " ")


def _amount(loss: float) -> str:
    return figure(loss, ",.0f" if loss >= 100 else ".3g")
