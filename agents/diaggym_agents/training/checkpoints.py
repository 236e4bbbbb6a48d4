"""When a learner yields its policy."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

_CHECKPOINTS = 10
_FIRST_CHECKPOINT = 1000  # steps


def checkpoint_ranges(iterations: int, steps_per_iteration: int = 1) -> Iterator[range]:
    """Split a run's iterations into up to ten ranges, each of which ends with a checkpoint.

    The checkpoints are spaced geometrically, from 1,000 steps to the end.
    """
    if iterations < 1:
        raise ValueError("too few steps: every sub-environment needs at least one")
    first = min(max(_FIRST_CHECKPOINT / steps_per_iteration, 1), iterations)
    ends = sorted({round(end) for end in np.geomspace(first, iterations, _CHECKPOINTS).tolist()})
    return (range(start, end) for start, end in pairwise([0, *ends]))
