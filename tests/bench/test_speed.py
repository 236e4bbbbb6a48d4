"""That the comparisons are sound. How fast anything is belongs to `diaggym speed`."""

import pytest

import diaggym
from diaggym_bench.commands import speed
from diaggym_bench.speed import earlier_versions, markdown_tables, peers, waits
from independent import EXTENSIONS, ROOT, SUITE


@pytest.mark.parametrize("peer", peers.PEERS)
@pytest.mark.parametrize("name", ["FiveTests", "Workup"])
def test_a_peer_finds_the_reference_gain_from_the_export(peer, name):
    package, prepare = peers.PEERS[peer]
    pytest.importorskip(package)
    mdp = diaggym.to_sparse_mdp(name)
    gain = prepare(peers.state_actions(mdp))() * mdp.steps_per_time
    assert gain == pytest.approx(SUITE[name]["optimal"]["gain"], rel=1e-5)


def test_a_missing_peer_is_reported_and_the_rest_agree(monkeypatch, capsys):
    monkeypatch.setattr(
        peers, "PEERS", {"Storm": ("not_installed", None), "HiGHS": peers.PEERS["HiGHS"]}
    )
    assert speed.run("solvers", "OneSided", patience=60, page=None) == 0
    out = capsys.readouterr().out
    assert "missing" in out
    assert "All answers agree" in out


def test_a_disagreement_fails(monkeypatch, capsys):
    monkeypatch.setattr(peers, "run_peer", lambda *_: peers.PeerResult(1.0, 33.0))
    assert speed.run("solvers", "OneSided", patience=60, page=None) == 1
    assert "DISAGREES" in capsys.readouterr().out


@pytest.mark.parametrize("name", [name for name in EXTENSIONS if name.startswith("small")])
def test_the_actions_that_a_peer_gets_hold_the_optimum_of_a_richer_model(name):
    mdp = diaggym.to_sparse_mdp(EXTENSIONS[name]["model"])
    gain = peers.PEERS["HiGHS"][1](peers.state_actions(mdp))() * mdp.steps_per_time
    assert gain == pytest.approx(EXTENSIONS[name]["optimal_gain"], rel=1e-5)


def test_a_peer_is_stopped_when_patience_ends():
    assert peers.run_peer("HiGHS", diaggym.load_model("Symmetric"), 0.1).failure == "over 0.1 s"


def test_only_the_measured_table_of_the_page_is_replaced(tmp_path, monkeypatch):
    copy = tmp_path / "page.md"
    text = (ROOT / "docs/performance.md").read_text("utf-8")
    copy.write_text(text, "utf-8")
    before, after = markdown_tables.text_around_table("environments", copy)
    monkeypatch.setattr(speed.environments, "measure", lambda: [("one step", 1e-6, 4e-6, 5)])
    assert speed.run("environments", "FiveTests", 1, copy) == 0
    table = copy.read_text("utf-8").removeprefix(before).removesuffix(after)
    assert table.splitlines()[2:] == ["| one step | 1 µs | 4 µs | 4.0x | 5x MISSED |"]


def test_an_earlier_version_is_the_one_that_runs_beside_ours(tmp_path):
    (tmp_path / "diaggym").mkdir()
    (tmp_path / "diaggym/__init__.py").write_text("__version__ = 'earlier'")
    code = "import diaggym, os; print(diaggym.__version__, os.environ['NUMBA_CACHE_DIR'])"
    _, output = earlier_versions.run(code, tmp_path, tmp_path / "cache")
    assert output == f"earlier {tmp_path / 'cache'}\n"
    assert earlier_versions.export("0" * 40, tmp_path) is None


def test_each_wait_gets_its_verdict(monkeypatch):
    monkeypatch.setattr(waits, "first_use", lambda: waits.SideBySide(6.0, 10.0))
    monkeypatch.setattr(waits, "large_solve", lambda: waits.SideBySide(1e-3, None))
    monkeypatch.setattr(waits, "scoring", lambda: {"a rule": waits.Scoring(4e-3, 2e-3, 1e-4)})
    monkeypatch.setattr(waits, "tuning", lambda: 0.06)
    monkeypatch.setattr(waits, "collecting", lambda: 0.5)
    assert [row[-1] for row in speed._waits().rows] == [
        "0.5x MISSED",
        "5 ms met",
        "10x MISSED",
        "20 met",
        "50 ms MISSED",
        "1 s met",
        "-",
    ]
