"""`diaggym solve` on the richer models."""

import json

import pytest
from PIL import Image

import diaggym
from independent import EXTENSIONS, results


def leaves(node):
    branches = [node[result] for result in ("positive", "negative") if result in node]
    return [leaf for branch in branches for leaf in leaves(branch)] if branches else [node]


def check_boxes(figure, model):
    """The first box has the first test, and its two branches have Bayes' beliefs."""
    boxes = [text for text in figure.axes[0].texts if text.get_bbox_patch()]
    (first,) = (box.get_text() for box in boxes if box.get_position()[0] == 0)
    test = model.test_names.index(first.splitlines()[0])
    untested = [1, 0, model.base_rate] + [0] * model.max_tests
    assert diaggym.solve(model).policy(untested) == [0, *range(3, 2 + model.max_tests)][test]
    second = [box.get_text().splitlines()[-1] for box in boxes if box.get_position()[0] == 1]
    outcomes = results(model, test, model.base_rate)
    assert second == [f"p = {belief:.2f}, {share:.0%}" for share, belief in outcomes]


def check_markers(figure, model):
    """Each marker is the optimal action's, for customers who are alike and between two tests."""
    policy = diaggym.solve(model).policy
    for axes in figure.axes:
        k = int(axes.get_title().split()[3])
        for action, markers in enumerate(axes.collections):
            for x, p in markers.get_offsets():
                rest = [0]
                if model.servers == 2:
                    rest = [k, p] if x > 1 else [0, model.base_rate]
                assert [0, 1, 2, 1, 2][policy([x, k, p, *rest])] == action
    for action in diaggym.Action:
        assert any(len(axes.collections[action].get_offsets()) for axes in figure.axes)


@pytest.mark.parametrize("name", ["HeartClinic", "SteadyTests", "TestAndTreat", "TwoServers"])
def test_the_text_the_data_and_the_picture(run, saved_figures, name):
    status, out, _ = run("solve", name, "--plot", "policy.png")
    assert status == 0
    assert f"{EXTENSIONS[name]['optimal_gain']:.6f}"[:7] in out
    assert Image.open("policy.png").width > 800
    check = check_boxes if name == "HeartClinic" else check_markers
    check(saved_figures["policy.png"], diaggym.load_model(name))
    found = json.loads(run("solve", name, "--json")[1])
    assert diaggym.load_model(found["model"]) == diaggym.load_model(name)
    assert ("protocol" if name == "HeartClinic" else "tested") in found


def test_a_protocol_followed_without_a_queue_has_the_optimums_accuracy(run):
    found = json.loads(run("solve", "HeartClinic", "--set", "arrival_rate=1e-9", "--json")[1])
    ends = leaves(found["protocol"])
    assert sum(end["share"] for end in ends) == pytest.approx(1)
    caught = sum(end["share"] * end["belief"] for end in ends if end["action"] == 1)
    assert caught / found["model"]["base_rate"] == pytest.approx(found["positive_accuracy"])


def test_a_longer_queue_gets_a_shorter_protocol(run):
    short, long = (run("solve", "Workup", "--queue", x)[1].count("run test") for x in (1, 12))
    assert short > long


def test_the_names_of_tests_stay_text(run, tmp_path):
    names = ["[bold]$\\frac$", "b\x1b[31m"]
    model = diaggym.load_model("Symmetric", max_tests=2, test_order="free", test_names=names)
    (tmp_path / "own.json").write_text(json.dumps(model.to_dict() | {"base_rate": 0.5}))
    status, out, _ = run("solve", "own.json", "--plot", "own.svg")
    assert (status, names[0] in out, "\x1b" in out) == (0, True, False)
    assert names[0] in (tmp_path / "own.svg").read_text()


@pytest.mark.parametrize(
    ("name", "queue", "cause"), [("Menu", 31, "from 1 to 30"), ("TwoServers", 1, "servers is 2")]
)
def test_a_protocol_that_cannot_be_shown_is_refused(run, name, queue, cause):
    status, _, error = run("solve", name, "--queue", queue)
    assert status == 1
    assert cause in error


def test_each_long_stage_shows_its_progress(run, monkeypatch):
    monkeypatch.setattr("diaggym_bench.output.progress.QUIET_SECONDS", 0)
    monkeypatch.setattr("diaggym.solver.single.pruning._QUICK_STATES", 0)
    status, out, notes = run("solve", "FiveTests", "--set", "test_stages=3")
    assert (status, "optimal gain" in out) == (0, True)
    assert [line.split()[0] for line in notes.splitlines()][:2] == ["Solving", "Asking"]
