"""`Results` for a paper, and the published runs beside a user's."""

import csv
import html
import json
import shutil

import numpy as np
import pytest
from scipy import stats

import diaggym
from diaggym_bench import load_results, published_results, run_benchmark
from diaggym_bench.leaderboard.experiments import EXPERIMENTS
from diaggym_bench.published import details, runs
from diaggym_bench.report import statistics
from diaggym_bench.report.comparison import clear_comparisons
from independent import DATA

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def standard():
    return published_results("standard")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Runs of a published learner, of which two seeds are published too."""
    out = tmp_path_factory.mktemp("results")
    agents = ["rvi_q", "plain_rvi_q", "myopic"]
    scenarios = {"mine": "FiveTests"}
    run_benchmark(scenarios, agents, seeds=2, track="standard", out=out, jobs=0)
    return out


def scores_of(results, agent, column="score"):
    return [row[column] for row in results.rows if row["agent"] == agent]


def test_the_summary_is_what_scipy_makes_of_the_rows(standard):
    summary = standard.summary()
    for row in summary:
        scores = scores_of(standard, row["agent"])
        assert row["iqm"] == pytest.approx(stats.trim_mean(scores, 0.25))
        assert (row["score"], row["worst_score"]) == pytest.approx((np.mean(scores), min(scores)))
        assert row["runs"] == len(scores)
    assert {type(value) for row in summary for value in row.values()} <= {str, int, float, bool}
    divisions = {row["agent"]: row["division"] for row in summary}
    assert [divisions[name] for name in ("ppo", "plain_ppo", "cutoff")] == [
        "aided",
        "plain",
        "heuristic",
    ]
    row = next(each for each in standard.summary(by_scenario=True) if each["agent"] == "rvi_q")
    scores = scores_of(standard, "rvi_q")[:5]
    expected = stats.ttest_1samp(scores, 0).confidence_interval()
    assert (row["score_low"], row["score_high"]) == pytest.approx(tuple(expected))


def test_score_matrices_have_a_row_for_each_seed_and_a_column_for_each_scenario(standard):
    matrices = standard.score_matrices()
    assert {matrix.shape for matrix in matrices.values()} == {(5, 15)}
    assert "best_fixed_order" not in matrices
    chosen = standard.score_matrices(["Menu", "HeartClinic"])
    row = next(
        r for r in standard.rows if (r["scenario"], r["agent"], r["seed"]) == ("Menu", "dqn", 3)
    )
    assert chosen["dqn"][3, 0] == row["score"]
    assert "best_fixed_order" in chosen
    online = published_results("online")
    assert online.score_matrices()["psrl"].T.ravel().tolist() == scores_of(
        online, "psrl", "online_score"
    )
    with pytest.raises(ValueError, match="did you mean 'Menu'"):
        standard.score_matrices("Menue")


def test_an_agent_that_lacks_a_run_is_left_out_of_the_matrices_with_a_warning(tmp_path, no_report):
    options = {"seeds": 1, "steps": 100, "out": tmp_path, "jobs": 0}
    run_benchmark(["FiveTests", "Workup"], "differential_q", **options)
    run_benchmark("FiveTests", "rvi_q", **options)
    with pytest.warns(UserWarning, match="rvi_q is left out, as it has no run of seed 0 on Workup"):
        assert list(load_results(tmp_path).score_matrices()) == ["differential_q"]


def test_a_table_learner_run_today_repeats_its_published_runs_and_curves(folder):
    results = load_results(folder, compare=True)
    for agent in ("rvi_q", "plain_rvi_q"):
        mine, theirs = (
            [
                (point["steps"], point["score"], point["gain"])
                for point in results.curves()
                if point["agent"] == name and point["seed"] < 2
            ]
            for name in (agent, f"{agent} (published)")
        )
        assert len(mine) == 20
        np.testing.assert_allclose(mine, theirs, atol=1e-5)


def test_comparing_marks_the_published_runs_and_pools_nothing(folder, run, tmp_path):
    status, out, err = run("report", folder, "--compare", "--out", tmp_path)
    assert (status, err) == (0, "")
    labels = [line.split()[:3] for line in out.splitlines()]
    assert ["rvi_q", "aided", "yours"] in labels
    assert ["plain_ppo", "plain", "published"] in labels
    assert [label for label in labels if "myopic" in label] == [["myopic", "heuristic", "yours"]]
    assert "beats" not in out
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert {row["scenario"] for row in rows} == {"mine"}
    assert sum(row["published"] == "False" for row in rows) == 6
    assert not any(row["published"] for row in load_results(folder).rows)


def test_only_the_same_model_and_budget_are_compared(tmp_path, capsys, no_report):
    scenarios = {"FiveTests": diaggym.load_model("FiveTests", base_rate=0.5), "same": "Workup"}
    options = {"track": "standard", "out": tmp_path, "jobs": 0, "compare": True}
    results = run_benchmark(scenarios, "rvi_q", seeds=1, steps=500, **options)
    assert {(r["scenario"], r["kind"]) for r in results.rows if r["published"]} == {
        ("same", "heuristic")
    }
    err = capsys.readouterr().err
    assert "no published runs on the model of FiveTests" in err
    assert "Left out the published runs of 1,000,000 steps, as yours have 500." in err


def test_results_show_as_a_short_table(standard, tmp_path, no_report):
    lines = repr(standard).splitlines()
    assert [line.split()[0] for line in lines[2:6]] == [r["agent"] for r in standard.summary()[:4]]
    assert len(lines) < 35
    name = "<b>$x$\n"
    results = run_benchmark("FiveTests", {name: "myopic"}, seeds=1, out=tmp_path, jobs=0)
    assert len(repr(results).splitlines()) == 3
    assert html.escape("<b>$x$") in results._repr_html_()
    failed = run_benchmark("FiveTests", lambda model: 0, seeds=1, out=tmp_path, jobs=0)
    assert "Failed runs: 1" in repr(failed)
    assert (failed.summary(), failed.curves(), failed.score_matrices()) == ([], [], {})


def test_folders_of_earlier_releases_load_and_their_learners_are_aided(tmp_path):
    old = load_results(DATA / "format-1")
    assert {row["agent"]: row["aids"] for row in old.rows} == {
        "differential_dqn": "features",
        "myopic": "",
        "rvi_q": "cells",
    }
    assert len(old.failures) == 1
    (row,) = (r for r in load_results(DATA / "format-2", "standard").rows if r["agent"] == "rvi_q")
    assert row["aids"] == "cells"  # its settings have no centring and no queue limit
    assert {row["aids"] for row in load_results(DATA / "format-2-plain").rows} == {""}
    for arguments, cause in (
        ((DATA / "format-2",), "choose one with track="),
        ((DATA / "format-1", "online"), "only of assisted"),
        ((tmp_path,), "holds no runs"),
    ):
        with pytest.raises(ValueError, match=cause):
            load_results(*arguments)
    shutil.copytree(DATA / "format-1", tmp_path / "copy")
    (tmp_path / "copy/runs/cut.json").write_text("{")
    with pytest.warns(UserWarning, match="cut.json is not a run file"):
        assert load_results(tmp_path / "copy").rows == old.rows


def test_pairs_are_compared_only_where_that_can_show_something(standard):
    def table(seeds):
        rows = [r for r in standard.rows if r["scenario"] == "FiveTests" and r["seed"] < seeds]
        return clear_comparisons(statistics.rank_agents(rows))

    assert table(3) == {}
    assert table(5)["always_test"]["pqn"].interval[1] < 0.5


def test_the_terminal_shows_pairs_when_asked(folder, run, tmp_path):
    assert "No learner clearly beats" in run("report", folder, "--pairs", "--out", tmp_path)[1]


def test_the_published_files_are_small_and_have_the_models_of_today():
    files = [*runs.FOLDER.glob("*.csv"), *runs.FOLDER.glob("*.json")]
    assert sum(path.stat().st_size for path in files) < 2_000_000
    for track, experiment in EXPERIMENTS.items():
        stored = details.read(runs.FOLDER / f"{track}.json")["scenarios"]
        load = diaggym.load_population if track == "unseen" else diaggym.load_model
        today = {name: load(name).to_dict() for name in experiment.scenarios}
        assert {name: each["model"] for name, each in stored.items()} == json.loads(
            json.dumps(today)
        )
