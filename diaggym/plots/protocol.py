"""A protocol: the optimal policy at one queue length, as a decision tree for a person to follow."""

import heapq
from dataclasses import dataclass, field

from diaggym.base.formulas import POSITIVE, posterior, result_probability
from diaggym.model.parameters import look_up_tests
from diaggym.pathway import layout
from diaggym.solver.solution import Solution


@dataclass
class ProtocolNode:
    """What to do after some results."""

    belief: float
    share: float  # of all customers, were the queue to stay as it is
    action: int
    test: int | None  # the test that the action runs, or None for a declaration
    advice: str  # the action in words
    tests_taken: tuple[int, ...]
    branches: list["ProtocolNode"] = field(default_factory=list)  # the positive result first
    result: str = ""  # "positive" or "negative": what leads here from the parent

    @property
    def is_truncated(self) -> bool:
        """Whether it is a test whose results the tree leaves out."""
        return self.test is not None and not self.branches

    def to_dict(self) -> dict[str, object]:
        """The tree from here on, with each branch under the name of its result."""
        return {
            "belief": self.belief,
            "share": self.share,
            "action": self.action,
            "advice": self.advice,
            **{branch.result: branch.to_dict() for branch in self.branches},
        }


def build_protocol(solution: Solution, queue: int, most_tests: int) -> ProtocolNode:
    """The tree with the results of up to `most_tests` tests: those that most customers get."""
    model = solution.model
    root = _node(solution, queue, model.base_rate, 1.0, ())
    frontier = [(-1.0, 0, root)]  # the largest share first, and then the earliest
    expanded = 0
    while frontier and expanded < most_tests:
        _, _, node = heapq.heappop(frontier)
        if node.test is None:
            continue
        expanded += 1
        _, sensitivity, specificity, _ = look_up_tests(model, node.test).tolist()
        for result, if_positive, if_negative in (
            ("positive", sensitivity, 1 - specificity),
            ("negative", 1 - sensitivity, specificity),
        ):
            if share := node.share * result_probability(node.belief, if_positive, if_negative):
                belief = posterior(node.belief, if_positive, if_negative)
                branch = _node(solution, queue, belief, share, (*node.tests_taken, node.test))
                branch.result = result
                node.branches.append(branch)
                heapq.heappush(frontier, (-share, 2 * expanded + len(node.branches), branch))
    return root


def _node(
    solution: Solution, queue: int, belief: float, share: float, tests_taken: tuple[int, ...]
) -> ProtocolNode:
    model = solution.model
    state = layout.empty_state(model)
    state[[layout.QUEUE, layout.TESTS_DONE, layout.BELIEF]] = [queue, len(tests_taken), belief]
    if is_free := model.test_order == "free":
        state[layout.progress_columns(model)][list(tests_taken)] = 1
    action = int(solution.policy(state))
    if layout.is_test(model, action):
        test = layout.test_of(action) if is_free else len(tests_taken)
        name = layout.name_of_test(model, test)
        return ProtocolNode(belief, share, action, test, name, tests_taken)
    advice = "declare positive" if action == POSITIVE else "declare negative"
    if model.follow_up_rate and action == POSITIVE:
        advice += ", with its follow-up"
    return ProtocolNode(belief, share, action, None, advice, tests_taken)
