"""`diaggym.wrappers.RecordScore`, against `q_values` on a twin that shows its beliefs."""

import copy
import doctest
import pickle
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest

import diaggym
from diaggym.scoring import recording
from diaggym.wrappers import RecordScore
from diaggym_agents import heuristic
from strategies import careless

pytestmark = pytest.mark.filterwarnings("error")


def score_of(model, states, actions, next_states):
    best = diaggym.toolkit.optimum(model := diaggym.load_model(model))
    loss = -best.q_values(states)[np.arange(len(actions)), actions].sum()
    customers = (np.array(next_states)[:, 0] < np.array(states)[:, 0]).sum()
    return 1 - loss / customers * model.arrival_rate / (best.gain - model.never_test_gain)


@pytest.mark.parametrize(
    ("name", "observation"),
    [("Workup", "belief"), ("Workup", "results"), ("HeartClinic", "results"), ("TwoServers", None)],
)
def test_a_single_environment_under_other_wrappers(name, observation, monkeypatch):
    monkeypatch.setattr(recording, "_MOST_STEPS", 70)
    monkeypatch.setattr(recording, "_MOST_DECISIONS", 100)
    twin = gym.make(f"diaggym/{name}-v0", max_episode_steps=200)
    scorer = RecordScore(gym.make(twin.spec, observation=observation or "belief"))
    env = gym.wrappers.NormalizeObservation(scorer)
    env = gym.wrappers.TransformAction(env, lambda action: action - 5, None)
    policy = careless(name)
    steps = []
    for seed in range(3):
        options = {"state": (3, 0, twin.unwrapped.model.base_rate)} if seed == 1 else None
        env.reset(seed=seed, options=options)
        state, _ = twin.reset(seed=seed, options=options)
        for step in range(200):
            if (seed, step) == (1, 50):
                scorer.clear()
            (action,) = policy([state])
            steps.append((state, action, state := twin.step(action)[0]))
            *_, info = env.step(action + 5)
            assert ("score" in info) == (step == 199)
        assert info["score"] == pytest.approx(
            score_of(name, *zip(*steps[-200:], strict=True)), 1e-5
        )
    assert scorer.result().score == pytest.approx(
        score_of(name, *zip(*steps[250:], strict=True)), 1e-5
    )


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("kind", ["vector_entry_point", "sync"])
def test_a_vector_environment_in_every_mode(mode, kind):
    def make(**keywords):
        given = {"autoreset_mode": gym.vector.AutoresetMode(mode)}
        keywords |= {"vector_kwargs": given} if kind == "sync" else given
        return gym.make_vec("diaggym/Workup-v0", 3, kind, max_episode_steps=60, **keywords)

    env = RecordScore(make(observation="results"))
    twin = make()
    policy = careless("Workup")
    assert isinstance(env, gym.vector.VectorWrapper)
    env.reset(seed=0)
    states = twin.reset(seed=0)[0]
    restarting = np.zeros(3, bool)
    episodes = [[], [], []]
    everything = []
    ended = 0
    for step in range(200):
        actions = policy(states)
        after, _, _, truncated, info = twin.step(actions)
        found = env.step(actions)[-1]
        for i in np.flatnonzero(~restarting):
            last = info["final_obs"][i] if truncated[i] and mode == "SameStep" else after[i]
            episodes[i].append((states[i], actions[i], last))
            everything.append(episodes[i][-1])
        assert found.get("_score", np.zeros(3, bool)).tolist() == truncated.tolist()
        for i in np.flatnonzero(truncated):
            expected = score_of("Workup", *zip(*episodes[i], strict=True))
            assert found["score"][i] == pytest.approx(expected, 1e-5)
            episodes[i] = []
            ended += 1
        states = after
        restarting = truncated & (mode == "NextStep")
        mask = np.array([step == 20, False, False]) | truncated & (mode == "Disabled")
        if mask.any():
            env.reset(options={"reset_mask": mask})
            states = twin.reset(options={"reset_mask": mask})[0]
            episodes = [
                [] if chosen else steps for chosen, steps in zip(mask, episodes, strict=True)
            ]
    assert ended == 8
    assert env.result().score == pytest.approx(
        score_of("Workup", *zip(*everything, strict=True)), 1e-5
    )


def played(policy, env, steps):
    seen = [env.reset(seed=0)[0]]
    taken = []
    for _ in range(steps):
        taken.append(policy(seen[-1]))
        seen.append(env.step(taken[-1])[0])
    return seen[:-1], taken


def test_the_result_is_that_of_score_decisions():
    env = RecordScore(gym.make_vec("diaggym/Workup-v0", 16, max_episode_steps=-1))
    assert np.isnan(env.result().score)
    expected = diaggym.score_decisions(*played(careless("Workup"), env, 1500), env)
    for name in ("score", "standard_error", "customers", *diaggym.toolkit.MISTAKES):
        assert getattr(env.result(), name) == pytest.approx(getattr(expected, name))


def test_episodes_too_short_to_settle_bring_a_warning():
    env = RecordScore(gym.make_vec("diaggym/HeavyTraffic-v0", 50))
    played(heuristic("static", env), env, 2000)
    with pytest.warns(UserWarning, match="has not settled"):
        assert np.isnan(env.result().standard_error)


def test_memory_does_not_grow():
    env = RecordScore(gym.make_vec("diaggym/FiveTests-v0", 512))
    actions = np.ones(512, int)
    env.reset(seed=0)
    sizes = []
    tracemalloc.start()
    for _ in range(3):
        for _ in range(1001):
            env.step(actions)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] < sizes[0] + 100_000


def test_it_is_a_wrapper_like_any_other():
    env = RecordScore(gym.make("diaggym/FiveTests-v0"))
    env.reset(seed=0)
    for action in [0, 0, 0, np.int64(1), np.array(2)] * 20:
        env.step(action)
    for twin in (copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        assert twin.result().score == env.result().score < 0.9
    assert isinstance(gym.make(env.spec), RecordScore)
    assert doctest.testmod(diaggym.wrappers) == (0, 20)


def test_what_would_spoil_the_score_is_refused():
    plain = gym.make("diaggym/FiveTests-v0")
    for env, cause in [
        (gym.wrappers.NormalizeObservation(plain), "changes the observations"),
        (gym.wrappers.TransformAction(plain, lambda a: [0, 2, 1][a], None), "changes the actions"),
        (gym.make("CartPole-v1"), "DiagGym environment"),
        ("FiveTests", "what gym.make"),
    ]:
        with pytest.raises(ValueError, match=cause):
            RecordScore(env)
    with pytest.raises(ValueError, match="no results of this model lead to p"):
        RecordScore(gym.make("diaggym/HeartClinic-v0")).reset(options={"state": (2, 0, 0.3)})
