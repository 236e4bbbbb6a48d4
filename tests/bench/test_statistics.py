import numpy as np
import pytest
from scipy import stats

from diaggym_bench.report import statistics, wording
from diaggym_bench.report.comparison import probability_of_improvement
from diaggym_bench.report.rows import COLUMNS


def rows(agent, **scores):
    blank = dict.fromkeys(COLUMNS, 0) | {"standard_error": None, "agent": agent}
    blank |= {"track": "assisted", "score_error": None, "aids": ""}
    return [
        blank | {"scenario": name, "score": s} for name, values in scores.items() for s in values
    ]


def test_the_interval_over_seeds_is_students():
    half = 2.776445 * np.sqrt(2.5 / 5)  # the table's t for four degrees of freedom
    assert statistics.mean_interval([1, 2, 3, 4, 5]) == pytest.approx((3 - half, 3 + half))


def test_the_interquartile_mean_ignores_the_outer_quarters():
    (found,) = statistics.rank_agents(rows("a", one=[-100, 0, 0.2, 0.4], two=[0.6, 0.8, 0.9, 1]))
    assert found.interquartile_mean == pytest.approx(0.5)
    assert found.below_never_testing == 1 / 8
    assert found.interval[0] < 0.5 < found.interval[1]


@pytest.mark.parametrize("seeds", range(1, 6))
def test_the_interquartile_mean_is_scipys_trimmed_mean(seeds):
    by_scenario = np.random.default_rng(seeds).normal(size=(3, 7, seeds))
    expected = stats.trim_mean(np.hstack(by_scenario), 0.25, axis=1)
    assert statistics.interquartile_mean(*by_scenario) == pytest.approx(expected)


def test_the_bootstrap_keeps_the_scenarios_apart():
    """Pooled resampling would vary the mix of the two, and give a wide interval."""
    assert statistics.stratified_interval([np.zeros(4), np.ones(4)]) == (0.5, 0.5)


def test_the_bootstrap_interval_is_about_the_true_spread():
    rng = np.random.default_rng(0)
    means = np.array([[0.4], [0.5], [0.6]])
    estimates = [
        statistics.interquartile_mean(*rng.normal(means, 0.1, (3, 40))) for _ in range(400)
    ]
    low, high = statistics.stratified_interval(list(rng.normal(means, 0.1, (3, 40))))
    assert high - low == pytest.approx(2 * 1.96 * np.std(estimates), rel=0.25)


SEEDS_OF_SCENARIOS = {
    "alike": lambda rng, shape: rng.normal(size=shape),
    "apart": lambda rng, shape: rng.normal(np.linspace(0, 8, shape[0])[:, None], 1, shape),
    "unequal": lambda rng, shape: rng.normal(0, np.geomspace(0.1, 3, shape[0])[:, None], shape),
    "skewed": lambda rng, shape: -rng.lognormal(np.linspace(-5, -2, shape[0])[:, None], 0.6, shape),
}


@pytest.mark.parametrize(("scenarios", "seeds"), [(2, 3), (4, 3), (9, 3), (4, 5)])
@pytest.mark.parametrize("kind", SEEDS_OF_SCENARIOS)
def test_the_interval_of_the_interquartile_mean_covers(kind, scenarios, seeds, monkeypatch):
    monkeypatch.setattr(statistics, "_RESAMPLES", 200)
    draw = SEEDS_OF_SCENARIOS[kind]
    rng = np.random.default_rng(0)
    truth = stats.trim_mean(draw(rng, (scenarios, 20_000)), 0.25, axis=None)
    low, high = np.transpose(
        [statistics.stratified_interval(list(draw(rng, (scenarios, seeds)))) for _ in range(400)]
    )
    assert 0.92 <= np.mean((low <= truth) & (truth <= high)) < 0.995


def test_the_interval_over_three_seeds_covers():
    samples = np.random.default_rng(0).normal(size=(1500, 3))
    low, high = np.transpose([statistics.mean_interval(scores) for scores in samples])
    assert np.mean((low <= 0) & (high >= 0)) == pytest.approx(0.95, abs=0.015)


def test_one_seed_has_no_interval():
    (found,) = statistics.rank_agents(rows("a", one=[0.5], two=[0.7]))
    assert found.interval is found.scenarios["one"].interval is None


def test_undefined_scores_are_left_out_and_missing_scenarios_rank_last():
    table = statistics.rank_agents(rows("few", one=[1]) + rows("all", one=[0.5], two=[np.nan]))
    assert [(s.agent, s.interquartile_mean) for s in table] == [("all", 0.5), ("few", 1)]


def test_an_interval_stops_at_1_and_equal_seeds_have_none():
    near, same = statistics.rank_agents(rows("a", one=[0.98, 0.99, 1]) + rows("b", one=[0.7] * 3))
    assert near.scenarios["one"].interval == pytest.approx((0.99 - 4.302653 * 0.01 / 3**0.5, 1))
    assert same.interval is same.scenarios["one"].interval is None


def test_scores_near_the_top_are_told_apart():
    scores = [1, 0.99987, 0.99981, 0.5]
    shown = [format(score, wording.score_format(scores)) for score in scores]
    assert shown == ["1.00000", "0.99987", "0.99981", "0.50000"]


def test_tracks_are_never_ranked_together():
    (first,) = rows("a", one=[1])
    (second,) = rows("b", one=[0])
    with pytest.raises(ValueError, match="different tracks"):
        statistics.rank_agents([first, second | {"track": "standard"}])


def test_the_probability_of_improvement_is_mann_and_whitneys_and_its_interval_covers():
    rng = np.random.default_rng(0)
    truth = stats.norm.cdf(1 / 2**0.5)
    covered = 0
    for _ in range(100):
        a = rng.normal(1, 1, 5)
        b = rng.normal(0, 1, 8)
        summaries = [
            statistics._summarize_scenario(n, rows(n, one=scores))
            for n, scores in (("a", a), ("b", b))
        ]
        pair = (statistics.AgentSummary(c.agent, "", 0, None, 0, {"one": c}, "") for c in summaries)
        probability, (low, high) = probability_of_improvement(*pair)
        assert probability == pytest.approx(stats.mannwhitneyu(a, b).statistic / 40)
        covered += low <= truth <= high
    assert covered >= 95
