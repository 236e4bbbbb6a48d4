import importlib

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import linprog

import diaggym
from diaggym_agents import Learner, learners_of, load_policy
from diaggym_agents.references.estimation import ModelEstimator
from diaggym_agents.training.empirical_model import EmpiricalModel
from diaggym_agents.training.numpy_network import MLP
from diaggym_agents.training.value_iteration import EstimatedMDP, Planner
from diaggym_bench import run_benchmark
from small_tasks import maker

LENGTH = 5
OWN = ("fading_dqn", "psrl", "ucrl2")


class River(gym.Env):
    """Drifting down always works, and pays 0.05 at the mouth. Swimming up moves up with
    probability 0.6 and down with 0.2, and pays 1 at the source. Those who always swim are in state
    i in proportion to 3^i, so the best mean reward is 81/121."""

    observation_space = gym.spaces.Box(0, 1, (LENGTH,), np.float32)
    action_space = gym.spaces.Discrete(2)
    observations = np.eye(LENGTH, dtype=np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return self.observations[0], {}

    def step(self, action):
        reward = float(self.state == LENGTH - 1) if action else 0.05 * (self.state == 0)
        move = (1, 1, 1, 0, -1)[int(5 * self.np_random.random())] if action else -1
        self.state = min(max(self.state + move, 0), LENGTH - 1)
        return self.observations[self.state], reward, False, False, {}


def river(num_envs=1):
    return gym.vector.SyncVectorEnv([River] * num_envs)


def learn(name, *arguments, **changes):
    module = importlib.import_module(f"diaggym_agents.learners.{name}")
    return list(module.learn(*arguments, **changes))


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("psrl", {"reward_noise": 10}),
        ("ucrl2", {"reward_radius": 1, "chance_radius": 0.5}),
        ("fading_dqn", {"warm_up": 1000, "discount": 1, "batches": 4}),
    ],
)
def test_it_swims_up_the_river_and_finds_the_closed_form_gain(name, changes):
    last = learn(name, river(), 100, 6000, **changes)[-1]
    assert last.policy(River.observations).tolist() == [1] * LENGTH
    # UCRL2's estimate is that of its optimistic MDP, so it may be higher.
    excess = 0.1 if name == "ucrl2" else 0.0
    assert last.mean_reward == pytest.approx(81 / 121 + excess / 2, abs=0.04 + excess / 2)


@pytest.fixture(scope="module")
def empirical():
    empirical = EmpiricalModel(river(), 0)
    for action in np.random.default_rng(0).random(4000) < 0.7:
        empirical.step(int(action))
    return empirical


def dense_probabilities(empirical):
    counts, _, successor_counts = empirical.statistics()
    probabilities = np.zeros((LENGTH, 2, LENGTH))
    for (state, action, entry), count in np.ndenumerate(successor_counts):
        next_state = empirical.successors[state, action, entry]
        probabilities[state, action, next_state] += count / counts[state, action]
    return probabilities


def test_the_empirical_model_counts_what_happened(empirical):
    counts, rewards, _ = empirical.statistics()
    assert counts.sum() == 4000
    assert rewards == pytest.approx(np.array([[0.05, 0], [0, 0], [0, 0], [0, 0], [0, 1]]))
    assert dense_probabilities(empirical)[2, 0].tolist() == [0, 1, 0, 0, 0]
    assert dense_probabilities(empirical)[2, 1] == pytest.approx([0, 0.2, 0.2, 0.6, 0], abs=0.06)


@pytest.mark.parametrize("optimism", [0, 0.05, 0.3])
def test_a_plan_solves_the_bellman_equation_of_the_best_mdp_in_reach(empirical, optimism):
    counts, rewards, successor_counts = empirical.statistics()
    planner = Planner(empirical, 10_000, np.random.default_rng(0))
    planner.plan(
        EstimatedMDP(
            rewards, successor_counts / counts[..., None], np.full(counts.shape, float(optimism))
        )
    )
    values = empirical.values[:LENGTH]
    bias = values.max(axis=1) - planner.gain
    probabilities = dense_probabilities(empirical)
    for pair, value in np.ndenumerate(values):
        # The probabilities are those seen, plus `added`, minus `removed`.
        moved = linprog(
            np.r_[-bias, bias],
            A_ub=np.ones((1, 2 * LENGTH)),
            b_ub=2 * optimism,
            A_eq=np.repeat([[1, -1]], LENGTH, axis=1),
            b_eq=0,
            bounds=[(0, None)] * LENGTH + [(0, seen) for seen in probabilities[pair]],
        )
        assert value == pytest.approx(
            rewards[pair] + probabilities[pair] @ bias - moved.fun, abs=2e-3
        )


def test_the_gradient_agrees_with_torch():
    torch = pytest.importorskip("torch")
    rng = np.random.default_rng(0)
    network = MLP([4, 6, 5, 3], rng, last_scale=1)
    rows, upstream = (rng.standard_normal((9, width), np.float32) for width in (4, 3))
    ours = network.view(network.backward(network.forward(rows), upstream))
    weights, biases = (
        [torch.tensor(array, requires_grad=True) for array in arrays]
        for arrays in (network.policy.weights, network.policy.biases)
    )
    hidden = torch.tensor(rows)
    for layer, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
        hidden = (hidden.relu() if layer else hidden) @ weight + bias
    (hidden * torch.tensor(upstream)).sum().backward()
    for found, wanted in zip(ours.weights + ours.biases, weights + biases, strict=True):
        np.testing.assert_allclose(found, wanted.grad, atol=1e-5)


def test_learning_on_the_track_costs_little_and_the_saved_agent_is_the_one_scored(tmp_path):
    least = {"estimate_then_solve": 0.95, "differential_q": 0} | dict.fromkeys(OWN, 0.4)
    assert set(least) == set(learners_of("online"))
    results = run_benchmark(
        ["FiveTests"], list(least), track="online", seeds=1, steps=15_000, out=tmp_path, jobs=0
    )
    assert not results.failures
    for row in results.rows:
        assert row["steps"] == 15_000
        assert row["online_score"] > least[row["agent"]], row["agent"]
        (file,) = tmp_path.glob(f"agents/*-{row['agent']}-*.npz")
        assert diaggym.evaluate(load_policy(file), "FiveTests").score == pytest.approx(row["score"])


@pytest.mark.parametrize("name", [*OWN, "estimate_then_solve"])
def test_a_seed_repeats_whatever_the_unit_of_money(name):
    unit = 2.0**20
    rich = diaggym.load_model(
        "FiveTests",
        true_positive_value=180 * unit,
        true_negative_value=135 * unit,
        waiting_cost=unit,
    )
    first, second = (
        list(Learner(name, "online")(maker(model), 100, 900))[-1] for model in ("FiveTests", rich)
    )
    states = np.random.default_rng(0).random((500, 3)) * [6, 5, 1] // [1, 1, 0.01] * [1, 1, 0.01]
    assert len(set(first(states))) > 1
    np.testing.assert_equal(first(states), second(states))


def test_the_estimates_are_the_true_numbers():
    truth = diaggym.load_model("Workup")
    rng = np.random.default_rng(0)
    env = gym.make("diaggym/Workup-v0", max_episode_steps=-1)
    estimator = ModelEstimator(truth.base_rate, truth.max_queue, 5, prior_ticks=10)
    queue, tests_done, belief = env.reset(seed=0)[0].tolist()
    after = int(queue), int(tests_done), belief
    for action in rng.choice(3, 60_000, p=[0.9, 0.05, 0.05]).tolist():
        observation, reward, *_ = env.step(action)
        queue, tests_done, belief = observation.tolist()
        before = after
        after = int(queue), int(tests_done), belief
        estimator.update(before, action, reward, after)
    found = estimator.model().to_dict()
    ticks = 25  # in an hour
    for name in (
        "sensitivity",
        "specificity",
        "true_positive_value",
        "true_negative_value",
        "false_negative_cost",
        "false_positive_cost",
    ):
        assert found[name] == pytest.approx(getattr(truth, name), rel=1e-4), name
    assert found["waiting_cost"][:3] == pytest.approx([40 / ticks, 80 / ticks, 120 / ticks])
    assert found["arrival_rate"] * ticks == pytest.approx(5, rel=0.03)
    assert np.multiply(found["test_rate"], ticks) == pytest.approx(truth.test_rate, rel=0.1)
    assert found["test_cost"] == pytest.approx(truth.test_cost, rel=0.1)


@pytest.mark.parametrize(
    "changes",
    [
        {"sensitivity": [0.5, 0.3, 1.0], "specificity": [0.5, 0.2, 0.6]},  # useless, inverted
        {"sensitivity": [0.6, 1.0], "specificity": [1.0, 1.0], "test_cost": [3, 1]},
        {"sensitivity": 0.8, "specificity": 0.7, "max_tests": None, "waiting_exponent": 2},
        {"max_queue": 2},
    ],
)
def test_the_reference_solves_odd_models(changes):
    model = diaggym.load_model("FiveTests", **changes)
    *_, policy = Learner("estimate_then_solve", "online")(maker(model), 100, 4000)
    assert diaggym.evaluate(policy, model).score > 0.97


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="one sub-environment, not 2"):
        learn("psrl", river(2), 0, 10)
    with pytest.raises(ValueError, match="episode"):
        learn("psrl", river(), 0, 10, episode=0)
    with pytest.raises(ValueError, match="only the paper's model"):
        next(Learner("estimate_then_solve", "online")(maker("Menu"), 0, 10))
