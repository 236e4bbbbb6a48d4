"""Scores from decisions, in `score_decisions` and `simulate`, and `observation="results"`."""

import warnings

import gymnasium as gym
import numpy as np
import pytest

import diaggym
from diaggym import evaluate, load_model, score_decisions, simulate, solve
from diaggym.toolkit import MISTAKES
from diaggym_agents import heuristic
from strategies import constant, record, two_tests_short_queue, uniform


@pytest.mark.parametrize(
    "name", ["FiveTests", "OneSided", "HeartClinic", "SteadyTests", "TwoServers"]
)
def test_the_ends_of_the_scale_are_exact_on_any_sample(name):
    for policy, expected in ((heuristic("never_test", name), 0), (solve(name).policy, 1)):
        found = score_decisions(*record(policy, name, 60, copies=5), name)
        assert found.score == pytest.approx(expected, abs=1e-12)
        assert found.customers > 0


@pytest.mark.parametrize("name", ["FiveTests", "HeartClinic", "TestAndTreat", "TwoServers"])
def test_the_mean_is_the_exact_score_and_the_error_covers_it(name):
    model = load_model(name)
    policy = heuristic("never_test" if model.follow_up_rate else "myopic", model)
    seen, taken = record(policy, model, 2500, copies=120)
    exact, split = evaluate(policy, model).score, diaggym.split_regret(policy, model)
    runs = [score_decisions(seen[:, copy], taken[:, copy], model) for copy in range(120)]
    misses = np.array([(run.score - exact) / run.standard_error for run in runs])
    assert 0.88 <= np.mean(abs(misses) < 1.96) < 1
    assert misses.std() == pytest.approx(1, abs=0.2)
    together = score_decisions(seen, taken, model)
    assert abs(together.score - exact) < 4 * together.standard_error
    assert together.losses.shape == taken.shape
    regret = sum(getattr(split, kind) for kind in MISTAKES)
    for kind in MISTAKES:
        assert getattr(together, kind) == pytest.approx(getattr(split, kind), abs=0.03 * regret)


def test_episodes_too_short_for_the_queue_to_settle_have_no_standard_error():
    policy = heuristic("static", "HeavyTraffic")
    seen, taken = record(policy, "HeavyTraffic", 1000, copies=200)
    one_after_another = seen.swapaxes(0, 1).reshape(-1, 3), taken.T.ravel()
    for log in ((seen, taken), one_after_another):
        with pytest.warns(UserWarning, match="the queue has not settled"):
            found = score_decisions(*log, "HeavyTraffic")
        assert found.score > evaluate(policy, "HeavyTraffic").score + 0.1
        assert np.isnan(found.standard_error)
    with warnings.catch_warnings(action="ignore"):
        alone = [score_decisions(seen[:, i], taken[:, i], "HeavyTraffic") for i in range(30)]
    assert sum(np.isnan(run.standard_error) and "settled" in run.caveat for run in alone) >= 28


def test_the_error_covers_the_small_bias_of_many_short_episodes():
    """The noise of these records is a quarter of their bias."""
    policy = heuristic("myopic", "FiveTests")
    seen, taken = record(policy, "FiveTests", 30, copies=40_000)
    with warnings.catch_warnings(action="error"):
        found = score_decisions(seen, taken, "FiveTests")
    miss = abs(found.score - evaluate(policy, "FiveTests").score)
    assert 0.5 * found.standard_error < miss < 1.96 * found.standard_error


def test_the_simulated_error_covers_the_score():
    policy = two_tests_short_queue(load_model("Workup"))
    exact = evaluate(policy, "Workup").score
    runs = [simulate(policy, "Workup", 10_000, seed) for seed in range(60)]
    misses = np.array([(run.score - exact) / run.score_error for run in runs])
    assert abs(misses.mean()) < 0.45
    assert misses.std() == pytest.approx(1, abs=0.25)


def test_empty_rows_may_be_left_out_and_masked_tests_declare():
    model = load_model("FiveTests", max_queue=3)
    seen, taken = (each[:, 0] for each in record(constant(0), model, 400))
    busy = seen[:, 0] > 0
    whole, short = (
        score_decisions(seen, taken, model),
        score_decisions(seen[busy], taken[busy], model),
    )
    assert (whole.score, whole.standard_error) == pytest.approx((short.score, short.standard_error))
    assert whole.customers == ((seen[:, 0] == 3) | (seen[:, 1] == 5)).sum()
    assert whole.losses == pytest.approx(-solve(model).q_values(seen)[:, 0], abs=1e-5)


def test_no_customer_gives_no_score():
    found = score_decisions([[1, 0, 0.52]], [0], "FiveTests")
    assert found.customers == 0
    assert np.isnan([found.score, found.standard_error]).all()


@pytest.mark.parametrize(
    ("observations", "actions", "cause"),
    [
        ([[1, 0, 0.5], [1, 0, 0.5]], [0], "the observation that came before it"),
        ([[1, 0, 0.5], [1, 0, 0.5]], [0, 3], r"from 0 to 2, not 3 \(row 1\)"),
        ([[1, 0, 0.5]], [0.5], "not 0.5"),
        ([[1, 0, 0.5]], ["test"], "actions must be numbers"),
        ([[1, 0, 52]], [0], "p must be a number from 0 to 1"),
        ([[1, 0, 0], [1, 1, 1]], [0, 1], "observation='results'"),
    ],
)
def test_bad_decisions_are_refused(observations, actions, cause):
    with pytest.raises(ValueError, match=cause):
        score_decisions(observations, actions, "FiveTests")


class Bayes:
    """Rebuilds the belief from the results, and then follows the optimum."""

    def __init__(self, model):
        self.model, self.best = model, solve(model).policy
        self.belief = self.done = self.before = None

    def __call__(self, observations):
        model, (_, done, result) = self.model, observations[:, :3].T
        if self.belief is None:
            self.belief, self.done, self.before = np.zeros(len(done)), done, observations
        test = np.maximum(done - 1, 0).astype(int)
        if model.test_order == "free":
            test = (observations - self.before)[:, 3:].argmax(axis=1)
        alpha, beta = (
            np.take(a, test, mode="clip") for a in (model.sensitivity, model.specificity)
        )
        positive = self.belief * np.where(result > 0, alpha, 1 - alpha)
        negative = (1 - self.belief) * np.where(result > 0, 1 - beta, beta)
        self.belief = np.where(done > self.done, positive / (positive + negative), self.belief)
        self.belief[done == 0], self.done, self.before = model.base_rate, done, observations
        return self.best(np.column_stack([observations[:, :2], self.belief, observations[:, 3:]]))


@pytest.mark.parametrize("name", ["FiveTests", "Symmetric", "HeartClinic", "SteadyTests"])
def test_remembering_results_scores_one(name):
    found = simulate(Bayes(load_model(name)), name, 30_000, observation="results")
    assert found.score == pytest.approx(1, abs=1e-9)


def test_our_policies_are_not_shown_results_for_beliefs():
    uncongested = diaggym.solve_uncongested("Workup").policy
    for policy in (solve("Workup").policy, uncongested, heuristic("myopic", "Workup")):
        with pytest.raises(ValueError, match="is for observation='belief'"):
            simulate(policy, "Workup", observation="results")


def test_only_the_latest_result_shows():
    hidden, shown = (gym.make("diaggym/Workup-v0", observation=o) for o in ("results", "belief"))
    hidden.reset(seed=1)
    before, latest, beliefs_by_sight = shown.reset(seed=1)[0], 0, {}
    for _ in range(1000):
        (seen, *_, info), (after, *_) = hidden.step(0), shown.step(0)
        if after[1] != before[1]:
            latest = np.sign(after[2] - before[2]) if after[1] else 0
        assert seen.tolist() == [after[0], after[1], latest]
        assert list(info) == ["duration"]
        beliefs_by_sight.setdefault((after[1], latest), set()).add(after[2])
        before = after
    assert max(map(len, beliefs_by_sight.values())) > 2


def test_a_queue_that_has_not_settled_gets_a_warning():
    def one_test(observations):
        return np.where(observations[:, 1] < 1, 0, np.where(observations[:, 2] > 0.43, 1, 2))

    for utilization in (0.99, 1.3):
        with pytest.warns(UserWarning, match="has not settled"):
            simulate(one_test, load_model("FiveTests", utilization=utilization, max_queue=5000))
    with warnings.catch_warnings(action="error"):
        simulate(one_test, load_model("FiveTests", utilization=0.8, max_queue=5000), 200_000)
        simulate(uniform, "FiveTests", 1e4)


def trapped(low, high):
    """One test each, but all of them while x is in a range."""

    def policy(observations):
        x, k, p = observations.T
        return np.where((k < 1) | (low <= x) & (x <= high), 0, np.where(p >= 3 / 7, 1, 2))

    return policy


@pytest.mark.parametrize(("max_queue", "low", "high"), [(31, 15, 31), (60, 20, 45), (900, 20, 50)])
def test_a_trap_that_the_simulation_never_meets_gets_a_warning(max_queue, low, high):
    model = load_model("FiveTests", max_queue=max_queue)
    with pytest.warns(UserWarning, match="does not drain a long queue"):
        found = simulate(trapped(low, high), model, 20_000)
    assert found.score > 0.7
    assert evaluate(trapped(low, high), model).score < 0


def test_a_queue_that_drains_is_met_or_is_out_of_reach_gets_no_warning():
    with warnings.catch_warnings(action="error"):
        simulate(trapped(20, 22), "FiveTests", 20_000)
        simulate(constant(0), "FiveTests", 200_000)
        simulate(lambda o: np.where(o[:, 0] == 9, 1, trapped(15, 31)(o)), "FiveTests", 20_000)
        simulate(lambda o: np.ones(2, int)[o[:, 0].astype(int)], "FiveTests", 1000)
        simulate(solve("HeavyTraffic").policy, "HeavyTraffic", 100_000)


def test_a_policy_that_fails_only_in_the_probe_keeps_its_metrics():
    with pytest.warns(UserWarning, match="fails in a long queue .IndexError"):
        found = simulate(
            lambda o: trapped(0, 0)(o) + np.zeros(25, int)[o[:, 0].astype(int)], "FiveTests", 20_000
        )
    assert found.score > 0.7


@pytest.mark.parametrize(
    "state", [[1, 0, 52], [1, 0, np.nan], [-1, 0, 0.5], [1.5, 0, 0.5], [1, 9, 0.5]]
)
def test_policies_refuse_what_q_values_refuses(state):
    best = solve("FiveTests")
    for ask in (best.q_values, best.policy, diaggym.solve_uncongested("FiveTests").policy):
        with pytest.raises(ValueError, match="must be a"):
            ask([state])
