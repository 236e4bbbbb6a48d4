"""The docs' leaderboard tables, made from the published CSV files."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from diaggym.toolkit import write_atomically
from diaggym_bench.leaderboard import published
from diaggym_bench.leaderboard.experiments import EXPERIMENTS
from diaggym_bench.output.console import format_interval, format_number
from diaggym_bench.report.rows import ResultRow
from diaggym_bench.report.statistics import AgentSummary, rank_agents
from diaggym_bench.tracks import TRACKS

PAGES = (Path("README.md"), Path("docs/leaderboard.md"))
_LEARNING = ("learner", "own")


def rewrite_pages(root: Path) -> dict[str, str]:
    """Put the tables into the README and the manual, and return them."""
    made = make_tables(root)
    for page in PAGES:
        write_atomically(root / page, filled((root / page).read_text("utf-8"), made))
    return made


def make_tables(root: Path) -> dict[str, str]:
    """`headline`, and for each track its ranking, `<track>_scenarios` and `<track>_ablations`."""
    tables = {}
    headline = []
    for track in EXPERIMENTS:
        if not published.ranking_file(root, track).exists():
            continue
        rows = published.read_rows(published.ranking_file(root, track))
        ranked = sorted(rank_agents(rows), key=_order)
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


def _order(summary: AgentSummary) -> tuple[bool, bool, int, float]:
    """Learners first, and among them those whose scores come with no warning."""
    is_apart = summary.kind not in _LEARNING
    return is_apart, summary.has_warnings, -len(summary.scenarios), -_mean_score(summary)


def _warnings(rows: list[ResultRow]) -> str:
    """The warnings behind the marks of a table."""
    runs: dict[str, list[ResultRow]] = {}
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


def _headline_row(track: str, ranked: list[AgentSummary]) -> list[str]:
    best = ", ".join(
        f"{_name(summary)} {format_number(_mean_score(summary))}" for summary in ranked[:2]
    )
    scenario, weakest = min(ranked[0].scenarios.items(), key=lambda item: item[1].score)
    room = [
        format_number(1 - _mean_score(ranked[0])),
        f"{format_number(1 - weakest.score)} ({scenario})",
    ]
    return [f"`{track}`", TRACKS[track].question, best, *room]


def _ranking(track: str, ranked: list[AgentSummary]) -> str:
    def row(summary: AgentSummary) -> list[str]:
        entries = summary.scenarios.values()
        notes = [] if summary.kind in _LEARNING else [summary.kind]
        if len(entries) < len(EXPERIMENTS[track].scenarios):
            notes.append(f"{len(entries)} scenarios")
        suffix = f" ({', '.join(notes)})" if notes else ""
        return [
            _name(summary) + suffix,
            format_number(_mean_score(summary)),
            format_number(summary.interquartile_mean),
            format_interval(summary.interval),
            format_number(min(entry.score for entry in entries)),
            format_number(min(entry.worst for entry in entries)),
            format_number(summary.cpu_seconds, ".1f"),
        ]

    headers = ["agent", "mean", "IQM", "its 95% interval", "worst scenario", "worst run"]
    return _markdown([*headers, "CPU seconds"], map(row, ranked))


def _by_scenario(track: str, ranked: list[AgentSummary]) -> str:
    """The mean score of each learner, beside that of the scenario's best heuristic."""
    learners = [summary for summary in ranked if summary.kind != "heuristic"]
    heuristics = [summary for summary in ranked if summary.kind == "heuristic"]

    def row(scenario: str) -> list[str]:
        best = max(h.scenarios[scenario].score for h in heuristics if scenario in h.scenarios)
        return [
            scenario,
            *(format_number(s.scenarios[scenario].score) for s in learners),
            format_number(best),
        ]

    headers = ["scenario", *map(_name, learners), "best heuristic"]
    return _markdown(headers, map(row, EXPERIMENTS[track].scenarios))


def _ablations(track: str, rows: list[ResultRow], ablations: list[ResultRow]) -> str:
    scenarios = EXPERIMENTS[track].ablation_scenarios
    varied = {row["agent"].partition(",")[0] for row in ablations}
    baselines = [row for row in rows if row["scenario"] in scenarios and row["agent"] in varied]

    def row(summary: AgentSummary) -> list[str]:
        entries = [summary.scenarios[name] for name in scenarios]
        name = summary.agent if "," in summary.agent else f"**{summary.agent}**"
        return [
            name + _mark(summary),
            *(f"{format_number(c.score)} ({format_number(c.worst)})" for c in entries),
            f"{entries[0].seeds}",
        ]

    variants = sorted(rank_agents(baselines + ablations), key=lambda summary: summary.agent)
    return _markdown(["learner", *scenarios, "seeds"], map(row, variants))


def _markdown(headers: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> str:
    rule = ["---" if column < text_columns else "--:" for column in range(len(headers))]
    return "".join(f"| {' | '.join(row)} |\n" for row in (headers, rule, *rows))


def _name(summary: AgentSummary) -> str:
    return _code(summary.agent) + _mark(summary)


def _mark(summary: AgentSummary) -> str:
    return " (!)" if summary.has_warnings else ""


def _code(text: str) -> str:
    """A user's text must not end its code span, its cell or its table."""
    return "`" + re.sub(r"[`|<>\s]+", " ", text) + "`"


def _mean_score(summary: AgentSummary) -> float:
    return float(np.mean([entry.score for entry in summary.scenarios.values()]))
