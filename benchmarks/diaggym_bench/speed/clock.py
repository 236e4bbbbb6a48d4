"""Time jobs by the processor time that they use, which other work hardly moves."""

import math
import sys
import time
from collections.abc import Callable


def processor_seconds(job: Callable[[], object]) -> float:
    """On Windows, where processor time is too coarse, this is the time on the clock."""
    start = _now()
    job()
    return _now() - start


def _now() -> float:
    """Child processes count once they have ended."""
    if sys.platform == "win32":
        return time.perf_counter()
    import resource

    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def best_times(*jobs: Callable[[], object], turns: int = 9) -> list[float]:
    """Each job's shortest time. They take turns, so that a slow spell falls on all alike."""
    best = [math.inf] * len(jobs)
    for _ in range(turns):
        best = [min(so_far, processor_seconds(job)) for so_far, job in zip(best, jobs, strict=True)]
    return best


def format_duration(duration: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if duration >= size:
            return f"{duration / size:.3g} {unit}"
    return f"{duration * 1e9:.3g} ns"
