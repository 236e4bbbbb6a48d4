"""The offline track: an agent gets a log, and nothing else."""

import csv
from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

import diaggym
from diaggym_agents import Learner, heuristic, with_aids
from diaggym_bench import load_results, run_benchmark, tracks
from diaggym_bench.report import charts, page
from diaggym_bench.report.collection import Collection
from diaggym_bench.runs import planning

OFFLINE = tracks.find("offline")


def rule(tests):
    return lambda o: np.where((o[:, 1] < tests) & (o[:, 0] < 4), 0, 2 - (o[:, 2] >= 3 / 7))


def once(data, seed, steps):
    assert len(data) == steps == len(data.observations) == len(data["rewards"])
    return rule(1)


def epochs(data, seed, steps):
    yield rule(0)
    yield rule(3)
    return rule(1)


@pytest.fixture
def benchmark(tmp_path, perform, no_report):
    """`perform` is there to save the packing of agents."""
    return partial(run_benchmark, track="offline", seeds=1, steps=300, jobs=0, out=tmp_path)


@pytest.mark.parametrize("scenario", ["FiveTests", "TestAndTreat"])
def test_each_run_gets_the_documented_log_whatever_others_did_to_theirs(benchmark, scenario):
    received = []

    def spoil(data, seed, steps):
        received.append({name: array.copy() for name, array in dict(data).items()})
        data.rewards[:] = 0
        data.observations[:] = 0
        return lambda o: np.ones(len(o), int)

    results = benchmark(scenario, {"first": spoil, "second": spoil}, seeds=[7])
    expected = diaggym.collect(heuristic("cutoff", scenario), scenario, 300, seed=7, epsilon=0.15)
    assert (len(received), results.failures) == (2, [])
    for arrays in received:
        np.testing.assert_equal(arrays, dict(expected))


def test_honest_runs_have_no_warning_and_show_the_logging_policys_score(benchmark, tmp_path):
    cutoff = heuristic("cutoff", "FiveTests")
    logged = diaggym.evaluate(lambda o: 0.05 + 0.85 * np.eye(3)[cutoff(o)], "FiveTests").score
    assert logged == pytest.approx(0.1637, abs=1e-4)
    results = benchmark("FiveTests", [once, "myopic"])
    learner, myopic = results.rows
    assert learner["score"] == diaggym.evaluate(rule(1), "FiveTests").score
    assert (learner["steps"], learner["reward"], myopic["steps"]) == (300, "realized", 0)
    for row in results.rows:
        assert (row["warnings"], row["over_budget"]) == ("", False)
        assert row["logging_score"] == pytest.approx(logged)
    header, first, _ = csv.reader((tmp_path / "results.csv").read_text().splitlines())
    assert (header[-1], float(first[-1])) == ("logging_score", pytest.approx(logged))
    assert repr(load_results(tmp_path)).splitlines()[-1].split() == ["logging", "policy", "0.164"]
    shown = page.render_page([results._collection])
    assert "<td>logging policy</td>" in shown
    assert "Learning curves" not in shown


def test_a_scenario_without_a_score_has_none_for_its_logging_policy(benchmark):
    useless = diaggym.load_model("FiveTests", waiting_cost=1000)
    results = benchmark([useless], once)
    assert np.isnan(results.rows[0]["logging_score"])
    assert "logging policy" not in repr(results)


def test_epochs_are_counted_as_checkpoints(benchmark, perform):
    results = benchmark("FiveTests", [epochs, once])
    points = [(p["checkpoint"], p["steps"], p["score"]) for p in results.curves()]
    scores = [diaggym.evaluate(rule(tests), "FiveTests").score for tests in (0, 3, 1)]
    assert points[:3] == [(n, 300, pytest.approx(s)) for n, s in enumerate(scores, 1)]

    def figure(runs):
        runs = Collection(runs).runs
        return charts.steps_figure(charts.draw_curves, runs["FiveTests"], charts.agent_styles(runs))

    several, single = results._collection.finished()
    (axes,) = figure([several, single]).axes
    assert (axes.get_xlabel(), axes.lines[0].get_xdata().tolist()) == ("checkpoint", [1, 2, 3])
    assert figure([single, single | {"agent": "other", "key": "", "published": True}]) is None

    def returns_its_last(data, seed, steps):
        yield rule(1)
        return rule(1)

    assert len(perform(returns_its_last, "offline")["curve"]) == 1


def step_once():
    env = gym.make("diaggym/FiveTests-v0")
    env.reset(seed=0)
    env.step(0)


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (step_once, "stepped an environment or called collect"),
        (lambda: diaggym.collect(rule(1), "FiveTests", 10), "or called collect"),
        (lambda: diaggym.simulate(rule(1), "FiveTests", steps=2000), "scorer (simulate)"),
        (lambda: diaggym.solve("FiveTests"), "scorer (solve)"),
    ],
)
def test_looking_beyond_the_log_gets_a_warning(perform, use, cause):
    def train(data, seed, steps):
        use()
        return rule(1)

    run = perform(train, "offline", steps=300)
    assert cause in run["warnings"][0]
    assert "may see only its log" in run["warnings"][0]
    assert run["steps"] == 300
    assert not any("make_env" in warning for warning in run["warnings"])


@pytest.mark.parametrize(
    "train",
    [
        lambda make_env, seed, steps: make_env(num_envs=2),
        lambda make_env, seed, steps: make_env.track,
        lambda make_env, seed, steps: partial(make_env, num_envs=2),
        with_aids(lambda make_env, seed, steps: make_env()),
    ],
)
def test_an_agent_that_wants_an_environment_is_told_that_it_has_a_log(perform, train):
    assert "it gets a log, and no make_env" in perform(train, "offline")["error"]


@pytest.mark.parametrize("wrap", [lambda train: train, with_aids])
@pytest.mark.parametrize(
    "train",
    [
        lambda data, seed, steps: data.observations,
        lambda data, seed, steps: data["actions"],
        lambda data, seed, steps: len(data),
    ],
)
def test_an_agent_that_wants_a_log_is_sent_to_the_offline_track(perform, wrap, train):
    assert "use the offline track" in perform(wrap(train), "standard")["error"]


def test_other_errors_get_no_advice_on_tracks(perform):
    for track in ("offline", "standard"):
        error = perform(lambda data, seed, steps: seed.observations, track)["error"]
        assert error == "AttributeError: 'int' object has no attribute 'observations'"


def test_a_built_in_learner_enters_by_its_name(benchmark):
    (row,) = benchmark("FiveTests", "pessimistic_vi", steps=2000).rows
    assert (row["kind"], row["steps"], row["warnings"]) == ("learner", 2000, "")


def test_a_built_in_learner_of_the_other_form_is_refused_before_any_run(benchmark):
    with pytest.raises(ValueError, match="offline track, which gives it a log, and no environment"):
        benchmark("FiveTests", Learner("rvi_q", "standard"))
    with pytest.raises(ValueError, match="online track, which gives it an environment, and no log"):
        benchmark("FiveTests", Learner("pessimistic_vi", "offline"), track="online")


def test_the_key_depends_on_the_logging_policy():
    logs = (OFFLINE.log, tracks.Log("cutoff", 0.3), tracks.Log("myopic", 0.15))
    specs = [planning.plan("FiveTests", "myopic", 1, None, replace(OFFLINE, log=g)) for g in logs]
    assert len({spec.key() for (spec,) in specs}) == 3
