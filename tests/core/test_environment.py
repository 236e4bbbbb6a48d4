import copy
import pickle
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common import env_checker

import diaggym
from diaggym import Action
from independent import Table, cost, pay, results

IDS = [f"diaggym/{name}-v0" for name in ("Diagnosis", *diaggym.SCENARIOS)]
SIGNALS = ["expected", "realized", "shaped"]


def start(name="Workup", state=None, seed=0, **overrides):
    env = gym.make(f"diaggym/{name}-v0", **overrides)
    env.reset(seed=seed, options={"state": state})
    return env


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("reward", SIGNALS)
def test_both_checkers_pass_without_warnings(env_id, reward):
    check_env(gym.make(env_id, reward=reward).unwrapped)
    env_checker.check_env(gym.make(env_id, reward=reward), skip_render_check=False)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("changes", [{"max_tests": None}, {"base_rate": 1}, {"max_tests": 10**6}])
def test_unusual_models_pass_the_checker(changes):
    check_env(gym.make("diaggym/Symmetric-v0", **changes).unwrapped)


def test_ids_take_any_source_and_overrides():
    env = gym.make("diaggym:diaggym/Diagnosis-v0", model="Workup", max_queue=9, base_rate=0.25)
    assert env.observation_space.high.tolist() == [9, 5, 1]
    assert env.reset()[0].tolist() == [0, 0, 0.25]
    assert gym.spec("diaggym/Workup-v0").to_json()  # only plain data and strings can be written


def test_steps_are_plain_fresh_and_never_terminal():
    env, seen = start(), []
    for number in range(1, 1001):
        observation, reward, terminated, truncated, info = env.step(0)
        assert observation in env.observation_space
        assert type(reward) is float
        assert terminated is False
        assert truncated is (number == 1000)
        seen += [observation, info]
    assert len(set(map(id, seen))) == 2000


@pytest.mark.parametrize("state", [(0, 0, 0.15), (3, 2, 0.4), (3, 5, 0.4), (6, 1, 0.1)])
@pytest.mark.parametrize("action", Action)
def test_a_step_follows_the_table(state, action):
    env = start(max_queue=6)
    table = Table(env.unwrapped.model, starts=[state[1:]])
    row, counts = table.index[state], Counter()
    for _ in range(1500):
        env.reset(options={"state": state})
        observation, reward, _, _, info = env.step(action)
        counts[observation.tobytes()] += 1
    assert reward == pytest.approx(table.rewards[action, row])
    assert info["duration"] == pytest.approx(table.times[action, row])
    probabilities = table.moves[action][[row]].tocoo()
    expected = {
        np.float32(table.states[i]).tobytes(): p
        for i, p in zip(probabilities.col, probabilities.data, strict=True)
    }
    assert set(counts) == set(expected)
    for outcome, probability in expected.items():
        assert counts[outcome] / 1500 == pytest.approx(probability, abs=0.04)


def test_the_shaped_reward_is_information_less_costs():
    env = start(state=(3, 2, 0.4), reward="shaped")
    model = env.unwrapped.model
    worth = sum(c * max(pay(model, p)) for c, p in results(model, 2, 0.4)) - max(pay(model, 0.4))
    assert env.step(0)[1] == pytest.approx((10 * (worth - 15) - cost(model, 3)) / 25)
    for action in (1, 2):
        env.reset(options={"state": (3, 2, 0.4)})
        assert env.step(action)[1] == pytest.approx(
            pay(model, 0.4)[action - 1] - max(pay(model, 0.4))
        )


def test_the_realized_reward_pays_by_a_true_type_drawn_from_the_belief():
    env, rewards = start(reward="realized"), Counter()
    for _ in range(2000):
        env.reset(options={"state": (1, 2, 0.7)})
        rewards[env.step(Action.DECLARE_POSITIVE)[1]] += 1
    assert set(rewards) == {400, -500}
    assert rewards[400] / 2000 == pytest.approx(0.7, abs=0.04)


@pytest.mark.parametrize("reward", SIGNALS)
def test_the_long_run_reward_is_the_exact_gain(reward):
    model, policy = diaggym.load_model("Workup"), diaggym.solve("Workup").policy
    env, known = start(reward=reward, max_episode_steps=-1), {}
    observation, rewards, time = env.reset(seed=1)[0], [], 0.0
    for _ in range(300_000):
        if observation.tobytes() not in known:
            known[observation.tobytes()] = int(policy(observation))
        observation, paid, _, _, info = env.step(known[observation.tobytes()])
        rewards.append(paid)
        time += info["duration"]
    gains = np.reshape(rewards, (40, -1)).mean(axis=1) * model.steps_per_time
    exact = diaggym.evaluate(policy, model).gain - (reward == "shaped") * model.never_test_gain
    assert abs(gains.mean() - exact) < 4 * gains.std() / 40**0.5 < 70
    assert len(rewards) / time == pytest.approx(model.steps_per_time, rel=0.005)


@pytest.mark.parametrize(
    ("state", "allowed"),
    [(None, True), ((3, 4, 0.4), True), ((3, 5, 0.4), False), ((72, 0, 0.4), False)],
)
def test_masks_bar_only_a_test_that_cannot_be_run(state, allowed):
    assert start(state=state).get_wrapper_attr("action_masks")().tolist() == [allowed, True, True]


@pytest.mark.parametrize(
    "action", [1, np.int8(1), np.uint64(1), np.array(1), Action.DECLARE_POSITIVE]
)
def test_every_kind_of_integer_is_an_action(action):
    assert start(state=(1, 0, 1)).step(action)[1] == 400


@pytest.mark.parametrize("action", [3, -1, 1.0, "0", None, np.array([0, 1])])
def test_an_action_outside_the_space_raises(action):
    with pytest.raises(ValueError, match="action must be"):
        start().unwrapped.step(action)


@pytest.mark.parametrize(
    "state",
    [
        (73, 0, 0.5),
        (1, 6, 0.5),
        (1, 0, 1.5),
        (1.5, 0, 0.5),
        (1, 0, np.nan),
        (0, 1, 0.15),
        (1, 0),
        "x",
    ],
)
def test_a_start_state_outside_the_model_raises(state):
    with pytest.raises(ValueError, match="must be"):
        start(state=state)


def test_misspelt_arguments_are_named():
    with pytest.raises(ValueError, match="did you mean 'shaped'"):
        start(reward="shape")
    with pytest.raises(ValueError, match="did you mean 'state'"):
        start().reset(options={"states": (1, 0, 0.5)})


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_in_mid_episode_continues_as_the_original(clone):
    env = start(reward="realized")
    for _ in range(37):
        env.step(0)
    twin = clone(env)
    for action in np.random.default_rng(0).choice(3, 970, p=[0.8, 0.1, 0.1]):
        np.testing.assert_equal(twin.step(action), env.step(action))
