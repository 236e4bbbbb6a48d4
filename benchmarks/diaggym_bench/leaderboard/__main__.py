"""Run what is missing of the leaderboard, then rewrite its files, tables and curves."""

from pathlib import Path
from typing import Annotated

import typer
from matplotlib.figure import Figure

from diaggym.plots import drawing
from diaggym.toolkit import InputError
from diaggym_bench import tracks
from diaggym_bench.leaderboard import experiments, publishing, tables
from diaggym_bench.options import Command
from diaggym_bench.output.files import write_csv
from diaggym_bench.report import charts
from diaggym_bench.report.collection import Collection
from diaggym_bench.report.rows import COLUMNS

ROOT = Path()
RUNS = Path("results/leaderboard")


@drawing.styled
def curves_figure(collection: Collection) -> Figure:
    """The learning curves of the standard track, with a panel for each scenario."""
    figure, all_axes = drawing.panels(5, 3, (11, 13), sharex=True, sharey=True)
    styles = charts.agent_styles(collection.runs)
    for axes, (scenario, by_agent) in zip(all_axes, collection.runs.items(), strict=True):
        lines = charts.draw_curves(axes, by_agent, styles)
        axes.set_title(scenario)
        axes.label_outer()
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=4)
    return figure


def run_track(track: str, jobs: int | None) -> None:
    """Run the track's ranking and ablations, and publish them unless a run failed."""
    ranking = list(experiments.run_ranking(track, RUNS, jobs))
    ablations = list(experiments.run_ablations(track, RUNS, jobs))
    if failures := [run for results in (*ranking, *ablations) for run in results.failures]:
        raise InputError(
            f"{track} was not published, as {len(failures)} runs failed. The first: {failures[0]}"
        )
    runs = Collection(run for results in ranking for run in results._collection.finished())
    publishing.publish(ROOT, track, runs.rows(), runs.finished())
    if rows := [row for results in ablations for row in results.rows]:
        write_csv(publishing.ablations_file(ROOT, track), COLUMNS, rows)
    if track == "standard":
        drawing.save(curves_figure(runs), ROOT / "docs/images/curves.png")


def main(
    names: Annotated[list[str] | None, typer.Argument(help="Tracks; all by default.")] = None,
    add: Annotated[Path | None, typer.Option(help="Run nothing; add this results.csv.")] = None,
    jobs: Annotated[int | None, typer.Option(min=1, help="Runs at a time.")] = None,
) -> None:
    try:
        if not (ROOT / publishing.RANKINGS).is_dir():
            raise InputError("run this at the top of a clone of DiagGym")
        if add:
            publishing.add(ROOT, add)
        else:
            for track in [tracks.find(name).name for name in names or experiments.EXPERIMENTS]:
                run_track(track, jobs)
                tables.rewrite_pages(ROOT)
        print(tables.rewrite_pages(ROOT)["headline"])
    except (InputError, OSError) as error:
        raise SystemExit(f"Error: {error}") from None


if __name__ == "__main__":
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    app.command(cls=Command)(main)
    app()
