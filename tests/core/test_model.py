import dataclasses
import math
import pickle

import numpy as np
import pytest

import diaggym
from diaggym import ModelError, load_model
from diaggym.model.parameters import waiting_cost
from independent import SUITE

BASE = {
    "utilization": 0.25,
    "base_rate": 0.4,
    "sensitivity": 0.7,
    "specificity": 0.8,
    "true_positive_value": 100,
    "true_negative_value": 50,
}


def test_the_scenarios_are_the_reference_ones():
    assert list(diaggym.SCENARIOS) == list(SUITE)


@pytest.mark.parametrize("name", SUITE)
def test_a_published_scenario_never_changes(name):
    model = load_model(name)
    assert model == load_model(SUITE[name]["model"]) == load_model(f"diaggym/{name}-v0")
    assert model == load_model(f"diaggym:diaggym/{name}-v0") == load_model(model.to_dict())
    assert model.threshold_belief == pytest.approx(SUITE[name]["threshold_belief"], rel=1e-11)
    assert model.never_test_gain == pytest.approx(SUITE[name]["never_test_gain"], rel=1e-11)


def test_a_model_is_frozen_hashable_and_picklable():
    model = load_model(BASE, sensitivity=np.array([0.7, 0.6]))
    assert (
        len({model, load_model(BASE, sensitivity=(0.7, 0.6)), pickle.loads(pickle.dumps(model))})
        == 1
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.base_rate = 0.5


def test_utilization_sets_both_rates():
    model = load_model(BASE)
    assert (model.arrival_rate, model.test_rate, model.max_tests) == (0.2, 0.8, None)
    assert load_model("Workup", utilization=1).test_rate == 0.5
    assert load_model(BASE, arrival_rate=0.3).test_rate == 0.8


def test_threshold_belief_sets_the_true_positive_value():
    assert load_model(BASE, threshold_belief="0.25").true_positive_value == 150
    assert load_model("Workup", threshold_belief=0.2).threshold_belief == pytest.approx(0.2)
    for cost in range(1, 30):  # rounding must not make a value of 0 negative
        model = load_model(BASE, true_positive_value=0, false_negative_cost=cost)
        again = load_model(model, threshold_belief=model.threshold_belief)
        assert again.true_positive_value == pytest.approx(0, abs=1e-9)


def test_overrides_work_out_defaults_again_and_keep_what_was_given():
    five = load_model("FiveTests")
    assert load_model(five, waiting_cost=0.1).max_queue == 304
    assert load_model(load_model(five, max_queue=31), waiting_cost=0.1).max_queue == 31
    assert load_model(five, sensitivity=[0.7] * 2, specificity=[0.6] * 2).max_tests == 2
    assert load_model("Symmetric", max_tests=None).max_tests is None


@pytest.mark.parametrize("name", ["FiveTests", "QuadraticCost", "Workup"])
def test_the_default_queue_bound_costs_nothing(name):
    roomy = load_model(name, max_queue=3 * load_model(name).max_queue)
    assert diaggym.solve(roomy).gain == pytest.approx(diaggym.solve(name).gain, rel=1e-12)


def test_a_waiting_cost_list_continues_by_its_last_step():
    queues = np.arange(6)
    assert waiting_cost(load_model(BASE, waiting_cost=[1, 2, 5]), queues).tolist() == [
        0,
        1,
        2,
        5,
        8,
        11,
    ]
    assert waiting_cost(load_model(BASE, waiting_cost=[2]), queues).tolist() == [0, 2, 4, 6, 8, 10]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"base_rate": 45}, r"base_rate must be between 0 and 1.*0\.45"),
        ({"base_rate": math.nan}, "base_rate must be a finite"),
        ({"base_rate": True}, "base_rate must be a number"),
        ({"base_rate": None}, "base_rate must be a number"),
        ({"base_rate": [0.5]}, "base_rate must be a number"),
        ({"base_rate": "0,5"}, "base_rate.*comma"),
        ({"arrival_rate": 0}, "arrival_rate must be above 0"),
        ({"utilization": -1}, "utilization must not be negative"),
        ({"utilization": 0.5, "test_rate": 1}, "utilization.*test_rate"),
        ({"threshold_belief": 0}, "threshold_belief must be above 0"),
        ({"threshold_belief": 0.5, "true_positive_value": 1}, "cannot go with true_positive_value"),
        ({"threshold_belief": 0.9, "false_negative_cost": 9}, "needs a negative true_positive"),
        ({"threshold_belief": 0.5, "true_negative_value": 0}, "needs a true_negative_value"),
        ({"test_rate": math.inf}, "test_rate must be a finite"),
        ({"sensitivity": [0.5, 1.2]}, r"sensitivity\[1\]"),
        ({"sensitivity": []}, "sensitivity is an empty list"),
        ({"sensitivity": [0.6] * 2, "test_cost": [1] * 3}, "sensitivity has 2, test_cost has 3"),
        ({"sensitivity": [0.6] * 2, "max_tests": 3}, "max_tests is 3"),
        ({"false_negative_cost": -5}, "false_negative_cost must not be negative"),
        ({"true_positive_value": 10**400}, "true_positive_value.*limit"),
        ({"true_positive_value": 0, "true_negative_value": 0}, "nothing is at stake"),
        ({"waiting_cost": [2, 2]}, "waiting_cost must rise"),
        ({"waiting_cost": [1, 2], "waiting_exponent": 2}, "waiting_exponent"),
        ({"waiting_cost": 1e-9}, "raise waiting_cost or set max_queue"),
        ({"max_queue": 100_000_000_000}, "max_queue.*limit of 1,000,000"),
        ({"max_tests": 100_000_000_000}, "max_tests.*limit of 1,000,000"),
        ({"max_queue": 2.5}, "max_queue must be a whole number"),
        ({"max_tests": 0}, "max_tests must be a whole number"),
        ({"sensitivty": 0.5}, "did you mean 'sensitivity'"),
    ],
)
def test_a_wrong_field_is_named(changes, cause):
    with pytest.raises(ModelError, match=cause):
        load_model(BASE, **changes)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("FiveTest", "did you mean 'FiveTests'"),
        ("diaggym/FiveTests-v1", "no scenario"),
        ("absent.toml", "absent.toml: cannot read"),
        ("clinic.yaml", r"must end in \.toml or \.json"),
        ({"base_rate": 0.5}, "missing arrival_rate"),
        (42, "must be a scenario name"),
    ],
)
def test_a_wrong_source_is_named(source, cause):
    with pytest.raises(ModelError, match=cause):
        load_model(source)
