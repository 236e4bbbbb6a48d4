"""`diaggym benchmark` and `diaggym report`."""

import sys
import warnings
from pathlib import Path

from diaggym import load_model
from diaggym.toolkit import InputError
from diaggym_agents import learners_of
from diaggym_agents.heuristics.rules import heuristics_for
from diaggym_agents.training.learner import missing_packages
from diaggym_bench import arguments, tracks
from diaggym_bench.benchmark import RunWarning, run_benchmark
from diaggym_bench.output.console import note, say
from diaggym_bench.report import text
from diaggym_bench.report.collection import Collection, by_track
from diaggym_bench.report.output import write_page, write_table
from diaggym_bench.runs import command_line, store
from diaggym_bench.runs.planning import suits


def run(
    scenarios: list[str],
    agents: list[str],
    track: str,
    seeds: list[str],
    steps: int | None,
    out: Path,
    jobs: int | None,
    cluster: str | None,
    rerun: bool,
) -> int:
    """Returns the exit status."""
    chosen = [name for listing in scenarios for name in _scenarios(listing, tracks.find(track))]
    named = []
    for name in arguments.names(",".join(agents)):
        named += _every_agent(track, chosen) if name == "all" else [name]
    # The arguments are ours, and an agent that parses its own would choke on them.
    with warnings.catch_warnings(), command_line.replaced(sys.argv[:1]):
        warnings.simplefilter("ignore", RunWarning)  # they are shown under the table
        results = run_benchmark(
            chosen,
            named,
            seeds=arguments.seeds(seeds),
            steps=steps,
            out=out,
            jobs=jobs,
            cluster=cluster,
            track=track,
            rerun=rerun,
        )
    _show([results._collection], out)
    return 1 if results.failures else 0


def rebuild(folders: list[Path], out: Path) -> None:
    records = []
    for folder in folders:
        found, errors = store.read_all(folder)
        if not found and not errors:
            raise InputError(
                f"{folder} holds no runs" if folder.is_dir() else f"{folder} is no folder"
            )
        records += found
        for error in errors:
            if not isinstance(error, store.DamagedRunError):
                raise error
            note(f"Left out: {error}")
    if not records:
        raise InputError("none of the run files could be read")
    collections = by_track(records)
    write_table(collections, out)
    write_page(collections, out)
    _show(collections, out)


def _scenarios(listing: str, track: tracks.Track) -> list[str]:
    """A group such as `extended` stands for those of its scenarios that suit the track."""
    listed = arguments.scenarios(listing)
    unfit = [s for s in listed if s not in listing and not suits(track, load_model(s))]
    if unfit:
        note(f"Left out {', '.join(unfit)}: the {track.name} track needs one server.")
    return [scenario for scenario in listed if scenario not in unfit]


def _every_agent(track: str, scenarios: list[str]) -> list[str]:
    learners = learners_of(track)
    if absent := [name for name in learners if missing_packages(name, track)]:
        note(f'Left out {", ".join(absent)}: to run them, pip install ".[agents]" in a clone.')
    rules = [name for scenario in scenarios for name in heuristics_for(load_model(scenario))]
    return [*(name for name in learners if name not in absent), *dict.fromkeys(rules)]


def _show(collections: list[Collection], out: Path) -> None:
    for collection in collections:
        text.show(collection, len(collections) > 1 or collection.track != tracks.DEFAULT)
    say(f"Wrote {out / 'results.csv'} and {out / 'report.html'}")
    for run in (run for collection in collections for run in collection.failures):
        note(f"{run['agent']} on {run['scenario']}, seed {run['seed']}, failed: {run['error']}")
