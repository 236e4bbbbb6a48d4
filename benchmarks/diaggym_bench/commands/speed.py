"""`diaggym speed`."""

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import diaggym
from diaggym.toolkit import InputError, is_papers_model, suggestion
from diaggym_bench import arguments
from diaggym_bench.output import console
from diaggym_bench.output.console import say, show_table
from diaggym_bench.speed import environments, growth, peers, richer
from diaggym_bench.speed.clock import best_times, readable, seconds
from diaggym_bench.speed.page import Table, place_of, renew

# The peers stop at a precision of about 1e-6, and HiGHS's tolerances are coarser still.
_AGREEMENT = 1e-4


def run(only: str, scenarios: str, patience: float, page: Path | None = None) -> int:
    """Returns the exit status, which is 1 if a peer's answer differs from ours."""
    models = {name: diaggym.load_model(name) for name in arguments.scenarios(scenarios)}
    differences: dict[str, float] = {}
    parts: dict[str, Callable[[], Table]] = {
        "environments": _environments,
        "recording": _recording,
        "solvers": partial(_solvers, models, patience, differences),
        "richer": _richer,
        "growth": _growth,
        "startup": _startup,
    }
    chosen = arguments.names(only)
    for part in chosen or [""]:
        if part not in parts:
            raise InputError(f"unknown part {part!r}; {suggestion(part, parts)}")
        if page:
            place_of(part, page)
    for part in filter(chosen.__contains__, parts):
        table = parts[part]()
        show_table(*table)
        if any("missing" in row for row in table.rows):
            say('For the missing peers, run pip install ".[peers]" in a clone.')
        say()
        if page:
            renew(part, page, table)
    wrong = {who: gap for who, gap in differences.items() if not gap <= _AGREEMENT}
    for who, gap in wrong.items():
        say(f"DISAGREES: {who} differs from our gain by {gap:.1e} of it.")
    if differences and not wrong:
        say(f"All answers agree, to {max(differences.values()):.0e} of the gain.")
    return int(bool(wrong))


def _verdict(target: str, met: bool) -> str:
    return f"{target} {'met' if met else 'MISSED'}"


def _megabytes(count: int | None) -> str:
    return "-" if count is None else f"{count / 1e6:,.{int(count < 1e7)}f} MB"


def _environments() -> Table:
    rows = []
    for what, ours, theirs, target in environments.measure():
        verdict = _verdict(f"{target}x", theirs / ours >= target)
        rows.append([what, readable(ours), readable(theirs), f"{theirs / ours:.1f}x", verdict])
    return Table(["environment", "DiagGym", "CartPole-v1", "ratio", "target"], rows)


def _recording() -> Table:
    rows = []
    for what, bare, recorded in environments.measure_recording():
        added = recorded / bare - 1
        rows.append(
            [what, readable(bare), readable(recorded), f"{added:.2f}", _verdict("1", added < 1)]
        )
    return Table(["environment", "bare", "with RecordScore", "steps added", "target"], rows)


def _solvers(
    models: dict[str, diaggym.Model], patience: float, differences: dict[str, float]
) -> Table:
    """Also notes how far each peer's gain is from ours."""
    rows = []
    with console.progress("Solvers", len(models)) as advance:
        for name, model in models.items():
            gain, times, attempts = diaggym.solve(model).gain, [_solve_time(model)], {}
            # The slower peers would only run out of patience on the richer models.
            for peer in peers.PEERS if is_papers_model(model) else ["Storm"]:
                attempts[peer] = peers.attempt(peer, model, patience)
                times.append(_solve_time(model))
                if (found := attempts[peer].gain) is not None:
                    scale = max(abs(gain), abs(gain - model.never_test_gain), 1e-300)
                    differences[f"{peer} on {name}"] = abs(found - gain) / scale
            ours, storm, target = min(times), attempts["Storm"], _target(name, model)
            verdict = "-"
            if storm.seconds is not None:
                verdict = _verdict(f"{target}x", storm.seconds / ours >= target)
            elif storm.problem.startswith("over") and patience / ours >= target:
                verdict = _verdict(f"{target}x", True)
            cells = [_against(attempts.get(peer), ours) for peer in peers.PEERS]
            rows.append([Path(name).stem, readable(ours), *cells, verdict])
            advance(1)
    return Table(["solver", "DiagGym", *peers.PEERS, "target (Storm)"], rows)


def _against(attempt: peers.Attempt | None, ours: float) -> str:
    if attempt is None or attempt.seconds is None:
        return attempt.problem if attempt else "-"
    return f"{readable(attempt.seconds)} ({attempt.seconds / ours:,.0f}x)"


def _target(name: str, model: diaggym.Model) -> int:
    if name == "TwelveTests":
        return 100
    return 10 if is_papers_model(model) or model.servers > 1 else 50


def _solve_time(model: diaggym.Model) -> float:
    """The best time of a whole `solve`, each time of a model that was only just made."""
    times: list[float] = []
    while len(times) < 2 or (sum(times) < 0.3 and len(times) < 1000):
        times.append(seconds(partial(diaggym.solve, diaggym.load_model(model.to_dict()))))
    return min(times)


def _richer() -> Table:
    rows = []
    for name in diaggym.EXTENDED_SCENARIOS:
        solving, memory, scoring = richer.measure(name)
        verdicts = [_verdict("2 s", solving <= 2), _verdict("30 s", scoring <= 30)]
        if memory is not None:
            verdicts.insert(1, _verdict("300 MB", memory <= 300e6))
        targets = ", ".join(verdicts) if name == "Menu" else "-"
        rows.append([name, readable(solving), _megabytes(memory), readable(scoring), targets])
    return Table(["richer scenario", "solve", "its process", "score a network", "targets"], rows)


def _growth() -> Table:
    rows = [
        [
            cost.what,
            f"{cost.states:,}",
            readable(cost.solve_seconds),
            _megabytes(cost.solve_bytes),
            readable(cost.evaluate_seconds),
            _megabytes(cost.evaluate_bytes),
        ]
        for cost in growth.measure()
    ]
    return Table(["growth", "states", "solve", "memory", "evaluate", "memory"], rows)


def _startup() -> Table:
    rows = []
    for words, target in (("--help", 0.3), ("solve FiveTests", 1.5)):
        command = [sys.executable, "-m", "diaggym_bench", *words.split()]
        (took,) = best_times(
            partial(subprocess.run, command, capture_output=True, check=True), turns=5
        )
        rows.append([f"diaggym {words}", readable(took), _verdict(f"{target} s", took <= target)])
    return Table(["start-up", "time", "target"], rows)
