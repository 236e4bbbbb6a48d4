"""The docs' leaderboard tables, made from the published CSV files."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from diaggym_bench.leaderboard import published
from diaggym_bench.leaderboard.experiments import EXPERIMENTS
from diaggym_bench.output.console import figure, interval
from diaggym_bench.output.files import write_atomically
from diaggym_bench.report.statistics import Standing, standings
from diaggym_bench.tracks import TRACKS

PAGES = (Path("README.md"), Path("docs/leaderboard.md"))
_LEARNING = ("learner", "own")


def rewrite_pages(root: Path) -> dict[str, str]:
    made = make_tables(root)
    for page in PAGES:
        write_atomically(root / page, filled((root / page).read_text("utf-8"), made))
    return made


def make_tables(root: Path) -> dict[str, str]:
    """`headline`, and for each track its ranking, `<track>_scenarios` and `<track>_ablations`."""
    tables, headline = {}, []
    for track in EXPERIMENTS:
        if not published.ranking_file(root, track).exists():
            continue
        rows = published.read_rows(published.ranking_file(root, track))
        ranked = sorted(standings(rows), key=_place)
        headline.append(_headline_row(track, ranked))
        tables[track] = _ranking(track, ranked) + _warnings(rows)
        tables[f"{track}_scenarios"] = _by_scenario(track, ranked)
        if (path := published.ablations_file(root, track)).exists():
            ablations = published.read_rows(path)
            tables[f"{track}_ablations"] = _ablations(track, rows, ablations)
            tables[f"{track}_ablations"] += _warnings(ablations)
    headers = ["track", "asks", "best learners (mean score)", "room left", "most room"]
    return tables | {"headline": _markdown(headers, headline, text_columns=3)}


def filled(page: str, tables: dict[str, str]) -> str:
    """The page with each table between its markers. That of a track with no file is empty."""
    pattern = r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)"
    return re.sub(pattern, lambda m: m[1] + tables.get(m[2], "") + m[3], page, flags=re.S)


def _place(standing: Standing) -> tuple[bool, bool, int, float]:
    """Learners first, and among them those whose scores come with no warning."""
    is_apart = standing.kind not in _LEARNING
    return is_apart, standing.has_warnings, -len(standing.cells), -_mean(standing)


def _warnings(rows: published.Rows) -> str:
    """What the marks of a table stand for."""
    runs: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        if row["warnings"]:
            runs.setdefault(row["agent"], []).append(row)
    lines = [
        f"- {_code(agent)} has a warning in {len(flagged)} of its runs. "
        f"On {flagged[0]['scenario']} with seed {flagged[0]['seed']}: "
        f"{_code(flagged[0]['warnings'])}\n"
        for agent, flagged in runs.items()
    ]
    return "".join(["\n", *lines, "\n"]) if lines else ""


def _headline_row(track: str, ranked: list[Standing]) -> list[str]:
    best = ", ".join(f"{_name(standing)} {figure(_mean(standing))}" for standing in ranked[:2])
    scenario, weakest = min(ranked[0].cells.items(), key=lambda item: item[1].score)
    room = [figure(1 - _mean(ranked[0])), f"{figure(1 - weakest.score)} ({scenario})"]
    return [f"`{track}`", TRACKS[track].asks, best, *room]


def _ranking(track: str, ranked: list[Standing]) -> str:
    def row(standing: Standing) -> list[str]:
        cells, notes = standing.cells.values(), [standing.kind] * (standing.kind not in _LEARNING)
        notes += [f"{len(cells)} scenarios"] * (len(cells) < len(EXPERIMENTS[track].scenarios))
        return [
            _name(standing) + f" ({', '.join(notes)})" * bool(notes),
            figure(_mean(standing)),
            figure(standing.interquartile_mean),
            interval(standing.interval),
            figure(min(cell.score for cell in cells)),
            figure(min(cell.worst for cell in cells)),
            figure(standing.cpu_seconds, ".1f"),
        ]

    headers = ["agent", "mean", "IQM", "its 95% interval", "worst scenario", "worst run"]
    return _markdown([*headers, "CPU seconds"], map(row, ranked))


def _by_scenario(track: str, ranked: list[Standing]) -> str:
    """The mean score of each learner, beside that of the scenario's best heuristic."""
    learners = [standing for standing in ranked if standing.kind != "heuristic"]
    rules = [standing for standing in ranked if standing.kind == "heuristic"]

    def row(scenario: str) -> list[str]:
        best_rule = max(rule.cells[scenario].score for rule in rules if scenario in rule.cells)
        return [scenario, *(figure(s.cells[scenario].score) for s in learners), figure(best_rule)]

    headers = ["scenario", *map(_name, learners), "best heuristic"]
    return _markdown(headers, map(row, EXPERIMENTS[track].scenarios))


def _ablations(track: str, rows: published.Rows, ablations: published.Rows) -> str:
    scenarios = EXPERIMENTS[track].ablation_scenarios
    varied = {row["agent"].partition(",")[0] for row in ablations}
    baselines = [row for row in rows if row["scenario"] in scenarios and row["agent"] in varied]

    def row(standing: Standing) -> list[str]:
        cells = [standing.cells[name] for name in scenarios]
        name = standing.agent if "," in standing.agent else f"**{standing.agent}**"
        return [
            name + _mark(standing),
            *(f"{figure(c.score)} ({figure(c.worst)})" for c in cells),
            f"{cells[0].seeds}",
        ]

    variants = sorted(standings(baselines + ablations), key=lambda standing: standing.agent)
    return _markdown(["learner", *scenarios, "seeds"], map(row, variants))


def _markdown(headers: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> str:
    rule = ["---" if column < text_columns else "--:" for column in range(len(headers))]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in (headers, rule, *rows))


def _name(standing: Standing) -> str:
    return _code(standing.agent) + _mark(standing)


def _mark(standing: Standing) -> str:
    return " (!)" if standing.has_warnings else ""


def _code(text: str) -> str:
    """A user's text must not end its code span, its cell or its table."""
    return "`" + re.sub(r"[`|<>\s]+", " ", text) + "`"


def _mean(standing: Standing) -> float:
    return float(np.mean([cell.score for cell in standing.cells.values()]))
