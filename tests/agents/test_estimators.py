"""The off-policy estimators, against exact gains."""

import dataclasses

import numpy as np
import pytest

import diaggym
from diaggym.datasets.dataset import ARRAYS
from diaggym.toolkit import action_masks, with_epsilon
from diaggym_agents import heuristic
from diaggym_agents.estimators import doubly_robust, fitted_model, importance_sampling, robust

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
each_estimator = pytest.mark.parametrize(
    "estimate", [fitted_model, importance_sampling, doubly_robust]
)

# Never testing earns 0, so the noise of the arrival rate matters little.
MODEL = diaggym.Model(
    arrival_rate=1,
    test_rate=3,
    base_rate=0.5,
    sensitivity=0.8,
    specificity=0.8,
    true_positive_value=10,
    true_negative_value=10,
    false_negative_cost=10,
    false_positive_cost=10,
    waiting_cost=4,
    max_tests=2,
)


def one_test(rows):
    x, k, p = rows.T
    return np.where((k < 1) & (x < 3), 0, np.where(p > 0.5, 1, 2))


TARGET = with_epsilon(one_test, 3, 0.05)
GAIN = diaggym.evaluate(TARGET, MODEL).gain


@pytest.fixture(scope="module")
def log():
    return diaggym.collect(one_test, MODEL, 300_000, epsilon=0.3, max_episode_steps=100)


@each_estimator
@pytest.mark.parametrize("policy", [TARGET, one_test, heuristic("random", MODEL)])
def test_it_finds_the_exact_gain_without_a_warning(estimate, policy, log):
    exact = diaggym.evaluate(policy, MODEL, check=False).gain
    assert estimate(log, policy) == pytest.approx(exact, abs=0.15)
    assert abs(log.rewards.sum() / log.durations.sum() - exact) > 1


def test_the_ends_of_trajectories_leave_no_bias():
    """The mean over the finished cycles has one, as the long cycles are those that are cut off."""
    model = diaggym.load_model(MODEL, arrival_rate=1.2, waiting_cost=6, max_queue=12)
    policy = heuristic("fixed_count", model, n=1)
    data = diaggym.collect(policy, model, 300_000, reward="expected", max_episode_steps=60)
    exact = 1.2 * 6 - 6 * 0.4 / (1 - 0.4)  # the payoffs, less the waiting in an M/M/1 queue
    for estimate in (fitted_model, importance_sampling, doubly_robust):
        assert estimate(data, policy) == pytest.approx(exact, abs=0.1)
    ends_empty = (data.next_observations[:, 0] == 0).reshape(-1, 60)
    is_finished = (ends_empty[:, ::-1].cumsum(axis=1)[:, ::-1] > 0).ravel()
    assert data.rewards[is_finished].sum() / data.durations[is_finished].sum() > exact + 0.2


@pytest.mark.parametrize(
    ("wrong", "is_right"), [(["values"], True), (["visits"], True), (["values", "visits"], False)]
)
def test_either_the_ratios_or_the_values_may_be_wrong(wrong, is_right, log, monkeypatch):
    fit_chain = robust.fit_chain

    def misfit(steps, is_used):
        chain = fit_chain(steps, is_used)
        spoiled = {
            "values": chain.values + 3.0 * steps.queues,
            "visits": chain.visits * (1 + steps.queues),
        }
        return chain._replace(**{name: spoiled[name] for name in wrong})

    monkeypatch.setattr(robust, "fit_chain", misfit)
    error = abs(doubly_robust(log, TARGET) - GAIN)
    assert error < 0.15 if is_right else error > 0.5


def first(data, count):
    return dataclasses.replace(data, **{name: data[name][:count] for name in ARRAYS})


def test_the_doubly_robust_estimate_is_not_the_fitted_models(log):
    data = first(log, 5000)
    assert abs(doubly_robust(data, TARGET) - fitted_model(data, TARGET)) > 1e-3


@each_estimator
def test_it_warns_of_actions_that_the_log_lacks(estimate):
    data = diaggym.collect(one_test, MODEL, 20_000, max_episode_steps=100)
    with pytest.warns(UserWarning, match=r"\d+% of its customers|0\.\d+ departures") as caught:
        estimate(data, with_epsilon(one_test, 3, 0.1))
    assert [warning.filename for warning in caught] == [__file__]
    exact = diaggym.evaluate(one_test, MODEL, check=False).gain
    assert estimate(data, one_test) == pytest.approx(exact, abs=0.4)


@each_estimator
def test_it_warns_of_a_short_log_and_refuses_one_without_a_customer(estimate, log):
    with pytest.warns(UserWarning, match=r"effective sample size is \d+"):
        assert np.isfinite(estimate(first(log, 100), TARGET))
    with pytest.raises(ValueError, match="too short"):
        estimate(first(log, 1), TARGET)


@each_estimator
def test_it_warns_of_a_queue_that_the_log_never_shows(estimate):
    model = diaggym.load_model(MODEL, arrival_rate=2)
    data = diaggym.collect(one_test, model, 20_000, epsilon=0.3, max_episode_steps=100)
    with pytest.warns(UserWarning, match="does not cover"):
        assert np.isfinite(estimate(data, heuristic("always_test", model)))


def test_a_fitted_chain_that_cannot_return_gets_a_warning(log):
    """The target never leaves x = 2 and x = 3 here, once they are reached."""
    queue, following = log.observations[:, 0], log.next_observations[:, 0]
    is_untested = (log.observations[:, 1] == 0) & (log.next_observations[:, 1] == 0)
    is_kept = (queue < 2) | (is_untested & (following >= 2) & (following <= 3))
    data = dataclasses.replace(log, **{name: log[name][is_kept] for name in ARRAYS})

    def tests_at_two(rows):
        return np.where(rows[:, 0] == 2, 0, one_test(rows))

    with pytest.warns(UserWarning, match="of its customers"):
        assert np.isfinite(fitted_model(data, tests_at_two))


@pytest.mark.parametrize("scenario", ["FiveTests", "SteadyTests", "Menu", "TwoServers"])
def test_a_policy_gets_the_environments_masks(scenario):
    model = diaggym.load_model(scenario)
    model = diaggym.load_model(model, max_queue=3)
    data = diaggym.collect(
        heuristic("always_test", model), model, 2000, epsilon=0.2, max_episode_steps=50
    )
    seen = []

    class Masked:
        def predict(self, rows, deterministic=True, action_masks=None):
            seen.append((rows, action_masks))
            return action_masks.argmax(axis=-1), None

    with pytest.warns(UserWarning, match="does not cover"):
        fitted_model(data, Masked())
    rows, masks = seen[0]
    assert not masks.all()
    assert (masks == action_masks(model, rows)).all()


class WithMemory:
    has_memory = True

    def fresh(self):
        return self

    def __call__(self, rows):
        return one_test(rows)


def test_what_cannot_be_estimated_is_refused(log):
    data = first(log, 2000)
    rng = np.random.default_rng(0)

    def samples(rows):
        return np.where(rng.random(len(rows)) < 0.01, 1, one_test(rows))

    for policy in (samples, WithMemory()):
        with pytest.raises(ValueError, match="samples or has memory"):
            fitted_model(data, policy)
    with pytest.raises(ValueError, match="shaped rewards"):
        fitted_model(dataclasses.replace(data, reward_signal="shaped"), TARGET)
    with pytest.raises(TypeError, match="must be a diaggym"):
        fitted_model(dict(data), TARGET)
