"""A population's context as a learner knows it: each entry's name, and its range in the space."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_PER_TEST = ("test_rate", "sensitivity", "specificity", "test_cost")
_PROBABILITIES = ("sensitivity", "specificity", "threshold_belief", "base_rate")
_PAYOFFS = ("_value", "_negative_cost", "_positive_cost")


@dataclass(frozen=True)
class Context:
    """The last entries of an observation. Saved agents rely on what `features` computes."""

    names: tuple[str, ...] = ()
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()

    def features(self, contexts: np.ndarray, tests_done: np.ndarray | None) -> np.ndarray:
        """Each entry with its range as −1 to 1 and then, for rates and amounts, its logarithm so.

        With `tests_done`, a per-test field lists the tests that remain, the next first, and then
        −1s. A network thereby learns once what a good next test is, and not once for each k.
        """
        low = np.array(self.low, np.float32)
        high = np.array(self.high, np.float32)
        scaled = _to_unit_range(contexts, low, high)
        if tests_done is not None:
            sources, is_left = self._remaining
            count = np.minimum(tests_done.astype(np.int64), len(sources) - 1)
            scaled = np.where(is_left[count], np.take_along_axis(scaled, sources[count], 1), -1)
        amounts = self._amounts
        values = np.log(np.maximum(contexts[:, amounts], 1e-30))
        return np.hstack(
            [scaled, _to_unit_range(values, np.log(low[amounts]), np.log(high[amounts]))]
        )

    def payoff_terms(self, contexts: np.ndarray) -> np.ndarray:
        """Terms in which a declaration's reward is linear, at any one belief. The first is 1."""
        payoffs = [i for i, name in enumerate(self.names) if name.endswith(_PAYOFFS)]
        sizes = np.array([self.high[i] or 1.0 for i in payoffs])
        terms = np.hstack([np.ones((len(contexts), 1)), contexts[:, payoffs] / sizes])
        if "threshold_belief" not in self.names:
            return terms
        return np.hstack([terms, terms / contexts[:, [self.names.index("threshold_belief")]]])

    @cached_property
    def _amounts(self) -> list[int]:
        entries = enumerate(zip(self.names, self.low, strict=True))
        return [
            i
            for i, (name, low) in entries
            if low > 0 and "[" not in name and name not in _PROBABILITIES
        ]

    @cached_property
    def _remaining(self) -> tuple[np.ndarray, np.ndarray]:
        """By k and entry: the entry to show there, and whether there is one."""
        lists = [
            [i for i, name in enumerate(self.names) if name.startswith(f"{field}[")]
            for field in _PER_TEST
        ]
        sources = np.tile(np.arange(len(self.names)), (max(map(len, lists)) + 1, 1))
        for entries in lists:
            # A list with fixed numbers among its ranges has no entry for some tests, and stays.
            if entries and self.names[entries[-1]].endswith(f"[{len(entries) - 1}]"):
                for count, row in enumerate(sources):
                    row[entries] = (entries[count:] + [-1] * count)[: len(entries)]
        return sources, sources >= 0


def _to_unit_range(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return (2 * values - low - high) / np.where(high > low, high - low, 1)
