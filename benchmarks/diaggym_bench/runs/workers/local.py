"""Execute runs on this machine: in worker processes, or in this process."""

import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

from diaggym.toolkit import GlobalStates, whole_number
from diaggym_bench.runs.record import Outcome
from diaggym_bench.runs.spec import RunSpec
from diaggym_bench.runs.workers.processes import Workers

Submit = Callable[[RunSpec], Future[Outcome]]
_IN_PROCESS = threading.RLock()  # a run takes over the global generators, warnings and `sys.argv`


def job_count(jobs: int | None, least: int = 1) -> int:
    """`jobs`, or else the number of cores that this process may use."""
    if jobs is None:
        usable = getattr(os, "sched_getaffinity", None)
        return len(usable(0)) if usable else os.cpu_count() or 1
    return whole_number("jobs", jobs, least)


@contextmanager
def pool(jobs: int) -> Iterator[Submit]:
    """Gives a function that submits a run to one of `jobs` worker processes."""
    workers = Workers()
    executor = ThreadPoolExecutor(jobs)
    try:
        yield lambda spec: executor.submit(workers.run, spec)
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
        workers.close()


def run_in_process(spec: RunSpec) -> Outcome:
    from diaggym_bench.runs.execute import execute

    with (
        _IN_PROCESS,
        GlobalStates(owns_them=True),
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
    ):
        return execute(spec, folder, _usage_folder().name)


@cache
def _usage_folder() -> "tempfile.TemporaryDirectory[str]":
    """One for all runs: a fork server or a pool keeps the environment that it started with."""
    return tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
