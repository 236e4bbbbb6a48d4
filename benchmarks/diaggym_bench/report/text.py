"""A track's results as tables in the terminal."""

import itertools

from diaggym_bench.output.console import figure, interval, say, show_table
from diaggym_bench.report import statistics, wording
from diaggym_bench.report.collection import Collection
from diaggym_bench.report.comparison import chance_of_beating
from diaggym_bench.report.statistics import Cell, Standing
from diaggym_bench.tracks import Track


def show(collection: Collection, with_heading: bool) -> None:
    track, standings = collection.track, statistics.standings(collection.rows())
    if with_heading:
        say(f"Track {track.name}. {track.asks} {wording.budget(collection)}".rstrip())
        say()
    for scenario, by_agent in collection.runs.items():
        best = next(iter(by_agent.values()))[0]["optimum"]
        say(f"{scenario}: {wording.yardsticks(best)}")
        _show_scenario(statistics.ranking(standings, scenario), track, wording.why_no_score(best))
    if len(collection.runs) > 1:
        say(f"Over {len(collection.runs)} scenarios (IQM: the interquartile mean of the scores)")
        form = wording.score_form(standing.interquartile_mean for standing in standings)
        _table([_standing_row(standing, track, form) for standing in standings])
        say()
    _show_neighbours([standing for standing in standings if standing.kind != "reference"])
    for line in wording.footnotes((standing.kind for standing in standings), track):
        say(line)
    for row in collection.rows():
        if row["over_budget"]:
            run = f"{row['agent']} on {row['scenario']}, seed {row['seed']},"
            say(f"* {run} is over budget: {row['steps']:,} steps of {row['budget']:,}.")
    for line in wording.warnings_of(collection):
        say(f"! {line}")


def _show_scenario(cells: list[Cell], track: Track, why_no_score: str) -> None:
    forms = (
        wording.score_form(cell.score for cell in cells),
        wording.score_form(cell.means["score"] for cell in cells),
    )
    _table([_cell_row(cell, track, not why_no_score, *forms) for cell in cells])
    if why_no_score:
        say(why_no_score)
    if any(cell.standard_error is not None for cell in cells):
        what = "gain" if why_no_score else "last policy's score" if track.one_life else "score"
        say(f"A {what} with a standard error is simulated, as it could not be computed exactly.")
    say()


def _show_neighbours(standings: list[Standing]) -> None:
    rows = []
    for first, second in itertools.pairwise(standings):
        seeds = max(cell.seeds for entry in (first, second) for cell in entry.cells.values())
        chance, bounds = chance_of_beating(first, second)
        if bounds and seeds > 1 and first.cells.keys() == second.cells.keys():
            rows.append([first.agent, second.agent, figure(chance, ".2f"), interval(bounds, ".2f")])
    if rows:
        show_table(["a run of", "beats one of", "with chance", "95% interval"], rows, 2)
        say()


def _name(entry: Cell | Standing, track: Track) -> str:
    marks = "*" * entry.over_budget + "!" * entry.has_warnings
    standing = wording.standing_of(entry.kind, track)
    return entry.agent + marks + (f" ({standing})" if standing else "")


def _cell_row(
    cell: Cell, track: Track, is_scored: bool, form: str, last_form: str
) -> dict[str, str]:
    def error(value: float | None) -> str:
        return "" if value is None else figure(value, ".2g")

    row = {
        "agent": _name(cell, track),
        track.ranked_by.replace("_", " "): figure(cell.score, form) if is_scored else "",
        "95% interval": interval(cell.interval, form),
    }
    gain = {"gain": figure(cell.means["gain"], "#.5g")}
    if track.one_life and is_scored:
        row["last policy"] = figure(cell.means["score"], last_form)
    if not is_scored:
        row |= gain | {"standard error": error(cell.standard_error)}
    else:
        row |= {"standard error": error(cell.score_error)} | gain
    return row | {
        "queue": figure(cell.means["mean_queue"], ".2f"),
        "tests": figure(cell.means["tests_per_customer"], ".2f"),
        "seconds": figure(cell.means["seconds"], ".1f"),
    }


def _standing_row(standing: Standing, track: Track, form: str) -> dict[str, str]:
    return {
        "agent": _name(standing, track),
        "IQM": figure(standing.interquartile_mean, form),
        "95% interval": interval(standing.interval, form),
        "below never testing": figure(standing.below_never_testing, ".0%"),
        "scenarios": str(len(standing.cells)),
    }


def _table(rows: list[dict[str, str]]) -> None:
    """Show the columns that have something in them."""
    headers = [header for header in rows[0] if any(row[header] for row in rows)]
    show_table(headers, [[row[header] for header in headers] for row in rows])
