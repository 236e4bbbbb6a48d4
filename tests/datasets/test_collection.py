"""A log is what the model and the logging policy say, and the same in every release."""

import hashlib

import gymnasium as gym
import numpy as np
import pytest
from scipy.spatial import KDTree

import diaggym
from diaggym import collect
from independent import EXTENSIONS

FIVE = diaggym.load_model("FiveTests")
# Trajectories are stepped side by side, so short ones are quick.
SHORT = {"max_episode_steps": 50}


def two_tests(observations):
    _, k, p = observations.T
    return np.where(k < 2, 0, np.where(p > 0.5, 1, 2))


def hesitant(observations):
    """Tests less as the queue grows, and never declares against the belief."""
    x, _, p = observations.T.astype(float)
    testing = 1 / (1 + x / 4)
    return np.column_stack([testing, (1 - testing) * (p > 0.5), (1 - testing) * (p <= 0.5)])


def first_action(observations):
    return np.zeros(len(observations), int)


def assert_same(found, expected):
    np.testing.assert_equal(dict(found), dict(expected))


def assert_mean_is_zero(errors):
    assert abs(errors.sum()) < 4 * np.sqrt(np.sum(errors**2))


@pytest.mark.parametrize("name", ["FiveTests", "small everything", "small stages_follow"])
def test_steps_follow_the_exported_mdp(name):
    model = diaggym.load_model(EXTENSIONS[name]["model"] if name in EXTENSIONS else name)
    mdp = diaggym.to_sparse_mdp(model, prune=False)
    data = collect(first_action, model, 20_000, epsilon=0.4, reward="expected", **SHORT)
    distances, (states, targets) = KDTree(mdp.states).query(
        [data.observations, data.next_observations]
    )
    assert distances.max() < 1e-6
    assert not mdp.masks[states, data.actions].all()
    np.testing.assert_allclose(data.rewards, mdp.rewards[states, data.actions], atol=1e-9)
    means = np.array([matrix @ mdp.states for matrix in mdp.transitions])
    for errors in (mdp.states[targets] - means[data.actions, states]).T:
        assert np.abs(errors).max() < 1e-9 or abs(errors.mean()) < 4 * errors.std() / 20_000**0.5
    for action, matrix in enumerate(mdp.transitions):
        taken = data.actions == action
        assert matrix[states[taken], targets[taken]].min() > 0


def test_a_realized_reward_pays_for_a_type_that_fits_the_belief():
    data = collect(two_tests, FIVE, 50_000, epsilon=0.2, **SHORT)
    x, _, p = data.observations.T
    departs = data.next_observations[:, 0] < x
    tick = 1 / (FIVE.arrival_rate + FIVE.test_rate)
    np.testing.assert_allclose(data.durations, np.where(departs, 0, tick))
    np.testing.assert_allclose(data.rewards[~departs], -FIVE.waiting_cost * x[~departs] * tick)
    for action, value, probability in ((1, 180, p), (2, 135, 1 - p)):
        declared = departs & (data.actions == action)
        assert set(data.rewards[declared]) == {0, value}
        assert_mean_is_zero((data.rewards - value * probability)[declared])


@pytest.mark.parametrize("reward", ["realized", "shaped"])
def test_reward_over_time_is_the_gain_of_the_mixture(reward):
    data = collect(hesitant, FIVE, 300_000, epsilon=0.3, reward=reward)
    gain = diaggym.evaluate(lambda rows: 0.7 * hesitant(rows) + 0.1, FIVE).gain
    if reward == "shaped":
        gain -= FIVE.never_test_gain
    assert_mean_is_zero((data.rewards - gain * data.durations).reshape(300, -1).sum(axis=1))
    assert data.reward_signal == reward


@pytest.mark.parametrize("epsilon", [0, 0.3, 1])
def test_actions_are_as_frequent_as_their_propensities(epsilon):
    data = collect(hesitant, FIVE, 30_000, epsilon=epsilon, **SHORT)
    probabilities = (1 - epsilon) * hesitant(data.observations) + epsilon / 3
    taken = np.eye(3, dtype=bool)[data.actions]
    np.testing.assert_allclose(data.propensities, probabilities[taken])
    for errors in (taken - probabilities).T:
        assert_mean_is_zero(errors)


def test_random_actions_are_spread_over_all_servers():
    data = collect(first_action, "TwoServers", 10_000, epsilon=0.5, **SHORT)
    np.testing.assert_allclose(data.propensities, np.where(data.actions == 0, 0.6, 0.1))
    np.testing.assert_allclose(np.bincount(data.actions) / 10_000, [0.6, *[0.1] * 4], atol=0.015)
    assert data.observation_space == gym.make("diaggym/TwoServers-v0").observation_space


@pytest.mark.parametrize(("length", "ends"), [(50, [49, 99, 119]), (-1, [119]), (500, [119])])
def test_a_trajectory_runs_from_the_empty_system_to_a_timeout(length, ends):
    data = collect(hesitant, FIVE, 120, max_episode_steps=length)
    assert np.flatnonzero(data.timeouts).tolist() == ends
    assert not data.terminals.any()
    assert len(data.trajectories()) == len(ends)
    for each in data.trajectories():
        np.testing.assert_array_equal(each.observations[0], np.float32([0, 0, 0.52]))
        np.testing.assert_array_equal(each.observations[1:], each.next_observations[:-1])


def test_a_shorter_log_is_the_beginning_of_a_longer_one():
    longer = collect(hesitant, FIVE, 500, seed=3, **SHORT)
    for steps in (1, 30, 50, 120):
        assert_same(collect(hesitant, FIVE, steps, seed=3, **SHORT), longer[:steps])


def test_no_trajectory_is_repeated_within_or_across_seeds():
    logs = [collect(two_tests, FIVE, 1000, seed, **SHORT) for seed in range(3)]
    assert len({each.observations.tobytes() for log in logs for each in log.trajectories()}) == 60


def digest(data):
    """Rounded, since processors differ in the last bit."""
    rounded = [np.round(array.astype(float), 5) + 0.0 for array in dict(data).values()]
    return hashlib.sha256(np.column_stack(rounded).tobytes()).hexdigest()[:16]


@pytest.mark.parametrize(
    ("policy", "model", "options", "expected"),
    [
        (two_tests, "FiveTests", {"epsilon": 0.15}, "a949815adf6f7294"),
        (hesitant, "Workup", {"reward": "shaped", **SHORT}, "52b153e40b75bfb9"),
        (hesitant, "Symmetric", {"seed": 2**70, "epsilon": 0.1, **SHORT}, "8f1a0c44a127791e"),
        (first_action, "HeartClinic", {"seed": 1, "epsilon": 0.6, **SHORT}, "5afaff64930c2a14"),
        (first_action, "TestAndTreat", {"seed": 2, "epsilon": 0.9, **SHORT}, "662e44e0b6697bfb"),
        (first_action, "TwoServers", {"seed": 3, "epsilon": 0.3, **SHORT}, "194925ea472cbf02"),
    ],
)
def test_a_seed_keeps_its_data(policy, model, options, expected):
    assert digest(collect(policy, model, 2500, **options)) == expected


def test_a_seed_keeps_its_first_rows():
    data = collect(two_tests, FIVE, 12, seed=6, epsilon=0.3)
    assert data.actions.tolist() == [0, 0, 0, 2, 0, 0, 0, 1, 0, 0, 1, 0]
    assert data.observations[:, 0].tolist() == [0, 0, 0, 0, 1, 2, 2, 2, 1, 1, 1, 0]
    assert data.observations[:, 1].tolist() == [0, 0, 0, 0, 0, 0, 1, 2, 0, 1, 2, 0]
    assert data.rewards.round(2).tolist() == [0, 0, 0, 0, -1, -2, -2, 180, -1, -1, 0, 0]


def test_every_form_of_a_policy_gives_the_same_log():
    torch = pytest.importorskip("torch")
    layer = torch.nn.Linear(3, 3, bias=False)
    weights = np.float32([[0, -1, 1], [0, 0, 0.5], [0.1, 0, 0]])
    layer.weight.data = torch.tensor(weights)

    def rule(observations):
        return (observations @ weights.T).argmax(axis=-1)

    def overwriting(observations):
        actions = rule(observations)
        observations[:] = 0
        return actions

    expected = collect(rule, FIVE, 200, epsilon=0.2, **SHORT)
    forms = [diaggym.greedy(layer), diaggym.per_observation(rule), overwriting]
    for policy in [*forms, lambda rows: np.eye(3)[rule(rows)]]:
        assert_same(collect(policy, FIVE, 200, epsilon=0.2, **SHORT), expected)


def test_an_environment_stands_for_its_model():
    env = gym.make("diaggym/FiveTests-v0", base_rate=0.3, reward="shaped", max_episode_steps=5)
    model = diaggym.load_model("FiveTests", base_rate=0.3)
    assert_same(collect(two_tests, env, 60), collect(two_tests, model, 60))


class Alternating:
    calls = 0

    def __call__(self, observations):
        self.calls += 1
        return np.full(len(observations), self.calls % 2)


def test_a_policy_whose_propensities_are_unknown_is_refused():
    rng = np.random.default_rng(0)

    def seldom_random(rows):
        return np.where(rng.random(len(rows)) < 0.01, 2, two_tests(rows))

    def reseeded(rows):
        return np.random.default_rng(0).integers(3, size=len(rows))

    for policy in (seldom_random, reseeded, Alternating()):
        with pytest.raises(ValueError, match="samples or has memory"):
            collect(policy, FIVE, 200, **SHORT)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"steps": 0}, "steps must be a whole number"),
        ({"steps": 1e12}, "above the limit of 100,000,000"),
        ({"seed": None}, "seed must be a whole number"),
        ({"epsilon": 15}, "for 15% write 0.15"),
        ({"reward": "realised"}, "did you mean 'realized'"),
        ({"max_episode_steps": 0}, "max_episode_steps must be"),
        ({"model": "Table1"}, "a population and not one model"),
        ({"policy": lambda rows: rows}, "diaggym.greedy"),
    ],
)
def test_a_wrong_argument_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        collect(**{"policy": two_tests, "model": FIVE, "steps": 10, **arguments})
