"""The package as users get it: a wheel, away from the checkout, perhaps without extras."""

import csv
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from independent import ROOT

WITHOUT_EXTRAS = """
from importlib.machinery import PathFinder
hidden = ("torch", "stable_baselines3", "sb3_contrib", "distributed", "stormpy", "mdpsolver")
find = PathFinder.find_spec
PathFinder.find_spec = lambda name, *rest: None if name in hidden else find(name, *rest)
"""


def python(*words, status=0, **options):
    process = subprocess.run(
        [sys.executable, *map(str, words)], capture_output=True, text=True, **options
    )
    assert process.returncode == status, process.stdout + process.stderr
    return process


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    python("-m", "build", "--no-isolation", "--outdir", folder, ROOT)
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(folder)
    # Kernels compiled from the same source save a minute. One file's are left to be compiled.
    for source in (ROOT / "diaggym", ROOT / "agents/diaggym_agents"):
        for cached in source.rglob("__pycache__/*.nb[ic]"):
            if not cached.name.startswith("pruning."):
                target = folder / cached.relative_to(source.parent)
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(cached, target)
    (folder / "sitecustomize.py").write_text(WITHOUT_EXTRAS)
    return folder


def test_importing_loads_nothing_heavy():
    code = "import sys, {}; print(sorted({} & set(sys.modules)))"
    assert (
        python("-c", code.format("diaggym, diaggym_agents", {"torch", "matplotlib"})).stdout
        == "[]\n"
    )
    assert python("-c", code.format("diaggym_bench.cli", {"numba", "numpy"})).stdout == "[]\n"


def test_without_extras_only_the_callback_is_missing():
    code = "from diaggym_agents import *; print(LEARNERS); from diaggym_agents import ScoreCallback"
    process = python("-c", WITHOUT_EXTRAS + code, status=1)
    assert "rvi_q" in process.stdout
    assert 'pip install ".[agents]"' in process.stderr.splitlines()[-1]


def test_the_wheel_runs_the_main_job_without_extras(site, tmp_path):
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert python("-c", "import diaggym; print(diaggym.__file__)", **options).stdout.startswith(
        str(site)
    )
    command = ("-m", "diaggym_bench", "benchmark")
    process = python(*command, "--seeds", 1, "--steps", 2_000_000, "--jobs", 1, **options)
    assert "compiling" in process.stderr
    assert "Left out differential_dqn, apo, ppo, dqn" in process.stderr
    rows = csv.DictReader((tmp_path / "results/results.csv").read_text().splitlines())
    assert {row["agent"]: float(row["score"]) for row in rows}["differential_q"] > 0.9
    code = "import diaggym_bench; print(len(diaggym_bench.published_results().curves()))"
    assert int(python("-c", code, **options).stdout) > 5000
    assert "compiling" not in python("-m", "diaggym_bench", "solve", "FiveTests", **options).stderr
    for words, extra in (
        (("--agents", "ppo"), "agents"),
        (("--agents", "myopic", "--cluster", "127.0.0.1:1"), "cluster"),
    ):
        (line,) = python(*command, *words, status=1, **options).stderr.splitlines()
        assert f'pip install ".[{extra}]"' in line


def test_it_runs_where_no_cache_can_be_written(site, tmp_path):
    """A file in the place of each cache folder stops even the root user."""
    zipfile.ZipFile(next(site.glob("*.whl"))).extractall(tmp_path)
    for folder in [path.parent for path in tmp_path.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    settings = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    settings["NUMBA_OPT"] = "0"  # compiles faster
    code = "import diaggym; print(diaggym.solve('FiveTests').gain)"
    process = python("-c", code, cwd=tmp_path, env=os.environ | settings)
    assert float(process.stdout) == pytest.approx(31.7530723614)
    assert not list(tmp_path.rglob("*.nbi"))
