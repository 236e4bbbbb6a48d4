"""The DiagGym command line, and its benchmark runner as one Python call.

`run_benchmark` trains and scores agents on scenarios, and returns `Results`. `load_results` reads
those that were stored in a folder, and `published_results` those of the leaderboard.
"""

import sys
from typing import TYPE_CHECKING

from diaggym_bench.old_paths import OldPathFinder

if TYPE_CHECKING:
    from diaggym_bench.benchmark import run_benchmark
    from diaggym_bench.results import Results, load_results, published_results

__all__ = ["Results", "load_results", "published_results", "run_benchmark"]

# First, or a file of a moved folder would be found under its old path and loaded a second time.
sys.meta_path.insert(0, OldPathFinder())


def __getattr__(name: str) -> object:
    # Loaded on demand, so that `diaggym --help` does not wait for numba.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from diaggym_bench import benchmark, results

    return getattr(benchmark if name == "run_benchmark" else results, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
