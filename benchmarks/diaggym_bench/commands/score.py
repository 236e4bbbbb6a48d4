"""`diaggym score`."""

import json
import math
from dataclasses import asdict
from pathlib import Path

import diaggym
from diaggym import Model, toolkit
from diaggym.toolkit import InputError, layout
from diaggym_bench.logs.analysis import (
    COSTLIEST_SHOWN,
    LogAnalysis,
    analyse_log,
    losses_in,
    mistake_kinds,
    queue_ranges,
    range_name,
)
from diaggym_bench.logs.reading import read_log
from diaggym_bench.logs.rounding import score_shift_from_rounding
from diaggym_bench.option_values import check_picture_suffix, read_assignments
from diaggym_bench.output.console import format_number, note, say, show_table
from diaggym_bench.output.files import without_nan
from diaggym_bench.runs.scoring import NO_SCORE

_NOTABLE_SCORE_SHIFT = 0.005
# Short, so that a row fits in 80 columns.
_HEADINGS = {
    "testing_too_long": "too long",
    "stopping_too_early": "too early",
    "wrong_declaration": "declaration",
    "wrong_test": "test",
}


def run(
    paths: list[Path],
    scenario: str,
    changes: list[str],
    as_json: bool,
    plot: Path | None,
    rows: str,
) -> int:
    """Returns the exit status, which is 1 if a log cannot be read. The others are still scored."""
    if plot is not None:
        check_picture_suffix(plot)
    toolkit.check_rows(rows)
    model = diaggym.load_model(scenario, **read_assignments(changes))
    outcomes = [_analysis_or_error(path, model, rows) for path in paths]
    analyses = [outcome for outcome in outcomes if isinstance(outcome, LogAnalysis)]
    if not analyses:
        return 1
    if as_json:
        data = [_to_dict(o, model) if isinstance(o, LogAnalysis) else o for o in outcomes]
        print(json.dumps(without_nan(data if len(paths) > 1 else data[0]), indent=2))
    else:
        _print_scores(analyses, mistake_kinds(model))
        _print_queues(analyses, mistake_kinds(model))
        _print_costliest(analyses, model)
    if plot is not None:
        from diaggym.plots import drawing
        from diaggym_bench.logs.picture import losses_figure

        drawing.save(losses_figure(analyses, mistake_kinds(model), Path(scenario).stem), plot)
        note(f"Wrote {plot}")
    return int(len(analyses) < len(paths))


def _analysis_or_error(path: Path, model: Model, rows: str) -> LogAnalysis | dict[str, str]:
    """The analysis of a log or, if it cannot be read, what `--json` prints in its place."""

    def notify(text: str) -> None:
        note(f"{path}: {text}")

    try:
        log = read_log(path, model, notify)
        analysis = analyse_log(log, model, rows)
    except diaggym.TooLargeError:
        raise  # the model's fault, and the same for every log
    except (InputError, OSError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        note(f"diaggym: {path}: {cause}")
        return {"log": str(path), "error": cause}
    if analysis.has_warning:
        notify(f"warning: {analysis.caveat}")
    shift = score_shift_from_rounding(log, model, analysis.customers)
    if shift >= _NOTABLE_SCORE_SHIFT:
        notify(f"the rounding of p may move the score by about {shift:.2g}: write more digits")
    return analysis


def _to_dict(analysis: LogAnalysis, model: Model) -> dict[str, object]:
    """What `--json` prints of a log."""
    kinds = mistake_kinds(model)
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


def _print_scores(analyses: list[LogAnalysis], kinds: list[str]) -> None:
    rows = [
        [
            each.name + ("!" if each.has_warning else ""),
            f"{each.customers:,}",
            format_number(each.score),
            format_number(each.standard_error),
            *map(_format_loss, each.losses.sum(axis=0) / each.customers),
        ]
        for each in analyses
    ]
    show_table(["log", "customers", "score", "±", *(_HEADINGS[kind] for kind in kinds)], rows)
    say()
    if math.isnan(analyses[0].score):
        say(NO_SCORE)
    else:
        say("1 is optimal and 0 is never testing; ± is one standard error.")
    say("The other numbers are the reward lost per customer, by kind of mistake:")
    say(", ".join(map(_in_words, kinds)) + ".")
    if any(each.has_warning for each in analyses):
        say("A log marked ! has a warning, which was printed first.")
    for each in analyses:
        if each.caveat and not each.has_warning:
            say(f"{each.name}: {each.caveat}.")


def _print_queues(analyses: list[LogAnalysis], kinds: list[str]) -> None:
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
        [[name, *map(_format_loss, losses)] for name, *losses in rows],
    )


def _print_costliest(analyses: list[LogAnalysis], model: Model) -> None:
    found = [(each.name, mistake) for each in analyses for mistake in each.costliest]
    if not found:
        return
    found.sort(key=lambda pair: -pair[1].loss)
    rows = [
        [
            f"{name} line {mistake.line}" if len(analyses) > 1 else f"line {mistake.line}",
            _state_in_words(mistake.observation, model),
            mistake.action,
            mistake.optimal_action,
            f"{mistake.steps:,}",
            _format_loss(mistake.loss),
        ]
        for name, mistake in found[:COSTLIEST_SHOWN]
    ]
    say()
    headers = ["costliest", "state", "action", "optimum", "steps", "total loss"]
    show_table(headers, rows, text_columns=4)


def _state_in_words(observation: list[float], model: Model) -> str:
    """Entries after p that are 0 go without saying."""
    entries = enumerate(zip(layout.column_names(model), observation, strict=True))
    always_shown = layout.progress_columns(model).start
    return " ".join(
        f"{name}={value:.{0 if value.is_integer() else 3}f}"
        for column, (name, value) in entries
        if value or column < always_shown
    )


def _in_words(kind: str) -> str:
    return kind.replace("_", " ")


def _format_loss(loss: float) -> str:
    return format_number(loss, ",.0f" if loss >= 100 else ".3g")
