"""The probability of improvement: that a run of one agent beats a run of another.

The scenario is drawn at random from those that both have.

In one scenario it is the share of all pairs of their m and n runs that the first wins, with a tie
as half. That share has a variance of at most θ(1 − θ) / min(m, n), whatever the distributions, so
Wilson's interval for that many trials applies. A bootstrap would call three wins of three certain.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from diaggym_bench.report.statistics import (
    TIE,
    AgentSummary,
    Interval,
    ScenarioSummary,
    is_compared,
)


class Comparison(NamedTuple):
    """A probability of improvement with its 95% interval."""

    probability: float
    interval: Interval

    @property
    def is_clear(self) -> bool:
        """Whether the interval leaves out one half, and so shows which agent is better."""
        return self.interval is not None and not self.interval[0] <= 0.5 <= self.interval[1]


def probability_of_improvement(first: AgentSummary, second: AgentSummary) -> Comparison:
    """Of `first` over `second`. It is NaN if they have no scenario in common."""
    pairs = [
        (cell, second.scenarios[name])
        for name, cell in first.scenarios.items()
        if name in second.scenarios
    ]
    if not pairs:
        return Comparison(math.nan, None)
    probability = float(np.mean([_share_of_wins(*pair) for pair in pairs]))
    # The variance of the mean over scenarios is at most θ(1 − θ) times this.
    weight = sum(max(map(_weight, pair)) for pair in pairs) / len(pairs) ** 2
    return Comparison(probability, _wilson(probability, weight) if weight else None)


def clear_comparisons(
    summaries: Sequence[AgentSummary],
) -> dict[str, dict[str, Comparison | None]]:
    """A table by agent and opponent, without the rows and columns in which nothing is clear.

    Beside published agents, the opponents are the user's own. Otherwise they are those that a seed
    can change, as the row of any other says it all.
    """
    ranked = [summary for summary in summaries if summary.kind != "reference"]
    opponents = [summary for summary in ranked if not summary.is_deterministic]
    if is_compared(ranked):
        opponents = [summary for summary in ranked if not summary.is_published]
    cells = {
        (first.agent, second.agent): probability_of_improvement(first, second)
        for first in ranked
        for second in opponents
        if first is not second
    }
    clear = [pair for pair, comparison in cells.items() if comparison.is_clear]
    rows = {first for first, _ in clear}
    columns = {second for _, second in clear}
    return {
        first.agent: {
            second.agent: cells.get((first.agent, second.agent))
            for second in opponents
            if second.agent in columns
        }
        for first in ranked
        if first.agent in rows
    }


def _share_of_wins(first: ScenarioSummary, second: ScenarioSummary) -> float:
    leads = np.subtract.outer(first.outcomes, second.outcomes)
    return float(np.mean(np.where(np.abs(leads) <= TIE, 0.5, leads > 0)))


def _weight(cell: ScenarioSummary) -> float:
    return 0.0 if cell.is_deterministic else 1 / cell.seeds


def _wilson(share: float, weight: float) -> tuple[float, float]:
    """The θ with (share − θ)² ≤ z² · weight · θ(1 − θ)."""
    spread = ndtri(0.975) ** 2 * weight
    middle = (share + spread / 2) / (1 + spread)
    half = math.sqrt(spread * share * (1 - share) + spread**2 / 4) / (1 + spread)
    return max(middle - half, 0.0), min(middle + half, 1.0)
