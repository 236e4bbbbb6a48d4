"""The offline learners, and the aids on a log."""

from functools import cache

import numpy as np
import pytest
from gymnasium import spaces

import diaggym
from diaggym_agents import Learner, heuristic, learners_of, load_policy, with_aids
from diaggym_agents.learners import behaviour_cloning, cql, pessimistic_vi


@cache
def log_of(scenario, steps=100_000):
    return diaggym.collect(heuristic("cutoff", scenario), scenario, steps, seed=100, epsilon=0.15)


def hand_made(steps):
    """A log from (state, action, reward, next state, times), in which a state is one-hot."""
    states, actions, rewards, successors, times = map(np.array, zip(*steps, strict=True))
    count = times.sum()
    return diaggym.Dataset(
        observations=np.eye(3)[states.repeat(times)],
        actions=actions.repeat(times),
        rewards=rewards.repeat(times),
        next_observations=np.eye(3)[successors.repeat(times)],
        terminals=np.zeros(count, bool),
        timeouts=np.ones(count, bool),
        durations=np.ones(count),
        propensities=np.full(count, 0.5),
        observation_space=spaces.Box(0, 1, (3,)),
        action_space=spaces.Discrete(2),
    )


# Staying in state 0 pays 1 a step. Leaving pays nothing, but then 3 for the way back.
DETOUR = [(0, 0, 1.0, 0, 300), (0, 1, 0.0, 1, 100), (1, 0, 3.0, 0, 100)]
# The second action looks better, from a single step.
LUCKY = hand_made([(0, 0, 0.0, 0, 200), (0, 0, 2.0, 0, 200), (0, 1, 1.5, 0, 1)])


def policy_of(learner, data, **changes):
    ((policy, _),) = learner.learn(data, 0, len(data), **changes)
    return policy


def test_the_planner_without_a_penalty_solves_the_logs_own_model():
    policy = policy_of(pessimistic_vi, hand_made(DETOUR), penalty=0, discount=0.9)
    stay, leave = policy.outputs(np.eye(3)[:1])[0]
    value = 0.9 * 3 / (1 - 0.9**2)  # of leaving each time
    assert leave - stay == pytest.approx(value - (1 + 0.9 * value), abs=1e-4)
    assert policy(np.eye(3)[:2]).tolist() == [1, 0]  # state 1 has only one logged action


def test_the_planner_avoids_a_state_of_which_the_log_says_nothing():
    steps = [(0, 0, -1.0, 0, 50), (0, 1, -1.0, 2, 50), (1, 0, -5.0, 1, 50)]
    assert policy_of(pessimistic_vi, hand_made(steps), penalty=0)(np.eye(3)[:1]) == 0


def test_the_network_without_conservatism_finds_the_same_values():
    changes = {"conservatism": 0, "weight_decay": 0, "discount": 0.8, "updates": 600}
    data = hand_made([*DETOUR, (1, 1, 0.0, 0, 100)])  # or nothing would hold that value down
    stay, leave = policy_of(cql, data, **changes).outputs(np.eye(3, dtype=np.float32)[:1])[0]
    value = 0.8 * 3 / (1 - 0.8**2)
    assert leave - stay == pytest.approx(value - (1 + 0.8 * value), abs=0.02)


@pytest.mark.parametrize(
    ("learner", "setting", "others"),
    [
        (pessimistic_vi, "penalty", {}),
        (cql, "conservatism", {"updates": 300, "weight_decay": 0, "temperature": 1, "discount": 0}),
    ],
)
def test_caution_outweighs_one_lucky_step(learner, setting, others):
    actions = [policy_of(learner, LUCKY, **{setting: c}, **others)(np.eye(3)[:1]) for c in (0, 1)]
    assert actions == [1, 0]


def test_cloning_ignores_the_rewards_and_the_steps_beyond_its_budget():
    data = hand_made([(0, 1, 9.0, 0, 10), (0, 0, 0.0, 0, 20)])
    assert policy_of(behaviour_cloning, data)(np.eye(3)[:1]) == 0
    assert next(behaviour_cloning.learn(data, 0, 15)).policy(np.eye(3)[:1]) == 1


def test_cloning_recovers_the_logging_rule_and_the_others_improve_on_it():
    def score(name, **changes):
        (policy,) = Learner(name, "offline", **changes)(log_of("Workup"), 100, 100_000)
        return diaggym.evaluate(policy, "Workup", check=False).score

    floor = diaggym.evaluate(heuristic("cutoff", "Workup"), "Workup", check=False).score
    assert score("behaviour_cloning") == pytest.approx(floor, abs=0.02)
    assert score("pessimistic_vi") > floor + 0.1
    assert score("cql") > floor + 0.2


@pytest.mark.parametrize("name", learners_of("offline") + learners_of("offline", plain=True))
@pytest.mark.parametrize("scenario", ["Workup", "TwoServers"])
def test_a_saved_policy_acts_alike_and_the_log_is_unchanged(name, scenario, tmp_path):
    data = diaggym.collect(heuristic("random", scenario), scenario, 500, max_episode_steps=50)
    before = {key: array.copy() for key, array in dict(data).items()}
    changes = {"updates": 5} if "cql" in name else {}
    (policy,) = Learner(name, "offline", **changes)(data, 0, 500)
    policy.save(tmp_path / "agent.npz")
    loaded = load_policy(tmp_path / "agent.npz")
    np.testing.assert_array_equal(loaded(data.observations), policy(data.observations))
    np.testing.assert_equal(dict(data), before)


def test_the_plain_network_takes_its_normalisation_along(monkeypatch):
    seen = []

    def learn(data, *arguments, **changes):
        (snapshot,) = real(data, *arguments, **changes)
        seen.extend([data.observations, snapshot.policy.outputs(data.observations)])
        yield snapshot

    real = cql.learn
    monkeypatch.setattr(cql, "learn", learn)
    data = log_of("Workup")[:2000]
    (policy,) = Learner("plain_cql", "offline", updates=5)(data, 0, 2000)
    np.testing.assert_allclose([seen[0].mean(axis=0), seen[0].std(axis=0) - 1], 0, atol=1e-3)
    np.testing.assert_allclose(policy.greedy.outputs(data.observations), seen[1], atol=1e-4)


def test_with_aids_gives_a_log_what_the_built_in_learners_have():
    def train(data, seed, steps):
        return policy_of(pessimistic_vi, data)

    data = log_of("Workup")
    own = with_aids(train, encoding="cells", min_visits=300)(data, 0, len(data))
    (built_in,) = Learner("pessimistic_vi", "offline")(data, 0, len(data))
    scores = [diaggym.evaluate(each, "Workup", check=False).score for each in (own, built_in)]
    assert scores[0] == pytest.approx(scores[1], abs=0.02)


def test_the_aids_centre_on_the_never_test_payoff_and_keep_the_queue_limit():
    given = []

    def train(data, seed, steps):
        given.append(data)
        return lambda features: np.zeros(len(features), int)

    data = log_of("FiveTests")
    policy = with_aids(train, reward_rms=0)(data, 0, len(data))
    departs = data.durations == 0
    taken = data.rewards - given[0].rewards
    assert not taken[~departs].any()
    np.testing.assert_allclose(taken[departs], 0.52 * 180, rtol=0.05)
    limit = int(np.sort(data.observations[:, 0])[-30])
    assert policy([[limit, 0, 0.52], [limit + 1, 0, 0.52]]).tolist() == [0, 1]
    with_aids(train, reward_rms=2)(data, 0, len(data))
    assert np.mean(given[1].rewards ** 2) == pytest.approx(4)


def test_mistakes_are_named():
    data = log_of("Workup")
    with pytest.raises(TypeError, match=r"offline track: it takes a diaggym\.Dataset"):
        next(Learner("cql", "offline")(dict(data), 0, 10))
    with pytest.raises(TypeError, match="takes make_env, not a dataset"):
        next(Learner("rvi_q")(data, 0, 10))
    with pytest.raises(TypeError, match="take the last"):
        diaggym.evaluate(Learner("cql", "offline")(data, 0, 10), "Workup")
    with pytest.raises(ValueError, match="ppo is a learner of the assisted, standard and unseen"):
        Learner("ppo", "offline")
    with pytest.raises(ValueError, match="discount must be"):
        next(Learner("pessimistic_vi", "offline", discount=1)(data, 0, 10))
    with pytest.raises(ValueError, match="applied only once"):
        list(with_aids(Learner("pessimistic_vi", "offline"))(data, 0, 10))
