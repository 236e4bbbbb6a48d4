"""`diaggym solve`."""

import json
import math
from pathlib import Path
from typing import NamedTuple, TypedDict

import numpy as np
from rich.console import Console
from rich.tree import Tree

import diaggym
from diaggym import Action, Model, Solution
from diaggym.plots import shown_states
from diaggym.plots.protocol import ProtocolNode, build_protocol
from diaggym.toolkit import CheckedPolicy, InputError, is_papers_model, optimum
from diaggym_bench.option_values import check_picture_suffix, read_assignments
from diaggym_bench.output.console import for_stdout, format_number, note, say, show_table
from diaggym_bench.output.files import without_nan
from diaggym_bench.runs.record import or_nan
from diaggym_bench.runs.scoring import NO_SCORE, metrics_by_name

_SHOWN_METRICS = (
    "positive_accuracy",
    "negative_accuracy",
    "tests_per_customer",
    "mean_queue",
    "mean_time_in_system",
)
# How many tests of a protocol have their results shown.
_TESTS_IN_JSON = 200
_TESTS_IN_TEXT = 30
_TESTS_IN_PICTURE = 16


class _OptimalMetrics(NamedTuple):
    """What the optimal policy achieves, besides its gain."""

    shown: dict[str, float]
    is_simulated: bool
    has_score: bool


class _TestedBeliefs(TypedDict):
    """What is done at the reachable beliefs of one x and k."""

    x: int
    k: int
    interval: tuple[float, float] | None  # the least and the greatest that are tested
    positive_from: float | None  # the least that is declared positive


def run(
    scenario: str, changes: list[str], as_json: bool, plot: Path | None, queue: int | None
) -> None:
    if plot is not None:
        check_picture_suffix(plot)
    model = diaggym.load_model(scenario, **read_assignments(changes))
    queue = _protocol_queue(model, queue)
    solution = optimum(model)
    metrics = _measure(solution)
    if as_json:
        print(json.dumps(without_nan(_to_dict(scenario, solution, metrics, queue)), indent=2))
    else:
        _print_summary(scenario, solution, metrics)
        if queue is not None:
            _print_protocol(solution, queue)
        elif is_papers_model(model):
            _print_thresholds(solution)
        else:
            _print_tested_beliefs(solution)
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


def _measure(solution: Solution) -> _OptimalMetrics:
    policy = CheckedPolicy(solution.policy, solution.model, trusted=True)
    metrics = metrics_by_name(policy, solution.model)
    return _OptimalMetrics(
        shown={name: or_nan(metrics[name]) for name in _SHOWN_METRICS},
        is_simulated=metrics["standard_error"] is not None,
        has_score=not math.isnan(or_nan(metrics["score"])),
    )


def _draw(solution: Solution, name: str, queue: int | None, path: Path) -> None:
    # Imported here, since matplotlib is slow to load.
    from diaggym.plots import drawing
    from diaggym.plots.policy import policy_figure
    from diaggym.plots.protocol_tree import protocol_figure

    if queue is None:
        figure = policy_figure(solution, name)
    else:
        title = f"{drawing.label(name)}: the optimal protocol at x = {queue}"
        figure = protocol_figure(build_protocol(solution, queue, _TESTS_IN_PICTURE), title)
    drawing.save(figure, path)
    note(f"Wrote {path}")


def _to_dict(
    name: str, solution: Solution, metrics: _OptimalMetrics, queue: int | None
) -> dict[str, object]:
    """What `--json` prints."""
    model = solution.model
    data: dict[str, object] = {
        "scenario": name,
        "gain": solution.gain,
        "error_bound": solution.error_bound,
        "method": solution.method,
        "never_test_gain": model.never_test_gain,
        "threshold_belief": model.threshold_belief,
        **metrics.shown,
        "simulated": metrics.is_simulated,
    }
    if is_papers_model(model):
        data["thresholds"] = [
            {"x": x, "k": k, "interval": solution.thresholds(x, k)}
            for x in _shown_queues(shown_states.longest_tested_queue(solution))
            for k in shown_states.shown_test_counts(model)
        ]
    elif model.test_order == "fixed":
        data["tested"] = _tested_beliefs(solution)
    if queue is not None:
        data["protocol"] = {"x": queue, **build_protocol(solution, queue, _TESTS_IN_JSON).to_dict()}
    data["model"] = model.to_dict()
    return data


def _shown_queues(longest: int) -> list[int]:
    """Up to twelve values of x, from 1 to the first past `longest`."""
    return shown_states.spread(1, longest + 1, 12, geometric=True)


def _tested_beliefs(solution: Solution) -> list[_TestedBeliefs]:
    beliefs = shown_states.shown_beliefs(solution.model, 5)
    rows = []
    for queue in _shown_queues(shown_states.longest_busy_queue(solution, beliefs)):
        for tests_done, reachable in beliefs.items():
            actions = shown_states.optimal_actions(solution, queue, tests_done, reachable)
            tested = reachable[actions == Action.TEST].tolist()
            positive = reachable[actions == Action.DECLARE_POSITIVE].tolist()
            rows.append(
                _TestedBeliefs(
                    x=queue,
                    k=tests_done,
                    interval=(tested[0], tested[-1]) if tested else None,
                    positive_from=min(positive, default=None),
                )
            )
    return rows


def _describe(model: Model) -> str:
    text = f"{model.max_tests or 'unlimited'} tests"
    if model.test_order == "free":
        text += " in free order"
    if model.test_stages > 1:
        text += f", {model.test_stages} stages each"
    if model.follow_up_rate:
        text += ", a follow-up"
    if model.servers > 1:
        text += f", {model.servers} servers"
    return f"{text}, a queue of up to {model.max_queue}"


def _print_summary(name: str, solution: Solution, metrics: _OptimalMetrics) -> None:
    say(f"{name}: {_describe(solution.model)}")
    say()
    how = "exact" if solution.method == "exact" else "on a belief grid"
    say(f"optimal gain         {solution.gain:.9g}  (± {solution.error_bound:.0e}, {how})")
    say(f"never-test gain      {solution.model.never_test_gain:.9g}")
    simulated = "  (simulated)" if metrics.is_simulated else ""
    for metric, value in metrics.shown.items():
        say(f"{metric.replace('_', ' '):<21}{format_number(value, '.4f')}{simulated}")
    say()
    if not metrics.has_score:
        say(NO_SCORE)


def _print_protocol(solution: Solution, queue: int) -> None:
    say(f"The optimal policy while x = {queue} (customers present). --queue chooses another x.")
    say("Each line shows the belief p, and the share of customers who reach that line.")
    say()
    console = Console(markup=False, emoji=False, highlight=False, width=1000)
    console.print(_text_tree(build_protocol(solution, queue, _TESTS_IN_TEXT)))


def _text_tree(node: ProtocolNode) -> Tree:
    text = node.advice if node.test is None else f"run {node.advice}"
    if node.result:
        text = f"{node.result}: {text}"
    if node.is_truncated:
        text += ", ..."
    tree = Tree(for_stdout(f"{text}  (p = {node.belief:.3f}, {node.share:.1%})"))
    tree.children = [_text_tree(branch) for branch in node.branches]
    return tree


def _print_thresholds(solution: Solution) -> None:
    model = solution.model
    say("With x customers and k results, test while the belief is inside the interval.")
    say(f"Otherwise declare positive from {model.threshold_belief:.4g} up, and negative below.")

    def cell(queue: int, tests_done: int) -> str:
        low, high = solution.thresholds(queue, tests_done)
        return "-" if np.isclose(low, high, rtol=0, atol=1e-12) else f"{low:.3f}-{high:.3f}"

    test_counts = shown_states.shown_test_counts(model, count=5)
    headers = [f"k={k}" for k in test_counts] if model.max_tests else ["any k"]
    queues = _shown_queues(shown_states.longest_tested_queue(solution))
    _print_by_queue(headers, {x: [cell(x, k) for k in test_counts] for x in queues})


def _print_tested_beliefs(solution: Solution) -> None:
    model = solution.model
    rows = _tested_beliefs(solution)
    say("With x customers and k results, start a test if the belief is in this range.")
    say("The ranges cover only the beliefs that k results can lead to.")
    if model.servers > 1:
        say("Everyone in service has the same k and p here. For other states, use Solution.policy.")
    headers = list(dict.fromkeys(f"k={row['k']}" for row in rows))
    by_queue: dict[int, list[str]] = {}
    for row in rows:
        ends = dict.fromkeys(f"{end:.3f}" for end in row["interval"] or ())
        by_queue.setdefault(row["x"], []).append("-".join(ends) or "-")
    if model.follow_up_rate:
        say("The last column is the lowest of those beliefs at which a customer is followed up.")
        headers.append("follow up")
        for queue, cells in by_queue.items():
            least = [row["positive_from"] for row in rows if row["x"] == queue]
            cells.append(format_number(min((p for p in least if p is not None), default=None)))
    else:
        say(f"Otherwise declare positive from {model.threshold_belief:.4g} up, and negative below.")
    _print_by_queue(headers, by_queue)


def _print_by_queue(headers: list[str], cells: dict[int, list[str]]) -> None:
    """The last row holds for every longer queue too."""
    rows = [[str(queue), *row] for queue, row in cells.items()]
    rows[-1][0] += "+"
    say()
    show_table(["x", *headers], rows, text_columns=0)
