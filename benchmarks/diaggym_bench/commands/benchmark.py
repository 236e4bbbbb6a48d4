"""`diaggym benchmark`."""

import sys
import warnings
from pathlib import Path

from diaggym import load_model
from diaggym.toolkit import InputError
from diaggym_agents import learners_of
from diaggym_agents.heuristics.rules import heuristics_for
from diaggym_agents.training.learner import missing_packages
from diaggym_bench import tracks
from diaggym_bench.benchmark import RunWarning, run_benchmark
from diaggym_bench.commands.report import print_results
from diaggym_bench.commands.report import run as rebuild  # noqa: F401
from diaggym_bench.option_values import read_names, read_scenarios, read_seeds
from diaggym_bench.output.console import note, say
from diaggym_bench.runs import command_line
from diaggym_bench.runs.planning import example_of, load_task, suits


def run(
    scenarios: list[str],
    agents: list[str],
    track: str | None,
    seeds: list[str],
    steps: int | None,
    out: Path,
    jobs: int | None,
    cluster: str | None,
    rerun: bool,
    compare: bool = False,
    pairs: bool = False,
) -> int:
    """Returns the exit status."""
    rules = tracks.DEFAULT if track is None else tracks.find(track)
    listings = scenarios or [rules.default_scenario]
    chosen = [name for listing in listings for name in _scenarios(listing, rules)]
    named: list[str] = []
    for name in read_names(",".join(agents)):
        if name == "all":
            named += _learners(rules.name, plain=False) + _heuristics(chosen, rules)
        else:
            named += _learners(rules.name, plain=True) if name == "plain" else [name]
    # The arguments are ours, and an agent that parses its own would choke on them.
    with warnings.catch_warnings(), command_line.replaced(sys.argv[:1]):
        warnings.simplefilter("ignore", RunWarning)  # they are shown under the table
        results = run_benchmark(
            chosen,
            named,
            seeds=read_seeds(seeds),
            steps=steps,
            out=out,
            jobs=jobs,
            cluster=cluster,
            track=rules.name,
            rerun=rerun,
            compare=compare,
        )
    print_results([results._collection], out, pairs)
    if track is None:
        say("This was the default track, assisted, which allows any help.")
        say("To compare learning methods, use --track standard.")
    return 1 if results.failures else 0


def _scenarios(listing: str, track: tracks.Track) -> list[str]:
    """A group such as `extended` gives those of its scenarios that suit the track."""
    listed = read_scenarios(listing)
    unfit = [s for s in listed if s not in listing and not suits(track, load_model(s))]
    if unfit:
        note(f"Left out {', '.join(unfit)}: the {track.name} track needs one server.")
    return [scenario for scenario in listed if scenario not in unfit]


def _learners(track: str, plain: bool) -> list[str]:
    """Those of the track that are installed."""
    if not (learners := learners_of(track, plain)):
        raise InputError(f"the {track} track has no plain learners: use --track standard")
    if absent := [name for name in learners if missing_packages(name, track)]:
        note(f'Left out {", ".join(absent)}: to run them, pip install ".[agents]" in a clone.')
    return [name for name in learners if name not in absent]


def _heuristics(scenarios: list[str], track: tracks.Track) -> list[str]:
    """Those that suit any of the scenarios."""
    models = (example_of(load_task(scenario, track)) for scenario in scenarios)
    names = (name for model in models for name in heuristics_for(model))
    return list(dict.fromkeys(names))
