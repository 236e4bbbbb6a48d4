"""The DiagGym command line, and its benchmark runner as one Python call.

`run_benchmark` trains and scores agents on scenarios, and returns `Results`. `load_results` reads
those that were stored in a folder, and `published_results` those of the leaderboard.
`score_estimator` compares an off-policy estimator with exact gains, and returns `EstimatorResults`.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

from diaggym_bench.old_paths import OldPathFinder

if TYPE_CHECKING:
    from diaggym_bench.benchmark import run_benchmark
    from diaggym_bench.off_policy import EstimatorResults, score_estimator
    from diaggym_bench.results import Results, load_results, published_results

__all__ = [
    "EstimatorResults",
    "Results",
    "load_results",
    "published_results",
    "run_benchmark",
    "score_estimator",
]
_MODULES = {
    "EstimatorResults": "off_policy",
    "run_benchmark": "benchmark",
    "score_estimator": "off_policy",
}

# First, or a file of a moved folder would be found under its old path and loaded a second time.
sys.meta_path.insert(0, OldPathFinder())


def __getattr__(name: str) -> object:
    # Loaded on demand, so that `diaggym --help` does not wait for numba.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES.get(name, 'results')}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
