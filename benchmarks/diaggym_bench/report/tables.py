"""A track's rankings as cells of text, for the terminal, Markdown, LaTeX and notebooks."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from diaggym_bench.output.console import format_interval, format_number
from diaggym_bench.report import statistics, wording
from diaggym_bench.report.collection import Collection, first_run
from diaggym_bench.report.comparison import probability_of_improvement
from diaggym_bench.report.statistics import AgentSummary, ScenarioSummary, Summary
from diaggym_bench.tracks import Track

_TEXT_HEADERS = ("agent", "division", "runs", "a run of", "beats one of")
_SHORT_ROWS = 30


class Table(NamedTuple):
    """Its first `text_columns` columns hold names and words, and the others numbers."""

    title: str
    headers: list[str]
    rows: list[list[str]]
    text_columns: int
    notes: list[str]

    @classmethod
    def of(cls, title: str, rows: Sequence[dict[str, str]], notes: Sequence[str] = ()) -> "Table":
        """Without the columns that have nothing in them."""
        headers = [header for header in (rows[0] if rows else ()) if any(r[header] for r in rows)]
        cells = [[row[header] for header in headers] for row in rows]
        return cls(title, headers, cells, sum(h in _TEXT_HEADERS for h in headers), list(notes))


def heading(collection: Collection) -> str:
    track = collection.track
    return f"Track {track.name}. {track.question} {wording.budget(collection)}".rstrip()


def rankings(collection: Collection, summaries: Sequence[AgentSummary]) -> Iterator[Table]:
    """A table for each scenario and, if there are several, one over all of them."""
    for scenario in collection.runs:
        yield _scenario_table(collection, summaries, scenario)
    if len(collection.runs) > 1:
        yield _overall_table(collection, summaries)


def short_table(collection: Collection) -> Table:
    """The last of the `rankings`, with what a reader must know of failures and warnings."""
    summaries = statistics.rank_agents(collection.rows())
    if len(collection.runs) == 1:
        table = _scenario_table(collection, summaries, *collection.runs)
    else:
        table = _overall_table(collection, summaries)
    notes = [*table.notes, *marks(summaries)]
    if (hidden := len(table.rows) - _SHORT_ROWS) > 0:
        notes.insert(0, f"... and {hidden} more: see summary().")
    if collection.failures:
        notes.append(f"Failed runs: {len(collection.failures)}. See .failures.")
    title = f"Track {collection.track.name}. {table.title if summaries else 'No run has finished.'}"
    return table._replace(title=title, rows=table.rows[:_SHORT_ROWS], notes=notes)


def marks(summaries: Sequence[AgentSummary]) -> Iterator[str]:
    """What the marks after these agents' names mean."""
    if any(summary.over_budget for summary in summaries):
        yield "* A run took more steps than its budget."
    if any(summary.has_warnings for summary in summaries):
        yield "! A run has a warning: see the warnings column of the results."


def neighbours(summaries: Sequence[AgentSummary]) -> Table:
    """For each agent, the first one below it in the ranking that it clearly beats."""
    ranked = [summary for summary in summaries if summary.kind != "reference"]
    rows: dict[str, dict[str, str]] = {}
    for first, second in itertools.combinations(ranked, 2):
        if first.agent in rows or first.scenarios.keys() != second.scenarios.keys():
            continue
        comparison = probability_of_improvement(first, second)
        if comparison.is_clear and comparison.probability > 0.5:
            rows[first.agent] = {
                "a run of": first.agent,
                "beats one of": second.agent,
                "with probability": format_number(comparison.probability, ".2f"),
                "95% interval": format_interval(comparison.interval, ".2f"),
            }
    if not rows:
        return Table.of("No learner clearly beats another agent. More seeds may show it.", [])
    title = "Each agent, and the next one in the ranking that it clearly beats"
    note = "An agent clearly beats another if the whole interval lies above 0.5."
    return Table.of(title, list(rows.values()), [note])


def _scenario_table(
    collection: Collection, summaries: Sequence[AgentSummary], scenario: str
) -> Table:
    track = collection.track
    first = first_run(collection.runs[scenario])
    optimum = first["optimum"]
    why_no_score = wording.why_no_score(optimum)
    entries = statistics.rank_on(summaries, scenario)
    forms = (
        wording.score_format(entry.score for entry in entries),
        wording.score_format(entry.means["score"] for entry in entries),
    )
    is_compared = statistics.is_compared(summaries)
    rows = [
        _labels(entry, track, is_compared)
        | _scenario_numbers(entry, track, not why_no_score, *forms)
        # Times from two machines do not compare.
        | {"seconds": "" if is_compared else format_number(entry.means["seconds"], ".1f")}
        for entry in entries
    ]
    if (logged := first.get("logging_score")) is not None:
        cells = {"agent": wording.LOGGING_POLICY, "score": format_number(logged, forms[0])}
        rows.append(dict.fromkeys(rows[0], "") | cells)
    notes = [why_no_score] if why_no_score else []
    if any(entry.standard_error is not None for entry in entries):
        score = "last policy's score" if track.single_trajectory else "score"
        what = "gain" if why_no_score else score
        notes.append(
            f"A {what} with a standard error is simulated, as it could not be computed exactly."
        )
    return Table.of(f"{scenario}: {wording.reference_gains(optimum, track)}", rows, notes)


def _overall_table(collection: Collection, summaries: Sequence[AgentSummary]) -> Table:
    form = wording.score_format(summary.interquartile_mean for summary in summaries)
    rows = [
        _labels(summary, collection.track, statistics.is_compared(summaries))
        | {
            "IQM": format_number(summary.interquartile_mean, form),
            "95% interval": format_interval(summary.interval, form),
            "below never testing": format_number(summary.below_never_testing, ".0%"),
            "scenarios": str(len(summary.scenarios)),
        }
        for summary in summaries
    ]
    scores = f"{collection.track.ranked_by.replace('_', ' ')}s"
    title = (
        f"Over {len(collection.runs)} scenarios (IQM: the mean of the middle half of the {scores})"
    )
    return Table.of(title, rows, wording.logging_scores(collection.runs))


def _labels(entry: Summary, track: Track, is_compared: bool) -> dict[str, str]:
    name = entry.agent
    if entry.over_budget:
        name += "*"
    if entry.has_warnings:
        name += "!"
    if wording.sees_belief(entry.kind, track):
        name += " (sees p)"
    source = "published" if entry.is_published else "yours"
    return {"agent": name, "division": entry.division, "runs": source if is_compared else ""}


def _scenario_numbers(
    entry: ScenarioSummary, track: Track, is_scored: bool, form: str, last_form: str
) -> dict[str, str]:
    def error(value: float | None) -> str:
        return "" if value is None else format_number(value, ".2g")

    row = {
        track.ranked_by.replace("_", " "): format_number(entry.score, form) if is_scored else "",
        "95% interval": format_interval(entry.interval, form),
    }
    gain = {"gain": format_number(entry.means["gain"], "#.5g")}
    if track.single_trajectory and is_scored:
        row["last policy"] = format_number(entry.means["score"], last_form)
    for column, (header, further_form) in wording.FURTHER_SCORES.items():
        value = entry.held_out.get(column)
        row[header] = "" if value is None else format_number(value, further_form)
    if not is_scored:
        row |= gain | {"standard error": error(entry.standard_error)}
    else:
        row |= {"standard error": error(entry.score_error)} | gain
    return row | {
        "queue": format_number(entry.means["mean_queue"], ".2f"),
        "tests": format_number(entry.means["tests_per_customer"], ".2f"),
    }
