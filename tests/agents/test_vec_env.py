from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from sb3_contrib import MaskablePPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecMonitor

from diaggym_agents.vec_env import StableBaselinesVecEnv


def make(seed=0, **arguments):
    env = StableBaselinesVecEnv(gym.make_vec("diaggym/Workup-v0", 4, **arguments))
    env.seed(seed)
    env.reset()
    return env


def run(env, steps):
    return [env.step(np.zeros(4, int)) for _ in range(steps)]


@pytest.mark.parametrize("mode", AutoresetMode)
def test_it_resets_in_the_same_step_and_marks_the_time_limit(mode):
    *before, (observations, _, dones, infos) = run(
        make(max_episode_steps=40, autoreset_mode=mode), 40
    )
    assert dones.all()
    assert not any(step[2].any() for step in before)
    assert not observations[:, :2].any()
    assert all(info["TimeLimit.truncated"] and info["duration"] >= 0 for info in infos)
    np.testing.assert_equal(
        [info["terminal_observation"] for info in infos], run(make(), 40)[-1][0]
    )


def test_a_seed_waits_for_the_next_reset_and_is_used_once():
    env = make()
    expected = run(make(), 120)
    first = run(env, 60)
    env.seed(0)
    np.testing.assert_equal(first + run(env, 60), expected)
    env.reset()
    np.testing.assert_equal(run(env, 120), expected)
    env.reset()
    assert any((a[0] != b[0]).any() for a, b in zip(run(env, 120), expected, strict=True))


def test_arrays_that_were_handed_out_stay_as_they_were():
    env = make(max_episode_steps=7)
    kept = [(step[0], step[0].copy()) for _ in range(30) for step in run(env, 1)]
    np.testing.assert_equal(*zip(*kept, strict=True))


def test_options_masks_and_attributes_are_by_sub_environment():
    env = make(render_mode="rgb_array")
    env.set_options([{"state": (1, 5, 0.5)}, {}, {"state": (2, 0, 0.5)}, {}])
    assert env.reset()[:, 0].tolist() == [1, 0, 2, 0]
    assert np.stack(env.env_method("action_masks"))[:, 0].tolist() == [False, True, True, True]
    assert len(env.env_method("action_masks", indices=[2])) == 1
    assert env.has_attr("action_masks")
    assert not env.has_attr("nothing")
    assert env.render().ndim == 3


def test_the_librarys_own_tools_work():
    env = VecMonitor(make(max_episode_steps=20))
    model = MaskablePPO("MlpPolicy", env, n_steps=32, n_epochs=1, seed=0).learn(128)
    assert evaluate_policy(model, env, 4, return_episode_rewards=True)[1] == [20] * 4


def test_it_tells_the_truth_about_vector_wrappers():
    queues = gym.make_vec("diaggym/Workup-v0", 2)
    assert StableBaselinesVecEnv(queues).env_is_wrapped(gym.Wrapper) == [False, False]
    vector = gym.wrappers.vector
    env = StableBaselinesVecEnv(vector.ClipReward(vector.NormalizeObservation(queues), 0, 1))
    for kind in (vector.ClipReward, gym.wrappers.NormalizeObservation, gym.ObservationWrapper):
        assert env.env_is_wrapped(kind) == [True, True]
    for kind in (gym.ActionWrapper, gym.vector.VectorActionWrapper, Monitor):
        assert env.env_is_wrapped(kind, [1]) == [False]


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("vectoriser", [SyncVectorEnv, partial(AsyncVectorEnv, context="fork")])
def test_gymnasiums_own_vector_environments_keep_their_wrappers_and_masks(vectoriser, mode):
    single = partial(gym.make, "diaggym/Workup-v0", max_episode_steps=5)
    env = StableBaselinesVecEnv(
        vectoriser([lambda: Monitor(single()), single], autoreset_mode=mode)
    )
    assert env.env_is_wrapped(Monitor) == [True, False]
    assert not env.has_attr("nothing")
    env.set_attr("note", 7)
    assert env.get_attr("note", 1) == [7]
    env.reset()
    *_, (_, _, dones, infos) = [env.step(np.zeros(2, int)) for _ in range(5)]
    assert dones.all()
    assert (infos[0]["episode"]["l"], "episode" in infos[1]) == (5, False)
    MaskablePPO("MlpPolicy", env, n_steps=32, n_epochs=1).learn(64)
    env.close()
