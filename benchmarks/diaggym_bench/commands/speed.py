"""`diaggym speed`."""

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import diaggym
from diaggym.toolkit import InputError, is_papers_model, suggestion
from diaggym_bench.option_values import read_names, read_scenarios
from diaggym_bench.output import console
from diaggym_bench.output.console import say, show_table
from diaggym_bench.speed import environments, growth, peers, populations, richer, waits
from diaggym_bench.speed.clock import best_times, format_duration, processor_seconds
from diaggym_bench.speed.markdown_tables import SpeedTable, replace_table, text_around_table

# The peers stop at a precision of about 1e-6, and HiGHS's tolerances are coarser still.
_AGREEMENT = 1e-4


def run(only: str, scenarios: str, patience: float, page: Path | None) -> int:
    """Returns the exit status, which is 1 if a peer's answer differs from ours."""
    models = {name: diaggym.load_model(name) for name in read_scenarios(scenarios)}
    differences: dict[str, float] = {}
    parts: dict[str, Callable[[], SpeedTable]] = {
        "environments": _environments,
        "recording": _recording,
        "solvers": partial(_solvers, models, patience, differences),
        "richer": _richer,
        "populations": _populations,
        "growth": _growth,
        "startup": _startup,
        "waits": _waits,
    }
    chosen = read_names(only)
    for part in chosen or [""]:
        if part not in parts:
            raise InputError(f"unknown part {part!r}; {suggestion(part, parts)}")
        if page:
            text_around_table(part, page)  # fails now, and not after the measuring
    for part, measure in parts.items():
        if part not in chosen:
            continue
        table = measure()
        show_table(*table)
        if any("missing" in row for row in table.rows):
            say('For the missing peers, run pip install ".[peers]" in a clone.')
        say()
        if page:
            replace_table(part, page, table)
    wrong = {who: gap for who, gap in differences.items() if not gap <= _AGREEMENT}
    for who, gap in wrong.items():
        say(f"DISAGREES: {who} differs from our gain by {gap:.1e} of it.")
    if differences and not wrong:
        say(f"All answers agree, to {max(differences.values()):.0e} of the gain.")
    return int(bool(wrong))


def _verdict(target: str, met: bool) -> str:
    return f"{target} {'met' if met else 'MISSED'}"


def _megabytes(count: int | None) -> str:
    if count is None:
        return "-"
    decimals = 1 if count < 1e7 else 0
    return f"{count / 1e6:,.{decimals}f} MB"


def _environments() -> SpeedTable:
    rows = []
    for what, ours, theirs, target in environments.measure():
        verdict = _verdict(f"{target}x", theirs / ours >= target)
        rows.append(
            [what, format_duration(ours), format_duration(theirs), f"{theirs / ours:.1f}x", verdict]
        )
    return SpeedTable(["environment", "DiagGym", "CartPole-v1", "ratio", "target"], rows)


def _recording() -> SpeedTable:
    rows = []
    for what, bare, recorded in environments.measure_recording():
        added = recorded / bare - 1
        rows.append(
            [
                what,
                format_duration(bare),
                format_duration(recorded),
                f"{added:.2f}",
                _verdict("1", added < 1),
            ]
        )
    return SpeedTable(["environment", "bare", "with RecordScore", "steps added", "target"], rows)


def _solvers(
    models: dict[str, diaggym.Model], patience: float, differences: dict[str, float]
) -> SpeedTable:
    """Also puts into `differences` how far each peer's gain is from ours, as a share of it."""
    rows = []
    with console.progress("Solvers", len(models)) as advance:
        for name, model in models.items():
            gain = diaggym.solve(model).gain
            times = [_solve_time(model)]
            results = {}
            # The slower peers would only run out of patience on the richer models.
            for peer in peers.PEERS if is_papers_model(model) else ["Storm"]:
                results[peer] = peers.run_peer(peer, model, patience)
                times.append(_solve_time(model))
                if (found := results[peer].gain) is not None:
                    scale = max(abs(gain), abs(gain - model.never_test_gain), 1e-300)
                    differences[f"{peer} on {name}"] = abs(found - gain) / scale
            ours = min(times)
            storm = results["Storm"]
            target = _target_speedup(name, model)
            verdict = "-"
            if storm.seconds is not None:
                verdict = _verdict(f"{target}x", storm.seconds / ours >= target)
            elif storm.failure.startswith("over") and patience / ours >= target:
                verdict = _verdict(f"{target}x", True)
            cells = [_peer_cell(results.get(peer), ours) for peer in peers.PEERS]
            rows.append([Path(name).stem, format_duration(ours), *cells, verdict])
            advance(1)
    return SpeedTable(["solver", "DiagGym", *peers.PEERS, "target (Storm)"], rows)


def _peer_cell(result: peers.PeerResult | None, ours: float) -> str:
    """A peer's time and its ratio to ours, or why it has none."""
    if result is None or result.seconds is None:
        return result.failure if result else "-"
    return f"{format_duration(result.seconds)} ({result.seconds / ours:,.0f}x)"


def _target_speedup(name: str, model: diaggym.Model) -> int:
    if name == "TwelveTests":
        return 100
    return 10 if is_papers_model(model) or model.servers > 1 else 50


def _solve_time(model: diaggym.Model) -> float:
    """The best time of a whole `solve`, each time of a model that was only just made."""
    times: list[float] = []
    while len(times) < 2 or (sum(times) < 0.3 and len(times) < 1000):
        times.append(processor_seconds(partial(diaggym.solve, diaggym.load_model(model.to_dict()))))
    return min(times)


def _richer() -> SpeedTable:
    rows = []
    for name in diaggym.EXTENDED_SCENARIOS:
        solving, memory, scoring = richer.measure(name)
        verdicts = [_verdict("2 s", solving <= 2), _verdict("30 s", scoring <= 30)]
        if memory is not None:
            verdicts.insert(1, _verdict("300 MB", memory <= 300e6))
        targets = ", ".join(verdicts) if name == "Menu" else "-"
        rows.append(
            [name, format_duration(solving), _megabytes(memory), format_duration(scoring), targets]
        )
    return SpeedTable(
        ["richer scenario", "solve", "its process", "score a network", "targets"], rows
    )


def _populations() -> SpeedTable:
    rows = [
        [what, format_duration(took), _verdict(f"{target:g} s", took <= target)]
        for what, took, target in populations.measure()
    ]
    return SpeedTable(["rule, on 1,000 models", "time", "target"], rows)


def _growth() -> SpeedTable:
    rows = [
        [
            cost.what,
            f"{cost.states:,}",
            format_duration(cost.solve_seconds),
            _megabytes(cost.solve_bytes),
            format_duration(cost.evaluate_seconds),
            _megabytes(cost.evaluate_bytes),
        ]
        for cost in growth.measure()
    ]
    return SpeedTable(["growth", "states", "solve", "memory", "evaluate", "memory"], rows)


def _startup() -> SpeedTable:
    rows = []
    for words, target in (("--help", 0.3), ("solve FiveTests", 1.5)):
        command = [sys.executable, "-m", "diaggym_bench", *words.split()]
        (took,) = best_times(
            partial(subprocess.run, command, capture_output=True, check=True), turns=5
        )
        rows.append(
            [f"diaggym {words}", format_duration(took), _verdict(f"{target} s", took <= target)]
        )
    return SpeedTable(["start-up", "time", "target"], rows)


def _waits() -> SpeedTable:
    rows = [
        _beside_commit("first use, empty cache", waits.first_use(), waits.FIRST_USE_COMMIT, 0.5)
    ]
    for rule, (checked, unchecked, solve) in waits.scoring().items():
        verdict = _verdict("5 ms", checked <= 5e-3)
        rows.append([f"evaluate: {rule}", format_duration(checked), "-", verdict])
        ratio = f"{unchecked / solve:.1f}x a solve"
        verdict = _verdict("10x", unchecked <= 10 * solve)
        rows.append(["the same, check=False", format_duration(unchecked), ratio, verdict])
    calls = waits.calls_per_state()
    rows.append(
        ["per_observation: calls a state", f"{calls:.1f}", "-", _verdict("20", calls <= 20)]
    )
    took = waits.tuning()
    rows.append(["tune queue_priced", format_duration(took), "-", _verdict("50 ms", took <= 0.05)])
    took = waits.collecting()
    rows.append(["collect a million steps", format_duration(took), "-", _verdict("1 s", took < 1)])
    rows.append(_beside_commit("solve TwelveTests", waits.large_solve(), waits.SOLVE_COMMIT, 1))
    return SpeedTable(["wait", "measured", "side by side", "target"], rows)


def _beside_commit(what: str, times: waits.SideBySide, commit: str, share: float) -> list[str]:
    now, earlier = times
    if earlier is None:
        return [what, format_duration(now), "see make speed", "-"]
    comparison = f"{now / earlier:.2f}x {commit}'s {format_duration(earlier)}"
    return [what, format_duration(now), comparison, _verdict(f"{share}x", now <= share * earlier)]
