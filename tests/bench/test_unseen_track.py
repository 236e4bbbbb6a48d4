"""The unseen track: training on a population, and scoring on its held-out models."""

import contextlib

import gymnasium as gym
import numpy as np
import pytest

import diaggym
from diaggym_agents import heuristic
from diaggym_bench import held_out, load_results, run_benchmark
from diaggym_bench.leaderboard import publishing, tables
from diaggym_bench.published import runs as published
from diaggym_bench.report.export import export
from diaggym_bench.report.page import render_page
from diaggym_bench.report.rows import read_rows, result_row
from diaggym_bench.runs import pooled_score
from diaggym_bench.runs.metering import counters, rules
from diaggym_bench.runs.metering.make_env import MakeEnv

TABLE1 = diaggym.load_population("Table1")
HELD_OUT = TABLE1.sample(8, seed=2013)
OWN = diaggym.load_population("FiveTests", base_rate={"low": 0.3, "high": 0.7})
UTILIZATION = 3 + TABLE1.context_names.index("utilization")

pytestmark = pytest.mark.filterwarnings("ignore::diaggym_bench.benchmark.RunWarning")


@pytest.fixture(autouse=True, scope="module")
def few_models():
    caches = (held_out.model_sets, held_out._contexts, pooled_score.mean_optimum)
    with pytest.MonkeyPatch.context() as patch:
        for name, count in {"MODELS": 8, "SHIFTED_MODELS": 3, "CURVE_MODELS": 4}.items():
            patch.setattr(held_out, name, count)
        # Packing an agent starts a process, and a page's charts take longer than these runs.
        patch.setattr("diaggym_bench.runs.agents.pack", lambda train, named_by_file: (None, {}))
        patch.setattr("diaggym_bench.benchmark.write_page", lambda collections, folder: None)
        for cache in caches:
            cache.cache_clear()
        yield
    for cache in caches:
        cache.cache_clear()


def run(agents, out, population="Table1", **options):
    options = {"seeds": 1, "steps": 10_000, "track": "unseen"} | options
    return run_benchmark([population], agents, out=out, jobs=0, progress=False, **options)


def one_test(observations):
    return np.where(observations[:, 1] < 1, 0, np.where(observations[:, 2] >= 0.5, 1, 2))


def in_light_traffic(observations):
    return np.where(observations[:, UTILIZATION] < 0.4, one_test(observations), 1)


def plain_only(observations):
    assert observations.shape[1] == 3
    return one_test(observations)


def acting(policy, steps=3, **arguments):
    def train(make_env, seed, budget):
        envs = make_env(num_envs=2, **arguments)
        observations, _ = envs.reset()
        yield policy
        for _ in range(steps):
            observations = envs.step(policy(observations))[0]
        yield policy

    return train


def by_traffic(model):
    if TABLE1.context(model)[UTILIZATION - 3] < 0.4:
        return one_test
    return lambda observations: np.ones(len(observations), int)


def pooled(rule, models):
    surplus = sum(diaggym.evaluate(rule(m), m).gain - m.never_test_gain for m in models)
    return surplus / sum(diaggym.solve(m).gain - m.never_test_gain for m in models)


@pytest.fixture(scope="module")
def stored(few_models, tmp_path_factory):
    out = tmp_path_factory.mktemp("unseen")
    agents = {"reads": acting(in_light_traffic), "rule": by_traffic, "myopic": "myopic"}
    return run(agents, out), out


def test_the_scores_are_those_of_evaluate_on_the_held_out_models(stored):
    rows = {row["agent"]: row for row in stored[0].rows}
    heavy = diaggym.load_population("Table1Heavy").sample(3, seed=2014)
    sharp = diaggym.load_population("Table1Sharp").sample(3, seed=2015)
    each = [diaggym.evaluate(by_traffic(model), model) for model in HELD_OUT]
    below = [e.gain < m.never_test_gain - 1e-9 for e, m in zip(each, HELD_OUT, strict=True)]
    expected = {
        "score": pooled(by_traffic, HELD_OUT),
        "heavy_score": pooled(by_traffic, heavy),
        "sharp_score": pooled(by_traffic, sharp),
        "below_never_testing": np.mean(below),
        "gain": np.mean([e.gain for e in each]),
        "mean_queue": np.mean([e.mean_queue for e in each]),
    }
    for agent in ("reads", "rule"):
        assert {name: rows[agent][name] for name in expected} == pytest.approx(expected)
        assert not rows[agent]["warnings"]
    myopic = pooled(lambda model: heuristic("myopic", model), HELD_OUT)
    assert rows["myopic"]["score"] == pytest.approx(myopic)
    assert [(row["steps"], row["context"]) for row in rows.values()] == [
        (6, True),
        (0, None),
        (0, None),
    ]


def test_earlier_policies_are_scored_on_the_first_models(stored):
    expected = [pooled(by_traffic, HELD_OUT[:4]), pooled(by_traffic, HELD_OUT)]
    assert [point["score"] for point in stored[0].curves()] == pytest.approx(expected)


def test_the_files_give_the_rows_back(stored):
    results, out = stored
    assert read_rows(out / "results.csv") == results.rows
    assert sorted(load_results(out).rows, key=str) == sorted(results.rows, key=str)


def test_every_table_has_the_further_scores_and_nothing_of_a_single_model(stored, tmp_path):
    results = stored[0]
    page = render_page([results._collection])
    export([results._collection], ["md"], tmp_path)
    for text in (page, repr(results), (tmp_path / "ranking.md").read_text("utf-8")):
        assert "mean optimal gain" in text.lower()
        assert f"{results.rows[0]['heavy_score']:.3f}" in text
        assert f"{results.rows[0]['below_never_testing']:.0%}" in text
    for words in ("simulated", "Where each agent goes wrong", "Accuracy against congestion"):
        assert words not in page


def test_an_added_result_is_published_with_its_further_scores(tmp_path):
    row = run({"mine": lambda model: one_test}, tmp_path / "mine", seeds=5).rows[0]
    (tmp_path / publishing.RANKINGS).mkdir(parents=True)
    publishing.add(tmp_path, tmp_path / "mine/results.csv")
    found = published.published_runs("unseen", tmp_path / publishing.RANKINGS)
    assert result_row(found[0]) == row | {"published": True}
    assert found[0]["model"] == TABLE1.to_dict()
    cells = f"| {row['heavy_score']:.3f} | {row['sharp_score']:.3f} |"
    assert cells in tables.make_tables(tmp_path)["unseen"]


def test_a_policy_is_shown_what_it_learned_from(tmp_path):
    def says_so(observations):
        return plain_only(observations)

    says_so.trained_context = ()

    def blind_by_itself(make_env, seed, steps):
        make_env().reset()
        return says_so

    results = run({"blind": acting(plain_only, context=False), "says": blind_by_itself}, tmp_path)
    expected = (False, pytest.approx(pooled(lambda _: one_test, HELD_OUT)))
    assert [(row["context"], row["score"]) for row in results.rows] == [expected] * 2


def test_an_own_population_has_its_own_models_and_no_shifts(tmp_path):
    (row,) = run(acting(one_test), tmp_path, OWN.to_dict(), compare=True).rows
    assert row["score"] == pytest.approx(pooled(lambda _: one_test, OWN.sample(8, seed=2013)))
    assert (row["scenario"], row["heavy_score"]) == ("population 1", None)


@pytest.mark.parametrize(
    ("source", "track", "message"),
    [
        ("FiveTests", "unseen", "needs a population, such as Table1, but FiveTests is a single"),
        ("Table1", "standard", "Table1 is a population.*use the unseen track"),
        (OWN, "assisted", "is a population"),
        (OWN.to_dict(), "online", "is a population"),
    ],
)
def test_a_task_of_the_other_kind_is_refused(tmp_path, source, track, message):
    with pytest.raises(ValueError, match=message):
        run("myopic", tmp_path, source, track=track)


def through_float32(model):
    return TABLE1._model(TABLE1.context(model).astype(float))


@pytest.mark.parametrize(
    ("arguments", "options", "rule"),
    [
        ({"reward": "shaped"}, {}, "only the default reward"),
        ({"population": "Table1Heavy"}, {}, "own population"),
        ({"base_rate": 0.3, "num_envs": 2}, {}, "own population"),
        ({}, {"model": TABLE1.sample(1)[0], "state": [2, 0, 0.5]}, "no exploring starts"),
        ({}, {"model": HELD_OUT[7]}, "held-out"),
        ({"num_envs": 2}, {"model": [None, through_float32(HELD_OUT[3])]}, "held-out"),
        ({"num_envs": 2, "vectorization_mode": "sync"}, {"model": HELD_OUT[0]}, "held-out"),
    ],
)
def test_a_broken_rule_is_remembered(tmp_path, arguments, options, rule):
    with contextlib.suppress(ValueError):
        MakeEnv(TABLE1, 0, str(tmp_path), "unseen")(**arguments).reset(options=options)
    with pytest.raises(rules.BrokenRuleError, match=rule):
        rules.require_kept(str(tmp_path))


def test_with_one_range_only_the_held_out_model_itself_is_refused():
    model = OWN.sample(1, seed=2013)[0]
    near = diaggym.load_model("FiveTests", base_rate=model.base_rate * (1 + 1e-7))
    assert [held_out.contains(OWN, each) for each in (model, near)] == [True, False]


@pytest.mark.parametrize("mode", [None, "sync", "async"])
def test_a_curriculum_is_allowed_and_every_step_counts(tmp_path, mode):
    model = TABLE1.sample(1, seed=1)[0]
    envs = MakeEnv(TABLE1, 0, str(tmp_path), "unseen")(num_envs=2, vectorization_mode=mode)
    envs.reset(options={"model": model})
    observations = envs.step(np.zeros(2, int))[0]
    envs.close()
    assert (observations[:, 3:] == TABLE1.context(model)).all()
    assert counters.steps_taken(str(tmp_path)) == 2


def test_a_policy_that_samples_fails_and_the_scorer_warns(tmp_path):
    def samples(make_env, seed, steps):
        rng = np.random.default_rng(seed)
        return lambda observations: rng.integers(1, 3, len(observations))

    def peeks(make_env, seed, steps):
        diaggym.evaluate_population(by_traffic, HELD_OUT[:1], progress=False)
        return one_test

    results = run([samples, peeks], tmp_path)
    assert "samples or has memory, so it cannot be scored exactly" in results.failures[0]["error"]
    assert "solver or scorer (evaluate_population)" in results.rows[0]["warnings"]


@pytest.mark.parametrize("context", [True, False])
@pytest.mark.parametrize("forgets", [True, False])
def test_a_forgotten_wrapper_gets_a_warning(tmp_path, forgets, context):
    def learned(scaled):
        return one_test(scaled + 5)

    def train(make_env, seed, steps):
        envs = make_env(num_envs=64, context=context)
        envs = gym.wrappers.vector.TransformObservation(envs, lambda rows: rows - 5)
        rng = np.random.default_rng(seed)
        observations, _ = envs.reset()
        for _ in range(100):
            actions = np.where(
                rng.random(64) < 0.3, rng.integers(3, size=64), learned(observations)
            )
            observations = envs.step(actions)[0]
        return learned if forgets else one_test

    (row,) = run(train, tmp_path).rows
    assert row["score"] < 0.7  # or the check would not look
    assert ("does not act as the agent did" in row["warnings"]) == forgets
