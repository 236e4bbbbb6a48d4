"""`diaggym sweep` on the richer models and on populations, and the progress of a long solve."""

import csv

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

import diaggym
from diaggym.base.progress import report
from diaggym_agents import TrainedPolicy, heuristic
from diaggym_agents.policies.encoders import Encoder
from diaggym_agents.policies.greedy import NetworkPolicy
from diaggym_bench.output import progress
from diaggym_bench.runs import scoring
from independent import EXTENSIONS


@pytest.fixture
def no_picture(monkeypatch):
    monkeypatch.setattr("diaggym.plots.drawing.save", lambda figure, path: None)


def written(folder):
    return list(csv.DictReader((folder / "results/sweep.csv").read_text().splitlines()))


def test_the_staffing_table(run, tmp_path, saved_figures):
    status, out, _ = run("sweep", "ThreeServers", "--vary", "servers=3,1")
    one, three = written(tmp_path)
    added = (float(three["gain"]) - float(one["gain"])) / 2
    assert status == 0
    assert float(three["gain"]) == pytest.approx(EXTENSIONS["ThreeServers"]["optimal_gain"])
    assert (one["added_gain"], float(three["added_gain"])) == ("", pytest.approx(added))
    alone = diaggym.load_model("ThreeServers", servers=1)
    assert float(one["upper_bound"]) == pytest.approx(diaggym.solve_uncongested(alone).gain)
    assert f"{added:.3f}" in out
    assert Image.open(tmp_path / "results/sweep.png").width > 1000
    gains, bounds = saved_figures["sweep.png"].axes[0].lines
    for line, column in ((gains, "gain"), (bounds, "upper_bound")):
        assert line.get_xydata().tolist() == [[1, float(one[column])], [3, float(three[column])]]


def test_a_staff_that_is_too_large_to_solve_is_simulated(run, tmp_path, monkeypatch):
    monkeypatch.setattr(scoring, "_LONG_SIMULATION", 100_000)
    status, out, _ = run("sweep", "FiveTests", "--vary", "servers=1,9", "--agents", "uncongested")
    *_, best, rule = written(tmp_path)
    assert (status, best["gain"], rule["score"]) == (0, "", "nan")
    assert abs(float(rule["gain"]) - float(rule["upper_bound"])) < 4 * float(rule["standard_error"])
    assert "Too large to solve at servers = 9" in out


@pytest.mark.parametrize(
    ("scenario", "vary"),
    [
        ("HeartClinic", "test_order=fixed,free"),
        ("SteadyTests", "test_stages=1:4:2"),
        ("TestAndTreat", "follow_up_rate=none,{follow_up_rate}"),
    ],
)
def test_an_extension_is_swept_from_the_papers_model(run, tmp_path, scenario, vary):
    case = EXTENSIONS[scenario]
    status, *_ = run("sweep", scenario, "--vary", vary.format(**case["model"]), "--agents", "")
    plain, richer = (float(row["gain"]) for row in written(tmp_path))
    assert status == 0
    assert plain != richer == pytest.approx(case["optimal_gain"])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("FiveTests --vary servers=0:2:3", "servers must be"),
        ("FiveTests --vary servers=1:2.5:2", "servers must be"),
        ("Menu --vary servers=1:2:2", "test_order"),
        ("FiveTests --vary servers=1,2 --agents best_fixed_order", "test_order='free'"),
        ("FiveTests", "needs --vary"),
        ("FiveTests --models 5", "name a population"),
        ("FiveTests --vary servers=1,2 --seed 0", "no --models or --seed"),
        ("Table1 --vary base_rate=0:1:3", "takes no --vary"),
        ("FiveTests --set base_rate={low=0,high=1} --vary servers=1,2", "takes no --vary"),
        ("Tabel1", "did you mean 'Table1'"),
        ("missing.toml", "missing.toml: cannot read"),
        ("Table1 --set base_rate={low=0,high=2}", "base_rate.high must be"),
        ("Table1 --models 2 --agents ,", "no heuristic"),
        ("Table1 --models 2 --agents cutoff:name=3", "no parameter 'name'"),
        ("Table1 --models 2 --agents cutoff:m=x", "give each parameter a number"),
        ("Table1 --models 2 --agents cutoff[m=3]", "as in cutoff:m=3"),
        ("Table1 --models 2 --agents missing.npz", "missing.npz: No such file"),
    ],
)
def test_a_wrong_sweep_is_refused_before_any_work(run, tmp_path, words, cause):
    status, _, error = run("sweep", *words.split())
    assert status == 1
    assert cause in error
    assert not (tmp_path / "results").exists()


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


def test_a_population_is_scored_model_by_model(run, tmp_path, saved_figures):
    ranges = {"base_rate": "{low=0.3,high=0.6}", "sensitivity": "{low=0.6,high=0.8}"}
    changes = [word for field, span in ranges.items() for word in ("--set", f"{field}={span}")]
    agents = "never_test,cutoff:m=2"
    status, out, _ = run(
        "sweep", "FiveTests", *changes, "--models=20", "--seed=3", "--agents", agents
    )
    models = diaggym.load_population("FiveTests", **ranges).sample(20, seed=3)
    gain = np.array([diaggym.evaluate(heuristic("cutoff", m, m=2), m).gain for m in models])
    best = np.array([diaggym.solve(model).gain for model in models])
    never = np.array([model.never_test_gain for model in models])
    rows = [row for row in written(tmp_path) if row["agent"] == "cutoff:m=2"]
    assert (status, len(written(tmp_path))) == (0, 40)
    assert column(rows, "gain") == pytest.approx(gain)
    assert column(rows, "sensitivity[4]") == pytest.approx([m.sensitivity[4] for m in models])
    table, worst, *_ = (line.split() for line in out.splitlines() if line.startswith("cutoff"))
    assert table[1] == f"{(gain - never).sum() / (best - never).sum():.3f}"
    assert int(worst[1]) == (best - gain).argmax()

    by_sensitivity, by_base_rate = saved_figures["sweep.png"].axes
    means = [np.mean(model.sensitivity) for model in models]
    dots = np.column_stack([means, (best - gain) / (best - never)])
    assert np.allclose(by_sensitivity.collections[1].get_offsets(), dots)
    halves = np.argsort([model.base_rate for model in models]).reshape(2, 10)
    pooled = (best - gain)[halves].sum(axis=1) / (best - never)[halves].sum(axis=1)
    assert by_base_rate.lines[1].get_ydata() == pytest.approx(pooled)


def test_a_fixed_setting_is_kept_at_each_value(run, tmp_path, no_picture):
    agent = "most_informative:f=3"
    status, out, _ = run("sweep", "Workup", "--vary", "test_order=fixed,free", "--agents", agent)
    _, fixed, _, free = written(tmp_path)
    model = diaggym.load_model("Workup", test_order="free")
    expected = diaggym.evaluate(heuristic("most_informative", model, f=3), model).gain
    assert (status, fixed["gain"], float(free["gain"])) == (0, "", pytest.approx(expected))
    assert "your own" not in out


@pytest.mark.parametrize("context", [True, False])
def test_a_saved_agent_is_swept(run, tmp_path, no_picture, context):
    encoder = Encoder.of("features", gym.make("diaggym/Population-v0", context=context))
    weights = np.random.default_rng(0).normal(size=(*encoder.space().shape, 3)).astype(np.float32)
    policy = TrainedPolicy(encoder, NetworkPolicy([weights], [np.zeros(3, np.float32)]))
    policy.save(tmp_path / "agent.npz")
    population = diaggym.load_population("Table1Sharp")
    rule = population.with_context(policy) if context else lambda model: policy
    expected = diaggym.evaluate_population(rule, population.sample(4)).rows
    assert run("sweep", "Table1Sharp", "--models", 4, "--agents", "agent.npz")[0] == 0
    assert column(written(tmp_path), "gain") == pytest.approx(column(expected, "gain"))
    if context:
        status, _, error = run("sweep", "FiveTests", "--vary=servers=1,2", "--agents=agent.npz")
        assert (status, "reads a population's context" in error) == (1, True)


def test_list_shows_the_populations(run):
    assert set(diaggym.POPULATIONS) <= set(run("list")[1].split())


def test_a_long_solve_shows_progress_and_can_be_stopped(run, monkeypatch):
    def interrupt(line):
        heard.append(line)
        if line.endswith("%"):
            raise KeyboardInterrupt

    heard = []
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "note", interrupt)
    status, out, _ = run("solve", "TwoServers", "--set", "max_queue=17")
    assert (status, out) == (130, "")
    assert heard[-1].startswith("Solving 4,")


def test_each_computation_is_quiet_at_first_whatever_it_is_called(monkeypatch):
    heard = []
    monkeypatch.setattr(progress, "note", heard.append)
    with progress.announce_progress():
        for now, what, share in (
            (10, "solving", 0.0),
            (11, "solving", 0.1),
            (12, "solving", 0.2),
            (13, "solving", 0.3),
            (15, "still at it", None),
            (20, "solving", 0.0),
            (21, "solving", 0.9),
        ):
            monkeypatch.setattr(progress, "monotonic", lambda now=now: now)
            report(what, share)
    assert heard == ["Solving: 20%", "Still at it"]
