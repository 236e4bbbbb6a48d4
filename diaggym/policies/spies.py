"""Environments to put under a copy of the user's wrappers.

They note each action that arrives, and then jump to another state. So a few steps cover long
queues and late tests, where an ordinary run would hardly come.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from diaggym.envs.queues import Queues
from diaggym.envs.single import DiagnosisEnv
from diaggym.envs.stepping import CUSTOMER_ROWS, FIRST_CUSTOMER, QUEUE
from diaggym.envs.vector import DiagnosisVectorEnv
from diaggym.model.parameters import Model, most_tests
from diaggym.pathway.layout import is_test
from diaggym.policies.layers import is_ours

_STATES, _LONGEST_WALK = 4096, 400


@lru_cache(maxsize=4)
def varied_states(model: Model) -> np.ndarray:
    """Customers at every depth of testing in queues of every length, as `Queues.state`."""
    dice, walkers = np.random.default_rng(0), Queues(model, _STATES)
    kept, everything = walkers.state.copy(), np.arange(walkers.action_count)
    nobody = kept[FIRST_CUSTOMER:, :1].copy()
    walkers.streams[:] = dice.integers(2**63, size=_STATES)
    length = min(4 * most_tests(model) * model.test_stages + 4, _LONGEST_WALK)
    stops = (dice.random(_STATES) ** 2 * length).astype(int)
    for step in range(length):
        kept[:, stops == step] = walkers.state[:, stops == step]
        walkers.state[QUEUE] = max(min(model.servers, model.max_queue - 1), 1)
        actions = dice.choice(everything[is_test(model, everything)], _STATES)
        anything = dice.random(_STATES) < 1 / length
        walkers.step(np.where(anything, dice.choice(everything, _STATES), actions))
    even = dice.integers(model.max_queue + 1, size=_STATES)
    short = np.rint((model.max_queue + 1.0) ** dice.random(_STATES)) - 1
    kinds = dice.choice(3, _STATES, p=[0.5, 0.47, 0.03])
    kept[QUEUE] = np.choose(kinds, [even, short, model.max_queue])
    idle = np.arange(model.servers).repeat(CUSTOMER_ROWS)[:, None] >= kept[QUEUE]
    np.copyto(kept[FIRST_CUSTOMER:], nobody, where=idle)
    return kept


class Spy:
    """Keeps the state and the action of the first step after each `listen`.

    `went_on` says whether more steps followed, besides repeats and waits in the empty system.
    """

    _queues: Queues

    def prepare(self, dice: np.random.Generator) -> None:
        self._dice, self._varied = dice, varied_states(self._queues.model)
        self.copies = self._queues.num_envs
        self.states: list[np.ndarray] = []
        self.arrivals: list[np.ndarray] = []
        self._listening = self.is_waiting = self.went_on = False

    def listen(self) -> None:
        self._listening = self.is_waiting = True

    def plain_observations(self) -> np.ndarray:
        return self._queues.observe()

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        self._listening = False
        return super().reset(seed=seed, options=options)  # type: ignore[misc]

    def step(self, action: Any) -> Any:
        queues, before = self._queues, self._queues.states()
        queues.ages[:] = 0
        _, *rest = super().step(action)  # type: ignore[misc]
        arrived = np.array(action, np.int64).reshape(-1)
        if self.is_waiting:
            self.states.append(before)
            self.arrivals.append(arrived)
        elif self._listening:
            is_a_repeat = (before == self.states[-1]).all(axis=1) & (arrived == self.arrivals[-1])
            self.went_on |= bool((before[~is_a_repeat, 0] > 0).any())
        self.is_waiting = False
        chosen = self._dice.integers(_STATES, size=self.copies)
        queues.state[QUEUE:] = self._varied[QUEUE:, chosen]
        seen = queues.observe()
        return (seen[0] if isinstance(self, DiagnosisEnv) else seen, *rest)


class SingleSpy(Spy, DiagnosisEnv):
    pass


class VectorSpy(Spy, DiagnosisVectorEnv):
    pass


def spy_class(base: Any) -> type:
    """A user's subclass is a wrapper like any other, so the spy goes under it."""
    spy, kind = SingleSpy if isinstance(base, DiagnosisEnv) else VectorSpy, type(base)
    return spy if is_ours(kind) else type(kind.__name__, (kind, spy), {})
