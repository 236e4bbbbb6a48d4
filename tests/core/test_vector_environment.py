import copy
import pickle
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import diaggym
from diaggym.envs.common import autoreset_mode_of
from diaggym.envs.vector import DiagnosisVectorEnv
from diaggym_agents.training.continuing_env import autoreset_mode


def make(copies=4, name="Workup", seed=0, **arguments):
    env = gym.make_vec(f"diaggym/{name}-v0", copies, **arguments)
    env.reset(seed=seed)
    return env


def run(env, steps):
    return np.array([env.step(np.zeros(env.num_envs, int))[0] for _ in range(steps)])


def split_mix(state):
    """A copy's random numbers, in plain Python."""
    while True:
        state = (state + 0x9E3779B97F4A7C15) % 2**64
        bits = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % 2**64
        yield ((bits ^ bits >> 31) >> 11) / 2**53


@pytest.mark.parametrize("name", ["Diagnosis", *diaggym.SCENARIOS])
@pytest.mark.parametrize("reward", ["expected", "realized", "shaped"])
def test_with_the_same_draws_a_copy_is_the_single_environment(name, reward):
    arguments = {"reward": reward, "max_queue": 6, "max_episode_steps": -1}
    vector, single = (
        make(3, name, **arguments),
        gym.make(f"diaggym/{name}-v0", **arguments).unwrapped,
    )
    assert isinstance(vector, DiagnosisVectorEnv)
    single.np_random = SimpleNamespace(random=split_mix(int(vector._queues.streams[1])).__next__)
    for env in (vector, single):
        env.reset(options={"state": (2, 1, 0.3)})
    for actions in np.random.default_rng(0).choice(3, (1200, 3), p=[0.9, 0.05, 0.05]):
        observations, rewards, terminated, truncated, info = vector.step(actions)
        observation, paid, _, _, single_info = single.step(actions[1])
        assert observations[1].tolist() == observation.tolist()
        assert (rewards[1], info["duration"][1]) == (paid, single_info["duration"])
        assert vector.action_masks()[1].tolist() == single.action_masks().tolist()
        assert not (terminated | truncated).any()
    assert observations in vector.observation_space


def test_the_next_step_resets_without_pay_or_time():
    env = make(max_episode_steps=50)
    assert env.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP
    run(env, 49)
    assert env.step([0] * 4)[3].all()
    observations, rewards, _, truncated, info = env.step([1] * 4)
    np.testing.assert_allclose(observations, [[0, 0, 0.15]] * 4)
    assert not np.any([rewards, info["duration"], truncated])
    assert [env.step([0] * 4)[3].all() for _ in range(50)] == [False] * 49 + [True]


def test_the_same_step_resets_and_keeps_the_final_observation():
    env = make(max_episode_steps=50, autoreset_mode=AutoresetMode.SAME_STEP)
    assert env.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP
    assert make().metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP
    run(env, 49)
    observations, _, _, truncated, info = env.step([0] * 4)
    assert (truncated & info["_final_obs"]).all()
    assert not observations[:, :2].any()
    np.testing.assert_equal(info["final_obs"], run(make(), 50)[-1])


def test_without_autoreset_a_truncated_copy_must_be_reset():
    env = make(max_episode_steps=2, autoreset_mode="Disabled")
    run(env, 2)
    with pytest.raises(gym.error.ResetNeeded):
        run(env, 1)


@pytest.mark.parametrize(
    ("arguments", "ends"),
    [({}, 1), ({"max_episode_steps": -1}, 0), ({"max_episode_steps": None}, 0)],
)
def test_time_limits(arguments, ends):
    env = make(**arguments)
    assert sum(env.step([0] * 4)[3][0] for _ in range(1500)) == ends


def test_a_mask_resets_some_sub_environments_and_leaves_the_options_alone():
    env = make()
    before = run(env, 100)[-1]
    states = np.array([[9, 1, 0.5]] * 4) + [[0, 0, 0], [1, 0, 0], [2, 0, 0], [3, 0, 0]]  # noqa: RUF005
    options = {"reset_mask": np.array([True, False, True, False]), "state": states}
    after, _ = env.reset(options=options)
    assert set(options) == {"reset_mask", "state"}
    np.testing.assert_equal(after, np.where(options["reset_mask"][:, None], states, before))


def test_seeds_repeat_and_neighbouring_seeds_share_no_stream():
    np.testing.assert_equal(run(make(seed=5), 200), run(make(seed=5), 200))
    paths = np.concatenate([run(make(seed=seed), 200) for seed in (0, 1)], axis=1)
    assert len({paths[:, i].tobytes() for i in range(8)}) == 8
    listed = run(make(seed=[7, 8, 7, 9]), 200)
    np.testing.assert_equal(listed[:, 0], listed[:, 2])


@pytest.mark.parametrize("actions", [[0, 0, 0, 3], [0, -1, 0, 0], [0, 0], [0.0] * 4, [[0]] * 4])
def test_wrong_actions_raise_and_change_nothing(actions):
    env = make()
    with pytest.raises(ValueError, match="action"):
        env.step(actions)
    np.testing.assert_equal(run(env, 100), run(make(), 100))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_as_the_original(clone):
    env = make(max_episode_steps=60)
    run(env, 30)
    np.testing.assert_equal(run(clone(env), 100), run(env, 100))


def test_gymnasium_wrappers_and_rendering_work():
    """Each by itself: Gymnasium 1.2.0 cannot stack these two over any environment."""

    def last_info(wrapper):
        env = wrapper(make(max_episode_steps=3, render_mode="ansi"))
        env.reset(seed=0)
        assert len(env.render()) == 4
        return [env.step(np.zeros(4, int))[4] for _ in range(3)][-1]

    wrappers = gym.wrappers.vector
    assert last_info(wrappers.RecordEpisodeStatistics)["episode"]["l"].tolist() == [3] * 4
    assert last_info(wrappers.DictInfoToList) == [{"duration": 1 / 25}] * 4


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
@pytest.mark.parametrize(
    ("name", "value"), [("base_rate", 0.2), ("utilization", 0.9), ("reward", "shaped")]
)
def test_set_attr_refuses_what_an_environment_was_made_with(mode, name, value):
    env = gym.make_vec("diaggym/FiveTests-v0", 2, mode)
    with pytest.raises(AttributeError, match=f"keeps its {name}"):
        env.set_attr(name, value)
    assert env.get_attr("base_rate") == (0.52, 0.52)


def test_a_second_vectorizer_does_not_change_the_mode_of_the_first():
    def make(name, mode):
        return gym.make_vec(name, 2, "sync", vector_kwargs={"autoreset_mode": mode})

    modes = gym.vector.AutoresetMode
    first = make("diaggym/FiveTests-v0", modes.SAME_STEP)
    make("diaggym/FiveTests-v0", modes.NEXT_STEP)
    assert first.metadata["autoreset_mode"] is modes.SAME_STEP
    first.metadata["autoreset_mode"] = modes.NEXT_STEP  # as 1.2.0 does to others' environments
    for read in (autoreset_mode_of, autoreset_mode):
        assert read(gym.vector.VectorWrapper(first)) is modes.SAME_STEP
