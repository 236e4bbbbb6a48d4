"""Stored runs, grouped so that different models or settings are never pooled."""

import json
from collections.abc import Iterable, Mapping, Sequence

from diaggym_bench.report.rows import FailureRow, ResultRow, failure_row, result_row
from diaggym_bench.runs.record import FailedRun, FinishedRun, RunRecord
from diaggym_bench.tracks import DEFAULT, TRACKS

RunsByAgent = Mapping[str, Sequence[FinishedRun]]  # of one scenario


class Collection:
    """The records of one track, each once. `runs[scenario][agent]` lists finished runs by seed.

    A pickled `Results` names this class and holds its attributes.
    """

    def __init__(self, records: Iterable[RunRecord]) -> None:
        unique: dict[str, RunRecord] = {}
        for record in records:
            if "error" in unique.setdefault(record["key"], record):
                unique[record["key"]] = record
        kept = [record.copy() for record in unique.values()]
        self.track = TRACKS[kept[0]["track"]] if kept else DEFAULT
        scenarios = _labels([(run["scenario"], run["model"]) for run in kept])
        agents = _labels([(run["agent"], [run["settings"], run["budget"]]) for run in kept])
        self.runs: dict[str, dict[str, list[FinishedRun]]] = {}
        self.failures: list[FailedRun] = []
        for record, scenario, agent in zip(kept, scenarios, agents, strict=True):
            record["scenario"] = scenario
            record["agent"] = agent
            if "error" in record:
                self.failures.append(record)
            else:
                self.runs.setdefault(scenario, {}).setdefault(agent, []).append(record)
        for by_agent in self.runs.values():
            for runs in by_agent.values():
                runs.sort(key=lambda run: run["seed"])

    def finished(self) -> list[FinishedRun]:
        return [run for agents in self.runs.values() for runs in agents.values() for run in runs]

    def rows(self) -> list[ResultRow]:
        return [result_row(run) for run in self.finished()]

    def failure_rows(self) -> list[FailureRow]:
        return [failure_row(run) for run in self.failures]


def by_track(records: Iterable[RunRecord]) -> list[Collection]:
    """A collection for each track that has records."""
    grouped: dict[str, list[RunRecord]] = {name: [] for name in TRACKS}
    for record in records:
        grouped[record["track"]].append(record)
    return [Collection(group) for group in grouped.values() if group]


def first_run(by_agent: RunsByAgent) -> FinishedRun:
    """A run from which to read what all those of a scenario share: its model and its optimum."""
    return next(iter(by_agent.values()))[0]


def _labels(named: Sequence[tuple[str, object]]) -> list[str]:
    """The name of each (name, content), numbered where one name has different contents."""
    pairs = [(name, json.dumps(content, sort_keys=True)) for name, content in named]
    numbers: dict[str, dict[str, int]] = {}
    for name, content in pairs:
        known = numbers.setdefault(name, {})
        known.setdefault(content, len(known) + 1)
    return [
        name if len(numbers[name]) == 1 else f"{name} #{numbers[name][content]}"
        for name, content in pairs
    ]
