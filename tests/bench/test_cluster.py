import csv
import functools
import json
import shutil
import signal
import socket
import subprocess
import sys
import time

import psutil
import pytest
from distributed import Client

import diaggym
import diaggym_agents
import diaggym_bench
from diaggym_bench.runs import store

pytestmark = pytest.mark.slow

AGENT = """
import os, pathlib, time
import numpy as np

def train(make_env, seed, steps):
    from helper import MARKER
    if seed == 0 and not os.path.exists(MARKER):
        pathlib.Path(MARKER + ".new").write_text(str(os.getppid()))
        os.rename(MARKER + ".new", MARKER)
        time.sleep(100)
    return lambda o: np.where(o[:, 1] < seed, 0, np.where(o[:, 2] >= 3 / 7, 1, 2))
"""
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def start():
    started = []

    def process(folder, *words):
        folder.mkdir(exist_ok=True)
        command = [sys.executable, "-m", *map(str, words)]
        hears_ctrl_c = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
        started.append(subprocess.Popen(command, cwd=folder, preexec_fn=hears_ctrl_c))
        return started[-1]

    yield process
    for child in started:
        child.kill()
        child.wait()


def read_when_written(path):
    deadline = time.monotonic() + 120
    while not (path.exists() and path.read_text()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return path.read_text()


IMPATIENT_COMMAND = """
from diaggym_bench import cli
from diaggym_bench.runs.workers import cluster

cluster._CONNECT_SECONDS /= 10
cli.main()
"""


def test_a_scheduler_that_does_not_answer_is_one_line(tmp_path):
    """In a process of its own, since Dask logs to the real standard error."""
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        words = ("-c", IMPATIENT_COMMAND, "benchmark", "--agents", "myopic", "--cluster", address)
        process = subprocess.run(
            [sys.executable, *words], cwd=tmp_path, capture_output=True, text=True
        )
    assert process.returncode == 1
    (line,) = process.stderr.splitlines()
    assert f"no Dask scheduler answers at {address}" in line


def start_scheduler(start, folder):
    contact = folder / "scheduler.json"
    words = (*LOOPBACK, "--port", 0, "--scheduler-file", contact)
    start(folder / "scheduler", "distributed.cli.dask_scheduler", *words)
    return json.loads(read_when_written(contact))["address"]


def start_worker(start, folder, address):
    words = (address, *LOOPBACK, "--nthreads", 1, "--no-nanny")
    return start(folder, "distributed.cli.dask_worker", *words)


def test_another_version_is_refused_and_ctrl_c_stops_the_workers_runs(
    tmp_path, start, run, no_report
):
    address = start_scheduler(start, tmp_path)
    marker = tmp_path / "marker"
    for package in (diaggym, diaggym_agents, diaggym_bench):  # found first, in its own folder
        shutil.copytree(package.__path__[0], tmp_path / "other" / package.__name__)
    with (tmp_path / "other/diaggym/__init__.py").open("a") as file:
        file.write('__version__ = "0.0.9"\n')
    other = start_worker(start, tmp_path / "other", address)
    for _ in ("it joins late", "it is there from the start"):
        status, _, err = run("benchmark", "--agents", "myopic", "--seeds", 1, "--cluster", address)
        assert status == 1
        assert "the cluster worker has DiagGym 0.0.9" in err
    assert not list(tmp_path.glob("results/runs/*"))
    other.kill()

    start_worker(start, tmp_path / "same", address)
    (tmp_path / "mine.py").write_text(AGENT.replace("getppid", "getpid"))
    (tmp_path / "helper.py").write_text(f"MARKER = {str(marker)!r}")
    words = ("benchmark", "--agents", "mine:train", "--cluster", address)
    benchmark = start(tmp_path, "diaggym_bench", *words)
    training = psutil.Process(int(read_when_written(marker)))
    benchmark.send_signal(signal.SIGINT)
    assert benchmark.wait(timeout=60) == 130
    training.wait(timeout=60)


def test_two_workers_without_the_users_files_finish_though_one_is_killed(
    tmp_path, start, run, no_report, forget_modules
):
    address = start_scheduler(start, tmp_path)
    marker = tmp_path / "marker"
    workers = [start_worker(start, tmp_path / name, address).pid for name in ("first", "second")]
    (tmp_path / "mine.py").write_text(AGENT)
    (tmp_path / "helper.py").write_text(f"MARKER = {str(marker)!r}")
    words = ("benchmark", "--agents", "mine:train,rvi_q", "--seeds", 2, "--steps", 20_000)
    benchmark = start(tmp_path, "diaggym_bench", *words, "--cluster", address, "--out", "far")

    busy = int(read_when_written(marker))
    assert busy in workers
    psutil.Process(busy).kill()
    assert benchmark.wait(timeout=150) == 0
    assert run(*words, "--out", "near", "--jobs", 0)[0] == 0
    far, near = (
        [
            (row["agent"], row["seed"], row["gain"])
            for row in csv.DictReader((tmp_path / out / "results.csv").read_text().splitlines())
        ]
        for out in ("far", "near")
    )
    assert far == near
    assert len(far) == 4
    assert len(list(tmp_path.glob("far/agents/*.npz"))) == 2
    assert not [*tmp_path.glob("first/**/*.json"), *tmp_path.glob("second/**/*.json")]


def test_a_lost_scheduler_fails_the_runs_left_and_keeps_the_table(
    tmp_path, monkeypatch, run, start, no_report
):
    address = start_scheduler(start, tmp_path)
    clients = []
    start_worker(start, tmp_path / "worker", address)
    save = store.save
    connect = Client.__enter__

    def save_and_lose(*arguments):
        clients[0].close()  # as the client does once it has given up reconnecting
        return save(*arguments)

    monkeypatch.setattr(Client, "__enter__", lambda it: clients.append(it) or connect(it))
    monkeypatch.setattr(store, "save", save_and_lose)
    words = ("--track", "online", "--steps", 100, "--agents", "myopic,random,never_test")
    status, _, err = run("benchmark", *words, "--cluster", address)
    rows = (tmp_path / "results/results.csv").read_text().splitlines()[1:]
    assert status == 1
    assert 1 <= len(rows) == 9 - err.count("failed: lost the Dask scheduler") < 9
