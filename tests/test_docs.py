"""The examples in the README and the manual run, and say what really happens."""

import doctest
import re
import shlex
import shutil
import subprocess
import sys

import pytest
import typer

from diaggym_bench.cli import app
from independent import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def examples(language):
    return [pytest.param(code, id=page.stem) for page in PAGES for code in blocks(page, language)]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "pycon")], ids=lambda p: p.stem)
def test_sessions(page):
    session = doctest.DocTestParser().get_doctest(
        "\n".join(blocks(page, "pycon")), {}, page.name, None, 0
    )
    assert doctest.DocTestRunner().run(session).failed == 0


@pytest.mark.parametrize("code", examples("python"))
def test_scripts(code, tmp_path):
    (tmp_path / "example.py").write_text(code, "utf-8")
    done = subprocess.run(
        [sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    if code.rstrip().endswith(".score)"):
        assert 0.75 <= float(done.stdout) <= 1 + 1e-9
    if promised := re.search(r"# about ([\d.]+)$", code):
        assert float(done.stdout) == pytest.approx(float(promised[1]), abs=0.005)
    if "results.failures" in code:
        assert done.stdout.rstrip().endswith("] []")


@pytest.mark.parametrize("transcript", examples("console"))
def test_transcripts(transcript, tmp_path, diaggym_command):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    command, *expected = transcript.splitlines()
    is_error = expected[0].startswith("diaggym:")
    done = diaggym_command(*shlex.split(command)[2:], status=int(is_error))
    assert [
        line.rstrip() for line in (done.stderr if is_error else done.stdout).splitlines()
    ] == expected


def test_every_command_shown_parses():
    lines = [line for page in PAGES for code in blocks(page, "sh") for line in code.splitlines()]
    shown = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("diaggym ")]
    commands = typer.main.get_command(app).commands
    for name, *words in shown:
        commands[name].make_context(name, words)
    assert {words[0] for words in shown} == set(commands)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            words = [re.sub(r"[^\w -]", "", heading.lower()) for heading in headings]
            assert anchor in [each.replace(" ", "-") for each in words]
