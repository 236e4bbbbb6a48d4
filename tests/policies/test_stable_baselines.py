"""Each model's weights are set to test once and then declare, whose score is in closed form."""

import copy
import functools
import random

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib import ARS, MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)

import diaggym
from diaggym import evaluate, greedy, per_observation, simulate
from diaggym.model.loading import ALL_SCENARIOS
from diaggym.toolkit import CheckedPolicy, DiagnosisEnv, action_masks
from diaggym_agents.vec_env import StableBaselinesVecEnv, silence

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.slow,
    pytest.mark.usefixtures("few_rounds"),
]

ID, NAME = "diaggym/FiveTests-v0", "FiveTests"
ONE_UPDATE = {"n_steps": 32, "batch_size": 32, "n_epochs": 1}
ORDER = np.array([2, 0, 1])
ONE_TEST_EACH = pytest.approx(0.7826, abs=1e-4)


def plain():
    return gym.make(ID)


def reordered():
    env = plain()
    return wrappers.TransformAction(env, lambda action: ORDER[action], env.action_space)


def rescaled(env=None):
    env = env or plain()
    return wrappers.TransformObservation(env, lambda o: (o + 1) / 31, env.observation_space)


def native(num_envs=2):
    return gym.make_vec(ID, num_envs)


def make(env, algorithm=PPO, order=(0, 1, 2), steps=0):
    """A linear model. Its action a is mapped to order[a], and it undoes its own normaliser."""
    settings = {"buffer_size": 99} if algorithm is DQN else ONE_UPDATE
    model = algorithm("MlpPolicy", env, policy_kwargs={"net_arch": []}, seed=0, **settings)
    silence(model)
    if steps:
        model.learn(steps)
    weight = np.array([[0, -9, 0], [0, 0, 1], [0, 0, -1.0]])[list(order)]
    bias = np.array([5, -3 / 7, 3 / 7])[list(order)]
    if (scaler := model.get_vec_normalize_env()) and scaler.norm_obs:
        bias = bias + weight @ scaler.obs_rms.mean
        weight = weight * np.sqrt(scaler.obs_rms.var + scaler.epsilon)
    layer = model.q_net.q_net[0] if algorithm is DQN else model.policy.action_net
    layer.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})
    return model


def reloaded(model, folder, **keywords):
    model.save(folder / "model")
    return type(model).load(folder / "model", **keywords)


@pytest.fixture(scope="module", params=[PPO, DQN, MaskablePPO])
def normalised(request):
    return make(VecNormalize(make_vec_env(ID, 2)), request.param, steps=128)


class Logging(gym.Wrapper):
    def __init__(self, env, file):
        super().__init__(env)
        self.file = file
        self.steps = 0

    def step(self, action):
        self.steps += 1
        print(random.random(), np.random.rand(), torch.rand(1).item(), file=self.file)  # noqa: NPY002
        observation, reward, *rest = self.env.step(action)
        return observation, 2 * reward, *rest


class ActionRepeat(gym.Wrapper):
    """Repeats an action until something happens."""

    def step(self, action):
        before = self.unwrapped._queues.observe()
        while True:
            outcome = self.env.step(action)
            if outcome[3] or (outcome[0] != before).any():
                return outcome


class Holder(gym.Env):
    """No wrapper, but an environment that holds another."""

    def __init__(self, inner):
        self.inner = inner
        self.observation_space = inner.observation_space
        self.action_space = inner.action_space

    def reset(self, **keywords):
        return self.inner.reset(**keywords)

    def step(self, action):
        return self.inner.step(action)


class Reordering(DiagnosisEnv):
    def step(self, action):
        return super().step(ORDER[action])


def patched():
    env = plain()
    step = env.step
    env.step = lambda action: step(ORDER[action])
    return env


HARMLESS = {
    "action repeat": lambda: ActionRepeat(plain()),
    "plain": plain,
    "time limit": lambda: wrappers.TimeLimit(Monitor(plain()), 7),
    "rewards": lambda: wrappers.NormalizeReward(wrappers.ClipReward(plain(), -1, 1)),
    "float64": lambda: wrappers.TransformObservation(plain(), np.float64, None),
    "flatten": lambda: wrappers.FlattenObservation(wrappers.TimeLimit(plain(), 7)),
    "reward scaler": lambda: VecNormalize(make_vec_env(ID, 2), norm_obs=False),
    "native": lambda: VecMonitor(StableBaselinesVecEnv(native())),
    "vector rewards": lambda: StableBaselinesVecEnv(wrappers.vector.ClipReward(native(), 0, 1)),
    "sync": lambda: StableBaselinesVecEnv(gym.make_vec(ID, 2, vectorization_mode="sync")),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_wrappers_that_change_nothing_pass_in_silence(name):
    assert evaluate(make(HARMLESS[name](), steps=32), NAME).score == ONE_TEST_EACH


@pytest.mark.usefixtures("short_probe")
def test_probing_a_wrapper_leaves_no_trace(tmp_path, monkeypatch):
    monkeypatch.setattr("threading.active_count", lambda: 1)  # other tests leave threads behind
    with (tmp_path / "log").open("w") as file:
        wrapper = Logging(plain(), file)
        model = make(wrapper, steps=32)
        model.policy.train()

        def traces():
            numbers = random.getstate(), np.random.get_state(), torch.get_rng_state().numpy()  # noqa: NPY002
            own = wrapper.steps, wrapper.render(), wrapper.np_random.bit_generator.state
            return numbers, own, file.tell(), model.policy.training

        before = traces()
        assert evaluate(model, NAME).score == ONE_TEST_EACH
        np.testing.assert_equal(traces(), before)


class VecReordered(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_async(self, actions):
        self.venv.step_async(ORDER[actions])

    def step_wait(self):
        return self.venv.step_wait()


REORDERED = {
    "single": reordered,
    "held": lambda: Holder(reordered()),
    "subclass": Reordering,
    "patched": patched,
    "normalised": lambda: VecNormalize(DummyVecEnv([reordered] * 2)),
    "VecEnvWrapper": lambda: VecReordered(make_vec_env(ID, 2)),
    "vector": lambda: StableBaselinesVecEnv(
        wrappers.vector.TransformAction(native(), lambda actions: ORDER[actions])
    ),
    "sync": lambda: StableBaselinesVecEnv(gym.vector.SyncVectorEnv([reordered] * 2)),
    "async": lambda: StableBaselinesVecEnv(gym.vector.AsyncVectorEnv([reordered], context="fork")),
    "processes": lambda: SubprocVecEnv([reordered] * 2, "fork"),
    "over processes": lambda: VecReordered(SubprocVecEnv([plain], "fork")),
}


@pytest.mark.parametrize("name", REORDERED)
@pytest.mark.usefixtures("short_probe")
def test_reordered_actions_are_scored_as_they_act(name):
    model = make(REORDERED[name](), order=ORDER, steps=32)
    assert evaluate(model, NAME).score == ONE_TEST_EACH
    model.learn(32).env.close()


class Guard(gym.Wrapper):
    """Overrules a test in a long queue."""

    def reset(self, **keywords):
        self.seen, info = self.env.reset(**keywords)
        return self.seen, info

    def step(self, action):
        self.seen, *rest = self.env.step(2 if self.seen[0] > 25 and action == 0 else action)
        return self.seen, *rest


class Capped(gym.Wrapper):
    def step(self, action):
        observation, *rest = self.env.step(action)
        return np.minimum(observation, 20), *rest


CHANGED = {
    "rescaled": (rescaled, "changes the observations"),
    "capped": (lambda: Capped(plain()), "changes the observations"),
    "delayed": (lambda: wrappers.DelayObservation(plain(), 1), "changes the observations"),
    "one sub-environment": (lambda: DummyVecEnv([plain, rescaled]), "changes the observations"),
    "vector": (
        lambda: StableBaselinesVecEnv(wrappers.vector.NormalizeObservation(native())),
        "changes the observations",
    ),
    "frames": (lambda: VecFrameStack(make_vec_env(ID), 2), "shape.*memory"),
    "guard": (lambda: Guard(plain()), "changes the actions"),
    "sticky": (lambda: wrappers.StickyAction(plain(), 0.05), "changes the actions"),
    "one sub-environment's actions": (
        lambda: DummyVecEnv([plain, reordered]),
        "changes the actions",
    ),
}


@pytest.mark.parametrize("name", CHANGED)
def test_other_changes_are_refused(name):
    env, cause = CHANGED[name]
    model = PPO("MlpPolicy", env())
    for score in (evaluate, simulate):
        with pytest.raises(ValueError, match=cause):
            score(model, NAME)


def test_stacked_frames_are_recognised_by_their_shape_and_not_by_a_name():
    class FrameLimit(Capped):
        pass

    class History(wrappers.FrameStackObservation):
        pass

    for env, is_memory in ((FrameLimit(plain()), False), (History(plain(), 2), True)):
        with pytest.raises(ValueError, match="changes the") as raised:
            evaluate(PPO("MlpPolicy", env), NAME)
        assert ("Stacked frames are memory" in str(raised.value)) == is_memory


def test_a_subclass_of_a_transparent_wrapper_is_still_probed():
    class Shifted(StableBaselinesVecEnv):
        def reset(self):
            return super().reset() + 1

    with pytest.raises(ValueError, match=r"\(with Shifted\) changes the observations"):
        evaluate(PPO("MlpPolicy", Shifted(native())), NAME)


def test_a_normalised_model_and_its_parts(normalised):
    model = normalised
    before = copy.deepcopy(vars(model.env.obs_rms))
    parts = [model.predict, model.policy, per_observation(model)]
    parts += [functools.partial(model.policy.predict, deterministic=True)]
    if isinstance(model, DQN):
        parts += [model.q_net, greedy(model.q_net), greedy(model.q_net.q_net)]
    else:
        parts += [greedy(model.policy.get_distribution)]
    assert evaluate(model, NAME).score == ONE_TEST_EACH
    rows = np.array([(x, k, p) for x in (1, 2) for k in (0, 1) for p in (0.42, 0.44)], np.float32)
    for part in parts:
        assert CheckedPolicy(part, diaggym.load_model(NAME))(rows).tolist() == [0, 0, 2, 1] * 2
    np.testing.assert_equal(vars(model.env.obs_rms), before)


def test_a_part_that_cannot_be_traced_brings_a_warning(normalised):
    normalised.predict(np.zeros(3))  # drops the last update's graph, which cannot be copied
    with pytest.warns(UserWarning, match="without its environment"):
        CheckedPolicy(copy.deepcopy(normalised.policy), diaggym.load_model(NAME))
    with pytest.warns(UserWarning, match="without its model"):
        CheckedPolicy(copy.deepcopy(normalised.policy), diaggym.load_model(NAME), source=plain())
    assert evaluate(copy.deepcopy(normalised.policy), normalised.env).score == ONE_TEST_EACH
    own = torch.nn.Sequential(*list(normalised.policy.modules())[-2:])
    with pytest.warns(UserWarning, match="shares weights"):
        CheckedPolicy(greedy(own), diaggym.load_model(NAME))


def test_a_function_that_forgets_to_normalise_brings_a_warning(normalised):
    def bare(observations):
        return normalised.predict(observations, deterministic=True)

    for policy in (bare, per_observation(bare)):
        with pytest.warns(UserWarning, match="hands plain observations"):
            CheckedPolicy(policy, diaggym.load_model(NAME))(np.float32([[1, 0, 0.52], [2, 1, 0.3]]))
    assert evaluate(lambda o: bare(normalised.env.normalize_obs(o)), NAME).score == ONE_TEST_EACH


def test_statistics_that_move_on_are_no_fault_but_those_of_another_run_are(tmp_path):
    model = make(VecNormalize(StableBaselinesVecEnv(native(8))))
    scenario = diaggym.load_model(NAME)
    model.batch_size = 256
    model.learn(2048, lambda *_: bool(CheckedPolicy(model, scenario)))
    other = VecNormalize(make_vec_env(ID))
    other.obs_rms = copy.deepcopy(model.env.obs_rms)
    other.obs_rms.mean[0] += 0.5
    with pytest.warns(UserWarning, match="cannot have shown"):
        CheckedPolicy(reloaded(model, tmp_path), scenario, source=other)
    for _ in range(20):
        model.env.step(np.zeros(8, int))
        CheckedPolicy(model, scenario)


def test_a_model_reloaded_with_its_statistics(normalised, tmp_path):
    normalised.env.save(tmp_path / "statistics")
    env = VecNormalize.load(tmp_path / "statistics", make_vec_env(ID))
    assert evaluate(reloaded(normalised, tmp_path, env=env), NAME).score == ONE_TEST_EACH
    assert evaluate(reloaded(normalised, tmp_path), env).score == ONE_TEST_EACH


def test_a_model_reloaded_without_its_statistics(normalised, tmp_path):
    fresh = VecNormalize(make_vec_env(ID))
    used = VecNormalize(make_vec_env(ID, 4))
    used.reset()
    for keywords in ({}, {"env": fresh}, {"env": used}, {"env": plain(), "force_reset": False}):
        with pytest.raises(ValueError, match=r"VecNormalize\.load"):
            evaluate(reloaded(normalised, tmp_path, **keywords), NAME)
    # A reloaded off-policy model keeps no trace of it.
    with pytest.raises(UserWarning if isinstance(normalised, DQN) else ValueError, match="VecNorm"):
        evaluate(reloaded(normalised, tmp_path, env=plain()), NAME)
    used.step(np.zeros(4, int))
    used.step(np.zeros(4, int))
    with pytest.warns(UserWarning, match="from 12 observations"):
        evaluate(reloaded(normalised, tmp_path, env=used), NAME)


def test_a_plain_model_is_refused_behind_a_normaliser(normalised, tmp_path):
    with pytest.raises(ValueError, match="learned without VecNormalize"):
        evaluate(reloaded(make(plain(), steps=32), tmp_path, env=normalised.env), NAME)


@pytest.mark.parametrize("algorithm", [PPO, DQN])
@pytest.mark.usefixtures("short_probe")
def test_a_reloaded_model_is_checked_or_else_comes_with_a_warning(algorithm, tmp_path):
    model = make(reordered(), algorithm, ORDER, steps=32)
    assert evaluate(reloaded(model, tmp_path), reordered()).score == ONE_TEST_EACH
    checked = reloaded(model, tmp_path, env=reordered(), force_reset=False)
    assert evaluate(checked, NAME).score == ONE_TEST_EACH
    for keywords, scenario in (({}, NAME), ({}, plain()), ({"env": plain()}, NAME)):
        with pytest.warns(UserWarning, match="nothing shows") as caught:
            evaluate(reloaded(model, tmp_path, **keywords), scenario)
        assert [each.filename for each in caught] == [__file__]
    model.set_env(plain())
    with pytest.warns(UserWarning, match="nothing shows"):
        evaluate(model, NAME)
    with pytest.raises(ValueError, match="changed observations"):
        evaluate(reloaded(make(rescaled(), algorithm, steps=32), tmp_path), NAME)


@pytest.mark.usefixtures("short_probe")
def test_a_maskable_model_gets_its_masks_and_no_others():
    model = MaskablePPO("MlpPolicy", plain(), seed=0)
    model.policy.action_net.bias.data = torch.tensor([9.0, 0.0, 5.0])
    assert evaluate(model, NAME).positive_accuracy == 0
    for policy in (model.policy, per_observation(model.predict)):
        rows = np.array([[1, 4, 0.9], [1, 5, 0.9]], np.float32)
        assert CheckedPolicy(policy, diaggym.load_model(NAME))(rows).tolist() == [0, 2]
    assert model.predict(rows, deterministic=True)[0].tolist() == [0, 0]
    with pytest.raises(ValueError, match="takes no action masks"):
        evaluate(greedy(model.policy.action_net), NAME)
    same = ActionMasker(plain(), lambda env: env.unwrapped.action_masks())
    assert evaluate(make(same, MaskablePPO), NAME).score == ONE_TEST_EACH
    for env in (ActionMasker(plain(), lambda env: [True, False, True]), reordered()):
        with pytest.raises(ValueError, match="masks of its own"):
            evaluate(make(env, MaskablePPO), NAME)


def test_a_maskable_model_that_learned_without_masks_brings_a_warning():
    env = VecNormalize(StableBaselinesVecEnv(gym.make_vec(ID, 8, max_queue=1)))
    model = make(env, MaskablePPO).learn(256, use_masking=False)
    with pytest.warns(UserWarning, match="without action masks"):
        evaluate(model, env)


def test_a_recurrent_model_keeps_its_memory_by_sub_environment():
    env = gym.make(ID, observation="results")
    model = RecurrentPPO("MlpLstmPolicy", env, policy_kwargs={"lstm_hidden_size": 4}, seed=0)
    torch.nn.init.normal_(model.policy.action_net.weight, std=9)
    scenario = diaggym.load_model(NAME)
    space = env.observation_space
    with pytest.raises(ValueError, match=r"memory.*simulate"):
        evaluate(model, NAME)
    with pytest.raises(ValueError, match="observation='results'"):
        CheckedPolicy(model, scenario, allow_memory=True)
    batches = np.random.default_rng(0).uniform(-1, 1, (9, 16, *space.shape)).astype(np.float32)
    memory = None
    expected = []
    for batch in batches:
        actions, memory = model.predict(batch, memory, deterministic=True)
        expected.append(actions)
    assert (expected[-1] != model.predict(batches[-1], deterministic=True)[0]).any()
    for policy in (model, per_observation(model)):
        checked = CheckedPolicy(policy, scenario, allow_memory=True, observation="results")
        np.testing.assert_equal([checked(batch) for batch in batches], expected)


def test_another_scenario_is_noticed():
    model = make(plain())
    with pytest.warns(UserWarning, match=r"other bounds \(max_queue 31, max_tests 5\)"):
        evaluate(model, diaggym.load_model(NAME, max_queue=40))
    with pytest.raises(ValueError, match="the scenario shows"):
        evaluate(model, "TestAndTreat")


@pytest.mark.parametrize("name", ALL_SCENARIOS)
def test_every_scenario_trains_and_is_queried_as_it_acts(name):
    queues = gym.make_vec(f"diaggym/{name}-v0", 32)
    env = VecNormalize(StableBaselinesVecEnv(wrappers.vector.TransformAction(queues, np.copy)))
    model = MaskablePPO("MlpPolicy", env, n_steps=8, n_epochs=1, seed=0).learn(256)
    rows = env.get_original_obs()
    masks = queues.action_masks()
    expected, _ = model.predict(env.normalize_obs(rows), action_masks=masks, deterministic=True)
    np.testing.assert_equal(action_masks(queues.model, rows), masks)
    np.testing.assert_equal(CheckedPolicy(model, queues.model)(rows), expected)


def test_ars_keeps_only_its_first_observation_and_is_still_checked(tmp_path):
    def plain():
        return make_vec_env("diaggym/FiveTests-v0", env_kwargs={"max_episode_steps": 20}, seed=0)

    live = ARS("LinearPolicy", normalizer := VecNormalize(plain()), n_delta=2, seed=0).learn(200)
    live.save(path := tmp_path / "ars")
    for env in (None, plain(), VecNormalize(plain())):
        with pytest.raises(ValueError, match="VecNormalize"):
            diaggym.evaluate(ARS.load(path, env, force_reset=False), "FiveTests")
    reloaded = ARS.load(path, normalizer)
    assert diaggym.evaluate(reloaded, "FiveTests") == diaggym.evaluate(live, "FiveTests")


def test_nan_weights_bring_a_warning():
    model = DQN("MlpPolicy", "diaggym/FiveTests-v0", buffer_size=10)
    next(model.q_net.parameters()).data[0, 0] = np.nan
    for policy in (model, lambda rows: model.predict(rows, deterministic=True)[0]):
        with pytest.warns(UserWarning, match="weights that are NaN"):
            diaggym.evaluate(policy, "FiveTests")


def test_a_model_that_set_attr_left_on_a_wrapper_is_not_scored():
    env = make_vec_env(ID, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"})
    for name, value in (("model", diaggym.load_model("Workup")), ("base_rate", 0.2)):
        env.set_attr(name, value)
        with pytest.warns(UserWarning, match=f"'{name}', ...\\) changed nothing"):
            assert diaggym.load_model(env) == diaggym.load_model("FiveTests")
    env.close()
