import csv
import shutil

import pytest

from diaggym_bench import run_benchmark
from diaggym_bench.commands.benchmark import rebuild
from independent import DATA

pytestmark = pytest.mark.slow

SCENARIO = '=1+1 <img src=x onerror="document.title=1"> [red]$\\x$[/red]'
AGENT = "@../../<script>document.title=2</script>\x1b[2J"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("report") / "a" / "b"
    agents = {"random": "random", AGENT: "rvi_q", "myopic": "myopic", "uncongested": "uncongested"}
    scenarios = {"FiveTests": "FiveTests", SCENARIO: "Workup"}
    assert not run_benchmark(scenarios, agents, seeds=2, steps=400_000, out=out, jobs=0).failures
    return out


def test_names_stay_text_in_files_spreadsheets_and_the_terminal(folder, capsys):
    names = {
        path.relative_to(folder).parent.name
        for path in folder.parents[1].rglob("*.*")
        if path.is_file()
    }
    assert names == {"", "runs", "agents"}
    rows = list(csv.DictReader((folder / "results.csv").read_text().splitlines()))
    assert {row["scenario"] for row in rows} == {"FiveTests", "'" + SCENARIO}
    assert rows[2]["agent"].startswith("'@")
    assert float(rows[0]["score"]) < 0  # a negative number is no formula
    rebuild([folder], folder.parents[1].with_name("rebuilt"))
    out = capsys.readouterr().out
    assert SCENARIO in out
    assert "\x1b" not in out


def test_merging_counts_a_run_once_and_never_pools_different_models(folder, tmp_path, no_report):
    run_benchmark({"FiveTests": "OneSided"}, "myopic", seeds=1, out=tmp_path / "other", jobs=0)
    rebuild([folder, tmp_path / "other", folder], tmp_path / "merged")
    rows = list(csv.DictReader((tmp_path / "merged/results.csv").read_text().splitlines()))
    assert [sum(row["scenario"] == f"FiveTests #{n}" for row in rows) for n in (1, 2)] == [8, 1]
    assert len(rows) == 17


def test_the_page_works_offline_in_a_browser(folder, tmp_path, browser):
    alone = tmp_path / "report.html"
    shutil.copy(folder / "report.html", alone)
    page = browser.new_context(offline=True).new_page()
    requests = []
    errors = []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(alone.as_uri())

    assert page.title() == "DiagGym report"
    assert page.locator("#scenario-2 h2").inner_text() == SCENARIO
    assert page.locator("#score").inner_text().count(".") == 2
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 4

    def column(number):
        return page.locator(f"#ranking tbody td:nth-child({number})").all_inner_texts()

    scores = column(3)
    assert scores == sorted(scores, key=float, reverse=True)
    page.locator("#ranking th", has_text="agent").click()
    assert column(1)[1:] == ["myopic", "random", "uncongested"]
    for expected in (scores, scores[::-1]):
        page.locator("#ranking th", has_text="IQM").click()
        assert column(3) == expected
    assert sorted(column(2)) == ["heuristic"] * 3 + ["learner"]

    mistakes = page.locator("#scenario-1 .mistakes", has_text="uncongested")
    assert not mistakes.locator("svg").first.is_visible()
    mistakes.locator("summary").click()
    assert [picture.is_visible() for picture in mistakes.locator("svg").all()] == [True, True]
    assert mistakes.locator(".bar").inner_text().strip() == "100%"
    assert "testing too long" in mistakes.locator("tbody tr").first.inner_text()
    assert [url for url in requests if not url.startswith("data:")] == [alone.as_uri()]
    assert not errors


def test_each_track_gets_a_section_and_one_scenario_one_table(tmp_path, browser, capsys):
    rebuild([DATA / "format-1", DATA / "format-2"], tmp_path)
    out = capsys.readouterr().out
    assert out.count("Track ") == out.count("FiveTests: optimal gain") == 4
    assert "IQM" not in out
    assert "myopic (sees p)" in out
    page = browser.new_page(viewport={"width": 380, "height": 800})
    page.goto((tmp_path / "report.html").as_uri())
    tracks = page.locator("section.track")
    assert [track.locator("table.sortable").count() for track in tracks.all()] == [1] * 4
    assert page.locator("#track-online img[alt^=Cumulative]").count() == 1
    assert "in place of the track's 100,000" in page.locator("#track-online header").inner_text()
    assert page.evaluate("document.documentElement.scrollWidth") == 380
    page.set_viewport_size({"width": 1200, "height": 800})
    overflows = "boxes => boxes.map(box => box.scrollWidth - box.clientWidth)"
    assert page.locator(".scroll:has(.sortable)").evaluate_all(overflows) == [0] * 4
