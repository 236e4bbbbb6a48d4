"""What other libraries, and their users, expect of an environment."""

import json
import runpy
from collections import UserList

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env

import diaggym
from diaggym import ModelError, load_model
from strategies import constant

MAKERS = [gym.make, lambda task, **options: gym.make_vec(task, 2, **options)]


@pytest.mark.parametrize("make", MAKERS)
def test_an_unknown_keyword_is_the_error_that_torchrl_waits_for(make):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as raised:
        make("diaggym/FiveTests-v0", frameskip=1)
    assert isinstance(raised.value, ModelError)


@pytest.mark.parametrize("make", MAKERS)
def test_an_environment_keeps_its_model(make):
    env = make("diaggym/FiveTests-v0").unwrapped
    with pytest.raises(AttributeError, match="keeps its model"):
        env.model = load_model("Workup")
    assert env.model == load_model("FiveTests")


@pytest.mark.parametrize(
    "options", [{"model": load_model("HeartClinic")}, {"sensitivity": np.full(5, 0.7)}]
)
def test_a_spec_survives_json(options):
    env = gym.make("diaggym/Diagnosis-v0", reward="shaped", **options)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.model == env.unwrapped.model
    assert json.loads(again.spec.to_json())["kwargs"]["reward"] == "shaped"


def test_the_vector_environment_answers_as_gymnasiums_own():
    ours, theirs = (
        gym.make_vec("diaggym/Workup-v0", 3, mode) for mode in ("vector_entry_point", "sync")
    )
    for env in (ours, theirs):
        env.reset(seed=[1, None, 3], options={"state": (2, 5, 0.4)})
    assert ours.autoreset_mode == theirs.autoreset_mode
    assert np.array_equal(ours.call("action_masks"), theirs.call("action_masks"))
    assert ours.get_attr("model") == theirs.get_attr("model")
    for mine, other in zip(ours.step((1, 2, 0))[:4], theirs.step((1, 2, 0))[:4], strict=True):
        assert np.array_equal(mine, other)
        assert mine.dtype == other.dtype


def test_numbers_load_however_they_are_written():
    quoted = UserList(["0.7", "8e-1", "0.6", "0.9", "0.75"])
    assert load_model("Workup", sensitivity=quoted).sensitivity == (0.7, 0.8, 0.6, 0.9, 0.75)
    assert diaggym.simulate(constant(1), "Workup", 1e4) == diaggym.simulate(
        constant(1), "Workup", 10_000
    )
    assert (
        gym.make_vec("diaggym/Workup-v0", 2, max_queue=1e2).single_observation_space.high[0] == 100
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", diaggym.EXTENDED_SCENARIOS)
def test_a_richer_environment_passes_the_checker_and_renders(name):
    for observation in ("belief", "results")[: 1 if "Servers" in name else 2]:
        check_env(gym.make(f"diaggym/{name}-v0", observation=observation).unwrapped)
    env = gym.make(f"diaggym/{name}-v0", render_mode="ansi")
    env.reset(seed=0, options={"state": (3, 1, 0.625)})
    assert "0.625" in env.render()


@pytest.mark.parametrize("name", diaggym.EXTENDED_SCENARIOS)
def test_any_observation_is_a_start_state_with_the_same_masks(name):
    env, other = (gym.make_vec(f"diaggym/{name}-v0", 50) for _ in range(2))
    env.reset(seed=0)
    env.action_space.seed(0)
    for step in range(60):
        seen = env.step(env.action_space.sample() * (step % 7 == 0))[0]
        assert np.array_equal(other.reset(options={"state": seen})[0], seen)
        assert np.array_equal(other.action_masks(), env.action_masks())
        assert env.action_masks().any(axis=1).all()


def test_sixty_four_servers_come_near_the_uncongested_gain():
    model = load_model("FiveTests", servers=64, utilization=10)
    uncongested = diaggym.solve_uncongested(model)
    found = diaggym.simulate(uncongested.policy, model, 100_000, reward="shaped")
    assert found.gain == pytest.approx(uncongested.gain, abs=4 * found.standard_error)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"servers": 0}, "servers must be a whole number"),
        ({"servers": 2.5}, "servers must be a whole number"),
        ({"servers": 65}, "servers is 65, above the limit"),
        ({"servers": 2, "test_stages": 2}, "does not combine with test_stages"),
        ({"servers": 2, "follow_up_rate": 1}, "does not combine with follow_up_rate"),
        ({"servers": 2, "test_order": "free"}, "does not combine with test_order"),
        ({"test_order": "fre"}, "did you mean 'free'"),
        ({"test_order": "free", "max_tests": None}, "needs a max_tests"),
        ({"follow_up_rate": 0}, "follow_up_rate must be above 0"),
        ({"test_names": ["a"]}, "test_names has 1 names"),
    ],
)
def test_a_wrong_extension_is_named(changes, cause):
    with pytest.raises(ModelError, match=cause):
        load_model("Asymmetric", **changes)


def test_an_old_gymnasium_is_named_with_its_likely_cause(monkeypatch):
    monkeypatch.setattr(gym, "__version__", "1.0.0")
    with pytest.raises(ImportError, match=r"but 1\.0\.0 is installed.*d3rlpy 2\.8\.1"):
        runpy.run_path(diaggym.base.__file__)
