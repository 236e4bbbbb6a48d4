import itertools
import random
import threading
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch

from diaggym import evaluate, load_model, per_observation
from diaggym.policies import repeats
from diaggym.toolkit import CheckedPolicy, HasMemoryError

pytestmark = pytest.mark.filterwarnings("error")

NAME = "FiveTests"


def three_tests(observations):
    x, k, p = observations.T
    return np.where((k < 3) & (x < 25), 0, np.where(p >= 3 / 7, 1, 2))


def exploring(draw, chance, where, coins):
    def policy(observations):
        explores = where(*observations.T) & (draw(coins or len(observations)) < chance)
        return (three_tests(observations) + explores) % 3

    return policy


def unseen(seed):
    """Numbers from a generator that cannot be found from the policy."""
    numbers = iter(np.random.default_rng(seed).random, None)
    return lambda count: np.fromiter(numbers, float, count)


PLACES = {
    "anywhere": lambda x, k, p: x > 0,
    "after a test": lambda x, k, p: k > 0,
    "one late state": lambda x, k, p: (x == 23) & (k == 3) & (p > 0.7),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("coins", [1, None], ids=["a coin a batch", "a coin a row"])
def test_exploration_is_refused_wherever_it_hides(place, coins):
    refused = 0
    for seed in range(20):
        try:
            evaluate(exploring(unseen(seed), 0.05, PLACES[place], coins), NAME)
        except HasMemoryError as error:
            refused += "return the probabilities" in str(error)
    assert refused >= 19


def test_a_slow_policy_is_refused_as_surely(monkeypatch):
    clock = SimpleNamespace(now=0.0, process_time=lambda: clock.now)
    monkeypatch.setattr(repeats, "time", clock)
    for seed in range(20):
        quick = exploring(unseen(seed), 0.05, PLACES["one late state"], None)

        def slow(observations, quick=quick):
            clock.now += 30e-6 * len(observations)
            return quick(observations)

        with pytest.raises(HasMemoryError):
            evaluate(slow, NAME)


def test_rarer_exploration_is_found_by_its_generator_and_the_global_ones_are_restored(monkeypatch):
    monkeypatch.setattr(threading, "active_count", lambda: 1)  # other tests leave threads behind
    space, own = gym.spaces.Box(0, 1, seed=0), np.random.default_rng(0)
    random.seed(0), np.random.seed(0), torch.manual_seed(0)  # noqa: NPY002
    draws = [np.random.rand, lambda n: torch.rand(n).numpy(), lambda _: random.random()]
    for draw in [*draws, own.random, lambda _: space.sample()]:
        with pytest.raises(HasMemoryError):
            evaluate(exploring(draw, 0.01, PLACES["one late state"], 1), NAME)
    after = [draw(1) for draw in draws]
    random.seed(0), np.random.seed(0), torch.manual_seed(0)  # noqa: NPY002
    assert after == [draw(1) for draw in draws]


@pytest.mark.parametrize(
    "draw", [random.random, np.random.rand, lambda: torch.rand(2).sum().item()]
)
def test_another_threads_draws_are_neither_repeated_nor_taken_for_the_policys(draw, monkeypatch):
    monkeypatch.setattr(repeats, "_IF_IT_DRAWS", repeats._IF_IT_DRAWS._replace(seconds_if_few=0))
    drawn, finished = [], threading.Event()

    def keep_drawing():
        while not finished.wait(1e-4):
            drawn.append((draw(), draw()))

    def patient(observations):
        finished.wait(2e-4)
        return three_tests(observations)

    (thread := threading.Thread(target=keep_drawing)).start()
    try:
        for _ in range(3):
            evaluate(patient, NAME)
    finally:
        finished.set()
        thread.join()
    assert len(set(drawn)) == len(drawn) > 10


def test_memory_and_dependence_on_the_batch_are_noticed():
    calls = itertools.count()
    for policy in (
        lambda o: three_tests(o) * (next(calls) < 50),
        lambda o: np.random.default_rng(0).integers(3, size=len(o)),
        per_observation(lambda o: random.randrange(3) if o[1] else 0),
    ):
        with pytest.raises(HasMemoryError, match="simulate"):
            evaluate(policy, NAME)
    with pytest.warns(UserWarning, match="depends on the rest of the batch"):
        evaluate(lambda o: three_tests(o - o.mean(axis=0) + [9, 1, 0.4]), NAME)


def test_honest_policies_pass_in_silence():
    expected = evaluate(three_tests, NAME).gain

    def rounded_by_batch(observations):
        return np.eye(3)[three_tests(observations)] + 1e-7 * (len(observations) % 7)

    def with_a_near_tie(observations):
        x, k, p = observations.T
        tie = (x == 23) & (k == 3) & (p > 0.85) & (np.arange(len(x)) % 2 == 0)
        return np.where(tie, 0, three_tests(observations))

    never_exploring = exploring(np.random.default_rng(0).random, 0, PLACES["anywhere"], None)
    for policy in (rounded_by_batch, with_a_near_tie, never_exploring):
        assert evaluate(policy, NAME).gain == pytest.approx(expected, abs=1e-3)


def test_among_many_states_chance_is_found_or_brings_a_warning(monkeypatch):
    rows = np.ones((50_000, 3), np.float32)
    rows[33_333] = 23, 3, 0.8

    def confirm(chance):
        draw = np.random.default_rng(0).random
        ask = CheckedPolicy(exploring(draw, chance, PLACES["one late state"], 1), load_model(NAME))
        ask(rows)
        ask.confirm()

    with pytest.raises(HasMemoryError):
        confirm(0.05)
    monkeypatch.setattr(repeats, "_IF_IT_DRAWS", repeats._IF_IT_DRAWS._replace(seconds=0))
    with pytest.warns(UserWarning, match="draws random numbers"):
        confirm(0)
