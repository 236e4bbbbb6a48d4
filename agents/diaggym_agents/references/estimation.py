"""Estimate the numbers of the paper's model from observations and rewards.

Time is in ticks, which are uniformized steps. Only the rates need statistics. The rest can be read
off, since the default reward is an expectation and the belief follows Bayes' rule:

    a declaration pays    p·v̄ − (1 − p)·c_   or   (1 − p)·v_ − p·c̄
    a tick of testing costs    c(x) + μ_k·fee_k
    a result multiplies the odds by    α_k/(1 − β_k)   or   (1 − α_k)/β_k

What is still unknown of a test is taken at its best, so that it will be tried if it could pay.
"""

from collections import Counter, defaultdict

import numpy as np
from scipy.optimize import nnls

from diaggym import Action, Model

Observation = tuple[int, int, float]  # x, k, p

# An observation is float32, so a result says too little about its test from a belief nearer 1.
_MAX_BELIEF = 0.999
_SAME_TEST = 1e-3  # tests nearer than this count as equal, which keeps the solver's work small


class ModelEstimator:
    """Takes transitions one by one, and gives the `Model` that fits them."""

    def __init__(
        self, base_rate: float, max_queue: int, max_tests: int, prior_ticks: float
    ) -> None:
        self._base_rate = base_rate
        self._max_queue = max_queue
        self._max_tests = max_tests
        self._prior_ticks = prior_ticks
        self._ticks = 0
        self._arrivals = 0
        self._test_ticks: Counter[int] = Counter()
        self._results: Counter[int] = Counter()
        self._payoffs: dict[int, dict[float, float]] = defaultdict(dict)  # by declaration and p
        # Only sums of these can be seen, so the first test's fee counts as a cost of the queue.
        self._queue_costs: dict[int, float] = {}
        self._test_costs: dict[int, float] = {0: 0.0}
        self._likelihood_ratios: dict[tuple[int, bool], float] = {}  # by k, and whether p rose

    @property
    def known_count(self) -> int:
        """How many costs and ratios have been read off. When it rises, the model has changed."""
        return len(self._queue_costs) + len(self._test_costs) + len(self._likelihood_ratios)

    def update(
        self, observation: Observation, action: int, reward: float, next_observation: Observation
    ) -> None:
        queue, tests_done, belief = observation
        next_queue, next_tests_done, next_belief = next_observation
        if next_queue < queue:
            if action != Action.TEST and len(self._payoffs[action]) < 8:
                self._payoffs[action][belief] = reward
            return
        self._ticks += 1
        self._arrivals += next_queue - queue
        if queue == 0:
            return
        self._test_ticks[tests_done] += 1
        if queue not in self._queue_costs:  # x and k never change in the same step
            self._queue_costs[queue] = -reward - self._test_costs[tests_done]
        self._test_costs.setdefault(tests_done, -reward - self._queue_costs[queue])
        if next_tests_done > tests_done:
            self._results[tests_done] += 1
            self._read_likelihood_ratio(tests_done, belief, next_belief)

    def model(self) -> Model:
        """The estimate. Its tests end with the first of which no result has been read."""
        count = min(max((k + 2 for k, _ in self._likelihood_ratios), default=1), self._max_tests)
        rates = np.array([self._test_rate(k) for k in range(count)])
        least = min(self._test_costs.values())
        fees = np.array([self._test_costs.get(k, least) - least for k in range(count)]) / rates
        sensitivity, specificity = zip(*self._accuracies(count), strict=True)
        positive_value, false_positive_cost = self._fit_payoff(Action.DECLARE_POSITIVE)
        negative_value, false_negative_cost = self._fit_payoff(Action.DECLARE_NEGATIVE)
        return Model(
            arrival_rate=(self._arrivals + 1) / (self._ticks + 2),
            test_rate=rates.tolist(),
            base_rate=self._base_rate,
            sensitivity=sensitivity,
            specificity=specificity,
            true_positive_value=positive_value,
            true_negative_value=negative_value,
            false_negative_cost=false_negative_cost,
            false_positive_cost=false_positive_cost,
            waiting_cost=[cost + least for _, cost in sorted(self._queue_costs.items())] or 1.0,
            test_cost=fees.tolist(),
            max_queue=self._max_queue,
        )

    def _test_rate(self, test: int) -> float:
        """Results per tick, shrunk towards the rate of all tests together."""
        pooled = (self._results.total() + 1) / (self._test_ticks.total() + 2)
        prior = self._prior_ticks
        return (self._results[test] + prior * pooled) / (self._test_ticks[test] + prior)

    def _read_likelihood_ratio(self, test: int, before: float, after: float) -> None:
        if 0 < before < _MAX_BELIEF:
            ratio = after * (1 - before) / (before * (1 - after)) if after < 1 else np.inf
            if ratio >= 1:
                self._likelihood_ratios.setdefault((test, True), ratio)
            if ratio <= 1:
                self._likelihood_ratios.setdefault((test, False), ratio)

    def _accuracies(self, count: int) -> list[tuple[float, float]]:
        """(α, β) of each test. An inverted test is read as its mirror image, which is as good."""
        tests: list[tuple[float, float]] = []
        for k in range(count):
            up = self._likelihood_ratios.get((k, True), np.inf)
            down = self._likelihood_ratios.get((k, False), 0.0)
            test = (0.5, 0.5)
            if down < 1 < up:
                sensitivity = (1 - down) / (1 - down / up)
                test = (sensitivity, 1 - sensitivity / up)
            alike = (old for old in tests if np.abs(np.subtract(old, test)).max() < _SAME_TEST)
            tests.append(next(alike, test))
        return tests

    def _fit_payoff(self, declaration: Action) -> tuple[float, float]:
        """The value of that declaration when it is right, and its cost when it is wrong."""
        beliefs, rewards = np.array(list(self._payoffs[declaration].items())).T
        right = beliefs if declaration == Action.DECLARE_POSITIVE else 1 - beliefs
        value, cost = nnls(np.column_stack([right, right - 1]), rewards)[0].tolist()
        return value, cost
