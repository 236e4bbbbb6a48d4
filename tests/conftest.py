import os
import subprocess
import sys

import pytest
from hypothesis import settings

# Small networks are fastest on one thread, and the tests already run side by side.
for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ[f"{library}_NUM_THREADS"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_sessionstart():
    """Which test meets an empty cache is chance, and some check standard error."""
    from diaggym.base.compiler import silence_compilation

    silence_compilation()


def pytest_collection_modifyitems(items):
    """Start with the wheel, whose tests are long: at the end they leave a core idle."""
    items.sort(key=lambda item: item.path.name != "test_installation.py")


@pytest.fixture
def diaggym_command(tmp_path):
    """Run the real command in an empty folder."""

    def run(*words, status=0, **options):
        command = [sys.executable, "-P", "-m", "diaggym_bench", *map(str, words)]
        process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, **options)
        assert process.returncode == status, process.stdout + process.stderr
        return process

    return run


@pytest.fixture
def saved_figures(monkeypatch):
    """The matplotlib figures that this process has written to files, by the file's name."""
    from diaggym.plots import drawing

    figures = {}
    save = drawing.save

    def save_and_keep(figure, path):
        save(figure, path)
        figures[path.name] = figure

    monkeypatch.setattr(drawing, "save", save_and_keep)
    return figures
