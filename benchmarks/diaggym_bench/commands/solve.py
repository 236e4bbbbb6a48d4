"""`diaggym solve`."""

import json
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.tree import Tree

import diaggym
from diaggym import Model, Solution
from diaggym.plots import protocol, shown_states
from diaggym.toolkit import POSITIVE, TEST, CheckedPolicy, InputError, is_papers_model, optimum
from diaggym_bench import arguments
from diaggym_bench.output.console import figure, note, say, show_table
from diaggym_bench.output.encoding import writable
from diaggym_bench.output.files import printable, without_nan
from diaggym_bench.runs.scoring import NO_SCORE, score

_FIGURES = (
    *("positive_accuracy", "negative_accuracy"),
    *("tests_per_customer", "mean_queue", "mean_time_in_system"),
)
# How many tests of a protocol have their results shown.
_IN_DATA, _IN_TEXT, _IN_PICTURE = 200, 30, 16


def run(
    scenario: str, changes: list[str], as_json: bool, plot: Path | None, queue: int | None = None
) -> None:
    if plot is not None:
        arguments.check_picture(plot)
    model = diaggym.load_model(scenario, **arguments.assignments(changes))
    queue = _protocol_queue(model, queue)
    solution = optimum(model)
    best = CheckedPolicy(solution.policy, model, trusted=True)
    figures = score(best, model, seed=0, simulated_steps=2_000_000)
    if as_json:
        data = _as_data(scenario, solution, figures) | _policy_as_data(solution, queue)
        print(json.dumps(without_nan(data | {"model": model.to_dict()}), indent=2))
    else:
        _print_figures(scenario, solution, figures)
        if queue is not None:
            _print_protocol(solution, queue)
        else:
            (_print_thresholds if is_papers_model(model) else _print_tested)(solution)
    if plot is not None:
        _draw(solution, Path(scenario).stem, queue, plot)


def _protocol_queue(model: Model, queue: int | None) -> int | None:
    """The x whose protocol is shown, if any."""
    if queue is None:
        return 1 if model.test_order == "free" else None
    if model.servers > 1:
        raise InputError(f"--queue shows one server's protocol, but servers is {model.servers}")
    if not 1 <= queue <= model.max_queue:
        raise InputError(f"--queue must be from 1 to {model.max_queue}, not {queue}")
    return queue


def _draw(solution: Solution, name: str, queue: int | None, path: Path) -> None:
    from diaggym.plots import drawing, protocol_tree

    if queue is None:
        picture = drawing.policy_figure(solution, name)
    else:
        title = f"{drawing.label(name)}: the optimal protocol at x = {queue}"
        tree = protocol.protocol(solution, queue, _IN_PICTURE)
        picture = protocol_tree.protocol_figure(tree, title)
    drawing.save(picture, path)
    note(f"Wrote {path}")


def _as_data(name: str, solution: Solution, figures: dict[str, Any]) -> dict[str, Any]:
    return {
        "scenario": name,
        "gain": solution.gain,
        "error_bound": solution.error_bound,
        "method": solution.method,
        "never_test_gain": solution.model.never_test_gain,
        "threshold_belief": solution.model.threshold_belief,
        **{field: figures[field] for field in _FIGURES},
        "simulated": figures["standard_error"] is not None,
    }


def _policy_as_data(solution: Solution, queue: int | None) -> dict[str, Any]:
    model, data = solution.model, dict[str, Any]()
    if is_papers_model(model):
        data["thresholds"] = [
            {"x": x, "k": k, "interval": solution.thresholds(x, k)}
            for x in _queues(shown_states.longest_tested_queue(solution))
            for k in shown_states.shown_stages(model)
        ]
    elif model.test_order == "fixed":
        data["tested"] = _tested(solution)
    if queue is not None:
        data["protocol"] = {"x": queue} | protocol.protocol(solution, queue, _IN_DATA).as_data()
    return data


def _queues(longest: int) -> list[int]:
    return shown_states.spread(1, longest + 1, 12, geometric=True)


def _tested(solution: Solution) -> list[dict[str, Any]]:
    """By x and k: the reachable beliefs that are tested, and the least declared positive."""
    beliefs, rows = shown_states.shown_beliefs(solution.model, 5), []
    for queue in _queues(shown_states.longest_busy_queue(solution, beliefs)):
        for done, reachable in beliefs.items():
            actions = shown_states.choices(solution, np.array(queue), done, reachable)
            tested, positive = (reachable[actions == each].tolist() for each in (TEST, POSITIVE))
            interval, least = (
                (tested[0], tested[-1]) if tested else None,
                min(positive, default=None),
            )
            rows.append({"x": queue, "k": done, "interval": interval, "positive_from": least})
    return rows


def _print_figures(name: str, solution: Solution, figures: dict[str, Any]) -> None:
    model = solution.model
    about = [
        f"{model.max_tests or 'unlimited'} tests" + " in free order" * (model.test_order == "free")
    ]
    about += [f"{model.test_stages} stages each"] * (model.test_stages > 1)
    about += ["a follow-up"] * bool(model.follow_up_rate)
    about += [f"{model.servers} servers"] * (model.servers > 1)
    say(f"{name}: {', '.join(about)}, a queue of up to {model.max_queue}")
    say()
    how = "exact" if solution.method == "exact" else "on a belief grid"
    say(f"optimal gain         {solution.gain:.9g}  (± {solution.error_bound:.0e}, {how})")
    say(f"never-test gain      {model.never_test_gain:.9g}")
    simulated = "" if figures["standard_error"] is None else "  (simulated)"
    for field in _FIGURES:
        say(f"{field.replace('_', ' '):<21}{figure(figures[field], '.4f')}{simulated}")
    say()
    if math.isnan(figures["score"]):
        say(NO_SCORE)


def _print_protocol(solution: Solution, queue: int) -> None:
    say(f"The protocol while x = {queue}; --queue chooses another x.")
    say("Each line has the belief p, and the share of customers who come there.")
    say()
    _print_tree(protocol.protocol(solution, queue, _IN_TEXT))


def _print_thresholds(solution: Solution) -> None:
    model, stages = solution.model, shown_states.shown_stages(solution.model, count=5)
    say("With x customers and k results, test while the belief is inside the interval.")
    say(f"Otherwise declare positive from {model.threshold_belief:.4g} up, and negative below.")

    def cell(queue: int, done: int) -> str:
        low, high = solution.thresholds(queue, done)
        return "-" if np.isclose(low, high, rtol=0, atol=1e-12) else f"{low:.3f}-{high:.3f}"

    headers = [f"k={k}" for k in stages] if model.max_tests else ["any k"]
    queues = _queues(shown_states.longest_tested_queue(solution))
    _print_by_queue(headers, {x: [cell(x, k) for k in stages] for x in queues})


def _print_tested(solution: Solution) -> None:
    model, found = solution.model, _tested(solution)
    say("With x customers and k results, start a test at the reachable beliefs in this range.")
    if model.servers > 1:
        say("That is when all in service have the same k and p; Solution.policy has the rest.")
    headers, rows = list(dict.fromkeys(f"k={row['k']}" for row in found)), dict[int, list[str]]()
    for row in found:
        ends = dict.fromkeys(f"{end:.3f}" for end in row["interval"] or ())
        rows.setdefault(row["x"], []).append("-".join(ends) or "-")
    if model.follow_up_rate:
        say("The last column has the least belief, reachable at these k, that is followed up.")
        headers.append("follow up")
        for queue, cells in rows.items():
            least = [row["positive_from"] for row in found if row["x"] == queue]
            cells.append(figure(min((p for p in least if p is not None), default=None)))
    else:
        say(f"Otherwise declare positive from {model.threshold_belief:.4g} up, and negative below.")
    _print_by_queue(headers, rows)


def _print_by_queue(headers: list[str], cells: dict[int, list[str]]) -> None:
    rows = [[str(queue), *row] for queue, row in cells.items()]
    rows[-1][0] += "+"
    say()
    show_table(["x", *headers], rows, text_columns=0)


def _print_tree(root: protocol.Step) -> None:
    def branch(step: protocol.Step) -> Tree:
        advice = step.advice if step.test is None else f"run {step.advice}"
        text = f"{step.result}: " * bool(step.result) + advice + ", ..." * step.is_cut
        text += f"  (p = {step.belief:.3f}, {step.share:.1%})"
        tree = Tree(writable(printable(text), sys.stdout))
        tree.children = [branch(each) for each in step.branches]
        return tree

    console = Console(markup=False, emoji=False, highlight=False, width=1000)
    console.print(branch(root))
