import ast
import importlib
from pathlib import Path

import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import diaggym
import diaggym_agents
from diaggym_agents import LEARNERS, Learner
from diaggym_agents.training.q_table import QTable
from small_tasks import ONE_HOT, Recall, TwoEpisodes, TwoLoops, maker, quick_learner, vectorized


def learn_of(name):
    return importlib.import_module(f"diaggym_agents.learners.{name}").learn


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("differential_q", {"gain_step": 0.5}),
        ("rvi_q", {}),
        ("differential_dqn", {"batch_size": 32, "gain_step": 1}),
        ("apo", {"rollout_length": 12, "averaging_step": 0.3}),
    ],
)
def test_an_average_reward_learner_finds_the_closed_form_gain(name, changes, mode):
    *_, last = learn_of(name)(vectorized(TwoLoops, mode), 0, 6000, **changes)
    assert last.policy(np.eye(3))[0] == 1
    # RVI's reference averages both first actions, so it is the gain too.
    assert last.mean_reward == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("differential_q", {"gain_step": 0.5}),
        ("rvi_q", {}),
        ("differential_dqn", {"batch_size": 32, "gain_step": 1}),
        ("apo", {"rollout_length": 12, "averaging_step": 0.3, "entropy_bonus": 0.05}),
    ],
)
def test_the_dummy_step_after_an_episode_changes_no_optimum(name, changes):
    *_, last = learn_of(name)(vectorized(TwoEpisodes, AutoresetMode.NEXT_STEP), 0, 6e3, **changes)
    assert last.policy(ONE_HOT)[0] == 0
    assert last.mean_reward == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(("task", "best"), [(TwoLoops, 1), (TwoEpisodes, 0)])
def test_pqn_finds_the_best_loop(task, best, mode):
    *_, last = learn_of("pqn")(vectorized(task, mode), 0, 5000, epochs=1)
    assert last.policy(ONE_HOT)[0] == best


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        (
            "recurrent_pqn",
            {"discount": 0.5, "rollout_length": 12, "epochs": 6, "hidden": [16]},
        ),
        (
            "recurrent_ppo",
            {"gamma": 0.5, "ent_coef": 0.01, "n_steps": 24, "n_epochs": 4, "learning_rate": 0.02},
        ),
    ],
)
def test_a_recurrent_learner_remembers_a_cue(name, changes):
    *_, last = learn_of(name)(vectorized(Recall, limit=600), 0, 6000, **changes)
    for cues in np.random.default_rng(0).integers(2, size=(4, 16)):
        last.policy(ONE_HOT[cues])
        last.policy(ONE_HOT[[2] * 16])
        assert last.policy(ONE_HOT[[2] * 16]).tolist() == cues.tolist()


def test_a_table_keeps_its_rows_as_it_grows():
    table = QTable(2, 3)
    observations = np.float32(np.random.default_rng(0).permutation(40_000).reshape(-1, 2))
    rows = np.concatenate([table.states_of(batch) for batch in np.split(observations, 20)])
    assert rows.tolist() == table.states_of(observations).tolist() == list(range(20_000))


@pytest.mark.parametrize(
    ("name", "steps", "least"),
    [
        ("differential_q", 5_000_000, 0.97),
        ("rvi_q", 5_000_000, 0.97),
        ("differential_dqn", 150_000, 0.85),
        ("apo", 200_000, 0.75),
        ("ppo", 200_000, 0.75),
        ("dqn", 150_000, 0.75),
    ],
)
def test_a_learner_really_learns(name, steps, least):
    policies = list(Learner(name)(maker("FiveTests"), 100, steps))
    assert 7 <= len(policies) <= 10
    assert diaggym.evaluate(policies[-1], "FiveTests").score >= least


@pytest.mark.parametrize("name", LEARNERS)
def test_a_seed_repeats_and_the_unit_of_money_changes_nothing(name):
    unit = 2.0**20  # a power of two scales every float exactly
    rich = diaggym.load_model(
        "FiveTests",
        true_positive_value=180 * unit,
        true_negative_value=135 * unit,
        waiting_cost=unit,
    )
    first, second = (list(quick_learner(name)(maker(m), 100, 800))[-1] for m in ("FiveTests", rich))
    states = np.random.default_rng(0).random((500, 3)) * [12, 5, 1] // [1, 1, 0.01] * [1, 1, 0.01]
    np.testing.assert_equal(first(states), second(states))
    if hasattr(first.greedy, "weights"):
        np.testing.assert_equal(vars(first.greedy), vars(second.greedy))


@pytest.mark.parametrize("seed", range(100, 104))
def test_differential_q_solves_a_new_scenario(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 7)
    unit = 10.0 ** (6 * (seed % 2))
    model = diaggym.Model(
        arrival_rate=rng.uniform(0.1, 0.6),
        test_rate=rng.uniform(0.5, 2, count),
        base_rate=rng.uniform(0.35, 0.65),
        sensitivity=rng.uniform(0.6, 0.9, count),
        specificity=rng.uniform(0.6, 0.9, count),
        true_positive_value=rng.uniform(200, 900) * unit,
        true_negative_value=rng.uniform(200, 900) * unit,
        waiting_cost=unit,
    )
    *_, policy = Learner("differential_q")(maker(model), seed, 30_000_000)
    assert diaggym.evaluate(policy, model).score >= 0.95


def test_pqn_passes_the_local_optimum_with_the_default_reward():
    *_, policy = Learner("pqn", "standard")(maker("FiveTests"), 100, 150_000)
    assert diaggym.evaluate(policy, "FiveTests").score >= 0.85


def test_no_learner_touches_the_model_the_solver_or_the_scorer():
    allowed = {
        "Action",
        "Dataset",
        "first_rows",
        "forward_to",
        "kernel",
        "suggestion",
        "whole_number",
    }
    package = diaggym_agents.__path__[0]
    folders = ("aids", "estimators", "learners", "policies", "settings", "training")
    # The aids also count themselves, and call a user's policy.
    for_aids = allowed | {"usage", "EncodedPolicy", "PolicyLike", "is_policy"}
    # The estimators call one too, and check that it does not sample.
    for_estimators = for_aids | {"DeterminismCheck", "HasMemoryError", "InputError", "layout"}
    for_estimators |= {"audit_encoded_policy", "innermost", "is_per_observation"}
    by_folder = {"aids": for_aids, "estimators": for_estimators}
    paths = [path for folder in folders for path in Path(package, folder).glob("*.py")]
    assert len(paths) > 20
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not {"heuristics", "references"} & set(node.module.split(".")), path
                if node.module.split(".")[0] == "diaggym":
                    names = {alias.name for alias in node.names}
                    assert names <= by_folder.get(path.parent.name, allowed), path
            if isinstance(node, ast.Import):
                assert "diaggym" not in [alias.name.split(".")[0] for alias in node.names], path
            if isinstance(node, ast.Attribute):
                assert node.attr != "model", path


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="did you mean 'epsilon'"):
        Learner("rvi_q", epsilom=0.1)
    with pytest.raises(ValueError, match="of the hidden track"):
        Learner("recurrent_pqn", "standard")
    with pytest.raises(ValueError, match="needs observation='results'"):
        next(Learner("recurrent_pqn", "hidden")(maker("FiveTests"), 0, 100))
