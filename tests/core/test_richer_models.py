"""A free order, stages and a follow-up, against the reference and a table written out in full."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings

import diaggym
from diaggym import ModelError, TooLargeError, analysis, evaluate, load_model, simulate, solve
from diaggym.pathway import layout
from diaggym.toolkit import MISTAKES, action_masks, upper_bound
from independent import EXTENSIONS, RichTable
from strategies import long_sequence, rich_models, two_tests_short_queue, uniform_over

SMALL = [name for name in EXTENSIONS if name.startswith("small") and "servers" not in name]


def small(name):
    return load_model(EXTENSIONS[name]["model"])


def wavering(count):
    """Chances that depend on every entry, with some actions left out."""

    def policy(observations):
        angle = observations.astype(np.float64) @ np.arange(1, observations.shape[1] + 1)
        weights = np.maximum(np.sin(angle[:, None] + 2 * np.arange(count)), 0) ** 2
        weights[:, 0] += 0.3
        return weights / weights.sum(axis=1, keepdims=True)

    return policy


@pytest.mark.parametrize("name", EXTENSIONS)
def test_the_reference_metrics(name):
    reference, model = EXTENSIONS[name], small(name)
    assert name.startswith("small") or load_model(name, test_names=None) == model
    assert solve(model).gain == pytest.approx(reference["optimal_gain"], rel=1e-9)
    assert model.never_test_gain == pytest.approx(reference["never_test_gain"], rel=1e-9)
    if "policies" not in reference:
        return
    assert model.steps_per_time == pytest.approx(reference["steps_per_time"])
    env = gym.make("diaggym/Diagnosis-v0", model=model)
    assert env.action_space.n == reference["actions"]
    assert env.reset(seed=0)[0] == pytest.approx(reference["empty_observation"])
    policies = {
        "two_tests_short_queue": two_tests_short_queue(model),
        "uniform_random": uniform_over(reference["actions"]),
    }
    for policy, expected in reference["policies"].items():
        found = evaluate(policies[policy], model)
        assert (found.gain, found.mean_queue) == pytest.approx(
            (expected["gain"], expected["mean_queue"]), rel=1e-8
        )


@settings(max_examples=40)
@given(rich_models())
def test_the_optimum_and_its_values_match_value_iteration(model):
    table, solution = RichTable(model), solve(model)
    gain, values = table.value_iteration()
    assert solution.gain == pytest.approx(gain, abs=1e-7)
    assert solution.gain <= upper_bound(model) + 1e-9
    losses = values - values.max(axis=1, keepdims=True)
    for states in (table.observations, table.observations.astype(np.float32)):
        assert solution.q_values(states) == pytest.approx(losses, abs=1e-5)
    chosen = solution.policy(table.observations)
    assert losses[np.arange(len(chosen)), chosen] == pytest.approx(0, abs=1e-6)
    assert action_masks(model, table.observations)[np.arange(len(chosen)), chosen].all()
    assert evaluate(solution.policy, model).gain == pytest.approx(gain, abs=1e-7)


@settings(max_examples=40)
@given(rich_models())
def test_a_policy_and_its_regret_match_a_linear_solve(model):
    table, policy = RichTable(model), wavering(layout.action_count(model))
    taken = table.frequencies(policy(table.observations.astype(np.float32)))
    found, split = evaluate(policy, model), diaggym.split_regret(policy, model)
    assert found.gain == pytest.approx((taken * table.rewards.T).sum(), abs=1e-5)
    waiting = (taken * table.times.T).sum(axis=1) @ table.observations[:, 0]
    assert found.mean_queue == pytest.approx(waiting, abs=1e-6)
    assert sum(getattr(split, kind) for kind in MISTAKES) == pytest.approx(found.regret, abs=1e-8)
    assert split.losses.shape[1] == (4 if model.test_order == "free" else 3)
    assert (split.losses >= 0).all()


@settings(max_examples=25)
@given(rich_models())
def test_the_export_is_the_table(model):
    table, full = RichTable(model), diaggym.to_sparse_mdp(model, prune=False)
    index = {tuple(row): i for i, row in enumerate(table.observations.round(9).tolist())}
    same = np.array([index[tuple(row)] for row in full.states.round(9).tolist()])
    assert len(same) == len(index)
    assert full.rewards == pytest.approx(table.rewards.T[same], abs=1e-8)
    assert (full.masks == action_masks(model, full.states)).all()
    for ours, theirs in zip(full.transitions, table.moves, strict=True):
        assert ours @ full.states**2 == pytest.approx((theirs @ table.observations**2)[same])

    pruned = diaggym.to_sparse_mdp(model)
    table.states, table.moves, table.rewards = pruned.states, pruned.transitions, pruned.rewards.T
    assert table.value_iteration()[0] == pytest.approx(solve(model).gain, abs=1e-7)


@settings(max_examples=15)
@given(rich_models())
def test_the_discounted_value_matches_value_iteration(model):
    expected = RichTable(model).discounted_value(0.3)
    assert diaggym.solve_discounted(model, 0.3).value == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("name", SMALL)
def test_the_uncongested_rule_is_the_optimum_of_an_idle_server(name):
    model = load_model(small(name), arrival_rate=1e-7)
    uncongested = diaggym.solve_uncongested(model)
    assert uncongested.gain == pytest.approx(solve(model).gain, rel=1e-5)
    assert evaluate(uncongested.policy, model).gain == pytest.approx(uncongested.gain, rel=1e-5)


@pytest.mark.parametrize("reward", ["expected", "realized", "shaped"])
@pytest.mark.parametrize("name", [*SMALL, "small servers_2"])
def test_the_environment_earns_the_exact_gain(name, reward):
    model = small(name)
    policy = wavering(layout.action_count(model))
    exact, sampled = evaluate(policy, model), simulate(policy, model, 60_000, reward=reward)
    assert abs(sampled.gain - exact.gain) < 4 * sampled.standard_error
    assert abs(sampled.score - exact.score) < 4 * sampled.score_error
    for figure in ("mean_queue", "tests_per_customer", "positive_accuracy", "negative_accuracy"):
        assert getattr(sampled, figure) == pytest.approx(getattr(exact, figure), rel=0.1, abs=0.03)


@pytest.mark.parametrize("name", [*SMALL, "small servers_2"])
def test_a_larger_cap_leaves_the_optimum(name):
    model = load_model(small(name), max_queue=None, waiting_cost=9)
    roomy = load_model(model, max_queue=2 * model.max_queue)
    assert solve(roomy).gain == pytest.approx(solve(model).gain, rel=1e-9)


@pytest.mark.parametrize("name", SMALL)
def test_a_longer_queue_never_brings_more_work(name):
    model = small(name)
    states = diaggym.to_sparse_mdp(model, prune=False).states[1:]
    actions = solve(model).policy(states).reshape(model.max_queue, -1)
    works = (actions != 2) & ((actions != 1) | bool(model.follow_up_rate))
    assert (works[1:] <= works[:-1]).all()
    assert works[0].sum() > works[-1].sum()


def test_a_fixed_order_policy_earns_the_same_in_the_free_order():
    fixed = solve("Workup")
    found = evaluate(
        lambda rows: fixed.policy(rows[:, :3]), load_model("Workup", test_order="free")
    )
    assert found.gain == pytest.approx(fixed.gain, rel=1e-12)


def test_a_wrong_test_is_its_own_kind_of_mistake():
    model = load_model("HeartClinic")
    best = solve(model).policy
    split = diaggym.split_regret(lambda rows: np.where(best(rows) > 2, 0, best(rows)), model)
    assert split.wrong_test > 0
    assert (split.testing_too_long, split.stopping_too_early, split.wrong_declaration) == (0, 0, 0)


def test_unlimited_tests_with_stages_are_the_limit_of_many():
    many, unlimited = (load_model("Symmetric", test_stages=2, max_tests=k) for k in (400, None))
    solution = solve(unlimited)
    assert solution.gain == pytest.approx(solve(many).gain, rel=1e-10)
    deep = [[2, 40, unlimited.base_rate, 0.5]]
    assert solution.q_values(deep) == pytest.approx(solve(many).q_values(deep), abs=1e-8)


def test_an_unreachable_state_is_refused():
    solution = solve("SteadyTests")
    for ask in (solution.policy, solution.q_values):
        with pytest.raises(ValueError, match=r"no results of this model lead to p = 0\.123"):
            ask([1, 1, 0.123, 0])


@pytest.mark.parametrize(
    "ask",
    [
        lambda name: solve(name).thresholds(1, 0),
        lambda name: solve(name, method="grid"),
        analysis.best_order,
        analysis.is_well_ordered,
        analysis.one_sided,
        analysis.share_against_last_result,
    ],
)
def test_what_needs_the_papers_model_says_so(ask):
    with pytest.raises(ModelError, match="needs the paper's model, but this one has test_stages=4"):
        ask("SteadyTests")


def test_forty_tests_in_free_order_run_but_are_not_solved():
    model = load_model(long_sequence(40), test_order="free")
    for ask in (solve, diaggym.to_sparse_mdp, diaggym.solve_uncongested):
        with pytest.raises(TooLargeError, match="simulate"):
            ask(model)
    estimate = simulate(uniform_over(42), load_model(model, max_queue=3), 20_000)
    assert estimate.tests_per_customer > 1
    assert np.isnan(estimate.score)
    assert estimate.gain < upper_bound(model)
