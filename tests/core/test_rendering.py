import copy
import pickle
import re
import runpy
from itertools import pairwise

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image
from stable_baselines3.common.env_util import make_vec_env

import diaggym  # noqa: F401 (registers the ids)
from independent import ROOT

STEP_LINE = re.compile(r"step (\d+): (.*) -> (.*) \| reward (\S+) \| total (\S+)")
KINDS = ["Workup", "HeartClinic", "SteadyTests", "TestAndTreat", "ThreeServers"]


def start(name="FiveTests", state=None, render_mode="ansi", **options):
    env = gym.make(f"diaggym/{name}-v0", render_mode=render_mode, **options)
    env.reset(seed=0, options={"state": state})
    return env


def read(frame):
    number, action, outcome, *amounts = STEP_LINE.match(frame).groups()
    return int(number), action, outcome, *(float(each.replace(",", "")) for each in amounts)


def random_actions(env, steps):
    rng = np.random.default_rng(0)
    return rng.integers(env.action_space.n, size=steps) * (rng.random(steps) < 0.3)


def as_printed(value):
    return pytest.approx(value, abs=0.0051)


@pytest.mark.parametrize("name", KINDS)
def test_a_frame_tells_what_the_step_did(name):
    env, plain = start(name), start(name, render_mode=None)
    before, total = plain.reset(seed=0)[0], 0
    for number, action in enumerate(random_actions(env, 300), 1):
        is_masked = not env.unwrapped.action_masks()[action]
        after, reward, *_ = step = plain.step(action)
        np.testing.assert_equal(env.step(action), step)
        total += reward
        shown_number, did, outcome, *amounts = read(env.render())
        assert (shown_number, *amounts) == (number, as_printed(reward), as_printed(total))
        assert ("masked" in did) == is_masked
        assert did.startswith("declare") == (after[0] < before[0])
        assert (did == "wait") == (before[0] == 0)
        assert outcome.endswith("a customer arrives") == (after[0] > before[0])
        if after[0] == before[0]:
            beliefs = slice(2, 1 + 2 * env.unwrapped.servers, 2)
            moved = np.sum(after[beliefs], dtype=float) - np.sum(before[beliefs], dtype=float)
            assert outcome.startswith("positive result") == (moved > 0)
            assert outcome.startswith("negative result") == (moved < 0)
        before = after


def test_the_sign_of_a_result_is_the_one_observed_even_if_the_test_misleads():
    env = start(observation="results", sensitivity=0.3, specificity=0.2, max_tests=5)
    signs = []
    for _ in range(100):
        observation, *_ = env.step(0)
        if kind := re.match(r"(\w+tive) result", read(env.render())[2]):
            signs.append(observation[2])
            assert kind[1] == {1: "positive", -1: "negative"}[observation[2]]
    assert set(signs) == {1, -1}


def test_a_result_that_shows_nothing_has_no_sign():
    env = start(state=(1, 0, 1.0), arrival_rate=1e-9)
    env.step(0)
    assert read(env.render())[2] == "uninformative result"


@pytest.mark.parametrize(
    ("reward", "belief", "action", "outcome"),
    [
        ("realized", 1, 1, "right"),
        ("realized", 1, 2, "wrong"),
        ("realized", 0, 1, "wrong"),
        ("realized", 0, 2, "right"),
        ("expected", 0.75, 1, "right with probability 0.750"),
        ("shaped", 0.75, 2, "right with probability 0.250"),
    ],
)
def test_a_declaration_reveals_no_more_than_its_reward(reward, belief, action, outcome):
    env = start("HeartClinic", (1, 1, belief), reward=reward)
    env.step(action)
    assert read(env.render())[1:3] == (f"declare {['positive', 'negative'][action - 1]}", outcome)


def test_each_server_has_a_line():
    assert start("ThreeServers", (2, 5, 0.75)).render().splitlines() == [
        "step 0: start | total 0",
        "..................oo customers 2/30",
        "    server 1: tests 5/6 | belief 0.750 (leans positive)",
        "    server 2: tests 0/6 | belief 0.400 (leans negative)",
        "    server 3: idle",
    ]


def test_the_frame_in_the_docstring_is_real():
    env = start()
    for _ in range(4):
        env.step(0)
    assert all(line in env.unwrapped.__doc__ for line in env.render().splitlines())


@pytest.mark.parametrize("name", KINDS)
def test_pictures_keep_their_size_and_never_repeat(name):
    env = start(name, render_mode="rgb_array")
    frames = [env.render()]
    for action in random_actions(env, 8):
        env.step(action)
        frames.append(env.render())
    assert {(frame.shape, frame.dtype.name) for frame in frames} == {(frames[0].shape, "uint8")}
    assert all((earlier != later).any() for earlier, later in pairwise(frames))


@pytest.mark.parametrize(
    "changes",
    [
        {"max_tests": None},
        {"max_tests": 10**6},
        {"servers": 64},
        {"true_positive_value": 0},
        {"true_negative_value": 0},
        {
            "max_tests": 62,
            "test_order": "free",
            "test_names": [f"{i}\n{'é' * 70}" for i in range(62)],
        },
    ],
)
def test_unusual_models_can_be_drawn(changes):
    env = start("Symmetric", (1, 3, 0.5), "rgb_array", max_queue=99, **changes)
    env.step(0)
    assert env.render().shape[1:] == (560, 3)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_each_sub_environment_has_the_total_of_its_own_episode(mode):
    options = {"max_episode_steps": 7, "autoreset_mode": mode}
    env = gym.make_vec("diaggym/TwoServers-v0", 3, render_mode="ansi", **options)
    plain = gym.make_vec("diaggym/TwoServers-v0", 3, **options)
    np.testing.assert_equal(env.reset(seed=0), plain.reset(seed=0))
    episodes, ended = [[], [], []], np.zeros(3, bool)
    for turn, actions in enumerate(np.random.default_rng(0).integers(3, size=(30, 3))):
        _, rewards, _, truncated, _ = step = env.step(actions)
        np.testing.assert_equal(plain.step(actions), step)
        restarted = ended if mode == "NextStep" else truncated
        by_hand = (truncated & (mode == "Disabled")) | [turn == 3, False, False]
        for each in (env, plain):
            each.reset(options={"reset_mask": by_hand})
        for i, frame in enumerate(env.render()):
            episodes[i] = [] if restarted[i] or by_hand[i] else [*episodes[i], rewards[i]]
            if episodes[i]:
                number, _, _, reward, total = read(frame)
                assert number == len(episodes[i])
                assert (reward, total) == (as_printed(rewards[i]), as_printed(sum(episodes[i])))
            else:
                assert frame.startswith("step 0: start")
        ended = truncated


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize(("make", "action"), [(gym.make, 0), (gym.make_vec, [0])])
def test_a_copy_goes_on_with_the_same_frames(clone, make, action):
    env = make("diaggym/Workup-v0", render_mode="ansi")
    env.reset(seed=0)
    for _ in range(20):
        env.step(action)
    twin = clone(env)
    for _ in range(5):
        assert twin.render() == env.render()
        twin.step(action)
        env.step(action)


def test_a_mode_set_in_mid_episode_shows_no_total_until_the_next_reset():
    env = start("Workup", (3, 2, 0.4), render_mode=None).unwrapped
    env.render_mode = "ansi"
    assert env.render() == (
        ".................ooo customers 3/72 | tests 2/5 | belief 0.400 (leans positive)\n"
    )
    env.reset()
    assert env.render().startswith("step 0: start | total 0\n")


def test_stable_baselines_tiles_the_pictures():
    env = make_vec_env("diaggym/Workup-v0", 2)
    env.reset()
    assert env.render().shape == (2 * 272, 560, 3)


def test_the_example_saves_a_frame_for_each_step(tmp_path):
    runpy.run_path(ROOT / "examples/animation.py")["animate"](tmp_path / "a.gif", steps=3)
    with Image.open(tmp_path / "a.gif") as animation:
        assert animation.n_frames == 4
