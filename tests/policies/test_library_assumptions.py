"""What `diaggym.policies` assumes of other libraries' private parts and module paths.

A failure here means that a new version of the library needs a change in `diaggym/policies`. The
assumptions about TorchRL, Tianshou and RLlib are in `recipes/checks.py`.
"""

import importlib
import sys
import threading
from types import ModuleType

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import ARS, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common import monitor, vec_env
from stable_baselines3.common.env_util import make_vec_env

from diaggym.base.optional_libraries import is_instance
from diaggym.policies.audit import wrapper_chain
from diaggym_agents.vec_env import silence

pytestmark = pytest.mark.filterwarnings("error")


def plain():
    return make_vec_env("diaggym/FiveTests-v0", env_kwargs={"max_episode_steps": 6}, seed=0)


def trained(algorithm, env):
    settings = {
        PPO: {"n_steps": 8, "batch_size": 8, "n_epochs": 1},
        DQN: {"buffer_size": 9},
        ARS: {"n_delta": 1},
    }
    model = algorithm("MlpPolicy", env, seed=0, **settings[algorithm])
    silence(model)
    return model.learn(8)


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [
        ("torch", "Tensor", torch.zeros(1)),
        ("torch", "Generator", torch.default_generator),
        ("torch.nn", "Module", torch.nn.Tanh()),
        ("stable_baselines3.common.base_class", "BaseAlgorithm", object.__new__(PPO)),
        ("stable_baselines3.common.policies", "BaseModel", PPO.policy_aliases["MlpPolicy"]),
        ("stable_baselines3.common.vec_env", "VecEnv", vec_env.DummyVecEnv),
        ("stable_baselines3.common.vec_env", "VecNormalize", vec_env.VecNormalize),
        ("stable_baselines3.common.vec_env", "SubprocVecEnv", vec_env.SubprocVecEnv),
    ],
)
def test_a_class_is_where_we_look_for_it(module, name, value):
    assert is_instance(object.__new__(value) if isinstance(value, type) else value, module, name)
    assert not is_instance(object(), module, name)


def test_each_well_known_wrapper_exists():
    modules = (gym.wrappers, gym.wrappers.vector, gym.vector, monitor, vec_env)
    names = {name for module in modules for name in dir(module)}
    assert wrapper_chain._WELL_KNOWN - names == set()


def test_a_class_that_has_moved_brings_a_warning(monkeypatch):
    assert not is_instance(1, "a_library", "Policy")
    monkeypatch.setitem(sys.modules, "a_library", ModuleType("a_library"))
    with pytest.warns(UserWarning, match="a_library has no class Policy"):
        assert not is_instance(1, "a_library", "Policy")


def test_a_library_that_another_thread_is_importing_brings_no_warning(tmp_path, monkeypatch):
    signals = ModuleType("signals")
    signals.has_started = threading.Event()
    code = "import signals, time\nsignals.has_started.set()\ntime.sleep(0.2)\nPolicy = int\n"
    (tmp_path / "slow_library.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "signals", signals)
    thread = threading.Thread(target=importlib.import_module, args=["slow_library"])
    thread.start()
    try:
        assert signals.has_started.wait(60)
        assert is_instance(1, "slow_library", "Policy")
    finally:
        thread.join()
        del sys.modules["slow_library"]


@pytest.mark.slow
def test_last_obs_is_what_the_network_saw_and_a_new_environment_clears_it(tmp_path):
    env = vec_env.VecNormalize(plain())
    model = trained(PPO, env)
    np.testing.assert_array_equal(model._last_obs, env.normalize_obs(env.get_original_obs()))
    model.save(path := tmp_path / "model")
    for kept in (PPO.load(path), PPO.load(path, env, force_reset=False)):
        np.testing.assert_array_equal(kept._last_obs, model._last_obs)
    model.set_env(env)
    assert model.rollout_buffer.full
    for cleared in (model, PPO.load(path, env)):
        assert cleared._last_obs is None
        assert cleared._last_original_obs is not None


@pytest.mark.slow
def test_last_original_obs_depends_on_the_kind_of_algorithm():
    assert trained(PPO, plain())._last_original_obs is None
    off_policy = trained(DQN, plain())
    np.testing.assert_array_equal(off_policy._last_original_obs, off_policy._last_obs)
    env = vec_env.VecNormalize(plain())
    np.testing.assert_array_equal(trained(DQN, env)._last_original_obs, env.get_original_obs())
    neither = trained(ARS, vec_env.VecNormalize(plain()))
    np.testing.assert_array_equal(neither._last_original_obs, plain().reset())
    assert np.abs(neither._last_obs).max() < 0.01
    assert not hasattr(neither, "rollout_buffer")
    assert not hasattr(neither, "replay_buffer")


def test_a_normaliser_of_rewards_alone_has_no_statistics_of_observations():
    assert "obs_rms" not in vars(vec_env.VecNormalize(plain(), norm_obs=False))
    assert "obs_rms" in vars(vec_env.VecNormalize(plain()))


def test_a_recurrent_policy_has_an_lstm_actor():
    model = RecurrentPPO("MlpLstmPolicy", plain(), policy_kwargs={"lstm_hidden_size": 1})
    assert isinstance(model.policy.lstm_actor, torch.nn.LSTM)


def test_class_attributes_holds_only_the_members_of_a_wrappers_class():
    table = vars(vec_env.VecNormalize(plain()))["class_attributes"]
    assert table.keys() == set(dir(vec_env.VecNormalize))
    assert table["step_wait"] is vec_env.VecNormalize.step_wait


def test_cloudpickle_lists_its_own_reductions_in_a_dispatch_table():
    assert type({}.keys()) in cloudpickle.Pickler.dispatch_table
    assert property in cloudpickle.Pickler.dispatch_table
