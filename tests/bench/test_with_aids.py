"""`with_aids` around the kinds of agent that users write."""

import pickle
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize

import diaggym
from diaggym_agents import Learner, aids, learners_of, with_aids
from diaggym_agents.learners import differential_q
from diaggym_agents.policies.encoders import Encoder
from diaggym_agents.vec_env import StableBaselinesVecEnv
from small_tasks import maker, quick_learner

pytestmark = pytest.mark.slow

ALL = "features+reward_centring+queue_limit"
SMALL = {"n_steps": 32, "batch_size": 32, "n_epochs": 1}
ENCODER = Encoder("features", 31, 5)
STATES = diaggym.to_sparse_mdp("FiveTests", prune=False).states.astype(np.float32)


def one_test(features):
    """On features, in which column 5 is k/5 and column 3 is 4p − 2."""
    return np.where(features[..., 5] == 0, 0, np.where(features[..., 3] >= 4 * 3 / 7 - 2, 1, 2))


class OneTestValues(torch.nn.Module):
    def forward(self, features):
        return torch.eye(3)[one_test(features.numpy())]


def acts_then_gives(policy, **options):
    def train(make_env, seed, steps):
        env = make_env(**options)
        observation, _ = env.reset(seed=seed)
        for _ in range(steps // options.get("num_envs", 1)):
            observation, *_ = env.step(one_test(observation))
        return policy

    return train


@pytest.mark.parametrize(
    ("policy", "options"),
    [
        (one_test, {"max_episode_steps": -1}),
        (diaggym.per_observation(one_test), {"num_envs": 4}),
        (diaggym.greedy(OneTestValues()), {"num_envs": 2, "vectorization_mode": "async"}),
        (OneTestValues(), {"num_envs": 2, "wrappers": [gym.wrappers.RecordEpisodeStatistics]}),
    ],
)
def test_any_policy_from_any_environment_gets_its_known_score(perform, policy, options):
    run = perform(with_aids(acts_then_gives(policy, **options), min_visits=1), "standard", 3000)
    # One test each is 0.7826. Declaring beyond a queue of about 6 changes that very little.
    assert run["figures"]["score"] == pytest.approx(0.7826, abs=0.005)
    assert (run["warnings"], run["used"]["aids"]) == ([], ALL)
    assert run["figures"]["score_error"] is None


def test_without_a_limit_the_score_is_exactly_that_of_the_rule(perform):
    agent = with_aids(acts_then_gives(one_test), min_visits=0, centre_rewards=False)
    run = perform(agent, "online", 500)
    rule = diaggym.per_observation(lambda row: 0 if row[1] == 0 else 1 if row[2] > 3 / 7 else 2)
    expected = diaggym.evaluate(rule, "FiveTests").gain
    assert run["figures"]["gain"] == pytest.approx(expected, abs=1e-12)
    assert (run["warnings"], run["used"]["aids"]) == ([], "features")


def test_the_queue_limit_saves_a_policy_that_would_sit_at_the_cap(perform):
    def always_tests(features):
        return np.zeros(len(features), int)

    train = acts_then_gives(always_tests, num_envs=4)
    without = perform(with_aids(train, min_visits=0), "standard", 2000)["figures"]["mean_queue"]
    assert without > 25
    assert perform(with_aids(train), "standard", 2000)["figures"]["mean_queue"] < 5


def test_how_often_an_agent_yields_does_not_move_its_limit():
    def train(make_env, seed, steps, every):
        env = make_env(num_envs=8)
        env.reset(seed=seed)
        for step in range(steps):
            if step % every == 0:
                yield one_test
            env.step(np.zeros(8, int))
        yield one_test
        return {"loss": 0}

    gains = set()
    for every in (1, 1000):
        policies = with_aids(partial(train, every=every))(maker("FiveTests"), 0, 20)
        *_, last = policies
        gains.add(diaggym.evaluate(last, "FiveTests").gain)
    assert len(gains) == 1


def test_an_outsider_gets_the_very_inputs_and_rewards_of_a_built_in_learner():
    built_in = Learner("differential_q", "standard", edge_visits=0)

    def train(make_env, seed, steps):
        env = make_env(num_envs=10, max_episode_steps=100, autoreset_mode="SameStep")
        for snapshot in differential_q.learn(env, seed, steps, **built_in._algorithm):
            tables.append(snapshot.policy)
            yield snapshot.policy

    tables = []
    list(with_aids(train, encoding="cells", reward_rms=0)(maker("Workup"), 1, 20_000))
    *_, ours = built_in(maker("Workup"), 1, 20_000)
    np.testing.assert_array_equal(tables[-1].keys, ours.greedy.keys)
    np.testing.assert_array_equal(tables[-1].values, ours.greedy.values)


def normalised_ppo(make_env, seed, steps, outer=VecNormalize):
    env = outer(StableBaselinesVecEnv(make_env(num_envs=4)))
    return PPO("MlpPolicy", env, seed=seed, **SMALL).learn(steps)


def test_a_normaliser_outside_the_aids_is_repeated():
    models = []

    def train(*arguments):
        models.append(normalised_ppo(*arguments))
        return models[0]

    with warnings.catch_warnings(action="error"):
        policy = with_aids(train, min_visits=0)(maker("FiveTests"), 0, 512)
        diaggym.evaluate(policy, "FiveTests")
    (model,) = models
    expected, _ = model.predict(model.env.normalize_obs(ENCODER(STATES)), deterministic=True)
    np.testing.assert_array_equal(policy(STATES), expected)
    assert (model.predict(ENCODER(STATES), deterministic=True)[0] != expected).any()


class Doubled(gym.Wrapper):
    def step(self, action):
        observation, *rest = self.env.step(action)
        return 2 * observation, *rest


def doubled_ppo(make_env, seed, steps):
    return PPO("MlpPolicy", Doubled(make_env()), **SMALL).learn(steps)


@pytest.mark.parametrize(
    ("train", "cause"),
    [
        (doubled_ppo, "besides the aids, the model's environment (with Doubled"),
        (partial(normalised_ppo, outer=partial(VecFrameStack, n_stack=2)), "the aids give (12,)"),
        (Learner("plain_rvi_q", "standard"), "applied only once"),
    ],
)
def test_what_cannot_be_repeated_is_refused(perform, train, cause):
    assert cause in perform(with_aids(train), "standard", 128)["error"]


def test_a_function_that_forgets_its_normaliser_gets_the_runners_warning(perform):
    def train(make_env, seed, steps):
        acts_then_gives(None, num_envs=4)(make_env, seed, steps)
        return lambda features: one_test(features + 1)

    (warning,) = perform(with_aids(train), "standard", 4000)["warnings"]
    assert "does not act as the agent did" in warning


def test_steps_in_subprocesses_count_towards_the_limit(perform):
    def train(make_env, seed, steps):
        options = {"start_method": "fork"}
        env = make_vec_env(make_env, 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs=options)
        model = PPO("MlpPolicy", env, seed=seed, **SMALL).learn(steps)
        model.policy.action_net.bias.data[0] = 100  # always tests
        return model

    run = perform(with_aids(train), "standard", 640)
    assert run["figures"]["mean_queue"] < 4
    assert run["used"]["aids"] == ALL


def test_a_masked_model_gets_its_masks():
    def train(make_env, seed, steps):
        model = MaskablePPO("MlpPolicy", StableBaselinesVecEnv(make_env(num_envs=2)), **SMALL)
        model.learn(steps).policy.action_net.bias.data[:] = torch.tensor([100, 0, 50])
        return model

    policy = with_aids(train, min_visits=0)(maker("FiveTests"), 0, 64)

    def written_out(rows):
        return np.where((rows[:, 1] < 5) & (rows[:, 0] < 31), 0, 2)

    assert diaggym.evaluate(policy, "FiveTests") == diaggym.evaluate(written_out, "FiveTests")


def test_a_recurrent_model_keeps_its_memory_and_starts_afresh():
    def train(make_env, seed, steps):
        options = {"lstm_hidden_size": 4, "net_arch": []}
        model = RecurrentPPO("MlpLstmPolicy", make_env(), seed=1, policy_kwargs=options, **SMALL)
        models.append(model.learn(steps))
        return model

    models = []
    make_env = partial(gym.make, "diaggym/FiveTests-v0", observation="results")
    policy = with_aids(train, min_visits=0)(make_env, 0, 32)
    for _ in range(2):
        bare = maker("FiveTests", observation="results")(num_envs=8)
        env = aids.EncodeObservations(bare)
        features, _ = env.reset(seed=0)
        policy = policy.fresh()
        state = None
        for actions in np.random.default_rng(0).choice(3, (40, 8), p=[0.8, 0.1, 0.1]):
            expected, state = models[0].predict(features, state, deterministic=True)
            np.testing.assert_array_equal(policy(bare._queues.observe()), expected)
            features, *_ = env.step(actions)
    assert policy.has_memory


def test_an_aided_policy_can_be_pickled():
    policy = with_aids(acts_then_gives(one_test, num_envs=4))(maker("FiveTests"), 0, 400)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(policy))(STATES), policy(STATES))


def test_wrappers_that_an_agent_applies_itself_are_recorded_too(perform):
    def train(make_env, seed, steps):
        env = aids.ScaleRewards(aids.CentreRewards(make_env()))
        env.reset()
        env.step(0)
        return lambda rows: np.ones(len(rows), int)

    assert perform(train, "standard")["used"]["aids"] == "reward_centring"


@pytest.mark.parametrize("track", ["standard", "online", "hidden"])
def test_every_learner_has_a_plain_twin_that_uses_no_aid(perform, track):
    aided = [name for name in learners_of(track) if not Learner(name, track).is_reference]
    assert learners_of(track, plain=True) == tuple(f"plain_{name}" for name in aided)
    for name in aided:
        assert perform(quick_learner(f"plain_{name}", track), track, 300)["used"]["aids"] == ""
    assert "reward_centring" in perform(aided[0], track, 300)["used"]["aids"]


@pytest.mark.parametrize(
    ("make", "error", "cause"),
    [
        (lambda: with_aids(lambda model: one_test), TypeError, r"train\(make_env, seed, steps\)"),
        (lambda: with_aids("ppo"), TypeError, "takes a function"),
        (lambda: with_aids(doubled_ppo, encoding="grid"), ValueError, "one of features"),
        (lambda: with_aids(doubled_ppo, min_visits=-1), ValueError, "min_visits"),
        (lambda: with_aids(doubled_ppo, reward_rms=-1), ValueError, "reward_rms"),
    ],
)
def test_mistakes_are_named_at_once(make, error, cause):
    with pytest.raises(error, match=cause):
        make()
