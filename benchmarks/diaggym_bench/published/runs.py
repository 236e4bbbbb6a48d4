"""The published runs in the form of stored ones, and those that compare with a user's."""

from collections.abc import Sequence
from pathlib import Path
from typing import cast

from diaggym_bench.output.console import note
from diaggym_bench.output.files import without_nan
from diaggym_bench.published import details
from diaggym_bench.report.collection import Collection, first_run
from diaggym_bench.report.rows import HELD_OUT_COLUMNS, ResultRow, read_rows
from diaggym_bench.runs.metering.counters import AidsUsed
from diaggym_bench.runs.record import CurvePoint, FinishedRun, HeldOut, Metrics
from diaggym_bench.runs.store import FORMAT_VERSION

FOLDER = Path(__file__).parent


def published_runs(track: str, folder: Path = FOLDER) -> list[FinishedRun]:
    known = details.read(folder / f"{track}.json")
    return [_as_run(row, known) for row in read_rows(folder / f"{track}.csv")]


def with_published(collection: Collection) -> Collection:
    """The collection and the published runs of the same track, models and budgets.

    A note says what has no match.
    """
    own = collection.finished()
    if not own:
        return collection
    track = collection.track.name
    published = published_runs(track)
    alike: list[FinishedRun] = []
    for scenario, by_agent in collection.runs.items():
        model = first_run(by_agent)["model"]
        found = [run for run in published if run["model"] == model]
        if not found:
            what = "population" if collection.track.takes_populations else "model of"
            note(f"The {track} track has no published runs on the {what} {scenario}.")
        done = [runs[0] for runs in by_agent.values() if runs[0]["kind"] == "heuristic"]
        alike += (
            run | {"scenario": scenario, "key": f"{run['key']} as {scenario}"}
            for run in found
            if not any(_is_same_agent(run, other) for other in done)
        )
    budgets = {run["budget"] for run in own} - {0}
    kept = [run for run in alike if not budgets or run["budget"] in {0, *budgets}]
    if left_out := {run["budget"] for run in alike} - {run["budget"] for run in kept}:
        note(
            f"Left out the published runs of {_listed(sorted(left_out))} steps, as yours have "
            f"{_listed(sorted(budgets))}."
        )
    taken = {run["agent"] for run in (*own, *collection.failures)}
    for run in kept:
        if run["agent"] in taken:
            run["agent"] += " (published)"
    return Collection([*own, *collection.failures, *kept])


def _is_same_agent(run: FinishedRun, other: FinishedRun) -> bool:
    return (run["settings"], run["budget"]) == (other["settings"], other["budget"])


def _listed(budgets: Sequence[int]) -> str:
    return " and ".join(f"{budget:,}" for budget in budgets)


def _as_run(row: ResultRow, known: details.Details) -> FinishedRun:
    cells = cast(dict[str, object], without_nan(row))
    metrics = cast(Metrics, {name: cells[name] for name in Metrics.__annotations__})
    scenario = known["scenarios"][row["scenario"]]
    name = details.run_name(row["scenario"], row["agent"], row["seed"])
    more = known["runs"].get(name, details.RunDetails())
    last = CurvePoint(steps=row["steps"], gain=row["gain"], score=metrics["score"])
    if row["score_error"] is not None:
        last["score_error"] = row["score_error"]
    online = more.get("online")
    if online is None and row["online_score"] is not None:  # a row that came without its run file
        online = {"score": row["online_score"], "customers": 0, "steps": [], "loss": []}
    run = FinishedRun(
        format_version=FORMAT_VERSION,
        key=f"published {name}",
        published=True,
        track=row["track"],
        scenario=row["scenario"],
        model=scenario["model"],
        agent=row["agent"],
        kind=row["kind"],
        settings=known["settings"].get(row["agent"], {}),
        seed=row["seed"],
        budget=row["budget"],
        steps=row["steps"],
        seconds=row["seconds"],
        cpu_seconds=row["cpu_seconds"],
        used=cast(AidsUsed, {name: cells[name] for name in AidsUsed.__annotations__}),
        figures=metrics,
        online=online,
        warnings=row["warnings"].split(" | ") if row["warnings"] else [],
        curve=[*details.earlier_points(more, scenario["optimum"]), last],
        diagnosis=None,
        optimum=scenario["optimum"],
    )
    if held_out := {name: cells[name] for name in HELD_OUT_COLUMNS if cells[name] is not None}:
        run["held_out"] = cast(HeldOut, held_out)
    if row["logging_score"] is not None:
        run["logging_score"] = row["logging_score"]
    return run
