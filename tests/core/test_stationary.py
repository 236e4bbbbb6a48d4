"""`stationary`, against the closed forms of queueing theory and a dense linear solve."""

from collections import Counter

import numpy as np
import pytest

import diaggym
from diaggym import evaluate, load_model, stationary
from diaggym.pathway.layout import action_count
from independent import RichTable
from strategies import constant, uniform_over

TWO_TESTS = {"sensitivity": [0.7, 0.8], "specificity": [0.8, 0.6], "max_tests": 2, "max_queue": 5}


def one_test_each(observations):
    return (observations[:, 1] > 0).astype(int)


@pytest.mark.parametrize("servers", [1, 3])
@pytest.mark.parametrize("load", [0.4, 9.0])
def test_one_test_each_is_an_m_m_c_queue(servers, load):
    """With one server that is geometric. An overloaded queue is as good as never empty."""
    rates = {"arrival_rate": load * servers, "test_rate": 1}
    model = load_model("FiveTests", servers=servers, max_queue=20, **rates)
    weights = np.cumprod([1, *(load * servers / min(x, servers) for x in range(1, 20))])
    expected = [*weights / weights.sum(), 0]  # a full queue is shortened at once
    np.testing.assert_allclose(stationary(one_test_each, model).queue_distribution, expected, 1e-8)


@pytest.mark.parametrize(
    "fields", [{}, {"test_order": "free"}, {"follow_up_rate": 2, "test_stages": 2}], ids=str
)
def test_each_state_has_the_share_that_a_linear_solve_gives(fields):
    model = load_model("Symmetric", **TWO_TESTS, **fields)
    table = RichTable(model)

    def policy(observations):
        odds = np.ones((len(observations), table.actions))
        odds[:, 0] = 1 + 8 / (1 + observations[:, 0]) + observations[:, 1]
        return odds / odds.sum(axis=1, keepdims=True)

    def by_state(states, values):
        totals = Counter()
        for state, value in zip(states.round(9).tolist(), values, strict=True):
            totals[tuple(state)] += value
        return {state: total for state, total in totals.items() if total > 1e-13}

    rates = table.frequencies(policy(table.observations))
    times = (rates * table.times.T).sum(axis=1)
    found = stationary(policy, model)
    for ours, theirs in ((found.time_shares, times), (found.visit_rates, rates.sum(axis=1))):
        assert by_state(found.states, ours) == pytest.approx(by_state(table.observations, theirs))


@pytest.mark.parametrize("name", ["FiveTests", "TestAndTreat", "TwoServers"])
def test_it_agrees_with_the_metrics_of_a_random_policy(name):
    model = load_model(name)
    policy = uniform_over(action_count(model))
    found = stationary(policy, model)
    queues = found.states[:, 0]
    assert queues[0] == 0
    assert (np.diff(queues) >= 0).all()
    assert len(np.unique(found.states, axis=0)) == len(queues)
    assert found.time_shares.sum() == pytest.approx(1, abs=1e-11)
    assert found.visit_rates.sum() == pytest.approx(model.steps_per_time)
    assert found.time_shares @ queues == pytest.approx(evaluate(policy, model).mean_queue)


def test_never_testing_is_always_idle():
    found = stationary(constant(1), "FiveTests")
    assert found.states.tolist() == [[0, 0, 0.52], [1, 0, 0.52]]
    assert found.time_shares == pytest.approx([1, 0])


def test_it_needs_no_optimum():
    model = load_model("FiveTests", servers=8)
    with pytest.raises(diaggym.TooLargeError):
        diaggym.solve(model)
    poisson = np.exp(-0.4) * np.array([1, 0.4, 0.08])  # hardly anyone waits
    assert stationary(one_test_each, model).queue_distribution[:3] == pytest.approx(poisson)


def test_a_policy_that_samples_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="simulate"):
        stationary(lambda observations: rng.integers(3, size=len(observations)), "FiveTests")
