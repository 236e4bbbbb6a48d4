import itertools
import random
import threading
import time
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
import torch

from diaggym import evaluate, greedy, load_model, per_observation
from diaggym.policies import determinism
from diaggym.toolkit import CheckedPolicy, HasMemoryError

pytestmark = pytest.mark.filterwarnings("error")

NAME = "FiveTests"


def three_tests(observations):
    x, k, p = observations.T
    return np.where((k < 3) & (x < 25), 0, np.where(p >= 3 / 7, 1, 2))


def exploring(draw, epsilon, where, draws_per_batch):
    def policy(observations):
        explores = where(*observations.T) & (draw(draws_per_batch or len(observations)) < epsilon)
        return (three_tests(observations) + explores) % 3

    return policy


def unseen_rng(seed):
    """Numbers from a generator that cannot be found from the policy."""
    numbers = iter(np.random.default_rng(seed).random, None)
    return lambda count: np.fromiter(numbers, float, count)


REGIONS = {
    "anywhere": lambda x, k, p: x > 0,
    "after a test": lambda x, k, p: k > 0,
    "one late state": lambda x, k, p: (x == 23) & (k == 3) & (p > 0.7),
}


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("draws_per_batch", [1, None], ids=["one draw a batch", "one draw a row"])
def test_exploration_is_refused_wherever_it_hides(region, draws_per_batch):
    refused = 0
    for seed in range(20):
        try:
            evaluate(exploring(unseen_rng(seed), 0.05, REGIONS[region], draws_per_batch), NAME)
        except HasMemoryError as error:
            refused += "return the probabilities" in str(error)
    assert refused >= 19


def test_a_slow_policy_is_refused_as_surely(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "process_time", lambda: clock[0])
    for seed in range(20):
        quick = exploring(unseen_rng(seed), 0.05, REGIONS["one late state"], None)

        def slow(observations, quick=quick):
            clock[0] += 30e-6 * len(observations)
            return quick(observations)

        with pytest.raises(HasMemoryError):
            evaluate(slow, NAME)


def rows_queried_again(count, draws, adapt=lambda policy: policy):
    """How often `confirm` queries each of `count` states."""
    rng = np.random.default_rng(0)
    seen = []

    def policy(observations):
        seen.append(observations[..., 0].astype(int).ravel())
        if draws:
            rng.random()
        return np.ones((*observations.shape[:-1], 3)) / 3

    checked = CheckedPolicy(adapt(policy), load_model(NAME))
    checked(np.arange(count, dtype=np.float32).repeat(3).reshape(count, 3))
    seen.clear()
    checked.confirm()
    return np.bincount(np.concatenate(seen), minlength=count)


def test_the_effort_is_as_documented(monkeypatch):
    monkeypatch.setattr(threading, "active_count", lambda: 1)
    # Besides the rounds, there is one repeat and there are two passes in batches of unlike make-up.
    assert set(rows_queried_again(2048, draws=False)) == {120 + 3}
    assert set(rows_queried_again(2048, draws=True)) == {600 + 3}
    assert set(rows_queried_again(20, False, per_observation)) == {120 + 3}
    assert rows_queried_again(15_000, draws=True).min() >= 100
    assert 120 * 768 < rows_queried_again(20_480, draws=False).sum() < 120 * 1000
    one_by_one = rows_queried_again(2560, False, lambda policy: greedy(per_observation(policy)))
    assert 120 * 64 < one_by_one.sum() < 120 * 128


def calls_by_state(rule, scenario):
    calls = Counter()

    def act(observation):
        calls[tuple(observation.tolist())] += 1
        return rule(observation)

    evaluate(per_observation(act), scenario)
    return calls


def one_test_each(observations):
    _, k, p = observations.T
    return np.where(k < 1, 0, np.where(p >= 3 / 7, 1, 2))


@pytest.mark.parametrize("scenario", [NAME, "Symmetric"])
@pytest.mark.parametrize("rule", [one_test_each, three_tests])
def test_a_policy_of_single_observations_gets_twenty_calls_a_state(rule, scenario):
    calls = calls_by_state(rule, scenario)
    assert 15 * len(calls) < calls.total() <= 20 * len(calls)


def test_those_calls_go_where_the_policy_decides():
    """One test each is an M/M/1 queue with a utilization of 0.4."""
    calls = calls_by_state(one_test_each, NAME)
    extra = np.array([count - 2 for (_, k, _), count in sorted(calls.items()) if k == 0])
    assert extra[:3].tolist() == [120] * 3
    shared = extra[(extra < 120) & (extra > 0)]
    assert len(shared) > 2
    assert shared == pytest.approx(shared[0] * 0.4 ** np.arange(len(shared)), abs=1)
    assert not extra[15:].any()


@pytest.mark.parametrize("region", REGIONS)
def test_exploration_one_observation_at_a_time_is_refused(region):
    def is_refused(seed):
        policy = exploring(unseen_rng(seed), 0.05, REGIONS[region], 1)
        try:
            evaluate(per_observation(lambda row: policy(row[None])), NAME)
        except HasMemoryError:
            return True
        return False

    assert sum(map(is_refused, range(20))) >= 19


def test_exploration_at_the_longest_queue_is_refused():
    """There it would let the queue pass its limit, and so reach states that were not scored."""
    with pytest.raises(HasMemoryError):
        evaluate(exploring(unseen_rng(0), 0.05, lambda x, k, p: (x == 25) & (k == 0), 1), NAME)


def test_without_the_check_each_state_is_asked_about_once():
    rows = []

    def policy(observations):
        rows.extend(map(tuple, observations.tolist()))
        return three_tests(observations)

    assert evaluate(policy, NAME, check=False) == evaluate(three_tests, NAME)
    assert len(rows) == len(set(rows))
    with pytest.raises(ValueError, match="an action from 0 to 2"):
        evaluate(lambda rows: np.full(len(rows), -1), NAME, check=False)


def test_a_generator_made_for_each_call_gets_the_longer_check():
    def policy(observations):
        calls.append(np.random.default_rng().random())
        return three_tests(observations)

    calls = []
    evaluate(policy, NAME)
    assert len(calls) > 600


def seed_global_rngs():
    random.seed(0)
    np.random.seed(0)  # noqa: NPY002
    torch.manual_seed(0)


def test_rarer_exploration_is_found_by_its_generator_and_the_global_ones_are_restored(monkeypatch):
    monkeypatch.setattr(threading, "active_count", lambda: 1)  # other tests leave threads behind
    space = gym.spaces.Box(0, 1, seed=0)
    own = np.random.default_rng(0)
    seed_global_rngs()
    draws = [np.random.rand, lambda n: torch.rand(n).numpy(), lambda _: random.random()]
    for draw in [*draws, own.random, lambda _: space.sample()]:
        with pytest.raises(HasMemoryError):
            evaluate(exploring(draw, 0.01, REGIONS["one late state"], 1), NAME)
    after = [draw(1) for draw in draws]
    seed_global_rngs()
    assert after == [draw(1) for draw in draws]


@pytest.mark.parametrize(
    "draw", [random.random, np.random.rand, lambda: torch.rand(2).sum().item()]
)
def test_another_threads_draws_are_neither_repeated_nor_taken_for_the_policys(draw, monkeypatch):
    monkeypatch.setattr(determinism, "_QUERIES_IF_DRAWING", 10**6)  # so any draw brings a warning
    drawn = []
    finished = threading.Event()

    def keep_drawing():
        while not finished.wait(1e-4):
            drawn.append((draw(), draw()))

    def waiting(observations):
        finished.wait(2e-4)
        return three_tests(observations)

    (thread := threading.Thread(target=keep_drawing)).start()
    try:
        for _ in range(3):
            evaluate(waiting, NAME)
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

    never_exploring = exploring(np.random.default_rng(0).random, 0, REGIONS["anywhere"], None)
    for policy in (rounded_by_batch, with_a_near_tie, never_exploring):
        assert evaluate(policy, NAME).gain == pytest.approx(expected, abs=1e-3)


def test_among_many_states_sampling_is_found_or_brings_a_warning(monkeypatch):
    rows = np.ones((50_000, 3), np.float32)
    rows[33_333] = 23, 3, 0.8

    def confirm(epsilon):
        draw = np.random.default_rng(0).random
        checked = CheckedPolicy(
            exploring(draw, epsilon, REGIONS["one late state"], 1), load_model(NAME)
        )
        checked(rows)
        checked.confirm()

    with pytest.raises(HasMemoryError):
        confirm(0.05)
    fewer = determinism._BATCH_LIMITS._replace(if_drawing=16)
    monkeypatch.setattr(determinism, "_BATCH_LIMITS", fewer)
    with pytest.warns(UserWarning, match="draws random numbers"):
        confirm(0)
