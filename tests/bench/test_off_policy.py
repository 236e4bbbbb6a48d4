"""`score_estimator`, against estimators whose errors are known."""

import re
import warnings

import numpy as np
import pytest

import diaggym
from diaggym.base import usage
from diaggym_agents import heuristic
from diaggym_bench import score_estimator
from diaggym_bench.off_policy import PANEL, panel
from independent import ROOT

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MODEL = diaggym.load_model("FiveTests")
UNIT = diaggym.solve(MODEL).gain - MODEL.never_test_gain
SCORES = {
    "optimal": [1, 1, 1, 1],
    "optimal, 1% random": [0.954, 0.804, 0.875, 0.925],
    "queue_priced, 2% random": [0.898, 0.615, 0.745, 0.849],
    "cutoff": [0.744, 0.951, 0.603, 0.663],
    "fixed_count, 5% random": [0.655, 0.067, -0.066, 0.237],
    "optimal, 10% random": [0.563, -0.763, -0.124, 0.314],
    "never_test": [0, 0, 0, 0],
    "cutoff, 15% random": [0.164, -1.544, -0.872, -0.249],
    "cutoff, 30% random": [-0.268, -3.314, -1.521, -0.805],
    "random": [-0.853, -7.203, -2.296, -1.234],
}
TRUE = np.array([scores[0] for scores in SCORES.values()])


def scored(estimate, seeds=1, scenario=MODEL):
    return score_estimator(estimate, scenario, steps=50, seeds=seeds)


def oracle(change):
    """An estimator whose score is `change` of the true one."""

    def estimate(data, policy):
        with usage.paused():
            score = diaggym.evaluate(policy, MODEL, check=False).score
        return MODEL.never_test_gain + UNIT * change(score)

    return estimate


def test_the_panel_has_the_scores_that_the_manual_shows():
    page = (ROOT / "docs/off-policy-evaluation.md").read_text("utf-8").replace("−", "-")
    shown = {
        name: [float(cell) for cell in cells.split("|")]
        for name, cells in re.findall(r"^\| `(.*)` \|([-\d. |]+)\|$", page, re.M)
    }
    assert shown == SCORES
    for column, scenario in enumerate(["FiveTests", "OneSided", "Symmetric", "Workup"]):
        scores = {target.name: target.score for target in panel(diaggym.load_model(scenario))}
        assert scores == pytest.approx({n: row[column] for n, row in SCORES.items()}, abs=6e-4)
        assert np.diff(sorted(scores.values())).min() > 0.04


def test_an_offset_is_all_bias():
    results = scored(oracle(lambda score: score + 0.25), seeds=[3, 7])
    metrics = (results.rmse, results.bias, results.rank_correlation, results.regret)
    assert metrics == pytest.approx((0.25, 0.25, 1, 0))
    assert [(row["seed"], row["policy"]) for row in results.rows] == [
        (seed, name) for seed in (3, 7) for name in SCORES
    ]
    best = diaggym.solve(MODEL).gain
    assert results.rows[0] == {
        "seed": 3,
        "policy": "optimal",
        "true_gain": pytest.approx(best),
        "true_score": pytest.approx(1),
        "estimated_gain": pytest.approx(best + 0.25 * UNIT),
        "estimated_score": pytest.approx(1.25),
        "error": pytest.approx(0.25),
        "warnings": [],
    }


def test_a_reversed_order_picks_the_worst():
    results = scored(oracle(lambda score: -score))
    metrics = (results.rmse, results.bias, results.rank_correlation, results.regret)
    expected = (2 * np.sqrt(np.mean(TRUE**2)), -2 * TRUE.mean(), -1, 1.853)
    assert metrics == pytest.approx(expected, abs=2e-3)


def test_ties_do_not_favour_the_truth():
    results = scored(oracle(lambda score: min(score, 0.8)))
    assert results.regret == pytest.approx(1 - TRUE[:3].mean(), abs=1e-3)
    assert results.rank_correlation == pytest.approx(np.sqrt(80.5 / 82.5))  # three share rank 9
    with pytest.warns(UserWarning, match="the same estimate"):
        results = scored(lambda data, policy: 0)
    assert results.rank_correlation == 0
    assert results.regret == pytest.approx(1 - TRUE.mean(), abs=1e-3)


def test_each_call_gets_the_tracks_log_and_a_plain_function():
    expected = diaggym.collect(heuristic("cutoff", MODEL), MODEL, steps=50, seed=4, epsilon=0.15)
    calls = []

    def estimate(data, policy):
        assert all((data[name] == array).all() for name, array in dict(expected).items())
        probabilities = policy(data.observations.tolist())
        assert probabilities.shape == (50, 3)
        assert probabilities.sum(axis=1) == pytest.approx(1)
        assert (policy.__name__, vars(policy)) == ("policy", {})
        with pytest.raises(ValueError, match=r"shape \(n, 3\), not \(3,\)"):
            policy(data.observations[0])
        data.rewards[:] = data.observations[:] = probabilities[:] = 0
        calls.append(policy)
        return np.float32(len(calls))

    scored(estimate, seeds=[4])
    assert len(calls) == len(PANEL)


def test_an_estimators_warnings_are_in_its_rows_and_summed_up_once():
    def doubt(score):
        if score < 0.1:
            warnings.warn("a poor policy", stacklevel=1)
        return score

    with pytest.warns(UserWarning, match='6 of 20 .* "never_test" with seed 0: a poor') as caught:
        results = scored(oracle(doubt), seeds=2)
    assert [warning.filename for warning in caught] == [__file__]
    assert [row["warnings"] for row in results.rows] == 2 * [
        ["a poor policy"] if score < 0.1 else [] for score in TRUE
    ]


def test_using_the_scorer_or_an_environment_gets_a_warning():
    def peeks(data, policy):
        diaggym.collect(policy, MODEL, steps=1)
        return diaggym.evaluate(policy, MODEL, check=False).gain

    with pytest.warns(UserWarning, match="used evaluate, an environment or collect"):
        scored(peeks)


def test_the_reward_per_step_gets_a_warning():
    def per_step(data, policy):
        return data.rewards.mean() + 1e-3 * policy(data.observations)[:, 0].mean()

    with pytest.warns(UserWarning, match="reward per step"):
        scored(per_step)


@pytest.mark.parametrize("answer", [None, np.nan, np.inf, "31", (31.0, 0.1), np.ones(2), 1j])
def test_an_estimate_must_be_a_finite_number(answer):
    with pytest.raises(ValueError, match=r'finite number, .* "optimal" with seed 0'):
        scored(lambda data, policy: answer)


def test_an_estimators_error_says_where_it_arose():
    with pytest.raises(ZeroDivisionError, match='"never_test" with seed 5'):
        scored(oracle(lambda score: 1 / float(score)), seeds=[5])


def test_wrong_arguments_are_refused():
    with pytest.raises(ValueError, match="No test pays"):
        scored(min, scenario=diaggym.load_model(MODEL, waiting_cost=100))
    with pytest.raises(ValueError, match="at least one seed"):
        scored(min, seeds=0)
    with pytest.raises(TypeError, match="must be a function"):
        scored("fitted_model")
