"""The optimal policy at one queue length, as a decision tree that a person can follow."""

import heapq
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from diaggym.base.formulas import POSITIVE, posterior, result_probability
from diaggym.model.parameters import look_up_tests
from diaggym.pathway.layout import empty_state, is_test, name_of_test
from diaggym.solver.solution import Solution

RESULTS = ("positive", "negative")


@dataclass
class Step:
    """What to do after some results. A test without `branches` is where the tree was cut."""

    belief: float
    share: float  # of all customers, were the queue to stay as it is
    action: int
    test: int | None
    advice: str
    had: tuple[int, ...]
    branches: list["Step"] = field(default_factory=list)  # in the order of RESULTS
    result: str = ""

    @property
    def is_cut(self) -> bool:
        return self.test is not None and not self.branches

    def as_data(self) -> dict[str, Any]:
        kept = {"belief": self.belief, "share": self.share, "action": self.action}
        return kept | {"advice": self.advice} | {s.result: s.as_data() for s in self.branches}


def protocol(solution: Solution, queue: int, most_tests: int) -> Step:
    """The tree with the results of up to `most_tests` tests: those that most customers get."""
    model = solution.model
    root = _step(solution, queue, model.base_rate, 1.0, ())
    waiting, count = [(-1.0, 0, root)], 0
    while waiting and count < most_tests:
        step = heapq.heappop(waiting)[2]
        if step.test is None:
            continue
        count += 1
        _, alpha, beta, _ = look_up_tests(model, step.test).tolist()
        for result, likely in zip(RESULTS, ((alpha, 1 - beta), (1 - alpha, beta)), strict=True):
            if share := step.share * result_probability(step.belief, *likely):
                belief, had = posterior(step.belief, *likely), (*step.had, step.test)
                branch = _step(solution, queue, belief, share, had)
                branch.result = result
                step.branches.append(branch)
                heapq.heappush(waiting, (-share, 2 * count + len(step.branches), branch))
    return root


def _step(
    solution: Solution, queue: int, belief: float, share: float, had: tuple[int, ...]
) -> Step:
    model, state = solution.model, empty_state(solution.model)
    state[:3] = queue, len(had), belief
    if is_free := model.test_order == "free":
        state[3 + np.array(had, int)] = 1
    action = int(solution.policy(state))
    if is_test(model, action):
        test = max(action - 2, 0) if is_free else len(had)
        return Step(belief, share, action, test, name_of_test(model, test), had)
    advice = "declare positive" if action == POSITIVE else "declare negative"
    advice += ", with its follow-up" * bool(model.follow_up_rate and action == POSITIVE)
    return Step(belief, share, action, None, advice, had)
