"""Put a step and a state into words, for both kinds of frame.

What a step did is read from the states before and after it, so the kernels record nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from diaggym.base import formulas
from diaggym.base.formulas import NEGATIVE, POSITIVE
from diaggym.model.parameters import Model, look_up_tests, most_tests, payoffs
from diaggym.pathway import layout
from diaggym.pathway.observations import customers_in, departures, effective_actions

MOST_SERVERS_SHOWN = 4


class Step(NamedTuple):
    """The latest step of one sub-environment. After a reset `number` is 0, and there is none."""

    number: int = 0
    total: float = 0.0  # the rewards since the reset, this one included
    before: np.ndarray | None = None  # the state that was acted on
    action: int = 0
    reward: float = 0.0


class Result(NamedTuple):
    """A test result that the latest step brought."""

    server: int  # where the customer stands now
    test: int
    kind: str  # "positive", "negative", or "uninformative" if it left the belief as it was
    earlier_belief: float


class Caption(NamedTuple):
    """What the latest step did."""

    action: str
    outcome: str
    declared: str | None = None  # "positive" or "negative", if a customer departed
    result: Result | None = None
    is_arrival: bool = False
    note: str = ""  # that the action given was masked


def describe_step(model: Model, step: Step, after: np.ndarray, is_realized: bool) -> Caption | None:
    """None after a reset. `is_realized` says that the reward is that of the true type."""
    before = step.before
    if before is None:
        return None
    is_arrival = bool(after[layout.QUEUE] > before[layout.QUEUE])
    if before[layout.QUEUE] == 0:
        outcome = "a customer arrives" if is_arrival else "nobody arrives"
        return Caption("wait", outcome, is_arrival=is_arrival)
    effective = effective_actions(model, before[None], [step.action])
    action = int(effective[0])
    if departures(model, before[None], effective)[0]:
        caption = _describe_departure(model, before, action, step.reward if is_realized else None)
    else:
        caption = _describe_work(model, before, action, after)
    if action != step.action:
        return caption._replace(note=f" (action {step.action} was masked)")
    return caption


def describe_tests(model: Model, customer: np.void) -> str:
    text = f"tests {customer['tests_done']}"
    if model.max_tests:
        text += f"/{model.max_tests}"
    if customer["stage"]:
        name = _name_of_test(model, next_test(model, customer))
        text += f", {name} at stage {customer['stage']}/{model.test_stages}"
    return text


def describe_belief(model: Model, customer: np.void) -> str:
    lean = "positive" if customer["belief"] >= model.threshold_belief else "negative"
    remark = "followed up" if customer["treated"] else f"leans {lean}"
    return f"belief {customer['belief']:.3f} ({remark})"


def amount(value: float) -> str:
    """A reward with its sign, and at least three significant digits."""
    if abs(value) < 1e-12:
        return "0"
    if abs(value) >= 1e9 or abs(value) < 0.1:
        return f"{value:+.3g}"
    return f"{value:+,.{3 if abs(value) < 1 else 2}f}"


def customers_shown(model: Model, state: np.ndarray) -> np.ndarray:
    """A record for each of the first servers, be it busy or idle."""
    return customers_in(model, state[None])[0, :MOST_SERVERS_SHOWN]


def completed_tests(model: Model, customer: np.void) -> Sequence[int]:
    if model.test_order == "fixed":
        return range(customer["tests_done"])
    return [test for test in range(most_tests(model)) if customer["tests_mask"] >> test & 1]


def next_test(model: Model, customer: np.void) -> int:
    """The test that a stage under way belongs to."""
    return int(customer["under_way" if model.test_order == "free" else "tests_done"])


def _describe_departure(
    model: Model, before: np.ndarray, action: int, realized_reward: float | None
) -> Caption:
    """The frame tells no more of the true type than the reward does."""
    server = layout.server_of(action)
    declaration = layout.declaration_of(action)
    kind = "positive" if declaration == POSITIVE else "negative"
    belief = before[layout.belief_columns(model)][server]
    truth_if_right = float(declaration == POSITIVE)
    if_right = payoffs(model, truth_if_right)[declaration == NEGATIVE]
    if_wrong = payoffs(model, 1 - truth_if_right)[declaration == NEGATIVE]
    if realized_reward is not None and if_right != if_wrong:
        outcome = "right" if realized_reward == if_right else "wrong"
    else:
        outcome = f"right with probability {belief if declaration == POSITIVE else 1 - belief:.3f}"
    return Caption(f"declare {kind}{_at_server(model, server)}", outcome, declared=kind)


def _describe_work(model: Model, before: np.ndarray, action: int, after: np.ndarray) -> Caption:
    busy = int(before[layout.QUEUE])
    old, new = customers_in(model, np.stack([before, after]))[:, :busy]
    test = layout.test_of(action) if model.test_order == "free" else int(old[0]["tests_done"])
    is_follow_up = not layout.is_test(model, action)
    name = "follow up" if is_follow_up else f"run {_name_of_test(model, test)}"
    if model.servers > 1:
        name = "test everyone in service"
    if after[layout.QUEUE] > busy:
        return Caption(name, "meanwhile a customer arrives", is_arrival=True)
    if is_follow_up:
        return Caption(name, "follow-up complete" if new[0]["treated"] else "not complete yet")
    if new["tests_done"].sum() > old["tests_done"].sum():
        result = _find_result(model, old, new, test)
        outcome = f"{result.kind} result{_at_server(model, result.server)}"
        return Caption(name, outcome, result=result)
    if new[0]["stage"] > old[0]["stage"]:
        return Caption(name, f"stage {new[0]['stage']}/{model.test_stages} done")
    return Caption(name, "no result yet")


def _find_result(model: Model, old: np.ndarray, new: np.ndarray, test: int) -> Result:
    """A result moves its customer forward in the sorted order, and leaves the others in theirs."""
    changed = np.flatnonzero(old != new)
    server = int(changed[0])
    earlier = old[changed[-1]]
    if model.servers > 1:
        test = int(earlier["tests_done"])
    _, sensitivity, specificity, _ = look_up_tests(model, test)
    belief = float(earlier["belief"])
    if_positive = formulas.posterior(belief, sensitivity, 1 - specificity)
    if_negative = formulas.posterior(belief, 1 - sensitivity, specificity)
    off_positive = abs(new[server]["belief"] - if_positive)
    off_negative = abs(new[server]["belief"] - if_negative)
    kind = "positive" if off_positive < off_negative else "negative"
    if off_positive == off_negative or abs(sensitivity + specificity - 1) < formulas.TIE:
        kind = "uninformative"
    return Result(server, test, kind, belief)


def _name_of_test(model: Model, test: int) -> str:
    name = layout.name_of_test(model, test)
    return name if name.isprintable() else repr(name)


def _at_server(model: Model, server: int) -> str:
    return f" at server {server + 1}" if model.servers > 1 else ""
