"""A track's results as tables in the terminal."""

import itertools

from diaggym_bench.output.console import format_interval, format_number, say, show_table
from diaggym_bench.report import statistics, wording
from diaggym_bench.report.collection import Collection, first_run
from diaggym_bench.report.comparison import probability_of_improvement
from diaggym_bench.report.statistics import AgentSummary, ScenarioSummary
from diaggym_bench.tracks import Track


def show(collection: Collection, with_heading: bool) -> None:
    """Print a ranking for each scenario and over all of them, and then the warnings."""
    track = collection.track
    summaries = statistics.rank_agents(collection.rows())
    if with_heading:
        say(f"Track {track.name}. {track.question} {wording.budget(collection)}".rstrip())
        say()
    for scenario, by_agent in collection.runs.items():
        optimum = first_run(by_agent)["optimum"]
        say(f"{scenario}: {wording.reference_gains(optimum)}")
        _show_scenario(
            statistics.rank_on(summaries, scenario), track, wording.why_no_score(optimum)
        )
    if len(collection.runs) > 1:
        say(f"Over {len(collection.runs)} scenarios (IQM: the interquartile mean of the scores)")
        form = wording.score_format(summary.interquartile_mean for summary in summaries)
        _table([_overall_row(summary, track, form) for summary in summaries])
        say()
    _show_neighbours([summary for summary in summaries if summary.kind != "reference"])
    for line in wording.footnotes((summary.kind for summary in summaries), track):
        say(line)
    for row in collection.rows():
        if row["over_budget"]:
            run = f"{row['agent']} on {row['scenario']}, seed {row['seed']},"
            say(f"* {run} is over budget: {row['steps']:,} steps of {row['budget']:,}.")
    for line in wording.warnings_of(collection):
        say(f"! {line}")


def _show_scenario(entries: list[ScenarioSummary], track: Track, why_no_score: str) -> None:
    forms = (
        wording.score_format(entry.score for entry in entries),
        wording.score_format(entry.means["score"] for entry in entries),
    )
    _table([_scenario_row(entry, track, not why_no_score, *forms) for entry in entries])
    if why_no_score:
        say(why_no_score)
    if any(entry.standard_error is not None for entry in entries):
        score = "last policy's score" if track.single_trajectory else "score"
        what = "gain" if why_no_score else score
        say(f"A {what} with a standard error is simulated, as it could not be computed exactly.")
    say()


def _show_neighbours(summaries: list[AgentSummary]) -> None:
    """Each agent's probability of improvement over the next in the ranking."""
    rows = []
    for first, second in itertools.pairwise(summaries):
        seeds = max(entry.seeds for agent in (first, second) for entry in agent.scenarios.values())
        probability, bounds = probability_of_improvement(first, second)
        if bounds and seeds > 1 and first.scenarios.keys() == second.scenarios.keys():
            rows.append(
                [
                    first.agent,
                    second.agent,
                    format_number(probability, ".2f"),
                    format_interval(bounds, ".2f"),
                ]
            )
    if rows:
        show_table(["a run of", "beats one of", "with probability", "95% interval"], rows, 2)
        say()


def _name(entry: ScenarioSummary | AgentSummary, track: Track) -> str:
    name = entry.agent
    if entry.over_budget:
        name += "*"
    if entry.has_warnings:
        name += "!"
    if tag := wording.tag_of(entry.kind, track):
        name += f" ({tag})"
    return name


def _scenario_row(
    entry: ScenarioSummary, track: Track, is_scored: bool, form: str, last_form: str
) -> dict[str, str]:
    def error(value: float | None) -> str:
        return "" if value is None else format_number(value, ".2g")

    row = {
        "agent": _name(entry, track),
        track.ranked_by.replace("_", " "): format_number(entry.score, form) if is_scored else "",
        "95% interval": format_interval(entry.interval, form),
    }
    gain = {"gain": format_number(entry.means["gain"], "#.5g")}
    if track.single_trajectory and is_scored:
        row["last policy"] = format_number(entry.means["score"], last_form)
    if not is_scored:
        row |= gain | {"standard error": error(entry.standard_error)}
    else:
        row |= {"standard error": error(entry.score_error)} | gain
    return row | {
        "queue": format_number(entry.means["mean_queue"], ".2f"),
        "tests": format_number(entry.means["tests_per_customer"], ".2f"),
        "seconds": format_number(entry.means["seconds"], ".1f"),
    }


def _overall_row(summary: AgentSummary, track: Track, form: str) -> dict[str, str]:
    return {
        "agent": _name(summary, track),
        "IQM": format_number(summary.interquartile_mean, form),
        "95% interval": format_interval(summary.interval, form),
        "below never testing": format_number(summary.below_never_testing, ".0%"),
        "scenarios": str(len(summary.scenarios)),
    }


def _table(rows: list[dict[str, str]]) -> None:
    """Show the columns that have something in them."""
    headers = [header for header in rows[0] if any(row[header] for row in rows)]
    show_table(headers, [[row[header] for header in headers] for row in rows])
