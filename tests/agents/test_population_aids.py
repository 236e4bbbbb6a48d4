"""The aids and the learners in diaggym/Population-v0."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import diaggym
from diaggym_agents import Learner, aids, learners_of, load_policy, with_aids
from diaggym_agents.policies.encoders import Encoder

ID = "diaggym/Population-v0"
TABLE1 = diaggym.load_population("Table1")
WITH_COSTS = diaggym.load_population(
    "FiveTests",
    true_positive_value={"low": 20, "high": 400},
    false_negative_cost={"low": 0, "high": 300},
    false_positive_cost={"low": 0, "high": 300},
)


def test_the_features_list_the_remaining_tests_with_the_next_first():
    encoder = Encoder.of(None, gym.make(ID))
    sensitivity = [0.5, 0.575, 0.65, 0.725, 0.8]
    context = [0.6, 10, *sensitivity, *sensitivity[::-1], 0.5, 0.7]
    features = encoder([[1, k, 0.5, *context] for k in (0, 2, 5)])[:, -16:]
    tests = {0: [-1, -0.5, 0, 0.5, 1, 1, 0.5, 0, -0.5, -1], 5: [-1] * 10}
    tests[2] = [0, 0.5, 1, -1, -1, 0, -0.5, -1, -1, -1]
    expected = [[1, -1, *tests[k], 0, 0.5, 1, -1] for k in (0, 2, 5)]
    np.testing.assert_allclose(features, expected, atol=1e-5)


def test_a_list_with_fixed_numbers_is_not_shifted():
    sensitivity = [0.9, {"low": 0.6, "high": 0.8}, 0.9, 0.9, 0.9]
    env = gym.make(ID, population="FiveTests", sensitivity=sensitivity)
    features = Encoder.of(None, env)([[1, k, 0.5, 0.75] for k in range(6)])
    np.testing.assert_allclose(features[:, -1], 0.5, atol=1e-5)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("vectorizer", ["vector_entry_point", "sync"])
def test_rewards_are_centred_and_scaled_within_each_episode(mode, vectorizer):
    options = {"autoreset_mode": mode}
    if vectorizer == "sync":
        options = {"vector_kwargs": options}
    bare, centred = (
        gym.make_vec(ID, 3, vectorizer, max_episode_steps=25, **options) for _ in range(2)
    )
    centred = aids.CentreRewards(centred)
    queues = bare.reset(seed=0)[0][:, 0]
    centred.reset(seed=0)
    episodes = [[], [], []]
    everyone = []
    was_truncated = np.zeros(3, bool)
    for actions in np.random.default_rng(0).integers(3, size=(90, 3)):
        observations, rewards, _, truncated, _ = bare.step(actions)
        is_dummy = was_truncated & (mode is AutoresetMode.NEXT_STEP)
        departed = (queues > 0) & (actions > 0) & ~is_dummy
        everyone += rewards[departed].tolist()
        expected = np.zeros(3)
        for i, paid in enumerate(episodes):
            paid += [rewards[i]] * int(departed[i])
            mean = np.mean(paid) if paid else 0
            if everyone:
                expected[i] = (rewards[i] - departed[i] * mean) / (mean + np.mean(everyone) / 2)
            if truncated[i]:
                paid.clear()
        np.testing.assert_allclose(centred.step(actions)[1], expected, atol=1e-12)
        queues = observations[:, 0]
        was_truncated = truncated
    assert len(everyone) > 30


def test_a_reset_forgets_the_payoffs_of_the_last_model():
    env = aids.CentreRewards(gym.make(ID))
    for model in TABLE1.sample(3):
        env.reset(options={"model": model, "state": (2, 0, 0.5)})
        assert env.step(1)[1] == 0
        assert env.step(2)[1] != 0


@pytest.mark.parametrize("population", [TABLE1, WITH_COSTS])
def test_beyond_its_queue_limit_an_aided_agent_makes_each_models_better_declaration(population):
    def train(make_env, seed, steps):
        env = make_env(num_envs=200)
        env.reset(seed=seed)
        for actions in np.random.default_rng(seed).integers(3, size=(steps // 200, 200)):
            env.step(actions)
        return lambda features: np.zeros(len(features), int)

    policy = with_aids(train)(partial(gym.make_vec, ID, population=population), 0, 6000)
    rule = population.with_context(policy)
    for model in population.sample(30):
        threshold = model.threshold_belief
        states = [[1, 0, 0.5], [20, 1, threshold + 0.002], [20, 1, threshold - 0.002]]
        assert rule(model)(states).tolist() == [0, 1, 2]


def test_a_table_is_refused_a_context():
    with pytest.raises(ValueError, match="context=False"):
        aids.EncodeObservations(gym.make(ID), encoding="cells")
    hidden = aids.EncodeObservations(gym.make(ID, context=False), encoding="cells")
    assert hidden.reset(seed=0)[0].shape == (3,)


@pytest.mark.slow
@pytest.mark.parametrize("name", learners_of("unseen") + learners_of("unseen", plain=True))
def test_a_saved_agent_keeps_its_context(name, tmp_path):
    *_, policy = Learner(name, "unseen")(partial(gym.make_vec, ID), 0, 100)
    policy.save(tmp_path / "agent.npz")
    loaded = load_policy(tmp_path / "agent.npz")
    assert loaded.encoder == policy.encoder
    assert loaded.trained_context == TABLE1.context_names
    observations, _ = gym.make_vec(ID, 64).reset(seed=0)
    np.testing.assert_equal(loaded(observations), policy(observations))
    with pytest.raises(ValueError, match="with_context"):
        diaggym.evaluate(loaded, "FiveTests")


@pytest.mark.slow
def test_stable_baselines_reads_each_sub_environments_model():
    from diaggym_agents.vec_env import StableBaselinesVecEnv

    envs = StableBaselinesVecEnv(aids.CentreRewards(gym.make_vec(ID, 4)))
    contexts = envs.reset()[:, 3:]
    np.testing.assert_equal([TABLE1.context(model) for model in envs.get_attr("model")], contexts)
    assert envs.get_attr("base_rate", 2) == pytest.approx([contexts[2, -1]])
    assert not envs.has_attr("colour")
