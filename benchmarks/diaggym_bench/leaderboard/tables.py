"""The docs' leaderboard tables, made from the published CSV files."""

import re
from pathlib import Path
from statistics import fmean

from diaggym.toolkit import write_atomically
from diaggym_bench.leaderboard import publishing
from diaggym_bench.leaderboard.experiments import EXPERIMENTS
from diaggym_bench.output.console import format_interval, format_number
from diaggym_bench.report.formats import markdown_grid
from diaggym_bench.report.rows import ResultRow, read_rows
from diaggym_bench.report.statistics import AgentSummary, rank_agents
from diaggym_bench.report.wording import FURTHER_SCORES, LOGGING_POLICY
from diaggym_bench.tracks import TRACKS

PAGES = (Path("README.md"), Path("docs/leaderboard.md"))
_DIVISIONS = ("plain", "aided", "learner", "reference", "heuristic")  # in the order shown


def rewrite_pages(root: Path) -> dict[str, str]:
    """Put the tables into the README and the manual, and return them."""
    made = make_tables(root)
    for page in PAGES:
        write_atomically(root / page, filled((root / page).read_text("utf-8"), made))
    return made


def make_tables(root: Path) -> dict[str, str]:
    """`headline`, and for each track its ranking, `<track>_<division>` and `<track>_ablations`."""
    tables = {}
    headline = []
    for track in EXPERIMENTS:
        if not publishing.ranking_file(root, track).exists():
            continue
        rows = read_rows(publishing.ranking_file(root, track))
        ranked = sorted(rank_agents(rows), key=_order)
        headline.append(_headline_row(track, ranked))
        logged = {r["scenario"]: s for r in rows if (s := r["logging_score"]) is not None}
        if TRACKS[track].takes_populations:
            tables[track] = _pooled_ranking(track, ranked) + _warnings(rows)
        else:
            tables[track] = _ranking(track, ranked, logged) + _warnings(rows)
        for division in {"plain", "aided", "learner"} & {each.division for each in ranked}:
            tables[f"{track}_{division}"] = _by_scenario(track, ranked, division, logged)
        if (path := publishing.ablations_file(root, track)).exists():
            ablations = read_rows(path)
            tables[f"{track}_ablations"] = _ablations(track, rows, ablations)
            tables[f"{track}_ablations"] += _warnings(ablations)
    headers = [
        "track",
        "your question",
        "best plain learner",
        "best aided learner",
        "best heuristic",
    ]
    return tables | {"headline": markdown_grid(headers, headline, text_columns=5)}


def filled(page: str, tables: dict[str, str]) -> str:
    """The page with each table between its markers. That of a track with no file is empty."""
    pattern = r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)"
    return re.sub(pattern, lambda m: m[1] + tables.get(m[2], "") + m[3], page, flags=re.S)


def _order(summary: AgentSummary) -> tuple[int, bool, int, float]:
    division = _DIVISIONS.index(summary.division)
    return division, _is_doubtful(summary), -len(summary.scenarios), -summary.mean_score


def _is_doubtful(summary: AgentSummary) -> bool:
    """A warning may mean that a user's agent broke a rule. Ours only warn of their own scores."""
    return summary.has_warnings and summary.kind != "learner"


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
    def best(*divisions: str) -> str:
        """Of those that ran on every scenario. A user's agent with a warning cannot lead."""
        found = [
            f"{_name(summary)} {format_number(summary.mean_score)}"
            for summary in ranked
            if summary.division in divisions
            and len(summary.scenarios) == len(EXPERIMENTS[track].scenarios)
            and not _is_doubtful(summary)
        ]
        return found[0] if found else ""

    leaders = [best("plain"), best("aided", "learner"), best("heuristic")]
    return [f"`{track}`", TRACKS[track].purpose, *leaders]


def _ranking(track: str, ranked: list[AgentSummary], logged: dict[str, float]) -> str:
    """`logged` has the logging policy's score in each scenario, if the track has one."""

    def row(summary: AgentSummary) -> list[str]:
        entries = summary.scenarios.values()
        is_partial = len(entries) < len(EXPERIMENTS[track].scenarios)
        return [
            summary.division,
            _name(summary) + (f" ({len(entries)} scenarios)" if is_partial else ""),
            format_number(summary.mean_score),
            format_number(summary.interquartile_mean),
            format_interval(summary.interval),
            format_number(min(entry.score for entry in entries)),
            format_number(summary.worst),
            format_number(summary.cpu_seconds, ".1f"),
        ]

    headers = [
        "division",
        "agent",
        "mean",
        "IQM",
        "its 95% interval",
        "worst scenario",
        "worst run",
    ]
    rows = list(map(row, ranked))
    if scores := list(logged.values()):
        mean, worst = format_number(fmean(scores)), format_number(min(scores))
        rows.append(["", LOGGING_POLICY, mean, "", "", worst, "", ""])
    return markdown_grid([*headers, "CPU seconds"], rows, text_columns=2)


def _pooled_ranking(track: str, ranked: list[AgentSummary]) -> str:
    """Of a track with one population."""
    (population,) = EXPERIMENTS[track].scenarios

    def row(summary: AgentSummary) -> list[str]:
        entry = summary.scenarios[population]
        return [
            summary.division,
            _name(summary),
            format_number(entry.score),
            format_interval(entry.interval),
            format_number(entry.worst),
            *(
                format_number(entry.held_out.get(c), form)
                for c, (_, form) in FURTHER_SCORES.items()
            ),
            format_number(summary.cpu_seconds, ".1f"),
        ]

    further = [header for header, _ in FURTHER_SCORES.values()]
    headers = ["division", "agent", "score", "its 95% interval", "worst run", *further]
    return markdown_grid([*headers, "CPU seconds"], map(row, ranked), text_columns=2)


def _by_scenario(
    track: str, ranked: list[AgentSummary], division: str, logged: dict[str, float]
) -> str:
    """The mean score of each learner of a division, beside that of the best heuristic."""
    learners = [summary for summary in ranked if summary.division == division]
    heuristics = [summary for summary in ranked if summary.kind == "heuristic"]

    def row(scenario: str) -> list[str]:
        best = max(h.scenarios[scenario].score for h in heuristics if scenario in h.scenarios)
        return [
            scenario,
            *(format_number(s.scenarios[scenario].score) for s in learners),
            format_number(best),
            *([format_number(logged[scenario])] if logged else []),
        ]

    headers = [
        "scenario",
        *map(_name, learners),
        "best heuristic",
        *([LOGGING_POLICY] if logged else []),
    ]
    return markdown_grid(headers, map(row, EXPERIMENTS[track].scenarios))


def _ablations(track: str, rows: list[ResultRow], ablations: list[ResultRow]) -> str:
    scenarios = EXPERIMENTS[track].ablation_scenarios
    varied = {row["agent"].partition(",")[0] for row in ablations}
    seeds = {row["seed"] for row in ablations}
    baselines = [
        row
        for row in rows
        if row["scenario"] in scenarios and row["agent"] in varied and row["seed"] in seeds
    ]

    def row(summary: AgentSummary) -> list[str]:
        entries = [summary.scenarios[name] for name in scenarios]
        name = summary.agent if "," in summary.agent else f"**{summary.agent}**"
        return [
            name + _mark(summary),
            *(f"{format_number(c.score)} ({format_number(c.worst)})" for c in entries),
            *([format_number(summary.mean_score)] if len(scenarios) > 1 else []),
        ]

    variants = sorted(rank_agents(baselines + ablations), key=lambda summary: summary.agent)
    mean = ["mean"] if len(scenarios) > 1 else []
    return markdown_grid(["learner", *scenarios, *mean], map(row, variants))


def _name(summary: AgentSummary) -> str:
    return _code(summary.agent) + _mark(summary)


def _mark(summary: AgentSummary) -> str:
    return " (!)" if summary.has_warnings else ""


def _code(text: str) -> str:
    """A user's text must not end its code span, its cell or its table."""
    return "`" + re.sub(r"[`|<>\s]+", " ", text) + "`"
