"""The engine for several servers, against answers that were found in other ways."""

import dataclasses
import json
import tracemalloc
from functools import cache

import numpy as np
import pytest
from scipy import optimize, sparse

import diaggym
from diaggym import servers, toolkit
from diaggym.policies.checked import CheckedPolicy
from diaggym.solver.multi import nodes, policy_iteration, stationary
from independent import ROOT
from plain_servers import PlainServers
from strategies import constant

REFERENCE = json.loads((ROOT / "tests/data/extensions.json").read_text())
SHARED = [name for name, case in REFERENCE.items() if "servers" in case["model"]]


def random_model(seed, **changes):
    rng = np.random.default_rng(seed)
    count = changes.pop("servers", 2 + seed % 2)
    tests = changes.pop("max_tests", 5 - count)

    def each(low, high):
        return rng.uniform(low, high, None if seed % 3 == 0 else tests)

    fields = {
        "arrival_rate": count * rng.uniform(0.1, 1.5),
        "test_rate": each(0.4, 2.5),
        "base_rate": rng.uniform(0.3, 0.7),
        "sensitivity": 1.0 if seed % 7 == 6 else each(0.5, 0.95),
        "specificity": each(0.5, 0.95),
        "true_positive_value": rng.uniform(100, 250),
        "true_negative_value": rng.uniform(100, 250),
        "false_negative_cost": rng.uniform(0, 50),
        "test_cost": each(0, 8),
        "waiting_cost": rng.uniform(0.3, 6),
        "waiting_exponent": rng.choice([0.4, 1, 1, 1.6]),
        "max_queue": rng.integers(1, 8),
    }
    return diaggym.load_model(fields | changes, max_tests=tests, servers=count)


@cache
def plain(seed):
    return PlainServers(random_model(seed))


def arbitrary(model, mixed):
    actions = 1 + 2 * model.servers
    weights = np.random.default_rng(0).normal(size=(actions, actions))

    def policy(observations):
        odds = np.exp(np.sin(observations @ weights) + 1.2 * (np.arange(actions) == 0))
        return odds / odds.sum(axis=1, keepdims=True) if mixed else odds.argmax(axis=1)

    return policy


@pytest.mark.parametrize("name", SHARED)
def test_the_reference_metrics(name):
    case = REFERENCE[name]
    model, actions = diaggym.load_model(case["model"]), case["actions"]
    solution = diaggym.solve(model)
    assert solution.gain == pytest.approx(case["optimal_gain"], abs=1e-8)
    assert solution.error_bound < 1e-9
    assert diaggym.evaluate(solution.policy, model).gain == pytest.approx(solution.gain, abs=1e-9)
    policies = {
        "uniform_random": lambda rows: np.full((len(rows), actions), 1 / actions),
        "two_tests_short_queue": lambda rows: np.where(
            (rows[:, 1] < 2) & (rows[:, 0] < 4), 0, 2 - (rows[:, 2] >= model.threshold_belief)
        ),
    }
    for policy, expected in case["policies"].items():
        found = diaggym.evaluate(policies[policy], model)
        assert {key: getattr(found, key) for key in expected} == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("seed", range(21))
def test_the_optimum_and_its_action_values_at_every_state(seed):
    mdp = plain(seed)
    (gain, table), solution = mdp.optimum(), diaggym.solve(mdp.model)
    assert abs(solution.gain - gain) <= solution.error_bound < 1e-8
    actions = solution.policy(mdp.observations.astype(np.float32))
    assert table[np.arange(len(table)), actions].min() > -1e-7
    assert diaggym.solve(mdp.model).q_values(mdp.observations) == pytest.approx(table, abs=1e-7)


@pytest.mark.parametrize("seed", range(14))
def test_the_metrics_and_the_regret_split_of_any_policy(seed):
    mdp = plain(seed)
    for policy in (constant(0), arbitrary(mdp.model, True), arbitrary(mdp.model, False)):
        gain, regret, _, queue, _, *rest = dataclasses.astuple(diaggym.evaluate(policy, mdp.model))
        assert (gain, queue, *rest) == pytest.approx(mdp.metrics(policy), abs=1e-9)
        assert diaggym.split_regret(policy, mdp.model).losses.sum() == pytest.approx(
            regret, abs=1e-7
        )


@pytest.mark.parametrize("prune", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_the_export_has_the_same_optimum(seed, prune):
    mdp = diaggym.to_sparse_mdp(plain(seed).model, prune=prune)
    size = len(mdp.states)
    balance = sparse.hstack([(sparse.eye_array(size) - moves).T for moves in mdp.transitions])
    equations = sparse.vstack([balance, np.ones((1, balance.shape[1]))])
    best = optimize.linprog(-mdp.rewards.T.ravel(), A_eq=equations, b_eq=np.eye(size + 1)[-1])
    assert -best.fun * mdp.steps_per_time == pytest.approx(plain(seed).optimum()[0], rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_the_whole_export_is_the_plain_problem(seed):
    expected, mdp = plain(seed), diaggym.to_sparse_mdp(plain(seed).model, prune=False)
    number = {row.round(9).tobytes(): i for i, row in enumerate(mdp.states)}
    order = [number[row.round(9).tobytes()] for row in expected.observations]
    assert mdp.rewards[order].ravel() == pytest.approx(expected.tallies[:, 0])
    for action, moves in enumerate(mdp.transitions):
        assert (
            abs(moves[order][:, order] - expected.moves[action :: expected.actions]).max() < 1e-12
        )
    assert (mdp.masks == toolkit.action_masks(expected.model, mdp.states)).all()


@pytest.mark.parametrize("seed", range(12))
def test_with_one_server_it_agrees_with_the_structured_engine(seed):
    model = random_model(seed, servers=1, max_tests=5, max_queue=20 * seed + 2, waiting_cost=0.2)
    general, structured = servers.solve_servers(model), diaggym.solve(model)
    assert abs(general.gain - structured.gain) <= general.error_bound + structured.error_bound
    for policy in (constant(0), arbitrary(model, True)):
        run, expected = (
            servers.long_run_servers(model, CheckedPolicy(policy, model)),
            diaggym.evaluate(policy, model),
        )
        assert run.figures == pytest.approx(
            [getattr(expected, name) for name in run.figures._fields], abs=1e-8
        )
    states = run.visits()[0]
    assert general.q_values(states) == pytest.approx(structured.q_values(states), abs=1e-6)


def test_many_servers_reach_the_uncongested_gain():
    one = diaggym.load_model("ThreeServers", max_tests=2, servers=1, max_queue=70)
    gains = [diaggym.solve(diaggym.load_model(one, servers=n)).gain for n in (1, 2, 4, 8, 64)]
    assert gains == sorted(gains)
    assert gains[-1] == pytest.approx(diaggym.solve_uncongested(one).gain, abs=1e-9)


@pytest.mark.parametrize("load", [0.5, 1.0, 1.5, 40])
def test_one_test_each_is_the_queue_of_erlang_however_long(load):
    """The customer whose arrival fills the queue pushes one out, so 2,999 can stay."""
    model = diaggym.load_model("ThreeServers", max_tests=1, max_queue=3000, arrival_rate=3 * load)
    queue = np.arange(3000)
    logs = np.append(0, np.cumsum(np.log(model.arrival_rate / np.minimum(queue[1:], 3))))
    expected = np.average(queue, weights=np.exp(logs - logs.max()))
    assert diaggym.evaluate(constant(0), model).mean_queue == pytest.approx(expected, rel=1e-10)


def test_a_queue_that_is_seldom_trapped_but_then_for_long():
    def two_faced(rows):
        eager = (rows[:, 0] < 25) & (rows[:, 1] > 0)
        return np.where(eager, 1, 0)

    model = diaggym.load_model("ThreeServers", servers=2, max_tests=3, max_queue=52, arrival_rate=1)
    found = diaggym.evaluate(two_faced, model)
    assert 5 < found.mean_queue < 45
    assert found.gain == pytest.approx(PlainServers(model).metrics(two_faced)[0], rel=1e-6)


def test_unlimited_tests_are_the_limit_of_many():
    fields = {"sensitivity": 0.85, "specificity": 0.85, "servers": 2, "max_queue": 8}
    many, unlimited = (
        diaggym.load_model("ThreeServers", max_tests=k, **fields) for k in (60, None)
    )
    solution = diaggym.solve(unlimited)
    assert solution.gain == pytest.approx(diaggym.solve(many).gain, abs=1e-9)
    assert diaggym.evaluate(solution.policy, unlimited).regret == pytest.approx(0, abs=1e-9)


def test_a_pruning_that_cannot_be_proven_is_given_up():
    """A dear first test and cheap waiting make it pay to hold a server back from a newcomer."""
    tests = {
        "test_rate": [0.85, 1.48, 0.47],
        "sensitivity": [0.687, 0.5, 0.559],
        "specificity": [0.877, 0.729, 0.799],
        "test_cost": [10, 0.75, 11],
    }
    values_ = {"true_positive_value": 238, "true_negative_value": 155, "waiting_cost": 0.015}
    model = diaggym.Model(
        arrival_rate=1.33, base_rate=0.68, max_queue=5, servers=2, **tests, **values_
    )
    assert policy_iteration.iterate_policies(model, *nodes.pruned_nodes(model)).pause_gain > 0.01
    solution = diaggym.solve(model)
    assert abs(solution.gain - PlainServers(model).optimum()[0]) <= solution.error_bound < 1e-9


def test_where_no_test_pays_there_is_no_score():
    model = diaggym.load_model("TwoServers", waiting_cost=1000)
    assert diaggym.solve(model).gain == model.never_test_gain
    assert np.isnan(diaggym.evaluate(constant(1), model).score)


def test_the_environment_earns_the_exact_gain():
    policy = arbitrary(diaggym.load_model("ThreeServers"), True)
    estimate = diaggym.simulate(policy, "ThreeServers", 300_000, 0)
    assert (
        abs(estimate.gain - diaggym.evaluate(policy, "ThreeServers").gain)
        < 4 * estimate.standard_error
    )


def test_a_state_that_cannot_be_reached_is_refused():
    with pytest.raises(ValueError, match=r"p = 0\.9 at k = 1 \(row 1\)"):
        diaggym.solve("TwoServers").q_values([[1, 0, 0.52, 0, 0.52], [1, 1, 0.9, 0, 0.52]])


def test_a_model_that_is_too_large_is_refused_before_any_work():
    model = diaggym.load_model("FiveTests", servers=12)
    diaggym.solve("TwoServers")  # loads the kernels
    tracemalloc.start()
    for job, *policy in [
        [diaggym.solve],
        [diaggym.to_sparse_mdp],
        [diaggym.evaluate, pytest.fail],
        [diaggym.split_regret, pytest.fail],
    ]:
        with pytest.raises(diaggym.TooLargeError, match="simulate"):
            job(*policy, model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_twenty_million_states_are_within_the_limit():
    assert servers.count_states(diaggym.load_model("TwoServers", max_queue=80_000)) > 20_000_000


def test_a_policy_that_reaches_too_much_is_refused():
    with pytest.raises(diaggym.TooLargeError, match="simulate"):
        toolkit.evaluate_exactly(constant(0), "TwoServers", max_states=1000)


@pytest.mark.parametrize("module", [policy_iteration, stationary])
def test_an_unsettled_metric_is_never_returned(module, monkeypatch):
    monkeypatch.setattr(module, "_MAX_SWEEPS", 3)
    with pytest.raises(diaggym.TooLargeError, match="too slowly"):
        diaggym.evaluate(constant(0), diaggym.load_model("TwoServers", max_queue=9))


def test_a_solve_reports_its_progress():
    heard = []
    with servers.reporting(lambda what, fraction: heard.append(fraction)):
        diaggym.solve("TwoServers")
    assert heard[1] < 0.1 < 0.9 < heard[-1] <= 1
