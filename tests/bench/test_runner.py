import errno
import functools
import gzip
import importlib
import json
import os
import pickle
import pydoc
import shutil
import signal
import subprocess
import sys
import time

import pytest

import diaggym
import diaggym_bench
from diaggym_agents import Learner, load_policy
from diaggym_bench import run_benchmark
from diaggym_bench.old_paths import OLD_PATHS
from diaggym_bench.report import text
from diaggym_bench.runs import agents, store
from diaggym_bench.runs.metering import counters
from diaggym_bench.runs.metering.make_env import MakeEnv
from independent import DATA, ROOT, SUITE

pytestmark = pytest.mark.slow

AGENTS = """
import os, pathlib, signal, time
import numpy as np
from helper import TESTS

def count(n):
    return lambda o: np.where(o[:, 1] < n, 0, np.where(o[:, 2] >= 3 / 7, 1, 2))

def plain(make_env, seed, steps):
    print("chatter")
    return count(TESTS)

def greedy(make_env, seed, steps):
    env = make_env(num_envs=10, reward="shaped")
    env.reset(options={"state": (2, 0, 0.5)})
    for tests in range(3):
        for _ in range(4):
            env.step(np.zeros(10, int))
        yield count(tests)

calls = []

def unseeded(make_env, seed, steps):
    calls.append(seed)
    env = make_env()
    env.reset()
    noise = sum(env.step(env.action_space.sample())[1] for _ in range(steps)) + np.random.rand()
    p = (noise % 1) / (1 + len(calls))
    return lambda o: np.tile([p, 1 - p, 0], (len(o), 1))

def samples(make_env, seed, steps):
    return lambda o: np.random.randint(3, size=len(o))

def edits(make_env, seed, steps):
    pathlib.Path("helper.py").write_text("TESTS = 2  # changed")
    return count(TESTS)

def crashes(make_env, seed, steps):
    raise RuntimeError("out of ideas")

def forgets(make_env, seed, steps):
    pass

def dies_once(make_env, seed, steps):
    if not os.path.exists("died"):
        pathlib.Path("died").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return count(1)

def hangs_once(make_env, seed, steps):
    if not os.path.exists("pid"):
        pathlib.Path("pid.new").write_text(str(os.getpid()))
        os.rename("pid.new", "pid")
        time.sleep(100)
    return count(1)
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "mine.py").write_text(AGENTS)
    (tmp_path / "helper.py").write_text("TESTS = 1\n")
    return tmp_path


@pytest.fixture
def benchmark(run, forget_modules, no_report):
    """The command with one seed. It and, unless `jobs` is given, its runs stay in this process."""

    def command(agents, *words, jobs=0, seeds=1, status=0):
        forget_modules()
        found, out, err = run(
            "benchmark", "--agents", agents, "--seeds", seeds, "--jobs", jobs, *words
        )
        assert found == status, out + err
        return out, err

    return command


def runs(folder):
    """Each stored run, with the time that its file was written."""
    paths = sorted(folder.glob("results/runs/*.json"))
    return [json.loads(path.read_text()) | {"written": path.stat().st_mtime_ns} for path in paths]


def wait_for(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_an_own_agent_is_metered_and_gets_a_curve(folder, benchmark):
    out, _ = benchmark("mine:greedy", "--steps", 100)
    (run,) = runs(folder)
    assert [point["steps"] for point in run["curve"]] == [40, 80, 120]
    assert [point["score"] for point in run["curve"][:2]] == pytest.approx([0, 0.7826], abs=1e-4)
    assert run["used"] == {
        "reward": "shaped",
        "start_states": True,
        "restarts": False,
        "other_model": False,
        "aids": "",
    }
    assert sum(run["diagnosis"]["regret"].values()) == pytest.approx(
        run["figures"]["regret"], rel=1e-9
    )
    assert run["model"] == diaggym.load_model("FiveTests").to_dict()
    assert run["versions"]["diaggym"] == diaggym.__version__
    assert "over budget: 120 steps of 100" in out


def test_steps_count_through_unwrapping_copies_and_subprocesses(tmp_path):
    import collections
    import copy

    import gymnasium as gym

    make_env = MakeEnv(diaggym.load_model("FiveTests"), 0, str(tmp_path))
    env = make_env()
    env.reset()
    env.unwrapped.step(0)
    copy.deepcopy(env).step(0)
    assert counters.steps_taken(str(tmp_path)) == 2
    assert counters.aids_used(str(tmp_path), collections.Counter()) == {
        "reward": "expected",
        "restarts": False,
        "start_states": False,
        "other_model": False,
        "aids": "",
    }
    remote = gym.vector.AsyncVectorEnv(
        [functools.partial(make_env, base_rate=0.2)], context="spawn"
    )
    for _ in range(2):
        remote.reset()
        remote.step([0])
    remote.close()
    assert counters.steps_taken(str(tmp_path)) == 4
    assert counters.aids_used(str(tmp_path), collections.Counter()) == {
        "reward": "expected",
        "restarts": True,
        "start_states": False,
        "other_model": True,
        "aids": "",
    }


def test_failures_are_recorded_and_only_they_are_run_again(folder, diaggym_command, benchmark):
    names = "mine:crashes,mine:dies_once,mine:forgets,mine:plain,myopic"
    process = diaggym_command("benchmark", "--seeds", 1, "--agents", names, status=1)
    for cause in ("RuntimeError: out of ideas", "died (signal 9)", "not NoneType"):
        assert cause in process.stderr
        assert cause in (folder / "results/report.html").read_text()
    assert "Traceback" not in process.stderr
    assert "chatter" not in process.stdout
    before = runs(folder)
    assert [run["agent"] for run in before] == ["mine:plain", "myopic"]
    benchmark("mine:dies_once,mine:plain,myopic")
    assert runs(folder)[1:] == before
    assert len(list(folder.glob("results/failures/*"))) == 2


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_benchmark_goes_on_and_leaves_no_worker(folder, benchmark, how):
    import psutil

    words = ["benchmark", "--agents", "myopic,mine:hangs_once", "--seeds", "1", "--jobs", "1"]
    with subprocess.Popen(
        [sys.executable, "-m", "diaggym_bench", *words],
        cwd=folder,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        wait_for(lambda: (folder / "pid").exists() and runs(folder))
        worker = psutil.Process(int((folder / "pid").read_text()))
        process.send_signal(how)
        assert "Traceback" not in process.communicate(timeout=30)[1]
    assert process.returncode == (130 if how == signal.SIGINT else -how)
    wait_for(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)
    before = runs(folder)
    benchmark("myopic,mine:hangs_once")
    assert runs(folder)[1:] == before
    assert len(before) == 1


def test_a_full_disk_loses_nothing_and_leaves_no_half_file(tmp_path, monkeypatch, no_report):
    benchmark = functools.partial(
        run_benchmark, "FiveTests", "myopic", seeds=3, jobs=0, out=tmp_path / "results"
    )

    def fsync(_):
        if runs(tmp_path):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match=r"No space left.*myopic"):
            benchmark()
    before = runs(tmp_path)
    assert len(list(tmp_path.glob("results/runs/*"))) == 1
    assert len(benchmark().rows) == 3
    assert runs(tmp_path)[:1] == before


def test_a_change_or_damage_is_never_taken_for_a_finished_run(tmp_path, no_report):
    def benchmark(model="FiveTests", steps=3000, **settings):
        before = runs(tmp_path)
        (row,) = run_benchmark(
            {"m": model},
            Learner("rvi_q", **settings),
            seeds=1,
            steps=steps,
            jobs=0,
            out=tmp_path / "results",
        ).rows
        assert row["steps"] == steps
        return runs(tmp_path) != before

    assert benchmark()
    assert not benchmark()
    next(tmp_path.glob("results/agents/*")).unlink()
    assert benchmark()
    next(tmp_path.glob("results/runs/*")).write_text("{}")
    assert benchmark()
    assert benchmark(model="Workup")
    assert benchmark(steps=3001)
    assert benchmark(epsilon=0.5)
    assert len(runs(tmp_path)) == 4


def test_editing_an_agent_or_its_helper_runs_it_again(folder, benchmark):
    for tests in (1, 0):
        (folder / "helper.py").write_text(f"TESTS = {tests}\n" + "\n" * tests)
        benchmark("mine:plain")
    assert sorted(run["figures"]["score"] for run in runs(folder)) == pytest.approx(
        [0, 0.7826], abs=1e-4
    )


def test_an_edit_during_a_benchmark_is_not_stored_as_the_old_agent(folder, benchmark):
    _, err = benchmark("mine:edits,mine:plain", jobs=1, status=1)
    assert (
        "mine:plain on FiveTests, seed 0, failed: ValueError: the agent's source was edited" in err
    )
    assert [run["agent"] for run in runs(folder)] == ["mine:edits"]


def test_a_policy_that_samples_is_simulated(folder, benchmark):
    benchmark("mine:samples")
    metrics = runs(folder)[0]["figures"]
    exact = SUITE["FiveTests"]["policies"]["uniform_random"]["gain"]
    assert abs(metrics["gain"] - exact) < 4 * metrics["standard_error"] < 0.1


def test_values_bound_to_a_function_are_its_settings():
    def closure(rate):
        return lambda make_env, seed, steps: rate

    def train(make_env, seed, steps, rate):
        return rate

    for make in (closure, lambda rate: functools.partial(train, rate=rate)):
        first, again, other = (agents.resolve(make(rate)).settings for rate in (0.1, 0.1, 0.2))
        assert first == again != other


def test_the_same_seed_gives_the_same_result_whatever_the_jobs(folder, benchmark):
    found = []
    for jobs in (1, 2):
        shutil.rmtree(folder / "results", ignore_errors=True)
        benchmark("mine:unseeded,ppo,differential_dqn", "--steps", 600, seeds=2, jobs=jobs)
        found.append([(run["figures"], run["curve"], run["steps"]) for run in runs(folder)])
    assert found[0] == found[1]
    assert found[0][2] != found[0][3]
    for run in runs(folder)[:2] + runs(folder)[4:]:  # this is not the process that trained them
        policy = load_policy(folder / "results" / run["saved_policy"])
        assert diaggym.evaluate(policy, run["model"]).score == run["figures"]["score"]
        assert run["steps"] <= 600


def test_the_examples_run(tmp_path, benchmark):
    shutil.copytree(ROOT / "examples", tmp_path, dirs_exist_ok=True)
    benchmark("my_ppo:train,rule_of_thumb:rule", "--steps", 45_000)
    learned, written = runs(tmp_path)
    assert [point["steps"] for point in learned["curve"]] == [20_480, 40_960, 43_008]
    assert learned["figures"]["score"] > 0.5
    assert written["figures"]["score"] > 0.8
    assert (written["kind"], written["warnings"]) == ("heuristic", [])


def test_the_short_example_is_ranked_plain_and_aided(tmp_path, run, no_report):
    shutil.copytree(ROOT / "examples", tmp_path, dirs_exist_ok=True)
    agents = ("--agents", "sb3_ppo:plain,sb3_ppo:aided", "--seeds", 1, "--steps", 8000)
    status, out, _ = run("benchmark", "--track", "standard", *agents, "--compare")
    labels = [line.split()[:3] for line in out.splitlines()]
    assert status == 0
    assert ["sb3_ppo:plain", "plain", "yours"] in labels
    assert ["sb3_ppo:aided", "aided", "yours"] in labels
    assert ["myopic", "heuristic", "published"] in labels
    assert "--track standard" not in out


def test_plain_means_the_learners_without_aids_which_the_default_track_lacks(run, no_report):
    options = ("--seeds", 1, "--steps", 50, "--jobs", 0)
    out = run("benchmark", "--track", "online", "--agents", "plain", *options)[1]
    shown = {line.split()[0] for line in out.splitlines() if line.startswith("plain_")}
    assert shown == {"plain_fading_dqn", "plain_psrl", "plain_ucrl2", "plain_differential_q"}
    assert "has no plain learners: use --track standard" in run("benchmark", "--agents", "plain")[2]
    last = run("benchmark", "--agents", "myopic", *options)[1].splitlines()[-1]
    assert last.endswith("To compare learning methods, use --track standard.")


def test_a_folder_of_format_version_1_opens_whole(tmp_path, run):
    shutil.copytree(DATA / "format-1", tmp_path / "old")
    status, _, err = run("report", "old")
    assert status == 0
    assert "out of ideas" in err
    records = [store.read(path) for path in tmp_path.glob("old/runs/*.json")]
    assert len((tmp_path / "old/results.csv").read_text().splitlines()) == 1 + len(records) == 4
    saved = [record for record in records if "saved_policy" in record]
    for record in saved:
        policy = load_policy(tmp_path / "old" / record["saved_policy"])
        assert diaggym.evaluate(policy, record["model"]).score == pytest.approx(
            record["figures"]["score"], abs=1e-9
        )
    assert len(saved) == 2


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "run.json").write_text('{"format_version": 3}')
    with pytest.raises(ValueError, match="upgrade DiagGym"):
        store.read(tmp_path / "run.json")


def test_results_pickled_by_an_earlier_release_still_work(capsys):
    results = pickle.loads(gzip.decompress((DATA / "results-0.2.0.pkl.gz").read_bytes()))
    assert type(results) is diaggym_bench.Results
    (row,) = results.rows
    assert (row["track"], row["score"]) == ("online", pytest.approx(0.7826, abs=1e-4))
    assert results.failures[0]["error"] == "RuntimeError: out of ideas"
    of_unseen = dict.fromkeys(["context", "below_never_testing", "heavy_score", "sharp_score"])
    newer = {"aids": "", "published": False, "logging_score": None} | of_unseen
    assert results._collection.rows() == [row | newer]
    assert results.summary()[0]["score"] == row["online_score"]
    text.show(results._collection, with_heading=True)
    out = capsys.readouterr().out
    assert "The reward earned while learning" in out
    assert "  last policy  " in out  # a column of the online track alone


def test_help_shows_the_names_that_are_loaded_on_demand():
    assert {"Results", "run_benchmark"} <= set(dir(diaggym_bench))
    page = pydoc.plain(pydoc.render_doc(diaggym_bench))
    assert "class Results" in page
    assert "run_benchmark(scenarios" in page


def test_an_old_path_gives_the_module_itself_and_no_second_copy():
    for old, new in OLD_PATHS.items():
        assert importlib.import_module(old) is importlib.import_module(new)
