import json

import numpy as np
import pytest
from PIL import Image

import diaggym
from diaggym_bench.paper import study
from diaggym_bench.paper.claims import claims
from independent import ROOT, Table


def test_the_text_and_the_equation_differ_in_two_numbers():
    assert [(c.paper, c.ours) for c in claims() if c.paper != c.ours] == [("3", "4"), ("26", "27")]


def test_the_docs_list_every_claim():
    page = (ROOT / "docs/paper.md").read_text("utf-8").replace("**", "")
    for claim in claims():
        assert f"| {' | '.join(claim)} |" in page


def test_a_case_in_which_the_interval_widens():
    fields = {
        "utilization": 0.55,
        "sensitivity": [0.8, 0.5, 0.75, 0.6, 0.55],
        "specificity": [0.8, 0.55, 0.8, 0.6, 0.6],
        "true_positive_value": 3000,
        "true_negative_value": 600,
    }
    far, near = (diaggym.solve(fields | {"base_rate": rate}) for rate in (0.4, 0.2))
    assert (far.gain, near.gain) == pytest.approx((470.282528, 307.746679), abs=1e-6)
    assert far.thresholds(6, 0) == pytest.approx((0.0757, 0.4162), abs=1e-4)
    assert near.thresholds(6, 0) == pytest.approx((0.0352, 0.6208), abs=1e-4)
    assert study.compare(far.model, near.model)[:3] == (1, 1, 1)
    assert study.compare(far.model, far.model) == (1, 0, 0, 0)


def test_value_iteration_confirms_a_changed_action_at_a_reachable_belief():
    rng = np.random.default_rng(0)
    cases = (study.sample_case(rng) for _ in range(5000))
    far, near = next(
        c for c in cases if c[0].max_queue < 25 and study.compare(*c).changes_an_action
    )
    reachable = Table(near)
    other = Table(far, starts=[(0, near.base_rate)])
    tests_near, tests_far = (t.value_iteration()[1] for t in (reachable, other))
    tests_near, tests_far = (q[:, 0] > q[:, 1:].max(axis=1) + 1e-9 for q in (tests_near, tests_far))
    rows = [other.index[state] for state in reachable.states[1:]]
    assert (tests_near[1:] & ~tests_far[rows]).any()


def test_cases_follow_table_1():
    rng = np.random.default_rng(0)
    for far, near in (study.sample_case(rng) for _ in range(200)):
        theta = far.threshold_belief
        assert 0.1 <= theta <= 0.9
        assert 0.1 <= far.arrival_rate / far.test_rate <= 0.6
        assert 0 <= (near.base_rate - theta) / (far.base_rate - theta) <= 1
        assert diaggym.load_model(far, base_rate=near.base_rate) == near


def test_the_study_keeps_the_draws_behind_its_published_figures():
    far, near = study.sample_case(np.random.default_rng(0))
    rng = np.random.default_rng(0)
    assert far.arrival_rate / far.test_rate == pytest.approx(rng.uniform(0.1, 0.6))
    assert far.true_negative_value == rng.uniform(10, 700)
    assert [*far.sensitivity, *far.specificity] == rng.uniform(0.5, 0.8, 10).tolist()
    theta, base_rate = rng.uniform(0.1, 0.9, 2)
    assert (far.threshold_belief, far.base_rate) == (pytest.approx(theta), base_rate)
    assert near.base_rate == pytest.approx(base_rate + rng.random() * (theta - base_rate))
    assert study.run_batch(0, 200) == (200, 32, 11, 17)


def test_the_command_draws_and_resumes(run, tmp_path, saved_figures):
    assert run("paper", "--out", "p", "--cases", 1100, "--jobs", 1)[0] == 0
    for number in range(1, 5):
        assert Image.open(tmp_path / f"p/figure{number}.png").width > 800
    # The paper says of Figure 2 that the limit peaks at k = 4, and that x = 1 gets ten tests.
    tested = saved_figures["figure2.png"].axes[0].collections[diaggym.Action.TEST].get_offsets()
    assert max(tested.tolist())[1] == 4
    assert [k for x, k in tested if x == 1] == list(range(10))
    counts = json.loads((tmp_path / "p/study.json").read_text())
    assert counts["widens"] / counts["cases"] == pytest.approx(0.17, abs=0.04)
    kept, lost = sorted(tmp_path.glob("p/study/*.json"))
    written = kept.stat().st_mtime_ns
    lost.write_text("{")
    assert study.run_study(1100, tmp_path / "p/study", jobs=1)._asdict() == counts
    assert kept.stat().st_mtime_ns == written
