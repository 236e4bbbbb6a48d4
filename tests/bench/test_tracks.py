import copy
import csv
import shutil
import warnings

import gymnasium as gym
import numpy as np
import pytest

import diaggym
from diaggym_bench import run_benchmark, tracks
from diaggym_bench.runs import checkpoints, planning, store
from diaggym_bench.runs.metering import counters, trajectory
from diaggym_bench.runs.metering.make_env import MakeEnv
from diaggym_bench.runs.record import Outcome
from independent import DATA, ROOT, SUITE

MODEL = diaggym.load_model("FiveTests")
ONE_TEST = 0.7826


def count(n):
    return lambda o: np.where(o[:, 1] < n, 0, np.where(o[:, 2] >= 3 / 7, 1, 2))


def stepped(env):
    env.reset()
    env.step(env.action_space.sample())
    return env


def two_trajectories(make_env):
    env = make_env()
    twin = copy.deepcopy(env)
    return stepped(env), stepped(twin)


@pytest.mark.parametrize(
    ("track", "asking", "rule"),
    [
        ("standard", lambda make: make(reward="shaped"), "only the default reward"),
        ("standard", lambda make: make(4, reward="realized"), "reward"),
        ("standard", lambda make: make(waiting_cost=0.5), "scenario's own model"),
        ("standard", lambda make: make(observation="results"), "observation='belief'"),
        ("standard", lambda make: make().reset(options={"state": (3, 0, 0.5)}), "empty system"),
        ("standard", lambda make: make(2).reset(options={"state": (3, 0, 0.5)}), "empty system"),
        ("hidden", lambda make: make(observation="belief"), "observation='results'"),
        ("hidden", lambda make: make(reward="shaped"), "only the default reward"),
        ("online", lambda make: make(num_envs=2), "one environment"),
        ("online", lambda make: (make(), make()), "one environment"),
        ("online", two_trajectories, "one environment"),
        ("online", lambda make: make(max_episode_steps=10), "no time limit"),
        ("online", lambda make: stepped(make()).reset(), "no reset after the first step"),
        ("online", lambda make: stepped(make(1)).unwrapped.reset(), "no reset after"),
    ],
)
def test_a_broken_rule_fails_the_run_even_if_the_error_is_caught(perform, track, asking, rule):
    def train(make_env, seed, steps):
        try:
            asking(make_env)
        except ValueError:
            return lambda o: np.ones(len(o), int)

    error = perform(train, track)["error"]
    assert error.startswith(f"the {track} track")
    assert rule in error


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"max_episode_steps": 2e0, "disable_env_checker": True},
        {"vectorization_mode": "sync", "autoreset_mode": "SameStep"},
        {"vectorization_mode": gym.VectorizeMode.ASYNC},
        {"wrappers": [gym.wrappers.RecordEpisodeStatistics]},
        {"vector_kwargs": {"copy": False}, "render_mode": "ansi"},
    ],
    ids=str,
)
def test_make_env_takes_what_gymnasiums_makers_do(tmp_path, arguments):
    env = MakeEnv(MODEL, 0, str(tmp_path), "standard")(num_envs=2, **arguments)
    stepped(env).close()
    assert counters.steps_taken(str(tmp_path)) == 2


def test_unseeded_environments_in_subprocesses_differ(tmp_path):
    env = gym.vector.AsyncVectorEnv([MakeEnv(MODEL, 0, str(tmp_path))] * 4)
    env.reset()
    paths = np.array([env.step([0] * 4)[0] for _ in range(100)]).swapaxes(0, 1)
    env.close()
    assert len({path.tobytes() for path in paths}) == 4


@pytest.mark.parametrize(("num_envs", "taken"), [(None, 3000), (1, 3000), (None, 3500)])
def test_the_online_score_is_that_of_exactly_the_budgets_decisions(
    perform, monkeypatch, tmp_path, num_envs, taken
):
    monkeypatch.setattr(trajectory, "STEPS_PER_FILE", 1024)
    log = tmp_path / "log.npy"

    def train(make_env, seed, steps):
        env = make_env(num_envs)
        rows = []
        seen, _ = env.reset()
        for _ in range(taken):
            action = env.action_space.sample()
            rows.append(np.append(seen, action))
            seen = env.step(action)[0]
        np.save(log, rows)
        return lambda o: np.ones(len(o), int)

    fields = perform(train, "online", 3000)
    rows = np.load(log)[:3000]
    rows = rows[rows[:, 0] > 0]
    actions = rows[:, 3].astype(int)
    values = diaggym.solve(MODEL).q_values(rows[:, :3])
    loss = (values.max(axis=1) - values[np.arange(len(rows)), actions]).sum()
    declared = np.sum((actions > 0) | (rows[:, 1] == 5))
    room = SUITE["FiveTests"]["optimal"]["gain"] - SUITE["FiveTests"]["never_test_gain"]
    online = fields["online"]
    assert online["score"] == pytest.approx(1 - loss / declared / (room / MODEL.arrival_rate), 1e-5)
    assert (online["steps"][-1], online["loss"][-1]) == (3000, pytest.approx(loss, 1e-5))
    assert (fields["figures"]["score"], fields["steps"]) == (0, taken)


def test_the_last_policy_plays_the_rest_of_the_trajectory(perform):
    def train(make_env, seed, steps):
        env = make_env()
        env.reset()
        for _ in range(steps // 2):
            env.step(1)
        return diaggym.solve("FiveTests").policy

    fields = perform(train, "online", 20_000)
    assert fields["online"]["score"] == pytest.approx(0.5, abs=0.03)
    assert "solver" in fields["warnings"][0]
    assert perform("never_test", "online")["online"]["score"] == 0
    assert perform("myopic", "online", 20_000)["online"]["score"] == pytest.approx(ONE_TEST, 0.03)


def test_on_the_hidden_track_only_heuristics_see_the_belief(perform):
    def train(make_env, seed, steps):
        assert make_env().observation_space.low[2] == -1
        yield lambda o: np.where(o[:, 1] < 1, 0, np.where(o[:, 2] == 1, 1, 2))

    simulated = perform(train, "hidden")["figures"]
    exact = perform("myopic", "hidden")["figures"]
    assert abs(simulated["score"] - exact["score"]) < 4 * simulated["score_error"] < 0.03
    assert (exact["score"], exact["score_error"]) == (pytest.approx(ONE_TEST, 1e-4), None)


def test_warnings_are_stored_with_the_run(perform):
    def train(make_env, seed, steps):
        stepped(gym.make("diaggym/FiveTests-v0"))
        warnings.warn("my batch is odd", stacklevel=1)

        def policy(observations):
            warnings.warn("my policy is odd", stacklevel=1)
            return np.ones(len(observations), int)

        return policy

    fields = perform(train, "standard")
    outside, *captured = fields["warnings"]
    assert "did not come from make_env" in outside
    assert captured == ["my policy is odd", "while it trained: my batch is odd"]
    assert fields["steps"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["HeartClinic", "SteadyTests", "TestAndTreat", "TwoServers"])
def test_the_richer_models_have_an_online_score_and_a_split(perform, scenario):
    fields = perform("random", "online", 5000, scenario)
    parts = fields["diagnosis"]["regret"]
    assert sum(parts.values()) == pytest.approx(fields["figures"]["regret"], rel=1e-6)
    assert (parts["wrong_test"] > 0) == (scenario == "HeartClinic")
    assert fields["online"]["score"] == pytest.approx(fields["figures"]["score"], rel=0.3)


@pytest.mark.slow
def test_a_model_too_large_to_solve_has_a_bound_and_no_score(perform, run, tmp_path):
    model = diaggym.load_model("FiveTests", servers=12)
    (spec,) = planning.plan([model], "myopic", 1, None, tracks.DEFAULT)
    store.save(tmp_path, spec, Outcome(perform("myopic", "assisted", scenario=model)))
    status, out, _ = run("report", ".")
    (row,) = csv.DictReader((tmp_path / "results.csv").read_text().splitlines())
    bound = diaggym.toolkit.upper_bound(model)
    assert (status, row["score"]) == (0, "nan")
    assert model.never_test_gain < float(row["gain"]) < bound + 4 * float(row["standard_error"])
    for text in (out, (tmp_path / "report.html").read_text()):
        assert f"upper bound {bound:.6g}" in text


@pytest.mark.slow
@pytest.mark.parametrize("version", ["format-1", "format-2"])
def test_a_stored_folder_resumes_with_no_work(tmp_path, monkeypatch, no_report, version):
    shutil.copytree(DATA / version / "runs", tmp_path / "runs")
    shutil.copytree(DATA / version / "agents", tmp_path / "agents")
    monkeypatch.setattr("diaggym_bench.runs.workers.processes.Workers.run", None)
    records = [
        run
        for run in store.read_all(tmp_path)[0]
        if run["track"] == "assisted" or run["kind"] == "heuristic"
    ]
    for record in records:
        (row,) = run_benchmark(
            record["scenario"],
            record["agent"],
            seeds=1,
            steps=record["budget"] or None,
            track=record["track"],
            out=tmp_path,
        ).rows
        assert row["gain"] == record["figures"]["gain"]
    assert len(records) >= 3


@pytest.mark.slow
@pytest.mark.parametrize(("name", "track"), [("dqn", "online"), ("recurrent_ppo", "hidden")])
def test_stock_agents_enter_the_tracks(perform, monkeypatch, name, track):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(checkpoints, "_FINAL_SIMULATION", 1000)
    fields = perform(f"stock_agents:{name}", track, 130)
    assert "error" not in fields, fields["traceback"]
    assert fields["steps"] == 128
    assert not [text for text in fields["warnings"] if "settled" not in text]
    assert (fields["figures"]["score_error"] is None) == (name == "dqn")
    assert (fields["online"] is None) == (track != "online")
