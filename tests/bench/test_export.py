"""Rankings and figures as files for a paper."""

import re
import unicodedata

import pytest
from markdown_it import MarkdownIt
from PIL import Image

from diaggym_bench import load_results, run_benchmark
from diaggym_bench.report import formats
from diaggym_bench.report.tables import Table

pytestmark = pytest.mark.slow

NAMES = [
    r"a|b \| `c` *d* _e_ ~~f~~ <i>g</i> &amp; $h$ ![i](j) \\",
    r"[1cm] 100% & #1 {\input{x}} ^~ -- www.example.org a@b.org https://example.org",
]


@pytest.mark.parametrize("name", NAMES)
def test_a_markdown_parser_finds_each_name_as_it_was(name):
    table = Table(name, ["agent", "score"], [[name, "-0.5"]], 1, [])
    tokens = (
        MarkdownIt("commonmark")
        .enable(["table", "strikethrough"])
        .parse(formats.as_markdown(table))
    )
    cells = [token.children for token in tokens if token.type == "inline"][1:]
    assert [[(part.type, part.content) for part in cell] for cell in cells] == [
        [("text", text)] for text in ("agent", "score", name, "-0.5")
    ]


@pytest.mark.parametrize("name", NAMES)
def test_no_character_of_a_name_is_special_to_latex(name):
    escapes = r"\\text(backslash|asciitilde|asciicircum|less|greater|bar)\{\}|\\`\{\}|\\[&%$#_{}]"
    rest = re.sub(r"\{[][*]?\}", "", re.sub(escapes, "?", formats.latex_text(name)))
    assert len(rest) <= len(name)
    assert not set(rest) & set("\\&%$#_{}~^<>|[]*`")
    assert re.sub(r"[^a-z]", "", rest) == re.sub(r"[^a-z]", "", name)


def test_greek_letters_and_signs_become_mathematics():
    assert formats.latex_text("TD(λ), ρ≥−1") == r"TD($\lambda$), $\rho$$\geq$$-$1"
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ":
        name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
        name = name.title() if letter.isupper() else name.lower()
        assert formats.latex_text(letter) in (f"$\\{name}$", f"$\\var{name}$")


def test_the_report_writes_each_format(run, tmp_path, no_report):
    agents = {"../a_b": "rvi_q", "a/b": "myopic"}
    run_benchmark("FiveTests", agents, seeds=2, steps=20_000, out=tmp_path / "runs", jobs=0)
    status, out, _ = run("report", "runs", "--export", "markdown,.TEX", "--export", "pdf,svg,png")
    assert status == 0
    assert "Wrote 15 files in" in out
    figures = tmp_path / "runs/figures"
    stems = {path.stem.removeprefix("assisted-FiveTests-") for path in figures.iterdir()}
    assert stems == {"curves", "accuracy", "regret", "policy-a_b", "policy-a_b_"}
    assert all(path.read_bytes().startswith(b"%PDF") for path in figures.glob("*.pdf"))
    assert all(Image.open(path).width > 600 for path in figures.glob("*.png"))
    score = next(
        row["score"] for row in load_results(tmp_path / "runs").summary() if row["agent"] == "a/b"
    )
    assert f"| a/b | heuristic | {score:.3f}" in (tmp_path / "runs/ranking.md").read_text()
    assert r"../a\_b & learner & " in (tmp_path / "runs/ranking.tex").read_text()


def test_an_unknown_format_is_refused_before_any_work(run):
    status, _, err = run("report", "nowhere", "--export", "pgn")
    assert (status, "did you mean 'png'" in err) == (1, True)
