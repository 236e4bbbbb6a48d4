"""A function of one argument is a heuristic wherever an agent can be named."""

import csv
from functools import partial

import numpy as np
import pytest

import diaggym
from diaggym_bench import run_benchmark
from diaggym_bench.runs.agents import resolve

pytestmark = pytest.mark.slow

MINE = """
import diaggym

def best(model):
    return diaggym.solve(model).policy

def policy(observations):
    return observations.T[0] * 0

def forgets(model):
    pass

def train(make_env, seed, steps):
    pass
"""


@pytest.fixture
def mine(tmp_path, forget_modules):
    (tmp_path / "mine.py").write_text(MINE)


@pytest.mark.parametrize("track", ["assisted", "standard", "online", "hidden"])
def test_a_rule_may_use_the_solver_on_every_track(perform, track):
    run = perform(lambda model: diaggym.solve(model).policy, track)
    assert run["figures"]["score"] == pytest.approx(1, abs=1e-9)
    assert (run["warnings"], run["steps"]) == ([], 0)
    assert track != "online" or run["online"]["score"] == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("function", "kind"),
    [
        (lambda m: None, "heuristic"),
        (lambda model, low=0.1, high=0.9: None, "heuristic"),
        (partial(lambda width, model: None, 0.3), "heuristic"),
        (lambda make_env, seed=0, steps=1: None, "own"),
        (lambda *arguments: None, "own"),
    ],
)
def test_the_arguments_tell_a_rule_from_a_learner(function, kind):
    assert resolve(function, in_process=True).kind == kind


def test_a_rule_that_draws_its_parameters_is_run_for_each_seed(tmp_path, no_report):
    def rule(model):
        tests = np.random.randint(1, 5)  # noqa: NPY002
        return lambda rows: np.where(rows[:, 1] < tests, 0, np.where(rows[:, 2] > 3 / 7, 1, 2))

    (row,) = run_benchmark("FiveTests", rule, seeds=3, jobs=0, out=tmp_path).summary(True)
    assert row["division"] == "heuristic"
    assert row["worst_score"] < row["score"] < row["score_high"]


def test_the_command_labels_a_rule_and_names_its_mistakes(run, mine):
    agents = "mine:best,mine:policy,mine:forgets"
    status, out, err = run("benchmark", "--agents", agents, "--seeds", 1, "--jobs", 0)
    assert status == 1
    assert ["mine:best", "heuristic", "1.000"] in [line.split()[:3] for line in out.splitlines()]
    assert "!" not in out
    assert "has no attribute 'T'. A heuristic is called as rule(model)" in err
    assert "it returned a NoneType. A heuristic" in err


def test_a_sweep_makes_the_rule_anew_for_each_value(run, mine, tmp_path):
    sweep = ("sweep", "FiveTests", "--vary", "utilization=0.2,0.9", "--agents")
    status, out, _ = run(*sweep, "mine:best,myopic")
    rows = csv.DictReader((tmp_path / "results/sweep.csv").read_text().splitlines())
    scores = [float(row["score"]) for row in rows if row["agent"] == "mine:best"]
    assert (status, scores) == (0, pytest.approx([1, 1]))
    assert "mine:best: your own heuristic" in out
    for agent, cause in (("train", "is a learner"), ("forgets", "at utilization = 0.2: it return")):
        status, _, err = run(*sweep, f"mine:{agent}")
        assert (status, cause in err) == (1, True)
