"""Run every agent on every scenario with every seed, and do only what is missing."""

import os
import queue
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from diaggym import solve
from diaggym.toolkit import InputError
from diaggym_bench import tracks
from diaggym_bench.output import console
from diaggym_bench.output.files import prepare_folder
from diaggym_bench.report import wording
from diaggym_bench.report.collection import Collection, by_track
from diaggym_bench.report.output import write_page, write_table
from diaggym_bench.runs import store
from diaggym_bench.runs.planning import plan
from diaggym_bench.runs.spec import Outcome, Task, failure
from diaggym_bench.runs.workers import local
from diaggym_bench.runs.workers.cluster import connected


class RunWarning(UserWarning):
    """A run's figures come with a doubt. It is in the run's row too."""


@dataclass(frozen=True)
class Results:
    """`rows` are those of `results.csv`. A failure has `scenario`, `agent`, `seed` and `error`."""

    rows: list[dict[str, Any]]
    failures: list[dict[str, Any]]
    _collection: Collection = field(repr=False, compare=False)


def run_benchmark(
    scenarios: Any,
    agents: Any,
    *,
    seeds: int | Iterable[int] = 5,
    steps: int | None = None,
    out: str | os.PathLike[str] = "results",
    jobs: int | None = None,
    cluster: str | None = None,
    progress: bool = True,
    track: str = "assisted",
    rerun: bool = False,
) -> Results:
    """Train and score, keep each run in `out`, and write `results.csv` and `report.html` there.

    Args:
        scenarios: names, ids, files or models: one, a list, or a mapping from the names to show.
            A model that is given as a mapping goes in a list.
        agents: built-in names, `"module:function"`, `Learner`s or functions
            `train(make_env, seed, steps)`: one, a list, or a mapping from the names to show.
        seeds: a list of them, or N for the seeds 0 to N − 1.
        steps: the budget of each run. By default it is the track's.
        out: the folder. Runs that are stored there are not done again.
        jobs: the number of worker processes, by default one for each core. With 0 the runs happen
            in this process, where a debugger and the settings of installed packages reach them.
        cluster: the address of a Dask scheduler to send the runs to.
        progress: whether to show a progress bar.
        track: "assisted", "standard", "online" or "hidden".
        rerun: do every run again, and replace the stored one.

    Returns:
        A row for each finished run, and the runs that failed.

    Raises:
        ValueError: before any run, if an argument is wrong.

    Warns:
        UserWarning: for each warning that a run has.
    """
    folder, jobs = Path(out), local.job_count(jobs, least=0)
    if cluster and not jobs:
        raise InputError("jobs=0 runs in this process, so it cannot go with a cluster")
    tasks = plan(scenarios, agents, seeds, steps, tracks.find(track), in_process=not jobs)
    prepare_folder(folder)
    records = {task.key(): None if rerun else store.finished(folder, task) for task in tasks}
    missing = [task for task in tasks if records[task.key()] is None]
    with (
        _outcomes(missing, jobs, cluster) as outcomes,
        console.progress("Runs", len(missing), progress, animated=jobs > 0) as advance,
    ):
        if progress and (stored := len(tasks) - len(missing)):
            console.note(f"{stored} of {len(tasks)} runs are already in {folder}.")
        _note_reuse([task for task in tasks if records[task.key()] is not None])
        for task, outcome in outcomes:
            records[task.key()] = store.keep(folder, task, outcome)
            advance(1)
    collection = Collection(record for record in records.values() if record is not None)
    other_tracks = [record for record in store.read_all(folder)[0] if record["track"] != track]
    write_table([collection], folder)
    write_page([collection, *by_track(other_tracks)], folder)
    for line in wording.warnings_of(collection):
        warnings.warn(line, RunWarning, stacklevel=2)
    return Results(collection.rows(), collection.failure_rows(), collection)


def _note_reuse(stored: list[Task]) -> None:
    if own := dict.fromkeys(task.agent.name for task in stored if task.agent.kind == "own"):
        console.note(
            f"Reused the stored runs of {', '.join(own)}, as the code is the same. Data and "
            "settings files, environment variables and installed packages are not followed: after "
            "changing those, use --rerun (rerun=True in Python)."
        )


@contextmanager
def _outcomes(
    tasks: list[Task], jobs: int, cluster: str | None
) -> Iterator[Iterator[tuple[Task, Outcome]]]:
    if not jobs or not tasks:
        yield _one_by_one(tasks)
        return
    if not cluster:
        solve("FiveTests")  # compiles the solver once, for all the workers
    with connected(cluster) if cluster else local.local(jobs) as submit:
        yield _as_completed(tasks, submit)


def _groups(tasks: list[Task]) -> list[list[Task]]:
    """A heuristic's other seeds wait for its first, which shows whether the seed matters at all."""
    groups: dict[Any, list[Task]] = {}
    for task in tasks:
        seed = None if task.agent.kind == "heuristic" else task.seed
        groups.setdefault((task.scenario, task.agent.name, seed), []).append(task)
    return list(groups.values())


def _one_by_one(tasks: list[Task]) -> Iterator[tuple[Task, Outcome]]:
    for group in _groups(tasks):
        outcome = None
        for task in group:
            if outcome is None or not outcome.for_any_seed:
                outcome = local.run_in_process(task)
            yield task, outcome


def _as_completed(tasks: list[Task], submit: local.Submit) -> Iterator[tuple[Task, Outcome]]:
    finished: queue.SimpleQueue[tuple[list[Task], Future[Outcome]]] = queue.SimpleQueue()

    def start(group: list[Task]) -> None:
        submit(group[0]).add_done_callback(lambda future: finished.put((group, future)))

    for group in _groups(tasks):
        start(group)
    left = len(tasks)
    while left:
        group, future = finished.get()
        try:
            outcome = future.result()
        except Exception as error:  # the cluster lost the run
            outcome = failure(f"{type(error).__name__}: {error}")
        settled = group if outcome.for_any_seed else group[:1]
        for task in group[len(settled) :]:
            start([task])
        left -= len(settled)
        yield from ((task, outcome) for task in settled)
