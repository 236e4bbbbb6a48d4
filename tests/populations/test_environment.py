"""`diaggym/Population-v0`, against exact gains and against the environment of one model."""

import copy
import hashlib
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from scipy import stats

import diaggym
from diaggym import ModelError, load_model, load_population
from diaggym.envs.queues import SIGNALS
from diaggym.pathway.dynamics import pack_params
from independent import DATA

ID = "diaggym/Population-v0"
RELEASED = json.loads((DATA / "populations.json").read_text())
TABLE1 = load_population("Table1")
# Each richer model draws its waiting cost, so that all share one compiled kernel.
COSTS = {"max_tests": 3, "waiting_cost": {"low": 2, "high": 8}}
FEES = {"test_cost": {"low": 0, "high": 3}, "max_queue": {"low": 2, "high": 6}}
RATES = {"arrival_rate": {"low": 1, "high": 2}, "test_rate": {"low": 3, "high": 6}}
CHANGES = {
    "Table1": {},
    "unlimited": {"max_tests": None, "waiting_exponent": 4},
    "free order": COSTS | FEES | RATES | {"test_order": "free", "test_stages": 2},
    "follow-up": COSTS | FEES | {"follow_up_rate": {"low": 1, "high": 3}},
    "servers": COSTS | FEES | {"servers": 2, "waiting_exponent": {"low": 1, "high": 2}},
    "list of costs": {"test_stages": 2, "waiting_cost": [1, {"low": 2, "high": 9}]},
}


def two_tests(observations):
    x, k, p = observations[:, :3].T
    return np.where((k < 2) & (x < 4), 0, np.where(p >= 0.5, 1, 2))


def random_actions(env, steps):
    """Mostly tests, so that queues fill."""
    rng = np.random.default_rng(1)
    count = getattr(env, "single_action_space", env.action_space).n
    shape = (steps, *env.action_space.shape)
    return rng.integers(count, size=shape) * (rng.random(shape) < 0.15)


def contexts_of(envs):
    return np.array([TABLE1.context(model) for model in envs.get_attr("model")])


@pytest.mark.parametrize(
    ("kind", "reward"),
    [
        *(("Table1", reward) for reward in SIGNALS),
        ("free order", "expected"),
        ("follow-up", "shaped"),
        ("servers", "expected"),
    ],
)
def test_each_sub_environment_earns_the_exact_gain_of_its_own_model(kind, reward):
    count, repeats = 6, 300
    envs = gym.make_vec(ID, count * repeats, reward=reward, max_episode_steps=-1, **CHANGES[kind])
    observations, _ = envs.reset(seed=list(range(count)) * repeats)
    # Those with the same seed have drawn the same model. From here on they are independent.
    envs._queues.streams[:] = np.random.default_rng(0).integers(2**63, size=envs.num_envs)
    rewards = []
    for _ in range(1700):
        observations, paid, *_ = envs.step(two_tests(observations))
        rewards.append(paid)
    means = np.mean(rewards[200:], axis=0).reshape(repeats, count)
    for index, own in enumerate(means.T):
        model = envs._queues.model_of(index)
        exact = diaggym.evaluate(two_tests, model, check=False).gain
        exact -= model.never_test_gain * (reward == "shaped")
        gains = own * model.steps_per_time
        assert gains.mean() == pytest.approx(exact, abs=4 * stats.sem(gains))
        assert stats.sem(gains) < 0.01 * max(abs(exact), model.never_test_gain)


@pytest.mark.parametrize("kind", CHANGES)
@pytest.mark.parametrize("is_drawn", [True, False])
def test_a_sub_environment_runs_as_the_plain_environment_of_its_model(kind, is_drawn):
    shows_results = kind == "free order"
    options = {"reward": "shaped", "observation": "results" if shows_results else "belief"}
    envs = gym.make_vec(ID, 3, render_mode="ansi", **options, **CHANGES[kind])
    # The widest model has equal tests, and so a shorter row of parameters.
    given = None if is_drawn else [*envs.population.sample(2), envs.population._widest]
    envs.reset(seed=0, options={"model": given})
    plain = []
    for index, model in enumerate(envs.get_attr("model")):
        env = gym.make_vec("diaggym/Diagnosis-v0", 1, model=model, render_mode="ansi", **options)
        env.reset()
        env._queues.state[:, 0] = envs._queues.state[:, index]
        plain.append(env)
        if model.max_tests:  # otherwise the row has the population's bound on k
            expected = pack_params(model, SIGNALS["shaped"], shows_results)
            row = envs._queues.param_array[index, : len(expected)]
            np.testing.assert_allclose(row, expected, rtol=1e-14)
    for actions in random_actions(envs, 100):
        observations, rewards, _, _, info = envs.step(actions)
        assert observations in envs.observation_space
        masks = envs.action_masks()
        for index, env in enumerate(plain):
            (state,), (reward,), _, _, own_info = env.step(actions[[index]])
            assert observations[index, : len(state)].tolist() == state.tolist()
            assert rewards[index] == pytest.approx(reward, rel=1e-12)
            assert info["duration"][index] == own_info["duration"][0]
            assert masks[index].tolist() == env.action_masks()[0].tolist()
    assert envs.render() == tuple(env.render()[0] for env in plain)


@pytest.mark.parametrize("kind", ["Table1", "follow-up"])
def test_a_single_environment_with_a_given_model_is_the_plain_one(kind):
    options = {"reward": "realized", "render_mode": "ansi"}
    env = gym.make(ID, **options, **CHANGES[kind])
    population = env.unwrapped.population
    (model,) = population.sample(1)
    plain = gym.make("diaggym/Diagnosis-v0", model=model, **options)
    env.reset(seed=3, options={"model": model, "state": (2, 1, 0.4)})
    plain.reset(seed=3, options={"state": (2, 1, 0.4)})
    context = population.context(model).tolist()
    for action in random_actions(env, 300):
        observation, *rest = env.step(action)
        state, *expected = plain.step(action)
        assert (observation.tolist(), rest) == (state.tolist() + context, expected)
        assert observation in env.observation_space
    assert env.render() == plain.render()
    env.reset()
    assert env.unwrapped.model != model


def trajectory_digest(reward, num_envs):
    """Over several episodes. Rewards are rounded, since processors differ in the last bit."""
    options = {"reward": reward, "max_episode_steps": 60}
    env = gym.make_vec(ID, num_envs, **options) if num_envs else gym.make(ID, **options)
    actions = np.random.default_rng(1).choice(3, (200, num_envs or 1), p=[0.9, 0.05, 0.05])
    digest = hashlib.sha256(env.reset(seed=7)[0].tobytes())
    for action in actions:
        observation, paid, _, truncated, _ = env.step(action if num_envs else action[0])
        digest.update(
            np.hstack([observation.ravel(), np.round(paid, 6) + 0.0, truncated]).tobytes()
        )
        if not num_envs and truncated:
            env.reset()
    return digest.hexdigest()[:16]


def test_the_id_keeps_its_trajectories():
    for case, expected in RELEASED["trajectories"].items():
        reward, num_envs = case.split()
        assert trajectory_digest(reward, int(num_envs)) == expected, case


def test_the_vector_environment_draws_uniformly_and_independently():
    envs = gym.make_vec(ID, 2000)
    space = envs.single_observation_space
    episodes = [envs.reset(seed=0)[0], envs.reset()[0]]
    uniforms = np.hstack([((e - space.low) / (space.high - space.low))[:, 3:] for e in episodes])
    assert stats.kstest(uniforms, "uniform").pvalue.min() > 1e-3
    with_neighbour = np.hstack([uniforms[:-1], uniforms[1:]])
    assert np.abs(np.corrcoef(with_neighbour.T) - np.eye(56)).max() < 4.5 / np.sqrt(2000)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("keywords", "width"),
    [
        ({"render_mode": "ansi"}, 17),
        ({"context": False, "observation": "results"}, 3),
        ({"population": "FiveTests"}, 3),
        ({"population": "FiveTests", "base_rate": {"low": 0, "high": 0}}, 4),
        ({"population": DATA / "population.toml"}, 20),
    ],
)
def test_gymnasium_accepts_it(keywords, width):
    env = gym.make(ID, **keywords).unwrapped
    check_env(env, skip_render_check=True)
    assert env.observation_space.shape == (width,)
    assert gym.make_vec(ID, 2, **keywords).reset()[0].shape == (2, width)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("vectorization", ["vector_entry_point", "sync"])
def test_an_episode_ends_with_its_own_context_and_the_next_has_another(mode, vectorization):
    keywords = {"autoreset_mode": mode}
    keywords = {"vector_kwargs": keywords} if vectorization == "sync" else keywords
    envs = gym.make_vec(ID, 3, vectorization, max_episode_steps=1, **keywords)
    envs.reset(seed=0, options={"model": "FiveTests"})
    old = contexts_of(envs)
    first, _, _, truncated, info = envs.step(np.zeros(3, int))
    last = np.stack(info["final_obs"]) if mode is AutoresetMode.SAME_STEP else first
    if mode is AutoresetMode.NEXT_STEP:
        first = envs.step(np.zeros(3, int))[0]
    elif mode is AutoresetMode.DISABLED:
        first, _ = envs.reset(options={"reset_mask": truncated})
    assert (last[:, 3:] == old).all()
    assert (first[:, 3:] == contexts_of(envs)).all()
    assert (first[:, 3:] != old).all()
    assert first[:, :3].tolist() == [[0, 0, row[-1]] for row in first]


@pytest.mark.slow
def test_workers_run_as_one_process_does_and_survive_a_mistake():
    workers, here = (gym.make_vec(ID, 2, mode, population=TABLE1) for mode in ("async", "sync"))
    with pytest.raises(ModelError, match=r"use diaggym\.evaluate_population"):
        load_model(workers)
    assert load_population(workers) == TABLE1
    assert (workers.reset(seed=0)[0] == here.reset(seed=0)[0]).all()
    workers.close()


def test_a_sub_environment_does_not_depend_on_the_others():
    alone = gym.make_vec(ID, 1, max_episode_steps=5)
    together = gym.make_vec(ID, 3, max_episode_steps=5)
    alone.reset(seed=[4])
    together.reset(seed=[1, 4, 2], options={"model": ["FiveTests", None, None]})
    assert together.get_attr("model")[0] == load_model("FiveTests")
    for step, actions in enumerate(random_actions(together, 30)):
        if step % 4 == 0:
            together.reset(options={"reset_mask": np.array([True, False, step % 8 == 0])})
        assert (together.step(actions)[0][1] == alone.step(actions[[1]])[0][0]).all()


@pytest.mark.parametrize("num_envs", [0, 2])
def test_a_copy_goes_on_alike_and_a_refused_reset_changes_nothing(num_envs):
    env = gym.make_vec(ID, num_envs) if num_envs else gym.make(ID)
    env.reset(seed=0)
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    for options, message in [
        ({"model": load_population("Table1Heavy").sample(1)[0]}, "utilization is .*outside"),
        ({"model": load_model("FiveTests", waiting_cost=2)}, "waiting_cost is 2.0"),
        ({"model": load_model("FiveTests", max_queue=9999)}, "max_queue is 9999"),
        ({"model": "Symmetric"}, "max_tests=64"),
        ({"model": ["FiveTests"] * 3}, "one model or 2|must be a scenario name"),
        ({"model": "FiveTests", "state": (32, 0, 0.5)}, "from 0 to 31"),
        ({"model": "FiveTests", "state": [(1, 0, 0.5)] * 3}, "one state"),
        ({"state": (1, 0, 0.5)}, "needs one options"),
        ({"modle": "FiveTests"}, "did you mean 'model'"),
    ]:
        with pytest.raises(ValueError, match=message):
            env.reset(seed=1, options=options)
    seen = [
        [each.step(action)[0] for action in random_actions(env, 20)] + [each.reset()[0]]
        for each in (env, *copies)
    ]
    assert (np.array(seen) == seen[0]).all()


def test_a_model_just_outside_the_ranges_stays_inside_the_space():
    population = load_population("FiveTests", waiting_cost={"low": 1, "high": 2})
    edge = 5 / 7 * (3 / 7 * 180) * 0.55 / 30  # at this waiting cost, max_queue falls from 31 to 30
    env = gym.make(ID, population=population, waiting_cost={"low": edge * (1 + 1e-7), "high": 2})
    model = load_model("FiveTests", waiting_cost=edge * (1 - 1e-7))
    env.reset(options={"model": model})
    assert (model.max_queue, env.unwrapped.max_queue, env.observation_space.high[0]) == (31, 30, 30)


@pytest.mark.parametrize("source", [TABLE1, "table1", TABLE1.to_dict()])
def test_the_spec_survives_json(source):
    changes = {"base_rate": {"low": np.float32(0.25), "high": 0.5}, "context": np.True_}
    env = gym.make(ID, population=source, **changes)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert (again.reset(seed=0)[0] == env.reset(seed=0)[0]).all()
    assert load_population(again) == load_population("Table1", base_rate=changes["base_rate"])


def test_attributes_are_each_models_own_and_cannot_be_set():
    envs = gym.make_vec(ID, 2)
    observations, _ = envs.reset(seed=0)
    assert envs.get_attr("utilization") == pytest.approx(observations[:, 3])
    env = gym.make(ID)
    for setter in (envs.set_attr, env.set_wrapper_attr):
        with pytest.raises(AttributeError, match=r"use reset\(options"):
            setter("model", TABLE1.sample(2))
        for name in ("population", "context", "base_rate", "reward"):
            with pytest.raises(AttributeError, match=f"Population-v0', {name}="):
                setter(name, 0)


@pytest.mark.slow
def test_stable_baselines_accepts_it():
    from stable_baselines3.common import env_checker

    from diaggym_agents.vec_env import StableBaselinesVecEnv

    env_checker.check_env(gym.make(ID))
    envs = StableBaselinesVecEnv(gym.make_vec(ID, 2, max_episode_steps=1))
    envs.set_options([{"model": "FiveTests"}, {}])
    old = envs.reset()[:, 3:]
    assert (old == TABLE1.context("FiveTests")).all(axis=1).tolist() == [True, False]
    observations, _, _, infos = envs.step(np.zeros(2, int))
    assert (old == [info["terminal_observation"][3:] for info in infos]).all()
    assert (observations[:, 3:] == contexts_of(envs.env)).all()
