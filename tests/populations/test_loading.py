"""`load_population` and `Population`: what they take, refuse and draw."""

import copy
import itertools
import json
import pickle
import re
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

import diaggym
from diaggym import ModelError, load_model, load_population
from diaggym.model.loading import scenario_path
from diaggym.model.parameters import most_tests
from diaggym.toolkit import draw_model
from independent import DATA, ROOT

RELEASED = json.loads((DATA / "populations.json").read_text())
TABLE1 = load_population("Table1")


def between(low, high):
    return {"low": low, "high": high}


@pytest.mark.parametrize("name", RELEASED["samples"])
def test_a_seed_keeps_its_models(name):
    models = load_population(name).sample(500, seed=7)
    assert [models[0].to_dict(), models[-1].to_dict()] == RELEASED["samples"][name]


def test_a_stored_population_keeps_its_context_and_its_models():
    pickled = pickle.loads((DATA / "population.pkl").read_bytes())
    assert pickled == load_population(DATA / "population.toml")
    assert list(pickled.context_names) == RELEASED["stored"]["context_names"]
    assert pickled.sample(2)[1].to_dict() == RELEASED["stored"]["second model"]


@pytest.mark.parametrize(
    ("name", "utilization", "accuracy"),
    [
        ("Table1", (0.1, 0.6), (0.5, 0.8)),
        ("Table1Heavy", (0.6, 0.95), (0.5, 0.8)),
        ("Table1Sharp", (0.1, 0.6), (0.8, 0.95)),
    ],
)
def test_the_draws_are_uniform_and_independent(name, utilization, accuracy):
    population = load_population(name)
    models = population.sample(600, seed=1)
    values = np.array(
        [
            [
                *(m.arrival_rate / m.test_rate, m.true_negative_value, *m.sensitivity),
                *(*m.specificity, m.threshold_belief, m.base_rate),
            ]
            for m in models
        ]
    )
    low, high = np.array([utilization, (10, 700), *[accuracy] * 10, (0.1, 0.9), (0.1, 0.9)]).T
    uniforms = (values - low) / (high - low)
    assert stats.kstest(uniforms, "uniform").pvalue.min() > 1e-3
    with_next_model = np.hstack([uniforms[:-1], uniforms[1:]])
    assert np.abs(np.corrcoef(with_next_model.T) - np.eye(28)).max() < 4.5 / np.sqrt(600)
    assert population.context(models[0]).dtype == np.float32
    np.testing.assert_allclose(population.context(models[0]), values[0], rtol=1e-7)


def test_a_longer_sample_only_adds_and_another_seed_shares_nothing():
    assert TABLE1.sample(20)[:5] == TABLE1.sample(np.int64(5), seed=0)
    assert not set(TABLE1.sample(20)) & set(TABLE1.sample(20, seed=1))
    assert TABLE1.sample(0) == []
    assert draw_model(TABLE1, np.random.default_rng(0)) not in TABLE1.sample(5)


def test_max_queue_is_drawn_from_the_whole_numbers_with_both_ends():
    models = load_population("FiveTests", max_queue=between(2, 4)).sample(300)
    values, counts = np.unique([model.max_queue for model in models], return_counts=True)
    assert values.tolist() == [2, 3, 4]
    assert stats.chisquare(counts).pvalue > 0.01


@pytest.mark.parametrize("name", ["table1", "TABLE1", "diaggym/Population-v0"])
def test_a_name_may_be_in_any_case(name):
    assert load_population(name) == TABLE1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_may_be_saved_and_spelt_freely(tmp_path, encoding):
    texts = {
        "TOML": scenario_path("Table1").read_text().upper(),
        "json": re.sub(r"\b\d[\d.]*", r'"\g<0>"', json.dumps(TABLE1.to_dict(), indent=1)),
    }
    for suffix, text in texts.items():
        path = tmp_path / f"mine.{suffix}"
        path.write_bytes(text.replace("_", "-").replace("\n", "\r\n").encode(encoding))
        assert load_population(path) == load_population(str(path)) == TABLE1


@pytest.mark.parametrize(
    "written",
    [
        "{low=0.25,high=0.5}",
        " {'High': 0.5, 'low': '0.25'} ",
        '{"low": 0.25, "high": 0.5}',
        between(np.float32(0.25), np.array(0.5)),
        between(Fraction(1, 4), "0.5"),
    ],
)
def test_a_range_may_be_text_or_any_kind_of_number(written):
    expected = load_population("FiveTests", base_rate=between(0.25, 0.5))
    assert load_population("FiveTests", base_rate=written) == expected


def test_the_file_in_the_manual_is_a_population(tmp_path):
    page = (ROOT / "docs/populations.md").read_text("utf-8")
    (tmp_path / "mine.toml").write_text(re.findall(r"```toml\n(.*?)```", page, re.S)[0])
    drawn = ("arrival_rate", "test_rate[1]", "sensitivity[0]", "sensitivity[1]", "base_rate")
    assert load_population(tmp_path / "mine.toml").context_names == drawn


def test_a_list_may_mix_ranges_and_numbers():
    population = load_population("Table1", max_tests="2", sensitivity="[0.9, {low=0.1, high=0.2}]")
    assert population == load_population(TABLE1, max_tests=2, sensitivity=[0.9, between(0.1, 0.2)])
    assert population.context_names[2:4] == ("sensitivity[1]", "specificity[0]")
    first, second = population.sample(1)[0].sensitivity
    assert first == 0.9
    assert 0.1 < second < 0.2


def test_ranges_in_the_place_of_lists_keep_the_number_of_tests():
    accuracies = {"sensitivity": between(0.6, 0.7), "specificity": between(0.6, 0.7)}
    for source in ("FiveTests", load_model("FiveTests")):
        assert len(load_population(source, **accuracies).context_names) == 10
    unlimited = load_population("FiveTests", **accuracies, max_tests=None)
    assert unlimited.context_names == ("sensitivity", "specificity")
    assert unlimited.sample(1)[0].max_tests is None


def test_a_field_replaces_its_stand_in_and_the_reverse():
    fields = load_population("Table1", true_positive_value=9, arrival_rate=1, test_rate=3)
    (model,) = fields.sample(1)
    assert (model.true_positive_value, model.arrival_rate, model.test_rate) == (9, 1, 3)
    (model,) = load_population(fields, threshold_belief=0.25, utilization=0.25).sample(1)
    assert model.true_positive_value == pytest.approx(3 * model.true_negative_value)
    assert (model.arrival_rate, model.test_rate) == (0.2, 0.8)
    (model,) = load_population("FiveTests", arrival_rate=between(1, 2)).sample(1)
    assert model.test_rate == load_model("FiveTests").test_rate


def test_a_population_may_have_one_model():
    five = load_model("FiveTests")
    assert load_population("FiveTests").sample(2) == [five, five]
    assert load_population("FiveTests").context(five).shape == (0,)
    point = load_population("FiveTests", base_rate=between(0.52, 0.52))
    assert (point.context_names, point.sample(1)) == (("base_rate",), [five])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"base_rate": between(0.6, 0.1)}, "base_rate.low is 0.6, which is above"),
        ({"base_rate": between(10, 60)}, "base_rate.low.*for 10% write 0.1"),
        ({"base_rate": between(0.1, float("nan"))}, "base_rate.high must be a finite"),
        ({"base_rate": between([1], {2})}, "base_rate.low must be a number"),
        ({"base_rate": (0.1, 0.6)}, "base_rate.*write a range as"),
        ({"base_rate": {"min": 0.1, "max": 0.6}}, "base_rate.*write a range as"),
        ({"base_rate": "{low=0,1, high=0,6}"}, "base_rate.*write a range as"),
        ({"baserate": between(0.1, 0.6)}, "did you mean 'base_rate'"),
        ({"sensitivity": [[0.5]] * 5}, r"sensitivity\[0\] must be a number or a range"),
        ({"sensitivity": {0.5}}, "sensitivity must be a number"),
        ({"test_names": [[1]] * 5}, "test_names must be a list of names"),
        ({"max_tests": True}, "max_tests must be a number"),
        ({"max_tests": between(1, 5)}, "max_tests cannot be a range"),
        ({"servers": between(1, 2)}, "servers cannot be a range"),
        ({"max_tests": 10**6}, "at most 10,000 numbers"),
        ({"max_queue": between(1.5, 5)}, "max_queue.low must be a whole number"),
        ({"arrival_rate": 0.3}, "utilization is a range, so give test_rate too"),
        ({"threshold_belief": between(0, 1)}, "threshold_belief.low must be above 0"),
        ({"true_negative_value": between(0, 1)}, "range of true_negative_value could"),
        ({"false_negative_cost": between(0, 50)}, "range of .*false_negative_cost could"),
        ({"waiting_cost": between(1e-9, 1)}, "range of waiting_cost could.*set max_queue"),
        ({"waiting_cost": [between(1, 3), between(2, 4)]}, "range of waiting_cost could.*rise"),
        ({"waiting_cost": "[{low=1, high=2}, 2,5, 4]"}, "waiting_cost has a decimal comma"),
        ({"waiting_exponent": between(1, 11)}, "range of waiting_exponent could"),
    ],
)
def test_what_is_wrong_is_refused_by_name(changes, message):
    with pytest.raises(ModelError, match=message):
        load_population("Table1", **changes)


@pytest.mark.filterwarnings("error")
def test_a_tuple_that_looks_like_a_range_warns():
    for name in ("waiting_cost", "test_rate"):
        with pytest.warns(UserWarning, match=f"{name}=.* is read as the list"):
            load_population("Symmetric", max_tests=None, **{name: (1, 5)})
    load_population("Table1", waiting_cost=[1, 5], max_tests=2, test_cost=(1, 5))


def random_fields(rng):
    """Five ranges and some numbers, from values at and beyond the edge of what is valid."""
    pools = {
        "utilization": [1e-3, 0.5, 5],
        "true_negative_value": [0, 10, 1e4, 1e7],
        "false_negative_cost": [0, 0, 1, 1e3],
        "false_positive_cost": [0, 10, 1e4],
        "sensitivity": [0, 0.5, 0.6, 1],
        "specificity": [0, 0.5, 0.6, 1],
        "test_cost": [0, 10, 1e6],
        "threshold_belief": [0.01, 0.5, 0.9, 1],
        "waiting_cost": [1e-3, 1, 100],
        "waiting_exponent": [0.5, 1, 2],
    }
    if rng.random() < 0.5:
        del pools["threshold_belief"], pools["utilization"]
        pools |= {"true_positive_value": [0, 1e7], "arrival_rate": [1, 5], "test_rate": [1, 100]}
    if rng.random() < 0.3:
        pools["follow_up_rate"] = [0.01, 1, 100]
    drawn = rng.choice(list(pools), 5, replace=False).tolist()
    ends = {name: sorted(rng.choice(pools[name], 2).tolist()) for name in drawn}
    return {name: rng.choice(pool) for name, pool in pools.items()} | {"base_rate": 0.5}, ends


def test_a_population_is_refused_exactly_if_some_corner_is_invalid():
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(150):
        fixed, ends = random_fields(rng)
        ranges = {name: between(*pair) for name, pair in ends.items()}
        try:
            corners = [
                load_model(fixed | dict(zip(ends, corner, strict=True)))
                for corner in itertools.product(*ends.values())
            ]
        except ModelError:
            refused += 1
            with pytest.raises(ModelError):
                load_population(fixed | ranges)
            continue
        population = load_population(fixed | ranges)
        models = corners + population.sample(5)
        assert population._widest.max_queue == max(model.max_queue for model in models)
        assert population._most_tests == max(map(most_tests, models))
    assert 30 < refused < 120


def test_a_population_survives_copies_and_plain_data():
    population = load_population(DATA / "population.toml")
    for other in (
        copy.deepcopy(population),
        pickle.loads(pickle.dumps(population)),
        load_population(json.loads(json.dumps(population.to_dict()))),
        load_population(dict(reversed(population.to_dict().items()))),
        eval(repr(population), vars(diaggym)),
    ):
        assert (other, hash(other)) == (population, hash(population))
        assert other.sample(3) == population.sample(3)


def test_populations_that_share_only_their_lowest_model_differ():
    values = load_population("FiveTests", true_negative_value=between(180, 400))
    assert values != load_population(values, threshold_belief=0.5)
    assert values != load_population(values, max_queue=values._model(values._low).max_queue)


def test_the_context_takes_a_shifted_model_but_none_of_another_form():
    (heavy,) = load_population("Table1Heavy").sample(1)
    assert TABLE1.context(heavy)[0] == pytest.approx(heavy.arrival_rate / heavy.test_rate)
    with pytest.raises(ModelError, match="max_tests=64, but the population has 5"):
        TABLE1.context("Symmetric")
    with pytest.raises(ModelError, match="but the population's is a list"):
        load_population("FiveTests", waiting_cost=[1, between(2, 3)]).context("FiveTests")


@pytest.mark.parametrize("source", ["Table1", "diaggym/Population-v0", TABLE1.to_dict()])
def test_a_population_is_no_model(source):
    with pytest.raises(ModelError, match=r"use diaggym\.load_population"):
        load_model(source)
