import csv
import dataclasses
import io
import itertools
import json
import pickle
import sys

import pytest
from PIL import Image

import diaggym
from diaggym_agents import HEURISTICS, LEARNERS
from independent import SUITE, Table
from strategies import long_sequence


def test_list(run):
    status, out, _ = run("list")
    assert status == 0
    assert {*diaggym.SCENARIOS, *HEURISTICS, *LEARNERS} <= set(out.split())


def test_solve_as_json(run):
    found = json.loads(run("solve", "FiveTests", "--json")[1])
    for name, value in SUITE["FiveTests"]["optimal"].items():
        assert found[name] == pytest.approx(value, rel=1e-9)
    assert found["thresholds"][0]["interval"] == pytest.approx(
        SUITE["FiveTests"]["thresholds"][0]["interval"]
    )


def test_set_reads_numbers_lists_and_none(run):
    found = json.loads(
        run("solve", "Symmetric", "--json", "--set", "base-rate=0.5", "--set", "max_tests=none")[1]
    )
    assert found["gain"] == pytest.approx(71.5129543113, rel=1e-11)
    found = json.loads(run("solve", "FiveTests", "--json", "--set", "test_cost=[0,1,2,3,4]")[1])
    assert found["model"]["test_cost"] == [0, 1, 2, 3, 4]


def marked_points(axes):
    """(x, belief) of the markers of each action, in the order of `Action`."""
    by_label = {markers.get_label(): markers.get_offsets() for markers in axes.collections}
    return [by_label[label] for label in ("test", "declare positive", "declare negative")]


def test_the_picture_shows_the_reference_thresholds_and_actions(run, saved_figures):
    assert run("solve", "FiveTests", "--plot", "policy.png")[0] == 0
    panels = saved_figures["policy.png"].axes
    drawn = {
        (x, k): [low, high]
        for k, axes in enumerate(panels)
        for (x, low), (_, high) in zip(*(line.get_xydata() for line in axes.lines[:2]), strict=True)
    }
    last_queue = max(x for x, _ in drawn)
    references = [row for row in SUITE["FiveTests"]["thresholds"] if row["x"] <= last_queue]
    assert references
    for row in references:
        assert drawn[row["x"], row["k"]] == pytest.approx(row["interval"], abs=1e-6)

    table = Table(diaggym.load_model("FiveTests"))
    best_actions = table.value_iteration()[1].argmax(axis=1)
    expected = {
        (x, k, round(p, 9)): action
        for (x, k, p), action in zip(table.states, best_actions, strict=True)
        if (x, k) in drawn
    }
    assert expected == {
        (x, k, round(float(p), 9)): action
        for k, axes in enumerate(panels)
        for action, points in enumerate(marked_points(axes))
        for x, p in points
    }


@pytest.mark.parametrize(
    ("changes", "test_counts"),
    [
        ({"max_tests": 7}, [0, 1, 2, 4, 5, 6]),
        ({"max_tests": 1}, [0]),
        ({"max_tests": None}, ["any"]),
        ({"waiting_cost": 999}, [0, 6, 12, 19, 25, 31]),
    ],
    ids=str,
)
def test_solve_draws_the_policy(run, tmp_path, saved_figures, changes, test_counts):
    ((field, value),) = changes.items()
    assert run("solve", "Asymmetric", f"--set={field}={value}", "--plot", "new/policy.png")[0] == 0
    assert Image.open(tmp_path / "new/policy.png").format == "PNG"
    solution = diaggym.solve(diaggym.load_model("Asymmetric", **changes))
    for axes, k in zip(saved_figures["policy.png"].axes, test_counts, strict=True):
        assert f" {k} " in axes.get_title()
        low, high = axes.lines[:2]
        expected = [solution.thresholds(x, 0 if k == "any" else k) for x in low.get_xdata()]
        assert list(zip(low.get_ydata(), high.get_ydata(), strict=True)) == expected
        assert expected[-1] == pytest.approx([solution.model.threshold_belief] * 2)


@pytest.mark.parametrize(
    "words",
    ["solve dull.json", "benchmark --scenarios dull.json --agents myopic --jobs 0"],
)
def test_a_missing_score_is_explained(run, tmp_path, words):
    (tmp_path / "dull.json").write_text(
        json.dumps(SUITE["FiveTests"]["model"] | {"base_rate": 0.99})
    )
    status, out, _ = run(*words.split())
    assert status == 0
    assert "No test pays" in out


def test_sweep(run, tmp_path, saved_figures):
    status, out, _ = run(
        "sweep", "FiveTests", "--vary", "utilization=0.2:0.6:3", "--agents", "myopic"
    )
    rows = list(csv.DictReader((tmp_path / "results/sweep.csv").read_text().splitlines()))
    assert status == 0
    assert [(row["utilization"], row["agent"]) for row in rows[2:4]] == [
        ("0.4", "optimal"),
        ("0.4", "myopic"),
    ]
    assert float(rows[2]["gain"]) == pytest.approx(SUITE["FiveTests"]["optimal"]["gain"])
    assert float(rows[3]["score"]) == pytest.approx(0.7826, abs=1e-4)
    assert "31.753" in out
    assert Image.open(tmp_path / "results/sweep.png").width > 1000
    for axes in saved_figures["sweep.png"].axes:
        column = axes.get_title().replace(" ", "_")
        for line, agent_rows in zip(axes.lines, (rows[::2], rows[1::2]), strict=True):
            points = [[float(row["utilization"]), float(row[column])] for row in agent_rows]
            assert line.get_xydata().tolist() == points


def test_benchmark_ranks_and_writes_a_row_per_run(run, tmp_path):
    line = "benchmark --scenarios FiveTests,Workup --agents random,myopic --seeds 2 --out out"
    status, out, _ = run(*line.split(), "--jobs", 0)
    assert status == 0
    assert out.index("myopic") < out.index("random")
    header, *rows = csv.reader((tmp_path / "out/results.csv").read_text().splitlines())
    metrics = [field.name for field in dataclasses.fields(diaggym.Evaluation)]
    assert header[:13] == ["scenario", "agent", "seed", "steps", "seconds", *metrics]
    assert [row[:3] for row in rows[:3]] == [
        ["FiveTests", "random", "0"],
        ["FiveTests", "random", "1"],
        ["FiveTests", "myopic", "0"],
    ]
    assert float(rows[0][5]) == pytest.approx(
        SUITE["FiveTests"]["policies"]["uniform_random"]["gain"]
    )
    assert len(rows) == 8


def test_benchmark_simulates_what_it_cannot_evaluate(run, tmp_path):
    (tmp_path / "forty.json").write_text(json.dumps(long_sequence(40)))
    line = "benchmark --scenarios forty.json --agents always_test,never_test --seeds 1 --jobs 0"
    status, out, _ = run(*line.split())
    simulated, exact = csv.DictReader((tmp_path / "results/results.csv").read_text().splitlines())
    assert status == 0
    assert "standard error" in out
    assert "interval" not in out
    assert 0 < float(simulated["standard_error"]) < 1
    assert float(simulated["tests_per_customer"]) == pytest.approx(4, rel=0.02)
    assert (exact["standard_error"], float(exact["score"])) == ("", 0)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve FiveTest", "did you mean 'FiveTests'"),
        ("solve absent.toml", "absent.toml"),
        ("solve", "Missing argument"),
        ("solve FiveTests --jsn", "--jsn"),
        ("solve FiveTests --set base_rate", "field=value"),
        ("solve FiveTests --set base_rate=45", "base_rate"),
        ("solve FiveTests --set base_rate=0,5", "comma"),
        ("solve FiveTests --set max_queue=100000000000", "limit"),
        ("solve FiveTests --plot policy.doc", ".png"),
        ("sweep FiveTests --vary base_rate=0:1", "a:b:n"),
        ("sweep FiveTests --vary base_rate=0:2:3", "base_rate must be"),
        ("sweep FiveTests --vary base_rate=0:1:99999999999", "1,000"),
        ("sweep FiveTests --vary base_rate=0:1:3 --agents ppo", "heuristics"),
        ("benchmark --agents myopik", "did you mean 'myopic'"),
        ("benchmark --agents absent:train", "cannot import 'absent'"),
        ("benchmark --agents json:dump_", "did you mean 'dump'"),
        ("benchmark --agents operator:add", "train(make_env, seed, steps)"),
        ("benchmark --agents psrl", "of the online track"),
        ("benchmark --agents ,", "at least one agent"),
        ("benchmark --track onlin", "did you mean 'online'"),
        ("benchmark --track hidden --scenarios TwoServers", "one server"),
        ("benchmark --agents best_fixed_order", "test_order"),
        ("benchmark --steps 1.5", "whole number"),
        ("benchmark --seeds 0", "--seeds"),
        ("benchmark --seeds -1", "--seeds"),
        ("benchmark --seeds 1,x", "--seeds"),
        ("benchmark --seeds 5-3", "backwards"),
        ("benchmark --seeds 100 --seeds 101", "as in --seeds 100,101"),
        ("benchmark --seeds 0-100000000000", "limit"),
        ("benchmark --track online --track=hidden", "--track is given more than once"),
        ("benchmark --jobs 0 --cluster nowhere", "cannot go with a cluster"),
        ("score a.csv --scenario Workup --scenario Menu", "--scenario is given more than once"),
        ("score a.csv --scenario Workup --rows event", "did you mean 'events'"),
        ("sweep FiveTests --vary base_rate=0:1:3 --vary servers=1,2", "varies one field"),
        ("solve FiveTests --set base_rate=0.1 --set base_rate=0.2", "base_rate"),
        ("benchmark --seeds 100000000000", "limit"),
        ("benchmark --agents myopic --out taken", "taken is a file"),
        ("benchmark --agents myopic --out taken/below", "taken/below"),
        ("report absent", "absent is no folder"),
        ("report .", "holds no runs"),
        ("paper --out taken", "taken is a file"),
        ("speed --only solver", "did you mean 'solvers'"),
        ("frobnicate", "frobnicate"),
    ],
)
def test_a_mistake_gets_one_line(run, tmp_path, line, cause):
    (tmp_path / "taken").write_text("mine")
    status, out, err = run(*line.split())
    assert status != 0
    assert (out, err.count("\n")) == ("", 1)
    assert cause in err
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]


def test_lists_add_up(run, tmp_path):
    line = "--agents myopic --agents random --scenarios Workup --scenarios FiveTests --jobs 0"
    assert run("benchmark", *line.split(), "--seeds", "100,7", "--seeds", "101-102")[0] == 0
    rows = csv.DictReader((tmp_path / "results/results.csv").read_text().splitlines())
    assert [(row["scenario"], row["agent"], int(row["seed"])) for row in rows] == list(
        itertools.product(["Workup", "FiveTests"], ["myopic", "random"], [7, 100, 101, 102])
    )
    line = "--vary max_tests=1:2:2 --vary max_tests=4 --agents myopic --agents random"
    assert run("sweep", "Symmetric", *line.split())[0] == 0
    rows = csv.DictReader((tmp_path / "results/sweep.csv").read_text().splitlines())
    assert [(row["max_tests"], row["agent"]) for row in rows] == list(
        itertools.product("124", ["optimal", "myopic", "random"])
    )


@pytest.mark.parametrize(
    ("where", "line"),
    [("list.run", "list"), ("score.analyse_log", "score log.csv --scenario FiveTests")],
)
def test_a_fault_of_ours_is_not_shown_as_the_users_mistake(run, monkeypatch, tmp_path, where, line):
    (tmp_path / "log.csv").write_text("x,k,p,action\n1,0,0.52,1\n")
    monkeypatch.setattr(f"diaggym_bench.commands.{where}", lambda *_: int("a bug"))
    with pytest.raises(ValueError, match="a bug"):
        run(*line.split())


def test_a_whole_number_may_be_written_as_a_float(run, tmp_path):
    words = ("--agents", "myopic", "--seeds", "1.0", "--jobs", "0e0", "--steps", "1e3")
    status, out, _ = run("benchmark", "--track", "online", *words)
    assert status == 0
    assert "Each run has 1,000 steps" in out


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_no_console_encoding_stops_a_command(run, monkeypatch, encoding):
    for words, spelled in ((["solve", "FiveTests"], "31.753"), (["solve", "λ−漢"], "lambda-")):
        console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
        monkeypatch.setattr(sys, "stdout", console)
        monkeypatch.setattr(sys, "stderr", console)
        run(*words)
        assert spelled in console.buffer.getvalue().decode(encoding)


def test_a_file_that_ends_early_is_not_taken_for_ctrl_c(run, monkeypatch):
    monkeypatch.setattr("diaggym_bench.commands.list.run", lambda: pickle.loads(b""))
    status, _, err = run("list")
    assert (status, err.strip()) == (1, "diaggym: Ran out of input")
