"""The distribution of a customer's time in the system, from the ticks that customers stay.

On the true clock a tick lasts an exponential time of rate Λ, independently of all that happens. So
a stay of N ticks lasts an Erlang time, and no length of a tick has to be drawn:

    P(time > t) = Σ_n P(N = n) · P(Erlang(n, Λ) > t)
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from diaggym.base.errors import InputError
from diaggym.base.validation import shown
from diaggym.base.warnings import warn

_FEWEST_BEYOND = 10  # customers, beyond a quantile
_LARGEST_ERROR = 0.2  # the standard error of the share beyond a quantile, over that share


@dataclass(frozen=True, eq=False)
class TickHistogram:
    """How many customers stayed for each number of ticks, in independent batches."""

    ticks: np.ndarray  # (n,) ascending
    counts: np.ndarray  # (batches, n)
    uniformization_rate: float

    def quantiles(self, q: ArrayLike) -> np.ndarray:
        """The quantiles of the time in the system, with a warning if one is too uncertain."""
        levels = _checked_levels(q)
        customers = int(self.counts.sum())
        if customers == 0:
            raise InputError("no customer departed in this simulation: raise steps")
        times = np.vectorize(self._quantile, otypes=[float])(levels)
        for level, time in zip(levels.flat, times.flat, strict=True):
            if self._is_uncertain(level, time):
                warn(
                    f"{customers:,} simulated customers are too few for the {level} quantile of "
                    "the time in the system, which may be far off: raise steps"
                )
                break
        return times

    def _tails(self, time: float) -> np.ndarray:
        """P(a stay is longer than `time`), for each of `ticks`."""
        from scipy.special import gammaincc  # slow to import, and needed only here

        tails = gammaincc(np.maximum(self.ticks, 1), self.uniformization_rate * time)
        return np.where(self.ticks > 0, tails, 0.0)

    def _quantile(self, level: float) -> float:
        from scipy.optimize import brentq

        counts = self.counts.sum(axis=0)
        customers = counts.sum()

        def excess(time: float) -> float:
            return float(counts @ self._tails(time) / customers - (1 - level))

        if excess(0.0) <= 0:  # so many customers are declared as they arrive
            return 0.0
        longest = self.ticks[-1] / self.uniformization_rate
        while excess(longest) > 0:
            longest *= 2
        return float(brentq(excess, 0.0, longest, xtol=1e-13 * longest))

    def _is_uncertain(self, level: float, time: float) -> bool:
        """Long stays come in clusters, so it is the batches that say how sure a quantile is."""
        customers = self.counts.sum(axis=1)
        if (1 - level) * customers.sum() < _FEWEST_BEYOND:
            return True
        if time == 0:
            return False
        residuals = self.counts @ self._tails(time) - (1 - level) * customers
        error = math.sqrt(len(residuals) * residuals.var(ddof=1)) / customers.sum()
        return bool(error > _LARGEST_ERROR * min(level, 1 - level))


def _checked_levels(q: ArrayLike) -> np.ndarray:
    levels = np.asarray(q)
    if levels.dtype.kind not in "fiu" or not ((levels >= 0) & (levels < 1)).all():
        raise InputError(
            f"q must be at least 0 and below 1, such as 0.95 for the 95th percentile, "
            f"not {shown(q)}"
        )
    return levels.astype(np.float64)
