"""The examples in the README and the manual run, and say what really happens."""

import doctest
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from functools import partial

import gymnasium as gym
import pytest
import typer

import diaggym
from diaggym_bench.cli import app
from independent import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The Python blocks of such a page are one script, and a text block after one is what it prints.
WALKTHROUGHS = [page for page in PAGES if page.stem.startswith(("README", "tutorial-"))]
STEP = re.compile(r"^```python\n(.*?)^```\n(?:\n```text( trained)?\n(.*?)^```)?", re.S | re.M)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def examples(language, pages=PAGES):
    return [pytest.param(code, id=page.stem) for page in pages for code in blocks(page, language)]


def run_script(code, folder):
    (folder / "example.py").write_text(code, "utf-8")
    done = subprocess.run(
        [sys.executable, "example.py"], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "pycon")], ids=lambda p: p.stem)
def test_sessions(page):
    session = doctest.DocTestParser().get_doctest(
        "\n".join(blocks(page, "pycon")), {}, page.name, None, 0
    )
    assert doctest.DocTestRunner().run(session).failed == 0


@pytest.mark.parametrize("code", examples("python", sorted({*PAGES} - {*WALKTHROUGHS})))
def test_scripts(code, tmp_path):
    done = run_script(code, tmp_path)
    if code.rstrip().endswith(".score)"):
        assert 0.75 <= float(done.stdout) <= 1 + 1e-9
    if promised := re.search(r"# about ([\d.]+)$", code):
        assert float(done.stdout) == pytest.approx(float(promised[1]), abs=0.005)
    if "results.failures" in code:
        assert done.stdout.rstrip().endswith("] []")


@pytest.mark.parametrize("page", WALKTHROUGHS, ids=lambda page: page.stem)
def test_walkthroughs(page, tmp_path):
    steps = STEP.findall(page.read_text("utf-8"))
    done = run_script("".join(f'{code}print(end="\\f")\n' for code, _, _ in steps), tmp_path)
    assert "Warning" not in done.stderr
    for (_, is_trained, shown), printed in zip(steps, done.stdout.split("\f")[:-1], strict=True):
        if is_trained:
            # On another processor a network trains as if with another seed. Poor scores vary most.
            promised, score = (float(text.removeprefix("score ")) for text in (shown, printed))
            assert score == pytest.approx(promised, abs=max(0.07, 1 - promised))
        else:
            assert printed == shown
    for picture in tmp_path.glob("*.png"):
        assert f"(images/{picture.name})" in page.read_text("utf-8")


def test_the_agent_that_the_tutorial_hands_to_the_benchmark_learns():
    module = {}
    exec(blocks(ROOT / "docs/tutorial-training.md", "python")[-1], module)
    policy = module["aided"](partial(gym.make_vec, "diaggym/FiveTests-v0"), 0, 40_000)
    assert diaggym.evaluate(policy, "FiveTests").score > 0.5


def test_the_scenario_file_shown_is_the_example():
    (shown,) = blocks(ROOT / "docs/model.md", "toml")
    assert tomllib.loads(shown) == tomllib.loads((ROOT / "examples/clinic.toml").read_text("utf-8"))


def test_every_page_is_in_the_readme_and_in_the_site():
    for index in ("README.md", "mkdocs.yml"):
        listed = re.findall(r"docs/([\w-]+\.md)", (ROOT / index).read_text("utf-8"))
        assert set(listed) == {page.name for page in PAGES[1:]}, index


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
