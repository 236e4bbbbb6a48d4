"""What reaches a worker decides a run's key, and is what the user's own process would run."""

import importlib
import os
import pickle
import subprocess
import sys

import pytest

from diaggym_bench import run_benchmark
from diaggym_bench.runs import agents

pytestmark = pytest.mark.slow

SCRIPT = """
import dataclasses, enum, functools, logging, sys
from random import random
import numpy as np
from diaggym_bench.runs.packaging.bundle import pack

def agents(n):
    class Config:
        tests = n
    class Child(Config):
        pass
    class Slotted:
        __slots__ = ("tests",)
        def __call__(self, *_):
            return self.tests
    class Computed:
        tests = property(lambda _: n)
    @dataclasses.dataclass
    class Data:
        tests: int = n
    Choice = enum.Enum("Choice", {"TESTS": n})
    slotted, long = Slotted(), np.zeros(10_000)
    slotted.tests = long[5000] = n
    def marked(*_):
        return marked.tests
    marked.tests = n
    log, names, keyed = logging.getLogger("mine"), {"a", "b", "c", str(n)}, {[1, "1"][n]: 0}
    ordered, kind = dict.fromkeys("ab"[:: 2 * n - 1]), [list, tuple][n]([0])
    return [
        lambda *_: Config.tests, lambda *_: Child.tests, slotted, lambda *_: Computed().tests,
        lambda *_: Data(), lambda *_: Choice.TESTS, marked, lambda *_: long, lambda *_: names,
        lambda *_: log.info(n), lambda *_: keyed, lambda *_: ordered, lambda *_: kind,
        lambda *_: random() * n, functools.partial(marked, n), slotted.__call__,
    ]

for n in (0, 1):
    print(*(pack(agent, False)[1]["content"] for agent in agents(n)))
"""
MINE = """
import functools, threading, time
import numpy as np
import helper

N, TABLE, LOCK, STARTED = 1, {"tests": 1, "lock": None}, threading.Lock(), time.time()

class Base:
    tests = 1

class Config(Base):
    class Inner:
        tests = 1

def count():
    return 1

def read(default=1):
    with LOCK:
        import lazy
        found = N, TABLE["tests"], Config.tests, Config.Inner.tests, vars(helper)["N"], lazy.N
    return min(*found, count(), default)

def train(make_env, seed, steps):
    n = read()
    return lambda o: np.where(o[:, 1] < n, 0, np.where(o[:, 2] >= 3 / 7, 1, 2))

def timed(make_env, seed, steps):
    return STARTED
"""


@pytest.fixture
def folder(tmp_path, monkeypatch, forget_modules):
    for name, text in {"mine": MINE, "helper": "N = 1\n", "lazy": "N = 1\n"}.items():
        (tmp_path / f"{name}.py").write_text(text)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_every_value_of_a_script_counts_and_nothing_else(tmp_path):
    printed = []
    for seed in (1, 2):
        (script := tmp_path / f"{seed}.py").write_text("# a comment\n" * seed + SCRIPT)
        env = os.environ | {"PYTHONHASHSEED": str(seed)}
        printed.append(subprocess.check_output([sys.executable, script], env=env, text=True))
    assert printed[0] == printed[1]
    assert len(set(printed[0].split())) == 32


def test_a_network_counts_by_its_weights():
    torch = pytest.importorskip("torch")

    def settings(seed):
        torch.manual_seed(seed)
        network = torch.nn.Linear(3, 3)
        return agents.resolve(lambda make_env, seed, steps: network).settings, network

    first, again, other = map(settings, (0, 0, 1))
    assert first[0] == again[0] != other[0]


@pytest.mark.parametrize(
    "change",
    [
        "mine.N = 0",
        "mine.TABLE['tests'] = 0",
        "mine.Base.tests = 0",
        "mine.Config.tests = 0",
        "mine.Config.Inner.tests = 0",
        "mine.Config = type('Other', (), {'tests': 0, 'Inner': mine.Base})",
        "mine.count = lambda: 0",
        "mine.read.__defaults__ = (0,)",
        "mine.helper.N = 0",
        "import lazy; lazy.N = 0",
    ],
)
def test_a_change_to_an_imported_module_is_honoured(folder, forget_modules, change):
    mine = importlib.import_module("mine")
    before = agents.resolve(mine.train)
    assert set(before.settings) == {"train", "files"}  # as in format version 1
    exec(change, {"mine": mine})
    after = agents.resolve(mine.train)
    assert after.settings != before.settings
    for agent, tests in ((before, 1), (after, 0)):
        forget_modules()
        pickle.loads(pickle.dumps(agent.bundle)).unpack()
        assert sys.modules["mine"].read() == tests


@pytest.mark.filterwarnings("ignore:.*no steps")
def test_the_score_is_that_of_the_changed_module(folder, no_report):
    mine = importlib.import_module("mine")
    for mine.N, score in ((1, 0.7826), (0, 0)):
        (row,) = run_benchmark("FiveTests", "mine:train", seeds=1).rows
        assert row["score"] == pytest.approx(score, abs=1e-4)


def test_what_cannot_be_honoured_is_refused(folder):
    mine = importlib.import_module("mine")
    mine.TABLE["lock"] = mine.LOCK
    with pytest.raises(ValueError, match=r"cannot be sent.*lock"):
        agents.resolve(mine.train)
    (folder / "mine.py").write_text(MINE.replace("return 1", "return 0"))
    with pytest.raises(ValueError, match=r"mine.count is not as its file has it.*reload"):
        agents.resolve(mine.train)


def test_a_module_that_differs_at_each_import_still_resumes_by_name(folder, forget_modules):
    first = agents.resolve("mine:timed").settings
    forget_modules()
    assert agents.resolve("mine:timed").settings == first


def test_a_module_that_a_script_imports_inside_its_function_is_followed(folder):
    def train(make_env, seed, steps):
        from lazy import N

        return N

    before = agents.resolve(train)
    (folder / "lazy.py").write_text("N = 0\n")
    assert agents.resolve(train).settings != before.settings
    assert list(before.bundle.files) == ["lazy.py"]


def test_an_annotated_dataclass_with_an_abstract_base_is_sent(folder):
    (folder / "typed.py").write_text(
        "import abc, dataclasses\n"
        "@dataclasses.dataclass\n"
        "class Agent(abc.ABC):\n"
        "    tests: int = 1\n"
        "    def __call__(self, make_env, seed: int, steps: int) -> int:\n"
        "        return self.tests\n"
    )
    sent = agents.resolve(importlib.import_module("typed").Agent(2))
    assert "changed" not in sent.settings
    assert sent.load()(None, 0, 0) == 2


BENCHMARKS_ITSELF = """
import os
from diaggym_bench import run_benchmark

def train(make_env, seed, steps):
    return lambda observations: [1] * len(observations)

os.environ["DEPTH"] += "+"
if len(os.environ["DEPTH"]) < 3:  # so that this test ends even without the guard
    run_benchmark("FiveTests", train, seeds=1, jobs=0)
"""


def test_a_module_that_benchmarks_itself_on_import_is_refused(tmp_path, monkeypatch):
    (tmp_path / "benchmarks_itself.py").write_text(BENCHMARKS_ITSELF)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("DEPTH", "")
    with pytest.raises(ValueError, match=r"importing benchmarks_itself starts a bench.*__main__"):
        agents.resolve("benchmarks_itself:train")
    assert not (tmp_path / "results").exists()
