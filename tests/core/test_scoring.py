import dataclasses
import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from diaggym import evaluate, load_model, simulate, solve, split_regret
from independent import SUITE, Table
from strategies import constant, long_sequence, models, two_tests_short_queue, uniform

RNG, CALLS = np.random.default_rng(0), itertools.count()


def random_policy(seed):
    """Smooth in p, so that float32 beliefs change nothing that a test can see."""
    weights = np.random.default_rng(seed).normal(size=(3, 3)) * [[0.3], [1], [3]]

    def policy(observations):
        odds = np.exp(np.float64(observations) @ weights + np.array([1.5, 0, 0]))
        return odds / odds.sum(axis=1, keepdims=True)

    return policy


@pytest.mark.parametrize("name", SUITE)
def test_reference_metrics(name):
    model, reference = load_model(name), SUITE[name]
    policies = {
        "optimal": solve(model).policy,
        "always_test": constant(0),
        "always_negative": constant(2),
        "uniform_random": uniform,
        "two_tests_short_queue": two_tests_short_queue(model),
    }
    best, floor = reference["optimal"]["gain"], reference["never_test_gain"]
    for policy, expected in (reference["policies"] | {"optimal": reference["optimal"]}).items():
        expected = expected | {
            "regret": best - expected["gain"],
            "score": (expected["gain"] - floor) / (best - floor),
            "mean_time_in_system": expected["mean_queue"] / model.arrival_rate,
        }
        found = dataclasses.asdict(evaluate(policies[policy], name))
        assert found == pytest.approx(expected, rel=1e-8, abs=1e-8), policy


@given(model=models(), seed=st.integers(0, 99))
def test_a_random_policy_matches_a_linear_solve(model, seed):
    table, policy = Table(model), random_policy(seed)
    states = np.array(table.states)
    rates = table.frequencies(policy(np.float32(states)))
    result = evaluate(policy, model)
    assert result.gain == pytest.approx((rates * table.rewards.T).sum(), rel=1e-7, abs=1e-6)
    assert result.mean_queue == pytest.approx(
        (rates * table.times.T).sum(axis=1) @ states[:, 0], abs=1e-7
    )


@given(model=models(), seed=st.integers(0, 99))
def test_the_parts_of_the_regret_add_up(model, seed):
    split = split_regret(random_policy(seed), model)
    parts = [split.testing_too_long, split.stopping_too_early, split.wrong_declaration]
    assert sum(parts) == pytest.approx(
        evaluate(random_policy(seed), model).regret, rel=1e-9, abs=1e-9
    )
    assert split.losses.sum(axis=0) == pytest.approx(parts)
    assert (split.losses >= 0).all()
    assert (np.diff(split.losses.sum(axis=1)) <= 0).all()


def test_each_kind_of_mistake_gets_its_own_blame():
    model = load_model("FiveTests")
    headroom = solve(model).gain - model.never_test_gain
    wrong = model.arrival_rate * (0.52 * 180 - 0.48 * 135)
    for action, expected in (
        (0, (evaluate(constant(0), model).regret, 0, 0)),
        (1, (0, headroom, 0)),
        (2, (0, headroom, wrong)),
    ):
        split = split_regret(constant(action), model)
        found = (split.testing_too_long, split.stopping_too_early, split.wrong_declaration)
        assert found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("changes", [{"max_tests": None}, {"max_tests": 3, "max_queue": 20_000}])
def test_an_overloaded_server_is_always_busy(changes):
    model = load_model("HeavyTraffic", **changes)
    result = evaluate(constant(0), model)
    assert result.tests_per_customer == pytest.approx(1 / 0.95, rel=1e-12)
    assert model.max_queue - 1.5 < result.mean_queue < model.max_queue - 0.999


def test_one_test_each_is_the_textbook_queue():
    model = load_model("Symmetric", max_tests=1, max_queue=500, utilization=0.8)
    assert evaluate(constant(0), model).mean_queue == pytest.approx(0.8 / (1 - 0.8), rel=1e-12)


def test_where_no_test_pays_there_is_no_score():
    result = evaluate(constant(2), load_model("FiveTests", base_rate=0))
    assert math.isnan(result.score)
    assert math.isnan(result.positive_accuracy)
    assert (result.regret, result.negative_accuracy) == pytest.approx((0, 1))


def test_only_reachable_beliefs_are_asked_about():
    model, asked = load_model(long_sequence(40)), []

    def policy(observations):
        assert observations.dtype == np.float32
        asked.append(observations[:, 1].max())
        return two_tests_short_queue(model)(observations)

    assert 0 < evaluate(policy, model).score < 1
    assert max(asked) == 2


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (constant(3), "not an action"),
        (constant(0.5), "not an action"),
        (lambda o: 0, "must return"),
        (lambda o: np.ones((len(o), 2)), "must return"),
        (lambda o: np.ones((len(o), 3)), "add up to 1"),
        (lambda o: np.full((len(o), 3), np.nan), "add up to 1"),
        (
            lambda o: RNG.integers(3, size=len(o)),
            "probabilities instead",
        ),
        (lambda o: np.full(len(o), next(CALLS) % 3), "memory.*simulate"),
    ],
)
def test_a_wrong_policy_is_explained(policy, cause):
    with pytest.raises(ValueError, match=cause):
        evaluate(policy, "FiveTests")


def test_a_solution_is_not_its_policy():
    with pytest.raises(TypeError, match=r"pass its \.policy"):
        evaluate(solve("FiveTests"), "FiveTests")


@pytest.mark.parametrize("reward", ["expected", "realized", "shaped"])
@pytest.mark.parametrize(
    ("model", "policy"),
    [
        (load_model("Workup"), None),
        (load_model("Workup"), uniform),
        (load_model("FiveTests"), constant(0)),
        (load_model("Asymmetric", max_tests=None, max_queue=8), constant(0)),
    ],
)
def test_simulation_agrees_with_the_exact_metrics(model, policy, reward):
    policy = policy or solve(model).policy
    exact, estimate = evaluate(policy, model), simulate(policy, model, 600_000, reward=reward)
    assert abs(estimate.gain - exact.gain) < 4 * estimate.standard_error
    for name in (
        "mean_time_in_system",
        "tests_per_customer",
        "positive_accuracy",
        "negative_accuracy",
    ):
        assert getattr(estimate, name) == pytest.approx(getattr(exact, name), rel=0.06)


def test_the_standard_error_is_the_spread_over_seeds():
    policy = solve("FiveTests").policy
    estimates = [simulate(policy, "FiveTests", 16_000, seed) for seed in range(40)]
    spread = np.std([estimate.gain for estimate in estimates], ddof=1)
    assert np.mean([estimate.standard_error for estimate in estimates]) == pytest.approx(
        spread, rel=0.3
    )
    assert simulate(policy, "FiveTests", 16_000, 0) == estimates[0]
