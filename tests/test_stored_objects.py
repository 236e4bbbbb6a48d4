"""Pickles and run keys from earlier releases."""

import dataclasses
import gzip
import importlib
import json
import pickle
import sys

import numpy as np
import pytest

import diaggym
import released_objects
from diaggym_bench import tracks
from diaggym_bench.runs import planning
from independent import DATA

RELEASED = json.loads((DATA / "released.json").read_text())
AGENTS = """
import diaggym

def train(make_env, seed, steps):
    return lambda observations: observations[:, 0] * 0 + 1

def over(model):
    return lambda make_env, seed, steps: diaggym.greedy(model)
"""
AIDED = """
from diaggym_agents import with_aids
from pinned_agents import train

aided = with_aids(train)

def rule(model):
    return train(None, 0, 0)
"""


@pytest.fixture(params=sorted(DATA.glob("pickles-*")), ids=lambda path: path.name)
def stored(request):
    return pickle.loads(gzip.decompress(request.param.read_bytes()))


@pytest.mark.parametrize("name", released_objects.MODELS)
def test_a_pickled_solution_answers_as_a_new_one(stored, name):
    model = released_objects.MODELS[name]
    assert stored["models"][name] == model
    states = released_objects.states_of(model)
    expected = diaggym.solve(model)
    for solution in (
        stored["unused solutions"][name],
        stored["policies"][name]["solution"].__self__,
    ):
        assert solution.gain == pytest.approx(expected.gain, abs=1e-12)
        np.testing.assert_allclose(solution.q_values(states), expected.q_values(states), atol=1e-9)
    for kind, policy in released_objects.policies_of(model).items():
        np.testing.assert_array_equal(stored["policies"][name][kind](states), policy(states))


@pytest.mark.parametrize("name", ["single", "vector"])
def test_a_pickled_environment_goes_on(stored, name):
    old = stored["environments"][name]
    new = released_objects.environments()[name]
    np.testing.assert_allclose(released_objects.rewards_of(old), released_objects.rewards_of(new))
    np.testing.assert_array_equal(old.unwrapped.action_masks(), new.unwrapped.action_masks())
    np.testing.assert_array_equal(old.reset(seed=1)[0], new.reset(seed=1)[0])
    assert old.result().score == pytest.approx(new.result().score)


def test_pickled_results_keep_their_fields(stored):
    for old, new in zip(stored["results"], released_objects.results(), strict=True):
        assert type(old) is type(new)
        for field in dataclasses.fields(new):
            assert getattr(old, field.name) == pytest.approx(getattr(new, field.name), nan_ok=True)


def test_a_pickled_learner_and_its_policy_still_work(stored):
    new = released_objects.sample()
    assert vars(stored["learner"]) == vars(new["learner"])
    old_estimate, new_estimate = (
        diaggym.simulate(each["trained"], "FiveTests", 32_000, observation="results")
        for each in (stored, new)
    )
    assert old_estimate == new_estimate


def test_a_public_name_keeps_its_module():
    """A pickle names the module, and a user's agent is keyed by its pickle."""
    for name, home in RELEASED["homes"].items():
        module, _, attribute = name.rpartition(".")
        assert getattr(importlib.import_module(module), attribute).__module__ == home


def run_keys(folder):
    (folder / "pinned_agents.py").write_text(AGENTS, newline="\n")
    (folder / "pinned_aided.py").write_text(AIDED, newline="\n")
    namespace = {"__name__": "__main__"}
    exec(AGENTS, namespace)
    agents = {
        "learner": "rvi_q",
        "heuristic": "myopic",
        "by name": "pinned_agents:train",
        "aided": "pinned_aided:aided",
        "rule": "pinned_aided:rule",
        "closure": namespace["over"](diaggym.load_model("Workup")),
    }
    runs = planning.plan(["FiveTests"], agents, 1, 1000, tracks.find("assisted"))
    return {name: run.key() for name, run in zip(agents, runs, strict=True)}


def test_a_run_keeps_its_key(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    found, expected = run_keys(tmp_path), dict(RELEASED["run keys"])
    if sys.version_info[:2] != (3, 11):  # a closure is keyed by its bytecode
        del found["closure"], expected["closure"]
    assert found == expected
