"""The aids as wrappers, each against what the bare environment shows."""

import copy
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode, SyncVectorEnv

import diaggym
from diaggym_agents import aids
from small_tasks import maker

FIVE = "diaggym/FiveTests-v0"


def all_aids(env):
    env = aids.CentreRewards(aids.RecordQueueLengths(env, min_visits=5))
    return aids.EncodeObservations(aids.ScaleRewards(env, rms=2.0))


def vector(kind, mode, **options):
    if kind == "native":
        return gym.make_vec(FIVE, 4, autoreset_mode=mode, **options)
    return SyncVectorEnv([partial(gym.make, FIVE, **options)] * 4, autoreset_mode=mode)


def expected_features(rows, previous):
    """The docstring's "news" on FiveTests, written out."""
    x, k, result = rows.T
    is_new = k > previous[:, 1]
    one_hot = k[:, None] == np.arange(6)
    return np.c_[
        np.log1p(x) - 1.5, x / 10, x == 0, result, k == 0, k / 5, one_hot, is_new, is_new * result
    ]


@pytest.mark.parametrize("kind", ["native", "sync"])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_every_autoreset_mode_gets_the_right_rewards_and_observations(kind, mode):
    options = {"max_episode_steps": 7, "observation": "results", "utilization": 3}
    bare = vector(kind, mode, **options)
    env = aids.EncodeObservations(aids.CentreRewards(vector(kind, mode, **options)))
    untested_payoff = 180 * 0.52  # of declaring positive, which is the better declaration
    rows, _ = bare.reset(seed=0)
    shown, _ = env.reset(seed=0)
    has_seen_it = False
    for step, actions in enumerate(np.random.default_rng(0).choice(2, (200, 4), p=[0.7, 0.3])):
        previous = rows
        rows, rewards, _, truncated, info = bare.step(actions)
        shown, centred, *_, shown_info = env.step(actions)
        declared = rewards > 0  # waiting only costs
        has_seen_it |= (declared & (previous[:, 1] == 0)).any()
        if has_seen_it:
            np.testing.assert_allclose(centred, rewards - untested_payoff * declared, atol=1e-4)
        for i in np.flatnonzero(truncated & (mode is AutoresetMode.SAME_STEP)):
            final = expected_features(info["final_obs"][i][None], previous[i, None])
            np.testing.assert_allclose(shown_info["final_obs"][i], final[0], atol=1e-6)
        mask = (truncated & (mode is AutoresetMode.DISABLED)) | (np.arange(4) == step % 17)
        if mask.any():
            rows, _ = bare.reset(options={"reset_mask": mask.copy()})
            shown, _ = env.reset(options={"reset_mask": mask.copy()})
        np.testing.assert_allclose(shown, expected_features(rows, previous), atol=1e-6)
    assert has_seen_it
    assert env.observation_space.contains(shown)


def test_a_single_environment_gets_what_a_vector_of_one_does():
    make = partial(gym.make, "diaggym/Menu-v0", max_episode_steps=-1)
    single = all_aids(make())
    batched = all_aids(SyncVectorEnv([make]))
    np.testing.assert_array_equal(single.reset(seed=3)[0], batched.reset(seed=3)[0][0])
    for action in np.random.default_rng(0).integers(single.action_space.n, size=300):
        observation, reward, *_ = single.step(action)
        observations, rewards, *_ = batched.step(np.array([action]))
        np.testing.assert_array_equal(observation, observations[0])
        assert reward == rewards[0]
    assert single.get_wrapper_attr("queue_limit")() == batched.queue_limit() > 1


@pytest.mark.filterwarnings("ignore:.*(infinity|unwrapped)")
def test_the_wrappers_behave_as_gymnasiums_do():
    env = all_aids(gym.make(FIVE))
    check_env(aids.EncodeObservations(gym.make(FIVE), encoding="cells"), skip_render_check=True)
    assert gym.make(env.spec).env._rms == 2.0
    envs = all_aids(gym.make_vec(FIVE, 3))
    for each, action in ((env, 0), (envs, np.zeros(3, int))):
        each.reset(seed=0)
        twins = (copy.deepcopy(each), pickle.loads(pickle.dumps(each)), each)
        rewards = [[twin.step(action)[1] for _ in range(30)] for twin in twins]
        np.testing.assert_array_equal(rewards[:2], rewards[1:])
    assert envs.action_masks().shape == (3, 3)


def test_reward_centring_leaves_the_gain_over_never_testing():
    model = diaggym.load_model("FiveTests")
    best = diaggym.solve(model)
    env = aids.CentreRewards(maker(model)(num_envs=2000))
    observations, _ = env.reset(seed=0)
    total = time = 0.0
    for number in range(300):
        actions = best.policy(observations) if number > 3 else env.action_space.sample()
        observations, rewards, _, _, info = env.step(actions)
        if number >= 100:
            total += rewards.sum()
            time += info["duration"].sum()
    assert total / time == pytest.approx(best.gain - model.never_test_gain, abs=0.2)


def test_scaled_rewards_have_the_size_that_was_asked_for():
    env = aids.ScaleRewards(maker("FiveTests")(num_envs=16), rms=0.2)
    env.reset(seed=0)
    rewards = [env.step(each)[1] for each in np.random.default_rng(0).integers(3, size=(999, 16))]
    assert np.sqrt(np.mean(np.square(rewards[256:]))) == pytest.approx(0.2, rel=0.05)


def explored(scenario, probabilities, steps=100):
    """An environment with all the aids, and the queues of the steps that still count."""
    env = all_aids(maker(scenario)(num_envs=16))
    env.reset(seed=0)
    queues = []
    for actions in np.random.default_rng(0).choice(
        len(probabilities), (steps, 16), p=probabilities
    ):
        queues.append(env.unwrapped._queues.observe()[:, 0])
        env.step(actions)
    return env, np.ravel(queues[31:])


def test_the_queue_limit_is_where_experience_ends_and_knows_that_treating_takes_time():
    env, queues = explored("TestAndTreat", [0.5, 0.45, 0.05])
    limit = sorted(queues)[-5]
    assert env.queue_limit() == limit
    states = [[limit, 0, 0.9, 0], [limit + 1, 0, 0.9, 0]]
    for slow in (0, 1):
        policy = aids.wrap_policy(lambda rows, slow=slow: np.full(len(rows), slow), env)
        assert policy(states).tolist() == [slow, 2]


def test_beyond_the_limit_a_test_becomes_the_better_declaration():
    env, _ = explored("FiveTests", [0.7, 0.15, 0.15])
    beyond = env.queue_limit() + 1
    states = [[beyond, 1, 0.42], [beyond, 1, 0.44], [1, 1, 0.44]]  # the threshold is 3/7
    always_tests = aids.wrap_policy(lambda rows: np.zeros(len(rows), int), env)
    assert always_tests(states).tolist() == [2, 1, 0]
    mixes = aids.wrap_policy(lambda rows: np.tile([0.5, 0.2, 0.3], (len(rows), 1)), env)
    np.testing.assert_allclose(mixes(states), [[0, 0.2, 0.8], [0, 0.7, 0.3], [0.5, 0.2, 0.3]])
    assert aids.wrap_policy(lambda rows: np.full(len(rows), 2), env)(states).tolist() == [2, 2, 2]


def test_with_several_servers_the_clearest_case_is_declared():
    env, _ = explored("TwoServers", [0.8, 0.05, 0.05, 0.05, 0.05])
    policy = aids.wrap_policy(lambda rows: np.zeros(len(rows), int), env)
    assert policy([[40, 0, 0.45, 3, 0.99], [40, 3, 0.01, 0, 0.45]]).tolist() == [3, 2]


@pytest.mark.parametrize("mode", [None, "sync"])
def test_exploring_starts_come_with_their_probability(mode):
    env = aids.ExploringStarts(maker("FiveTests")(40, mode, max_episode_steps=1), probability=0.25)
    env.reset(seed=0)
    queues = np.array([env.step(np.zeros(40, int))[0][:, 0] for _ in range(10)])
    assert (queues > 0).mean() == pytest.approx(0.25, abs=0.06)
    assert len(np.unique(queues)) > 25


def test_a_single_environment_has_exploring_starts_too():
    env = aids.ExploringStarts(gym.make(FIVE), probability=0.25)
    first, *queues = (env.reset()[0][0] for _ in range(400))
    assert first == 0
    assert np.count_nonzero(queues) / len(queues) == pytest.approx(0.25, abs=0.06)


@pytest.mark.parametrize(
    ("make", "error", "cause"),
    [
        (lambda env: aids.CentreRewards(aids.EncodeObservations(env)), ValueError, "go outside"),
        (lambda env: all_aids(gym.wrappers.NormalizeObservation(env)), ValueError, "own observ"),
        (lambda env: all_aids(gym.make("CartPole-v1")), ValueError, "own observations"),
        (lambda env: aids.CentreRewards("FiveTests"), TypeError, "not a str"),
        (lambda env: aids.EncodeObservations(env, encoding="cell"), ValueError, "one of features"),
        (lambda env: aids.EncodeObservations(env, encoding="news"), ValueError, "'results'"),
        (lambda env: aids.ScaleRewards(env, rms=0), ValueError, "positive"),
        (lambda env: aids.ExploringStarts(env, probability=30), ValueError, "from 0 to 1"),
        (lambda env: aids.wrap_policy(len, env), ValueError, "has EncodeObservations"),
        (lambda env: aids.wrap_policy(3, all_aids(env)), TypeError, "must be a function"),
    ],
)
def test_mistakes_are_named(make, error, cause):
    with pytest.raises(error, match=cause):
        make(gym.make(FIVE))
