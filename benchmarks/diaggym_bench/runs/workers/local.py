"""Where runs happen: in local processes, or in this one. `cluster` has the interface of `local`."""

import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

from diaggym.toolkit import GlobalStates, whole_number
from diaggym_bench.runs.spec import Outcome, Task
from diaggym_bench.runs.workers.processes import Workers

Submit = Callable[[Task], Future[Outcome]]
_IN_PROCESS = threading.RLock()  # a run takes over the global generators, warnings and `sys.argv`


def job_count(jobs: int | None, least: int = 1) -> int:
    """`jobs`, or else the number of cores that this process may use."""
    if jobs is None:
        usable = getattr(os, "sched_getaffinity", None)
        return len(usable(0)) if usable else os.cpu_count() or 1
    return whole_number("jobs", jobs, least)


@contextmanager
def local(jobs: int) -> Iterator[Submit]:
    workers, executor = Workers(), ThreadPoolExecutor(jobs)
    try:
        yield lambda task: executor.submit(workers.run, task)
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
        workers.close()


def run_in_process(task: Task) -> Outcome:
    from diaggym_bench.runs.training import perform

    with (
        _IN_PROCESS,
        GlobalStates(owns_them=True),
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as ledger,
    ):
        return perform(task, ledger, _usage_folder().name)


@cache
def _usage_folder() -> "tempfile.TemporaryDirectory[str]":
    """One for all runs: a fork server or a pool keeps the environment that it started with."""
    return tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
