import os
import shutil
import sys

import pytest

from diaggym_bench import cli, tracks
from diaggym_bench.runs import checkpoints, planning
from diaggym_bench.runs.workers import local


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The command in this process, which is quicker than starting one."""
    monkeypatch.chdir(tmp_path)

    def command(*words):
        monkeypatch.setattr(sys, "argv", ["diaggym", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return (stop.value.code or 0, *capsys.readouterr())

    return command


@pytest.fixture
def perform(monkeypatch):
    """One run in this process, which is quicker than in a worker."""
    # The run is neither sent nor stored, and packing an agent starts a process.
    monkeypatch.setattr("diaggym_bench.runs.agents.pack", lambda train, named_by_file: (None, {}))
    monkeypatch.setattr(checkpoints, "_FINAL_SIMULATION", 50_000)
    monkeypatch.setattr(checkpoints, "_CURVE_SIMULATION", 10_000)

    def fields(agent, track, steps=1000, scenario="FiveTests"):
        (spec,) = planning.plan([scenario], agent, 1, steps, tracks.find(track), in_process=True)
        return local.run_in_process(spec).fields

    return fields


@pytest.fixture
def no_report(monkeypatch):
    """Leave out `report.html`, whose charts take longer than a short run."""
    monkeypatch.setattr("diaggym_bench.benchmark.write_page", lambda collections, folder: None)


@pytest.fixture
def forget_modules(tmp_path, monkeypatch):
    """Unload the modules in the test's folder, as a new process would start without them."""
    monkeypatch.syspath_prepend(tmp_path)

    def forget():
        for path in tmp_path.glob("*.py"):
            sys.modules.pop(path.stem, None)

    yield forget
    forget()


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if not chromium and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)
