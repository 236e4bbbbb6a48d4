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
from diaggym.plots.shown_states import possible_beliefs
from diaggym.toolkit import intervals_at, is_between
from diaggym_bench.output import console
from diaggym_bench.output.files import write_atomically

FORMAT_VERSION = 1
BATCH, TESTS = 1000, 5
# Thresholds are good to about 1e-11, so a larger change is real.
_NOISE = 1e-9


class Tally(NamedTuple):
    cases: int
    widens: int  # cases with some (x, k) at which the near system's interval reaches further
    widens_by_a_hundredth: int
    changes_an_action: int  # ...far enough to take in a belief that the near system can have


def draw_case(rng: np.random.Generator) -> tuple[Model, Model]:
    """The far and the near system. Only the stakes matter, so the two costs are 0."""
    utilization, negative_stake = rng.uniform(0.1, 0.6), rng.uniform(10, 700)
    sensitivity, specificity = rng.uniform(0.5, 0.8, (2, TESTS))
    threshold, far = rng.uniform(0.1, 0.9, 2)
    near = far + rng.random() * (threshold - far)

    def model(base_rate: float) -> Model:
        return Model(
            arrival_rate=utilization / (1 + utilization),
            test_rate=1 / (1 + utilization),
            base_rate=base_rate,
            sensitivity=sensitivity,
            specificity=specificity,
            true_positive_value=negative_stake * (1 - threshold) / threshold,
            true_negative_value=negative_stake,
        )

    return model(far), model(near)


def compare(far: Model, near: Model) -> Tally:
    queues, stages = np.arange(1, far.max_queue + 1)[:, None], np.arange(TESTS)
    outer, inner = (intervals_at(diaggym.solve(m), queues, stages) for m in (far, near))
    widening = np.maximum(outer[..., 0] - inner[..., 0], inner[..., 1] - outer[..., 1])
    if widening.max() <= _NOISE:
        return Tally(1, 0, 0, 0)
    shows = False
    for done, beliefs in enumerate(possible_beliefs(near, TESTS, limit=2**TESTS)):
        tests_far, tests_near = (
            is_between(ends[:, done, None], beliefs) for ends in (outer, inner)
        )
        shows |= bool((tests_near & ~tests_far).any())
    return Tally(1, 1, int(widening.max() > 0.01), int(shows))


def run_batch(index: int, size: int) -> Tally:
    rng = np.random.default_rng([2013, index])
    return _total([compare(*draw_case(rng)) for _ in range(size)])


def run_study(cases: int, folder: Path, jobs: int) -> Tally:
    sizes = {index: min(BATCH, cases - start) for index, start in enumerate(range(0, cases, BATCH))}
    paths = {index: folder / f"batch-{index:05}-{size}.json" for index, size in sizes.items()}
    tallies = {index: tally for index, path in paths.items() if (tally := _stored(path))}
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker)
    try:
        with console.progress("Study", cases) as advance:
            advance(sum(tally.cases for tally in tallies.values()))
            futures = {pool.submit(run_batch, i, sizes[i]): i for i in sizes if i not in tallies}
            for future in as_completed(futures):
                tally = tallies[futures[future]] = future.result()
                content = {"format_version": FORMAT_VERSION, **tally._asdict()}
                write_atomically(paths[futures[future]], json.dumps(content) + "\n")
                advance(tally.cases)
    except BrokenProcessPool:
        raise ChildProcessError("a worker was killed: run the same command to go on") from None
    finally:
        pool.shutdown(cancel_futures=True)
    return _total(list(tallies.values()))


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def leave_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(0)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def _stored(path: Path) -> Tally | None:
    try:
        content = json.loads(path.read_bytes())
        return Tally(**content) if content.pop("format_version") == FORMAT_VERSION else None
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        return None


def _total(tallies: list[Tally]) -> Tally:
    return Tally(*map(sum, zip(*tallies, strict=True)))
