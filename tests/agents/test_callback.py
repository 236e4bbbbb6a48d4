import csv
import doctest
import random
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import KVWriter, Logger, configure
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import diaggym
from diaggym.toolkit import usage
from diaggym_agents import ScoreCallback, callback, with_aids
from diaggym_agents.vec_env import StableBaselinesVecEnv

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:the queue has not settled", "ignore:the policy does not drain"
)

FIVE = "diaggym/FiveTests-v0"
ON_POLICY = {"n_steps": 16, "batch_size": 16, "n_epochs": 1, "learning_rate": 0.02}
SETTINGS = {
    PPO: ON_POLICY,
    MaskablePPO: ON_POLICY,
    RecurrentPPO: ON_POLICY,
    DQN: {"learning_starts": 16, "buffer_size": 1000, "learning_rate": 0.02},
}


@pytest.fixture(autouse=True)
def short_probe(monkeypatch):
    monkeypatch.setattr("diaggym.policies.audit.probing._DECISIONS", 128)


class Rows(KVWriter, list):
    def write(self, key_values, key_excluded, step=0):
        self.append((step, dict(key_values)))


class Noisy(gym.Wrapper):
    """Draws from every global generator, also in the copy that the scorer probes."""

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        noise = random.random() + np.random.random() + torch.rand(1).item()  # noqa: NPY002
        return observation, reward + noise, *rest


def make(kind=PPO, env=None):
    network = "MlpLstmPolicy" if kind is RecurrentPPO else "MlpPolicy"
    sizes = {"net_arch": [8]} | ({"lstm_hidden_size": 4} if kind is RecurrentPPO else {})
    env = env or make_vec_env(FIVE, 2)
    model = kind(network, env, seed=0, policy_kwargs=sizes, **SETTINGS[kind])
    model.set_logger(Logger(None, [Rows()]))
    return model


def logged(model, key):
    (rows,) = model.logger.output_formats
    return [(step, row[key]) for step, row in rows if key in row]


@pytest.mark.parametrize("kind", SETTINGS)
def test_training_is_the_same_with_it(kind, monkeypatch):
    monkeypatch.setattr("threading.active_count", lambda: 2)  # as with TensorBoard

    def traces(scores):
        env = VecNormalize(make_vec_env(FIVE, 2, wrapper_class=Noisy if kind is PPO else None))
        model = make(kind, env).learn(64, callback=scores)
        return (
            model.policy.parameters_to_vector(),
            [module.training for module in model.policy.modules()],
            [vars(env.obs_rms), vars(env.ret_rms)],
            env.step(np.zeros(2, int))[:2],
            [random.random(), np.random.random(), torch.rand(1).item()],  # noqa: NPY002
            logged(model, "train/loss"),
        )

    scores = ScoreCallback(every=32, simulated_steps=1000)
    np.testing.assert_equal(traces(scores), traces(None))
    assert [record.steps for record in scores.history] == [32, 64]


@pytest.mark.parametrize(("kind", "steps"), [(PPO, [64, 96]), (DQN, [56, 96])])
def test_each_score_is_written_at_the_step_of_the_model_that_earned_it(kind, steps):
    expected = []
    model = make(kind)
    scores = ScoreCallback(
        every=50, on_score=lambda _: expected.append(diaggym.evaluate(model, "FiveTests"))
    )
    model.learn(96, callback=scores)
    assert expected[-1] == diaggym.evaluate(model, "FiveTests")
    for name in ("score", "gain", "regret"):
        points = [(step, getattr(each, name)) for step, each in zip(steps, expected, strict=True)]
        assert logged(model, f"diaggym/{name}") == points
        assert [(each.steps, getattr(each, name)) for each in scores.history] == points
    assert logged(model, "diaggym/score_error") == []


def test_a_score_follows_the_update():
    weights = []
    model = make()
    scores = ScoreCallback(
        every=32, on_score=lambda _: weights.append(model.policy.parameters_to_vector())
    )
    model.learn(64, callback=scores)
    np.testing.assert_array_equal(weights[0], make().learn(32).policy.parameters_to_vector())


def test_another_scenario_reaches_a_csv_file(tmp_path):
    other = diaggym.load_model("FiveTests", base_rate=0.3)
    model = make()
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(32, callback=ScoreCallback(other))
    *_, last = csv.DictReader((tmp_path / "progress.csv").read_text().splitlines())
    model.logger.close()
    assert last["time/total_timesteps"] == "32"
    assert float(last["diaggym/gain"]) == diaggym.evaluate(model, other).gain


def test_the_history_goes_on_or_starts_again_with_the_steps():
    scores = ScoreCallback()
    model = make().learn(32, callback=scores)
    model.learn(32, callback=scores, reset_num_timesteps=False)
    assert [record.steps for record in scores.history] == [32, 64]
    model.learn(32, callback=scores)
    assert [record.steps for record in scores.history] == [32]


@pytest.mark.parametrize(("kind", "observation"), [(RecurrentPPO, "belief"), (PPO, "results")])
def test_a_model_without_an_exact_score_is_simulated(kind, observation):
    scores = ScoreCallback(simulated_steps=2000)
    env = make_vec_env(FIVE, 2, env_kwargs={"observation": observation})
    model = make(kind, env).learn(32, callback=scores)
    estimate = diaggym.simulate(model, FIVE, 2000, observation=observation)
    assert logged(model, "diaggym/score") == [(32, estimate.score)]
    assert logged(model, "diaggym/score_error") == [(32, estimate.score_error)]
    headroom = diaggym.solve(FIVE).gain - diaggym.load_model(FIVE).never_test_gain
    assert scores.history[0].regret == pytest.approx((1 - estimate.score) * headroom)


@pytest.mark.parametrize(("is_vector", "min_visits"), [(False, 30), (True, 2)])
def test_behind_the_aids_it_scores_the_policy_that_they_return(is_vector, min_visits):
    scores = ScoreCallback()

    def make_env(num_envs=None):
        return gym.make_vec(FIVE, num_envs) if num_envs else gym.make(FIVE)

    def train(make_env, seed, steps):
        env = StableBaselinesVecEnv(make_env(4)) if is_vector else DummyVecEnv([make_env] * 4)
        model = make(PPO, env)
        model.policy.action_net.bias.data[0] = 9  # always tests, so the queue limit decides
        return model.learn(steps, callback=scores)

    policy = with_aids(train, min_visits=min_visits)(make_env, 0, 128)
    assert scores.history[-1].score == diaggym.evaluate(policy, FIVE).score > -4


@pytest.mark.parametrize(
    ("make_env", "cause"),
    [
        (partial(gym.make, "CartPole-v1"), "trains in a DiagGym environment"),
        (lambda: VecFrameStack(make_vec_env(FIVE, 2), 2), "Stacked frames"),
    ],
)
def test_what_cannot_be_scored_is_refused_before_the_first_step(make_env, cause):
    model = make(PPO, make_env())
    with pytest.raises(ValueError, match=cause):
        model.learn(10**9, callback=ScoreCallback())
    assert model.num_timesteps == 0


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match="FiveTests"):
        ScoreCallback("FiveTest")
    with pytest.raises(ValueError, match="every"):
        ScoreCallback(every=0)
    with pytest.raises(TypeError, match="on_score"):
        ScoreCallback(on_score=1)


def test_a_benchmark_sees_that_the_learner_was_scored(tmp_path):
    with usage.counting(str(tmp_path)) as counts:
        make().learn(32, callback=ScoreCallback())
        assert {name: n for name, n in counts().items() if n} == {"evaluate": 1, "steps": 32}


def test_the_example_runs():
    assert doctest.testmod(callback) == (0, 6)
