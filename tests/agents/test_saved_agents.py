import json

import numpy as np
import pytest

import diaggym
from diaggym_agents import Learner, TrainedPolicy, learners_of, load_policy
from diaggym_agents.policies.encoders import Encoder
from diaggym_agents.policies.greedy import NetworkPolicy
from diaggym_agents.policies.trained import QueueLimit
from diaggym_bench.runs import store
from independent import DATA
from small_tasks import maker, quick_learner


@pytest.mark.parametrize(
    ("track", "name"),
    [(t, n) for t in ("standard", "hidden") for n in learners_of(t) + learners_of(t, plain=True)],
)
def test_a_loaded_agent_acts_as_the_saved_one(track, name, tmp_path):
    make_env = maker("HeartClinic", observation="results" if track == "hidden" else "belief")
    *_, policy = quick_learner(name, track)(make_env, 0, 200)
    policy.save(tmp_path / "agent.npz")
    loaded = load_policy(tmp_path / "agent.npz")
    env = make_env(num_envs=32)
    assert (loaded.encoder, loaded.edge) == (policy.encoder, policy.edge)
    assert loaded.has_memory == ("recurrent" in name)
    observations, _ = env.reset(seed=0)
    for actions in np.random.default_rng(0).integers(8, size=(30, 32)):
        np.testing.assert_equal(loaded(observations), policy(observations))
        observations, *_ = env.step(actions)


@pytest.mark.parametrize("path", sorted(DATA.glob("format-*/agents/*.npz")), ids=lambda p: p.name)
def test_an_agent_of_an_earlier_release_earns_what_its_run_recorded(path):
    run = json.loads((path.parents[1] / "runs" / f"{path.stem}.json").read_text("utf-8"))
    gain = diaggym.evaluate(load_policy(path), run["scenario"]).gain
    assert gain == pytest.approx(run["figures"]["gain"], rel=1e-9)


def test_an_agent_of_format_3_earns_what_its_run_recorded():
    run = store.read(DATA / "format-3/apo-Table1.json")
    policy = load_policy(DATA / "format-3/apo-Table1.npz")
    rule = diaggym.load_population(run["model"]).with_context(policy)
    models = diaggym.load_population("Table1Sharp").sample(250, seed=2015)
    score = diaggym.evaluate_population(rule, models, check=False).score
    assert score == pytest.approx(run["held_out"]["sharp_score"], abs=1e-5)


def test_a_recurrent_agent_of_format_2_still_infers_and_starts_afresh():
    policy = load_policy(DATA / "recurrent_pqn-FiveTests.npz")
    first, again = (
        diaggym.simulate(policy, "FiveTests", 40_000, 0, observation="results") for _ in range(2)
    )
    assert first.score == again.score > 0.95
    with pytest.raises(ValueError, match="results"):
        diaggym.simulate(policy, "FiveTests", 1000)


def test_beyond_its_queue_limit_an_agent_only_declares():
    encoder = Encoder("features", 31, 5)
    likes_tests = NetworkPolicy([np.zeros((*encoder.space().shape, 3))], [np.array([3, 2, 1])])
    states = np.array([[4, 0, 0.5], [5, 0, 0.5]], np.float32)
    assert TrainedPolicy(encoder, likes_tests, QueueLimit(4, (0,)))(states).tolist() == [0, 1]
    assert TrainedPolicy(encoder, likes_tests, QueueLimit(4, (0, 1)))(states).tolist() == [0, 2]
    assert states[1, 0] == 5


def test_an_agent_on_the_wrong_scenario_is_noticed():
    policy = load_policy(next(DATA.glob("format-1/agents/*rvi_q*")))
    with pytest.warns(UserWarning, match="is it the right scenario"):
        diaggym.evaluate(policy, "Workup")
    with pytest.raises(ValueError, match="observations of 3 numbers"):
        policy(np.zeros((4, 9)))


def test_other_files_are_refused(tmp_path):
    np.savez(tmp_path / "later.npz", format_version=99)
    np.savez(tmp_path / "part.npz", format_version=2, encoding="features", bounds=[31, 5])
    with pytest.raises(ValueError, match="upgrade DiagGym"):
        load_policy(tmp_path / "later.npz")
    for path in (tmp_path / "part.npz", DATA / "suite.json"):
        with pytest.raises(ValueError, match="not a saved DiagGym agent"):
            load_policy(path)


def test_nan_weights_bring_a_warning():
    *_, policy = Learner("pqn", "standard")(maker("FiveTests"), 0, 200)
    policy.greedy.weights[0][:] = np.nan
    with pytest.warns(UserWarning, match="weights that are NaN"):
        diaggym.evaluate(policy, "FiveTests")
