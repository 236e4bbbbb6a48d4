import runpy

import numpy as np
import pytest

import diaggym
from diaggym_agents import HEURISTICS, heuristic
from diaggym_agents.heuristics.rules import heuristics_for
from independent import EXTENSIONS, ROOT, SUITE
from strategies import long_sequence


@pytest.mark.parametrize("scenario", SUITE)
def test_reference_scores(scenario):
    for name, expected in SUITE[scenario]["heuristic_scores"].items():
        score = diaggym.evaluate(heuristic(name, scenario), scenario).score
        if name in ("uncongested", "myopic"):
            assert score == pytest.approx(expected, abs=6e-5), name
        else:  # the reference comes from a coarser search
            assert expected - 6e-5 <= score <= min(expected + 0.06, 1 + 1e-9), name


def test_the_floors():
    reference = SUITE["Workup"]
    for name, gain in (
        ("never_test", reference["never_test_gain"]),
        ("always_test", reference["policies"]["always_test"]["gain"]),
        ("random", reference["policies"]["uniform_random"]["gain"]),
    ):
        assert diaggym.evaluate(heuristic(name, "Workup"), "Workup").gain == pytest.approx(gain)


@pytest.mark.parametrize("name", HEURISTICS)
@pytest.mark.parametrize(
    "changes",
    [{"base_rate": 0}, {"max_tests": None, "max_queue": 6}, {"sensitivity": 1, "specificity": 1}],
)
def test_no_heuristic_beats_the_optimum_on_an_unusual_model(name, changes):
    model = diaggym.load_model("QuadraticCost", **changes)
    assert diaggym.evaluate(heuristic(name, model), model).regret > -1e-9


def test_tuning_falls_back_on_simulation():
    model = diaggym.load_model(long_sequence(22))
    rule = heuristic("fixed_count", model)
    exact = [
        diaggym.evaluate(
            lambda o, n=n: np.where(o[:, 1] < n, 0, np.where(o[:, 2] >= 0.48, 1, 2)), model
        ).gain
        for n in range(7)
    ]
    assert rule.parameters == {"n": np.argmax(exact)}


@pytest.mark.parametrize("case", ["free", "stages_follow", "everything", "servers_2"])
def test_every_heuristic_works_on_a_richer_model(case):
    model = diaggym.load_model(EXTENSIONS[f"small {case}"]["model"])
    scores = {n: diaggym.evaluate(heuristic(n, model), model).score for n in heuristics_for(model)}
    assert scores["never_test"] == pytest.approx(0, abs=1e-9)
    assert 0.9 < scores["queue_priced"] <= max(scores.values()) <= 1 + 1e-9
    assert min(scores[name] for name in ("fixed_count", "cutoff", "static")) >= -1e-9
    assert ("most_informative" in scores) == (model.test_order == "free")


def test_the_best_fixed_order_earns_the_optimum_of_the_best_order():
    free = diaggym.load_model("Workup", test_order="free")
    rule = heuristic("best_fixed_order", free)
    best = diaggym.analysis.best_order("Workup")
    assert diaggym.evaluate(rule, free).gain == pytest.approx(best.gain, rel=1e-12)
    with pytest.raises(diaggym.ModelError, match="needs test_order='free'"):
        heuristic("best_fixed_order", "Workup")


def test_most_informative_weighs_information_against_time_and_fee():
    tests = {"sensitivity": [0.6, 0.9, 0.9, 0.9], "specificity": [0.6, 0.9, 0.9, 0.9]}
    tests |= {"test_rate": [1, 0.1, 1, 1], "test_cost": [0, 0, 30, 0]}
    model = diaggym.load_model("FiveTests", test_order="free", **tests)
    assert heuristic("most_informative", model)([[1, 0, 0.52, 0, 0, 0, 0]]).tolist() == [5]


@pytest.mark.slow
def test_rules_choose_among_more_tests_than_can_be_solved_for():
    model = diaggym.load_model(long_sequence(20), test_order="free", max_queue=4)
    gains = [
        diaggym.simulate(heuristic(name, model), model, 50_000, reward="shaped").gain
        for name in ("uncongested", "best_fixed_order")
    ]
    assert model.never_test_gain < gains[0] < gains[1]


@pytest.mark.parametrize("scenario", ["FiveTests", "Symmetric", "SteadyTests", "TestAndTreat"])
def test_queue_priced_is_the_uncongested_rule_at_each_queues_price(scenario):
    model = diaggym.load_model(scenario, max_queue=15)
    rule = heuristic("queue_priced", model)
    states = diaggym.to_sparse_mdp(model, prune=False).states
    for x in (5, 1, 2, 12):  # in any order
        rows = states[states[:, 0] == x]
        price = rule.parameters["f"] * model.waiting_cost * x
        alone = diaggym.solve_uncongested(diaggym.load_model(model, waiting_cost=price))
        assert len(rows) > 3
        assert rule(rows).tolist() == alone.policy(rows).tolist()


@pytest.mark.parametrize(
    "name",
    ["fixed_count", "cutoff", "static", "queue_priced", "best_fixed_order", "most_informative"],
)
def test_the_tuned_parameters_give_the_same_rule_again(name):
    model = diaggym.load_model(EXTENSIONS["small free"]["model"])
    tuned = heuristic(name, model)
    given = heuristic(name, model, **tuned.parameters)
    states = diaggym.to_sparse_mdp(model, prune=False).states
    assert given.parameters == tuned.parameters
    assert given(states).tolist() == tuned(states).tolist()


def test_given_parameters_replace_the_tuned_ones():
    states = diaggym.to_sparse_mdp("FiveTests", prune=False).states
    states = states[(states[:, 0] > 0) & (states[:, 0] < 9) & (states[:, 1] < 5)]
    x, k, p = states.T
    alone = diaggym.solve_uncongested("FiveTests").policy(states) == 0

    def tests(name, **parameters):
        return heuristic(name, "FiveTests", **parameters)(states) == 0

    assert (tests("fixed_count", n=np.int64(4)) == (k < 4)).all()
    assert not tests("fixed_count", n=0).any()
    assert (tests("cutoff", m=6) == alone & (x < 6)).all()
    assert (tests("static", low=0.2, high=0.7) == (p > 0.2) & (p < 0.7)).all()
    assert (tests("queue_priced", f=1) == alone)[x == 1].all()
    free = diaggym.load_model("Workup", test_order="free")
    listed = heuristic("best_fixed_order", free, order=range(1, free.max_tests + 1))
    assert diaggym.evaluate(listed, free).gain == pytest.approx(diaggym.solve("Workup").gain)


@pytest.mark.parametrize(
    ("name", "parameters", "cause"),
    [
        ("cutoff", {"n": 3}, "cutoff has no parameter 'n'; choose from m"),
        ("myopic", {"f": 1}, "it has none"),
        ("cutoff", {"m": 2.5}, "m must be a whole number"),
        ("queue_priced", {"f": 0}, "f must be above 0"),
        ("static", {"low": 0.2}, "low and high together"),
        ("static", {"low": 0.2, "high": 60}, "high must be between 0 and 1"),
        ("static", {"low": 0.6, "high": 0.2}, "above high"),
        ("best_fixed_order", {"order": [1, 1]}, "must list different tests"),
        ("best_fixed_order", {"order": [0, 1]}, "1 or more"),
        ("best_fixed_order", {"order": [6]}, "there are 5 tests"),
    ],
)
def test_wrong_parameters_are_refused(name, parameters, cause):
    with pytest.raises(ValueError, match=cause):
        heuristic(name, diaggym.load_model("FiveTests", test_order="free"), **parameters)


def test_the_page_of_simple_rules_has_what_the_example_prints(capsys):
    example = runpy.run_path(ROOT / "examples/simple_rules.py")
    page = (ROOT / "docs/simple-rules.md").read_text("utf-8").splitlines()
    models = diaggym.load_population("Table1").sample(1000, seed=0)
    result = example["evaluate"](example["with_setting"]("static", 0.6), models)
    example["print_summary"]("static", "w = 0.6", result)
    assert capsys.readouterr().out.strip() in page

    example["main"](count=1, tuning_count=1, shifted_count=1)
    printed, shown = (
        [line.split()[1] for line in lines if line.startswith("| ")]
        for lines in (capsys.readouterr().out.splitlines(), page)
    )
    assert printed == shown
