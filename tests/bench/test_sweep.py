"""`diaggym sweep` on the richer models, and the progress of a long solve."""

import csv

import pytest
from PIL import Image

import diaggym
from diaggym.base.progress import report
from diaggym_bench.output import progress
from diaggym_bench.runs import scoring
from independent import EXTENSIONS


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
    ],
)
def test_a_wrong_sweep_is_refused_before_any_work(run, tmp_path, words, cause):
    status, _, error = run("sweep", *words.split())
    assert status == 1
    assert cause in error
    assert not (tmp_path / "results").exists()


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
