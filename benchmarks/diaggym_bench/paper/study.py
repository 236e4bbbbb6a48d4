"""The study of the paper's Table 1: does the interval shrink as the base rate nears θ?

Each case is two systems that differ only in their base rate, one *far* from θ and one *near*.
Cases come in seeded batches, and each finished batch is a file, so a study can be resumed and
a larger one builds on a smaller.
"""

import json
import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import NamedTuple

import numpy as np

import diaggym
from diaggym import Model
from diaggym.plots.shown_states import reachable_beliefs
from diaggym.toolkit import draw_model, intervals_at, write_atomically
from diaggym_bench.output import console

_BATCH_FORMAT_VERSION = 1
BATCH_SIZE = 1000
_TABLE_1 = diaggym.load_population("Table1")
_TESTS = _TABLE_1.to_dict()["max_tests"]
# Thresholds are good to about 1e-11, so a larger change is real.
_NOISE = 1e-9


class StudyCounts(NamedTuple):
    """How many cases there are, and how many of them show each finding."""

    cases: int
    widens: int  # cases with some (x, k) at which the near system's interval reaches further
    widens_by_a_hundredth: int
    changes_an_action: int  # ...far enough to take in a belief that the near system can have


def sample_case(rng: np.random.Generator) -> tuple[Model, Model]:
    """The far and the near system. Only the stakes matter, so the two costs are 0."""
    far = draw_model(_TABLE_1, rng)
    near = far.base_rate + rng.random() * (far.threshold_belief - far.base_rate)
    return far, diaggym.load_model(far, base_rate=near)


def compare(far: Model, near: Model) -> StudyCounts:
    """The counts of one case."""
    queues = np.arange(1, far.max_queue + 1)[:, None]
    # Each is (x, k, 2): the low and the high threshold.
    outer = intervals_at(diaggym.solve(far), queues, np.arange(_TESTS))
    inner = intervals_at(diaggym.solve(near), queues, np.arange(_TESTS))
    widening = np.maximum(outer[..., 0] - inner[..., 0], inner[..., 1] - outer[..., 1]).max()
    if widening <= _NOISE:
        return StudyCounts(1, 0, 0, 0)
    changes_an_action = any(
        (_is_tested(inner[:, k], beliefs) & ~_is_tested(outer[:, k], beliefs)).any()
        for k, beliefs in enumerate(reachable_beliefs(near, _TESTS, limit=2**_TESTS))
    )
    return StudyCounts(1, 1, int(widening > 0.01), int(changes_an_action))


def _is_tested(intervals: np.ndarray, beliefs: np.ndarray) -> np.ndarray:
    """For each interval and each belief, whether the belief is inside."""
    return (intervals[:, :1] < beliefs) & (beliefs < intervals[:, 1:])


def run_batch(index: int, size: int) -> StudyCounts:
    rng = np.random.default_rng([2013, index])
    return _total([compare(*sample_case(rng)) for _ in range(size)])


def run_study(cases: int, folder: Path, jobs: int) -> StudyCounts:
    """Run the batches that `folder` lacks in `jobs` processes, and add up all of them."""
    sizes = {
        index: min(BATCH_SIZE, cases - start)
        for index, start in enumerate(range(0, cases, BATCH_SIZE))
    }
    paths = {index: folder / f"batch-{index:05}-{size}.json" for index, size in sizes.items()}
    batches = {index: counts for index, path in paths.items() if (counts := _read_batch(path))}
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker)
    try:
        with console.progress("Study", cases) as advance:
            advance(sum(counts.cases for counts in batches.values()))
            futures = {pool.submit(run_batch, i, sizes[i]): i for i in sizes if i not in batches}
            for future in as_completed(futures):
                index = futures[future]
                counts = batches[index] = future.result()
                content = {"format_version": _BATCH_FORMAT_VERSION, **counts._asdict()}
                write_atomically(paths[index], json.dumps(content) + "\n")
                advance(counts.cases)
    except BrokenProcessPool:
        raise ChildProcessError("a worker was killed: run the same command to go on") from None
    finally:
        pool.shutdown(cancel_futures=True)
    return _total(list(batches.values()))


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def leave_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(0)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def _read_batch(path: Path) -> StudyCounts | None:
    """None for a file that is missing, damaged or of another version."""
    try:
        content = json.loads(path.read_bytes())
        return (
            StudyCounts(**content)
            if content.pop("format_version") == _BATCH_FORMAT_VERSION
            else None
        )
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        return None


def _total(batches: list[StudyCounts]) -> StudyCounts:
    return StudyCounts(*map(sum, zip(*batches, strict=True)))
