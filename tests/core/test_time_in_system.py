"""Quantiles of the time in the system, against closed forms and a simulation in continuous time."""

import dataclasses
import gzip
import pickle
import random
import warnings
from collections import deque

import numpy as np
import pytest

from diaggym import load_model, simulate, solve
from diaggym.scoring import tick_counter
from diaggym.scoring.simulation import Simulation
from independent import DATA
from strategies import constant, uniform, uniform_over

LEVELS = np.array([0.1, 0.5, 0.9, 0.99])


def one_test_each(observations):
    return (observations[:, 1] > 0).astype(int)


def unit_rate(arrival_rate, **fields):
    return load_model("FiveTests", arrival_rate=arrival_rate, test_rate=1, **fields)


def simulate_quickly(policy, model, steps=1_000_000):
    """Without a score, and with fewer calls of the policy."""
    return Simulation(model, steps, 0, "expected", num_envs=500).estimate(policy, scored=False)


@pytest.fixture(scope="module")
def m_m_1():
    return simulate(one_test_each, unit_rate(0.4), 200_000)


def test_in_an_m_m_1_queue_the_time_is_exponential(m_m_1):
    expected = -np.log(1 - LEVELS) / (1 - 0.4)
    np.testing.assert_allclose(m_m_1.time_in_system_quantile(LEVELS), expected, rtol=0.04)
    assert m_m_1.time_in_system_quantile(0.5) == m_m_1.time_in_system_quantile(LEVELS)[1]
    assert type(m_m_1.time_in_system_quantile(0.5)) is float


def test_in_an_m_m_3_queue_customers_overtake():
    """The time is a test of rate 1 and, with Erlang's probability 9/38, a wait of rate 1.5."""
    estimate = simulate_quickly(one_test_each, unit_rate(1.5, servers=3))
    times = estimate.time_in_system_quantile(LEVELS)
    tails = np.exp(-times) + 9 / 38 * 2 * (np.exp(-times) - np.exp(-1.5 * times))
    np.testing.assert_allclose(tails, 1 - LEVELS, rtol=0.06)


def impatient(observations):
    """Three servers: a customer leaves after three results, or the last one if anyone waits."""
    return np.select([observations[:, 1] == 3, observations[:, 0] > 3], [1, 5], 0)


def times_of_impatient(model, customers):
    """Event by event. A customer is [k, p, time of arrival]."""
    rng = random.Random(0)
    now, served, waiting, times = 0.0, [], deque(), []
    while len(times) < customers:
        while waiting and len(served) < 3:
            served.append([0, model.base_rate, waiting.popleft()])
        served.sort(key=lambda customer: (-customer[0], -customer[1]))
        if waiting or (served and served[0][0] == 3):
            times.append(now - served.pop(0 if served[0][0] == 3 else 2)[2])
            continue
        rate = model.arrival_rate + len(served)
        now += rng.expovariate(rate)
        if (server := int(rng.random() * rate)) >= len(served):
            waiting.append(now)
            continue
        k, p, _ = served[server]
        positive, negative = p * model.sensitivity[k], (1 - p) * (1 - model.specificity[k])
        if rng.random() >= positive + negative:
            positive, negative = p - positive, 1 - p - negative
        served[server][:2] = k + 1, positive / (positive + negative)
    return times


def test_customers_are_followed_while_the_servers_change_places():
    model = unit_rate(1.5, servers=3)
    expected = np.quantile(times_of_impatient(model, 50_000), LEVELS)
    found = simulate_quickly(impatient, model).time_in_system_quantile(LEVELS)
    np.testing.assert_allclose(found, expected, rtol=0.04)


def test_stages_and_a_follow_up_are_part_of_the_stay():
    """With so few arrivals hardly anyone waits: two stages and a follow-up, each of rate 2."""
    model = unit_rate(0.002, test_stages=2, follow_up_rate=2, max_queue=9)
    times = 2 * simulate_quickly(one_test_each, model).time_in_system_quantile([0.25, 0.5, 0.75])
    tails = np.exp(-times) * (1 + times + times**2 / 2)
    np.testing.assert_allclose(tails, [0.75, 0.5, 0.25], atol=0.03)


@pytest.mark.parametrize(
    ("name", "policy"),
    [("FiveTests", constant(0)), ("TestAndTreat", uniform), ("TwoServers", uniform_over(5))],
)
def test_the_quantiles_obey_littles_law(name, policy):
    model = load_model(name, max_queue=6)
    estimate = simulate_quickly(policy, model, 200_000)
    mean = estimate.time_in_system_quantile((np.arange(100) + 0.5) / 100).mean()
    assert mean == pytest.approx(estimate.mean_queue / model.arrival_rate, rel=0.03)


def test_the_manuals_tail_of_the_optimal_policy():
    estimate = simulate_quickly(solve("FiveTests").policy, load_model("FiveTests"))
    assert estimate.time_in_system_quantile(1 - 0.011) == pytest.approx(15, rel=0.02)


@pytest.mark.parametrize("name", ["FiveTests", "ThreeServers"])
def test_no_customer_is_lost_between_chunks(name, monkeypatch):
    model = load_model(name, max_queue=6)
    whole = simulate(constant(0), model, 20_000).time_in_system_quantile([0.2, 0.9])
    monkeypatch.setattr(tick_counter, "_ENTRIES_PER_CHUNK", 500)
    chunked = simulate(constant(0), model, 20_000).time_in_system_quantile([0.2, 0.9])
    assert chunked.tolist() == whole.tolist()


def test_a_customer_who_is_declared_on_arrival_takes_no_time():
    assert simulate(constant(1), "FiveTests", 10_000).time_in_system_quantile(0.99) == 0


def test_only_a_quantile_beyond_the_sample_gets_a_warning(m_m_1):
    with warnings.catch_warnings(action="error"):
        m_m_1.time_in_system_quantile([0, 0.01, 0.5, 0.99])
    with pytest.warns(UserWarning, match="too few for the 0.99999 quantile"):
        m_m_1.time_in_system_quantile([0.5, 0.99999])


def test_long_stays_that_come_in_a_few_clusters_get_a_warning():
    estimate = simulate(one_test_each, unit_rate(0.8, max_queue=60), 100_000)
    with pytest.warns(UserWarning, match="raise steps"):
        estimate.time_in_system_quantile(0.997)  # about 90 customers lie beyond it


@pytest.mark.parametrize("q", [95, 1, -0.1, float("nan"), "0.5", None, [0.5, 2]])
def test_a_wrong_level_is_refused(m_m_1, q):
    with pytest.raises(ValueError, match="q must be at least 0 and below 1"):
        m_m_1.time_in_system_quantile(q)


@pytest.mark.filterwarnings("ignore:the queue has not settled")
def test_there_is_no_quantile_without_customers():
    estimate = simulate(one_test_each, unit_rate(1e-9, max_queue=5), 32)
    with pytest.raises(ValueError, match="no customer departed"):
        estimate.time_in_system_quantile(0.5)


def test_an_estimate_is_still_plain_numbers_and_pickles_whole(m_m_1):
    fields = dataclasses.asdict(m_m_1)
    assert {type(value) for value in fields.values()} == {float}
    assert type(m_m_1)(**fields) == m_m_1
    copy = pickle.loads(pickle.dumps(m_m_1))
    assert copy.time_in_system_quantile(0.9) == m_m_1.time_in_system_quantile(0.9)


def test_an_estimate_of_an_earlier_release_says_that_it_has_no_times():
    stored = pickle.loads(gzip.decompress((DATA / "pickles-0.2.0.pkl.gz").read_bytes()))
    with pytest.raises(ValueError, match="simulate again"):
        stored["results"][2].time_in_system_quantile(0.5)
