"""`evaluate_population` and `Population.with_context`."""

import gc
import itertools
import math
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest

import diaggym
from diaggym import evaluate_population, greedy, per_observation
from diaggym.base import progress
from diaggym.policies import determinism
from diaggym.policies.audit import audit_wrappers, probing
from diaggym.populations import evaluation
from independent import Table

ID = "diaggym/Population-v0"
TABLE1 = diaggym.load_population("Table1")
MODELS = TABLE1.sample(30, seed=1)
FEW = MODELS[:4]
THRESHOLD = 3 + TABLE1.context_names.index("threshold_belief")
UTILIZATION = 3 + TABLE1.context_names.index("utilization")

pytestmark = pytest.mark.filterwarnings("error")  # honest use gets no warning


@pytest.fixture(autouse=True)
def quick_checks(monkeypatch):
    monkeypatch.setattr(determinism, "_ROUNDS", 4)
    monkeypatch.setattr(probing, "_DECISIONS", 64)
    gc.freeze()  # the audit seeks a network's model among all live objects
    yield
    gc.unfreeze()


def one_test(model):
    def policy(rows):
        x, k, p = rows.T
        return np.where((x <= 2) & (k < 1), 0, np.where(p >= model.threshold_belief, 1, 2))

    return policy


def never_test(model):
    return lambda rows: np.full(len(rows), 1 if model.base_rate >= model.threshold_belief else 2)


def reads_context(rows):
    tests = (rows[..., 0] <= 2) & (rows[..., 1] < 1)
    return np.where(tests, 0, np.where(rows[..., 2] >= rows[..., THRESHOLD], 1, 2))


def only_in(index, policy):
    return lambda model: policy if model is MODELS[index] else one_test(model)


def gains(rule, models=FEW):
    return [row["gain"] for row in evaluate_population(rule, models).rows]


def test_the_score_is_pooled_from_independent_gains():
    models = diaggym.load_population("Table1", max_tests=2, max_queue=4).sample(12)

    def gain(table, rule):
        actions = rule(table.model)(np.array(table.states))
        return (table.frequencies(np.eye(3)[actions]) * table.rewards.T).sum()

    tables = [Table(model) for model in models]
    best = np.array([table.linear_program() for table in tables])
    found, never = (np.array([gain(t, rule) for t in tables]) for rule in (one_test, never_test))
    pays = best - never > 1e-7
    assert 0 < pays.sum() < len(models)

    result = evaluate_population(one_test, models)
    assert result.score == pytest.approx((found - never).sum() / (best - never).sum())
    assert result.below_never_testing == np.mean(found < never - 1e-9)
    for name, expected in {"gain": found, "optimal_gain": best, "never_test_gain": never}.items():
        assert [row[name] for row in result.rows] == pytest.approx(expected)
    scores = (found - never)[pays] / (best - never)[pays]
    for level, quantile in result.quantiles.items():
        assert quantile == pytest.approx(np.quantile(scores, level), rel=1e-5)
    assert [row["index"] for row in result.worst] == np.argsort(found - best)[:10].tolist()
    assert result.models == models
    assert len(repr(result)) < 120


def test_the_optimum_scores_one_and_never_testing_zero():
    best = evaluate_population(lambda model: diaggym.solve(model).policy, MODELS)
    never = evaluate_population(never_test, MODELS)
    assert (best.score, best.standard_error) == pytest.approx((1, 0), abs=1e-9)
    assert (never.score, best.below_never_testing, never.below_never_testing) == (0, 0, 0)


def test_the_standard_error_is_that_of_resampling():
    result = evaluate_population(one_test, TABLE1.sample(200), check=False)
    surplus, headroom = (
        np.array([row[name] - row["never_test_gain"] for row in result.rows])
        for name in ("gain", "optimal_gain")
    )
    draws = np.random.default_rng(0).integers(200, size=(4000, 200))
    scores = surplus[draws].sum(axis=1) / headroom[draws].sum(axis=1)
    assert result.standard_error == pytest.approx(scores.std(), rel=0.08)


def test_there_is_no_score_only_if_no_test_pays_anywhere():
    costly = diaggym.load_model("FiveTests", waiting_cost=1000, max_queue=4)
    result = evaluate_population(one_test, [costly, costly])
    assert np.isnan([result.score, result.standard_error, *result.quantiles.values()]).all()
    assert result.below_never_testing == 1
    alone = evaluate_population(one_test, (name for name in ["FiveTests"]))
    assert alone.score == diaggym.evaluate(one_test(alone.models[0]), "FiveTests").score
    assert math.isnan(alone.standard_error)
    assert evaluate_population(one_test, [costly, "FiveTests"]).score < alone.score


@pytest.mark.parametrize(
    ("rule", "models", "message"),
    [
        (one_test(FEW[0]), FEW, "lambda model: policy"),
        (greedy(lambda rows: rows), FEW, "lambda model: policy"),
        (diaggym.solve("FiveTests").policy, FEW, "lambda model: policy"),
        (lambda model: None, FEW, "returned a NoneType"),
        ("myopic", FEW, "function of a model, not str"),
        (FEW, one_test, "rule comes first"),
        (one_test, TABLE1, r"population\.sample"),
        (one_test, "Table1", r"load_population\(...\).sample"),
        (one_test, FEW[0], r"\[model\]"),
        (one_test, [], "empty"),
        (one_test, ["FiveTests", "FiveTest"], "model 1: .*FiveTests"),
        (TABLE1.with_context(reads_context), ["Symmetric"], "^model 0: the model has max_tests"),
    ],
)
def test_wrong_arguments_are_explained(rule, models, message):
    with pytest.raises((ValueError, TypeError), match=message):
        evaluate_population(rule, models)


def test_an_error_names_its_model_and_keeps_its_type():
    def fails(_):
        raise OverflowError("mine") from KeyError("cause")

    for rule in (only_in(7, fails), lambda m: fails(m) if m is MODELS[7] else one_test(m)):
        with pytest.raises(OverflowError, match=r"^model 7: mine") as caught:
            evaluate_population(rule, MODELS)
        assert isinstance(caught.value.__cause__, KeyError)


def test_sampling_and_memory_are_found_in_a_single_model():
    rng = np.random.default_rng(0)
    calls = itertools.count()
    for policy in (
        lambda rows: rng.integers(3, size=len(rows)),
        lambda rows: np.full(len(rows), 1 + (rng.random() < 0.02)),
        lambda rows: np.full(len(rows), 1 + next(calls) % 2),
        lambda rows: (np.arange(len(rows)) > len(rows) / 2).astype(int),
    ):
        with pytest.raises(ValueError, match=r"^model 7: .*diaggym\.simulate"):
            evaluate_population(only_in(7, policy), MODELS)


def test_each_warning_is_given_once():
    def rule(model):
        warnings.warn(f"the base rate is {model.base_rate}", stacklevel=1)
        if model is FEW[2]:
            warnings.warn("rare", stacklevel=1)
        return one_test(model)

    with pytest.warns(UserWarning, match="model") as caught:
        evaluate_population(rule, FEW)
    first = f"model 0: the base rate is {FEW[0].base_rate}"
    assert [str(each.message) for each in caught] == [first, "model 2: rare"]


@pytest.mark.parametrize("terminal", ["", "1"])
def test_progress_shows_only_when_it_takes_long(capsys, monkeypatch, terminal):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("rich.console.Console.is_terminal", bool(terminal))
    monkeypatch.setattr(progress, "monotonic", lambda: 0)
    heard = []
    with progress.reporting(lambda *report: heard.append(report)):
        evaluate_population(one_test, FEW)
    monkeypatch.setattr(evaluation, "_QUIET_SECONDS", 0)
    evaluate_population(one_test, FEW, progress=False)
    assert (heard, *capsys.readouterr()) == ([], "", "")
    evaluate_population(one_test, FEW)
    output, errors = capsys.readouterr()
    assert (output, "1/4" in errors) == ("", True)


def test_with_context_shows_each_models_context():
    expected = gains(one_test)
    values = greedy(lambda rows: np.eye(3)[reads_context(rows)])
    for policy in (reads_context, values, per_observation(reads_context)):
        assert gains(TABLE1.with_context(policy)) == expected
    assert gains(pickle.loads(pickle.dumps(TABLE1.with_context(reads_context)))) == expected


def test_with_context_passes_each_models_masks():
    def first_allowed(rows, action_masks):
        is_full = rows[:, 0] >= model.max_queue
        assert action_masks[:, 0].tolist() == (~is_full & (rows[:, 1] < 5)).tolist()
        return action_masks.argmax(axis=1)

    rule = TABLE1.with_context(first_allowed)
    for model in FEW:
        assert evaluate_population(rule, [model]).rows[0]["mean_queue"] > 0


class Agent:
    def __init__(self, **claims):
        vars(self).update(claims)

    def __call__(self, rows):
        return np.ones(len(rows), int)

    def fresh(self):
        return self


def test_what_a_policy_says_of_itself_is_checked():
    reader = Agent(trained_context=TABLE1.context_names, trained_bounds=(99, 5))
    blind = Agent(trained_context=(), trained_bounds=(99, 5))
    heavy = diaggym.load_population("Table1Heavy")
    models = heavy.sample(3)
    assert gains(heavy.with_context(reader), models) == gains(lambda model: blind, models)
    with pytest.raises(ValueError, match="with_context"):
        diaggym.evaluate(reader, FEW[0])
    with pytest.raises(ValueError, match="with_context"):
        gains(lambda model: reader)
    with pytest.raises(ValueError, match="lambda model: policy"):
        TABLE1.with_context(blind)
    with pytest.raises(ValueError, match=r"learned from the context \(base_rate\)"):
        TABLE1.with_context(Agent(trained_context=("base_rate",)))
    with pytest.raises(ValueError, match="memory"):
        gains(TABLE1.with_context(Agent(has_memory=True)))
    with pytest.raises(ValueError, match="a rule, not a policy"):
        diaggym.evaluate(TABLE1.with_context(reader), FEW[0])


@pytest.mark.parametrize("is_vector", [False, True])
def test_a_population_environment_is_probed_but_is_no_model(is_vector):
    env = gym.make_vec(ID, 4) if is_vector else gym.make(ID)
    transform = (gym.wrappers.vector if is_vector else gym.wrappers).TransformObservation
    space = env.observation_space
    assert audit_wrappers(transform(env, lambda rows: rows, space), False).is_plain
    scale = np.where(np.arange(17) == UTILIZATION, 2, 1)
    scaled = transform(env, lambda rows: rows * scale, space)
    assert "changes the observations" in audit_wrappers(scaled, False).change
    with pytest.raises(ValueError, match="evaluate_population"):
        diaggym.wrappers.RecordScore(env)
    with pytest.raises(ValueError, match="evaluate_population"):
        diaggym.evaluate(reads_context, env)


def by_hand(predict):
    return lambda model: (
        lambda rows: predict(np.hstack([rows, np.tile(TABLE1.context(model), (len(rows), 1))]))
    )


def test_a_torch_module_keeps_its_checks():
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    network = torch.nn.Linear(17, 3)
    rule = TABLE1.with_context(greedy(network))
    assert gains(rule) == gains(by_hand(lambda rows: network(torch.tensor(rows)).argmax(1)))
    with pytest.raises(RuntimeError, match="with_context"):
        diaggym.evaluate(greedy(network), FEW[0])
    with pytest.raises(ValueError, match="with_context"):
        gains(network)
    network.bias.data[0] = math.nan
    with pytest.warns(UserWarning, match="NaN") as caught:
        gains(TABLE1.with_context(lambda rows: network(torch.tensor(rows)).argmax(1)))
    assert len(caught) == 1


@pytest.mark.slow
def test_a_model_of_stable_baselines_is_scored_as_it_learned(tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.vec_env import VecNormalize

    from diaggym_agents.vec_env import StableBaselinesVecEnv, silence

    def learn(env):
        agent = sb3.PPO("MlpPolicy", env, n_steps=16, batch_size=16, n_epochs=1, seed=0)
        silence(agent)
        return agent.learn(16)

    env = VecNormalize(StableBaselinesVecEnv(gym.make_vec(ID, 4)))
    agent = learn(env)
    normalized = by_hand(lambda rows: agent.predict(env.normalize_obs(rows), deterministic=True))
    raw = by_hand(lambda rows: agent.predict(rows, deterministic=True))
    assert gains(TABLE1.with_context(agent)) == gains(normalized) != gains(raw)
    with pytest.raises(ValueError, match="with_context"):
        gains(lambda model: agent)
    with pytest.raises(ValueError, match="learned from the context"):
        diaggym.load_population("Table1", utilization=0.5).with_context(agent)
    agent.save(tmp_path / "agent")
    with pytest.raises(ValueError, match="VecNormalize"):
        TABLE1.with_context(sb3.PPO.load(tmp_path / "agent"))

    blind = learn(gym.make(ID, context=False))
    assert gains(lambda model: blind) == [diaggym.evaluate(blind, model).gain for model in FEW]
    with pytest.raises(ValueError, match="lambda model: policy"):
        TABLE1.with_context(blind)
