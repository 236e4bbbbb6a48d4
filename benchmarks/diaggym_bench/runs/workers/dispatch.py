"""Hand runs to workers, and collect their outcomes as they finish."""

import queue
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager

from diaggym import solve
from diaggym_bench.runs.record import Outcome, failure
from diaggym_bench.runs.spec import RunSpec
from diaggym_bench.runs.workers import cluster, local

Outcomes = Iterator[tuple[RunSpec, Outcome]]


@contextmanager
def executing(specs: list[RunSpec], jobs: int, scheduler: str | None) -> Iterator[Outcomes]:
    """Gives each run with its outcome, and stops the workers on leaving.

    The runs go to the Dask `scheduler`, or else to `jobs` local processes, or with 0 to this one.
    """
    if not jobs or not specs:
        yield _one_by_one(specs)
        return
    if not scheduler:
        solve("FiveTests")  # compiles the solver once, for all the workers
    with cluster.connected(scheduler) if scheduler else local.pool(jobs) as submit:
        yield _as_completed(specs, submit)


def _groups(specs: list[RunSpec]) -> list[list[RunSpec]]:
    """A heuristic's other seeds wait for its first, which shows whether the seed matters at all."""
    groups: dict[tuple[str, str, int | None], list[RunSpec]] = {}
    for spec in specs:
        seed = None if spec.agent.kind == "heuristic" else spec.seed
        groups.setdefault((spec.scenario, spec.agent.name, seed), []).append(spec)
    return list(groups.values())


def _one_by_one(specs: list[RunSpec]) -> Outcomes:
    for group in _groups(specs):
        outcome = None
        for spec in group:
            if outcome is None or not outcome.for_any_seed:
                outcome = local.run_in_process(spec)
            yield spec, outcome


def _as_completed(specs: list[RunSpec], submit: local.Submit) -> Outcomes:
    finished: queue.SimpleQueue[tuple[list[RunSpec], Future[Outcome]]] = queue.SimpleQueue()

    def start(group: list[RunSpec]) -> None:
        submit(group[0]).add_done_callback(lambda future: finished.put((group, future)))

    for group in _groups(specs):
        start(group)
    left = len(specs)
    while left:
        group, future = finished.get()
        try:
            outcome = future.result()
        except Exception as error:  # the cluster lost the run
            outcome = failure(f"{type(error).__name__}: {error}")
        settled = group if outcome.for_any_seed else group[:1]
        for spec in group[len(settled) :]:
            start([spec])
        left -= len(settled)
        yield from ((spec, outcome) for spec in settled)
