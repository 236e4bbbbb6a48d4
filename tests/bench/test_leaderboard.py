import itertools
import json
import shutil
from statistics import fmean

import pytest

import diaggym
from diaggym_agents import Learner, learners_of
from diaggym_agents.heuristics.rules import heuristics_for
from diaggym_bench.leaderboard import __main__ as leaderboard
from diaggym_bench.leaderboard import publishing, tables
from diaggym_bench.leaderboard.experiments import EXPERIMENTS
from diaggym_bench.output.files import write_csv
from diaggym_bench.published import details
from diaggym_bench.published.runs import published_runs
from diaggym_bench.report.rows import COLUMNS, read_rows, result_row
from diaggym_bench.tracks import TRACKS
from independent import ROOT


def rows_of(track, root=ROOT):
    return read_rows(publishing.ranking_file(root, track))


def models_of(scenario):
    if scenario in diaggym.POPULATIONS:
        return diaggym.load_population(scenario).sample(500, seed=2013)
    return [diaggym.load_model(scenario)]


@pytest.fixture
def clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / publishing.RANKINGS, tmp_path / publishing.RANKINGS)
    shutil.copytree(ROOT / publishing.ABLATIONS, tmp_path / publishing.ABLATIONS)
    (tmp_path / "docs").mkdir()
    for page in tables.PAGES:
        shutil.copy(ROOT / page, tmp_path / page)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("track", TRACKS)
def test_every_agent_scenario_and_seed_is_published_within_its_budget(track):
    rows = rows_of(track)
    experiment = EXPERIMENTS[track]
    learners = learners_of(track) + learners_of(track, plain=True)
    for scenario in experiment.scenarios:
        agents = [*learners, *heuristics_for(models_of(scenario)[0])]
        found = [(r["agent"], r["seed"]) for r in rows if r["scenario"] == scenario]
        assert sorted(run for run in found if run[0] in agents) == sorted(
            itertools.product(agents, range(experiment.seeds))
        )
    budgets = {name: Learner(name, track).budget for name in learners}
    assert all(row["steps"] <= budgets.get(row["agent"], row["budget"]) for row in rows)
    assert {row["track"] for row in rows} == {track}
    header = publishing.ranking_file(ROOT, track).read_text("utf-8").partition("\n")[0]
    assert f"{','.join(COLUMNS)},".startswith(f"{header},")  # later columns come last


@pytest.mark.parametrize("track", TRACKS)
def test_every_published_learner_has_its_learning_curves(track):
    learners = learners_of(track) + learners_of(track, plain=True)
    curves = [run["curve"] for run in published_runs(track) if run["agent"] in learners]
    assert min(map(len, curves)) >= (1 if TRACKS[track].log else 5)
    for curve in curves:
        steps = [point["steps"] for point in curve]
        assert steps == sorted(set(steps))


@pytest.mark.parametrize("track", TRACKS)
def test_published_scores_follow_from_the_optimum(track):
    rows = rows_of(track)
    for scenario in EXPERIMENTS[track].scenarios:
        models = models_of(scenario)
        best = fmean(diaggym.solve(model).gain for model in models)
        floor = fmean(model.never_test_gain for model in models)
        for row in (row for row in rows if row["scenario"] == scenario):
            assert row["score"] == pytest.approx((row["gain"] - floor) / (best - floor), abs=1e-8)


def test_the_published_offline_runs_and_tables_have_the_logging_policy():
    exact = {"FiveTests": 0.1637, "OneSided": -1.5436, "Symmetric": -0.8719, "Workup": -0.2494}
    for run in published_runs("offline"):
        assert run["logging_score"] == pytest.approx(exact[run["scenario"]], abs=1e-4)
    made = tables.make_tables(ROOT)
    assert "| logging policy | -0.625 |  |  | -1.544 |" in made["offline"]
    assert "| logging policy |\n" in made["offline_aided"]
    assert "| 0.164 |\n" in made["offline_aided"]


@pytest.mark.parametrize("track", TRACKS)
def test_the_published_learners_have_the_settings_of_today(track):
    stored = details.read(publishing.ranking_file(ROOT, track).with_suffix(".json"))["settings"]
    for name in learners_of(track) + learners_of(track, plain=True):
        assert stored[name] == {"learner": name, **Learner(name, track).settings}
    aided = {row["agent"] for row in rows_of(track) if row["aids"] and row["kind"] == "learner"}
    assert aided == {name for name in learners_of(track) if not Learner(name, track).is_reference}


def test_an_added_agent_brings_its_curves_and_must_have_run_on_the_built_in_models(clone):
    def add(**changes):
        mine = [
            run | {"agent": "mine", "kind": "own", "published": False} | changes
            for run in published_runs("online")
            if run["agent"] == "psrl"
        ]
        (clone / "runs").mkdir(exist_ok=True)
        for number, run in enumerate(mine):
            (clone / f"runs/{number}.json").write_text(json.dumps(run))
        rounded = (row | {"gain": round(row["gain"], 8)} for row in map(result_row, mine))
        write_csv(path := clone / "results.csv", COLUMNS, rounded)
        path.write_text(path.read_text("utf-8"), "utf-8-sig")  # as a spreadsheet saves it
        leaderboard.main(add=clone / "results.csv")
        return mine

    with pytest.raises(SystemExit, match="another model than the built-in one"):
        add(model=diaggym.load_model("Menu").to_dict())
    # A curve's last point is the row itself, with its rounded gain.
    expected = [(run["curve"][:-1], run["online"]) for run in add()]
    found = published_runs("online", clone / publishing.RANKINGS)
    assert [(r["curve"][:-1], r["online"]) for r in found if r["agent"] == "mine"] == expected
    assert "| aided | `mine` |" in (clone / "docs/leaderboard.md").read_text("utf-8")


def test_the_docs_show_the_published_results():
    made = tables.make_tables(ROOT)
    for page in tables.PAGES:
        text = (ROOT / page).read_text("utf-8")
        assert "<!-- table: " in text
        assert "-->\n<!-- end" not in text
        assert tables.filled(text, made) == text


def mine(**changes):
    perfect = {"agent": "my|agent", "kind": "own", "score": 1.0, "published": False} | changes
    return [row | perfect for row in rows_of("assisted") if row["agent"] == "ppo"]


def test_an_added_result_is_ranked_and_survives_our_runs(clone):
    write_csv(clone / "mine.csv", COLUMNS, mine())
    leaderboard.main(add=clone / "mine.csv")
    assert "| `my agent` 1.000 |" in (clone / "README.md").read_text("utf-8")
    publishing.publish(clone, "assisted", rows_of("assisted"), [])
    assert len(rows_of("assisted", clone)) == len(rows_of("assisted")) + len(mine())


def test_a_result_with_a_warning_is_marked_and_cannot_lead(clone, capsys):
    rows = mine()
    rows[4]["warnings"] = "it used `the` solver | <!-- end -->"
    write_csv(clone / "mine.csv", COLUMNS, rows)
    leaderboard.main(add=clone / "mine.csv")
    page = (clone / "docs/leaderboard.md").read_text("utf-8")
    assert "marked (!)" in capsys.readouterr().err
    assert "my agent" not in (clone / "README.md").read_text("utf-8")
    assert "| `my agent` (!) | 1.000 |" in page
    assert "in 1 of its runs. On FiveTests with seed 4: `it used the solver !-- end -- `" in page


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (lambda: mine()[1:], "one run of seed 0 on FiveTests, not 0"),
        (lambda: [row for row in mine() if row["seed"] < 2], "one run of seed 2"),
        (lambda: mine(over_budget=True), "budget"),
        (lambda: mine(scenario="clinic"), "clinic is no scenario"),
        (lambda: mine(agent="ppo"), "no agent of your own"),
        (lambda: mine(published=True), "no agent of your own"),
        (lambda: mine(steps="many"), "line 2"),
    ],
)
def test_a_result_that_breaks_a_rule_is_refused(clone, rows, cause):
    write_csv(clone / "mine.csv", COLUMNS, rows())
    with pytest.raises(SystemExit, match=cause):
        leaderboard.main(add=clone / "mine.csv")
    assert len(rows_of("assisted", clone)) == len(rows_of("assisted"))


def test_an_unknown_track_is_named(clone):
    with pytest.raises(SystemExit, match="did you mean 'hidden'"):
        leaderboard.main(["hiden"])
