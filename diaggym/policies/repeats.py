"""Find out whether a policy's answers depend on the observation alone.

Every batch is asked again. Then come many rounds of mixed batches, since a coin that is thrown once
for a batch, or in one state only, shows in few of them. A network may round differently in another
batch, so only two answers to the very same batch prove chance or memory.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from diaggym.base.errors import HasMemoryError
from diaggym.base.warnings import warn
from diaggym.policies.calling import USE_SIMULATE
from diaggym.policies.randomness import Generators, GlobalStates

_KEPT_ROWS = 2_000_000  # past these, an ever smaller share of the batches is kept
_SAME, _ROUNDED = 1e-5, 1e-3  # how far probabilities may differ in the same batch, and in another
_NEAR_TIES, _MOST_MOVED = 2e-3, 0.2  # shares of answers that change with the batch: warn, refuse
_FEWEST_ROWS, _FAVOURED_ROWS, _CHEAP_ROWS = 16, 256, 2048  # in a round
_ENOUGH_ASKINGS, _SECONDS_TO_REPEAT = 100, 3.0

_Batches: TypeAlias = list[tuple[np.ndarray, np.ndarray]]


class _Effort(NamedTuple):
    rounds: int
    # Of CPU time: a slow policy gets fewer rows in a round. Few states are worth a longer wait,
    # since it buys every state in every round, however busy the machine is.
    seconds: float
    seconds_if_few: float


# A chance of 1 in 30 slips through 120 askings less than once in 50 times.
_USUAL, _IF_IT_DRAWS = _Effort(120, 0.1, 3.0), _Effort(600, 10.0, 10.0)


class Transcript:
    """Passes questions on to a policy, and keeps them with their answers."""

    def __init__(self, ask: Callable[[np.ndarray], np.ndarray], policy: Any) -> None:
        self._ask, self._policy, self._global_states = ask, policy, GlobalStates()
        self._batches: _Batches = []
        self._asked, self._dice = 0, np.random.default_rng(0)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        answers = self._ask(observations)
        self._asked += len(observations)
        if len(observations) and self._dice.random() * self._asked < _KEPT_ROWS:
            kept = answers.astype(np.uint8 if answers.ndim == 1 else np.float32)
            self._batches.append((observations.copy(), kept))
        return answers

    def confirm(self) -> None:
        """Raise `HasMemoryError` if an answer cannot be repeated."""
        batches, self._batches = self._batches, []
        if not batches:
            return
        with self._global_states:
            generators = Generators(self._policy)
            speeds: list[float] = []
            draws = generators.are_drawn_from(lambda: speeds.append(self._repeat_batches(batches)))
            effort = _IF_IT_DRAWS if draws or generators.may_be_hidden else _USUAL
            count = sum(len(batch) for batch, _ in batches)
            needed = min(max(_CHEAP_ROWS, count * 2 * _ENOUGH_ASKINGS // effort.rounds), count)
            seconds = effort.seconds_if_few if count <= _CHEAP_ROWS else effort.seconds
            size = min(max(int(speeds[0] * seconds / effort.rounds), _FEWEST_ROWS), needed)
            self._ask_mixed(batches, size, effort.rounds)
        if draws and size * effort.rounds < _ENOUGH_ASKINGS * count:
            warn(
                "the policy draws random numbers. No answer changed when it was asked again, but "
                "it has too many states to be sure. If it samples, return the probabilities instead"
            )

    def _repeat_batches(self, batches: _Batches) -> float:
        """Returns the rows that the policy answers in a second."""
        began, rows = time.process_time(), 0
        for number in self._dice.permutation(len(batches)):
            self._require_again(*batches[number])
            rows, seconds = rows + len(batches[number][0]), time.process_time() - began
            if seconds > _SECONDS_TO_REPEAT:
                break
        return rows / max(seconds, 1e-6)

    def _ask_mixed(self, batches: _Batches, size: int, rounds: int) -> None:
        rows = np.concatenate([batch for batch, _ in batches])
        width = max(answers[0].size for _, answers in batches)
        first = np.concatenate([_with_width(answers, width) for _, answers in batches])
        asked, moved = np.zeros((2, len(rows)), bool)
        for chosen in self._mixed([batch for batch, _ in batches], size, rounds):
            batch = rows.take(chosen, axis=0)
            answers, asked[chosen] = self._ask(batch), True
            differs = _differences(answers, first.take(chosen, axis=0))
            if (differs > _SAME).any():
                for _ in range(3):
                    self._require_again(batch, answers)
                moved[chosen[differs > _ROUNDED]] = True
        if moved.sum() > 2 + _NEAR_TIES * asked.sum():
            message = (
                f"at {moved.sum()} of {asked.sum()} observations, such as "
                f"{rows[moved][0].tolist()}, the policy's answer depends on the rest of the batch. "
                "Is a network left in training mode, or is there a memory or a fixed random seed?"
            )
            if moved.sum() > _MOST_MOVED * asked.sum():
                raise HasMemoryError(f"{message} Such a policy {USE_SIMULATE}")
            warn(message)

    def _require_again(self, batch: np.ndarray, answers: np.ndarray) -> None:
        differs = _differences(self._ask(batch), answers) > _SAME
        if differs.any():
            raise HasMemoryError(
                "the policy gave different answers to the same observation, "
                f"{batch[differs][0].tolist()}. If it samples or explores, turn that off or return "
                f"the probabilities instead. A policy with memory {USE_SIMULATE}"
            )

    def _mixed(self, batches: list[np.ndarray], size: int, rounds: int) -> Iterator[np.ndarray]:
        """Row numbers. Most go through all rows in turn, and the rest favour those that weigh
        most: short queues, and the small batches of early tests."""
        weights = np.concatenate([1 / (len(b) * np.maximum(b[:, 0], 1.0)) for b in batches])
        count, limits = len(weights), weights.cumsum(dtype=np.float64)
        favoured = 0 if size == count else min(size // 2, _FAVOURED_ROWS)
        drawn = limits.searchsorted(self._dice.random((rounds, favoured)) * limits[-1])
        stride = -(-count // (size - favoured))
        some, queues = np.arange(0, count, stride), np.concatenate([b[:, 0] for b in batches])
        # Batches of unlike make-up show a policy that takes statistics over its batch.
        for order in (some, some[queues[some].argsort()]):
            yield from np.array_split(order, min(len(order), 3))
        for number in range(rounds):
            turns = np.arange(number % stride, count, stride)
            yield np.concatenate([np.roll(turns, number + 1), drawn[number]])


def _with_width(answers: np.ndarray, width: int) -> np.ndarray:
    """Actions as probabilities, if other answers are."""
    return np.eye(width, dtype=np.float32)[answers] if answers.ndim == 1 < width else answers


def _differences(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    width = max(first[0].size, second[0].size)
    if width == 1:
        return first != second
    return np.abs(_with_width(first, width) - _with_width(second, width)).max(axis=1)
