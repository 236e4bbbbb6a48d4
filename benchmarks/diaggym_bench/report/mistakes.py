"""Where an agent goes wrong on a scenario, arranged for the page and for figures."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from diaggym import Action
from diaggym.toolkit import MISTAKES, layout
from diaggym_bench.runs.record import MIXTURE, NO_SUCH_STATE, FinishedRun, Mistakes, RunLengths

Segment = tuple[int, int, int]  # of a row of a policy map: action, first column, length
# By kind of mistake, its words and its colour.
KINDS = {
    "testing_too_long": ("testing too long", "#7b3294"),
    "stopping_too_early": ("stopping too early", "#e69f00"),
    "wrong_declaration": ("declaring the wrong type", "#1f2933"),
    "wrong_test": ("running the wrong test", "#0072b2"),
}
_TEST_COLOURS = (
    "#4dbb9d",
    "#b48ad1",
    "#e8d44d",
    "#e58fb5",
    "#8fb83f",
    "#2f8f83",
    "#a8845c",
    "#7f86e0",
    "#c9e8b0",
    "#d9605a",
)
_POSITIVE_COLOURS = ("#f5c9a8", "#eba36b", "#d67f3a")
_NEGATIVE_COLOURS = ("#b3d5e8", "#7ab3d6", "#4a8fc0")


class AgentMistakes(NamedTuple):
    """The mean regret by kind, and the run with the median gain to look at more closely."""

    agent: str
    parts: dict[str, float]
    total: float
    run: FinishedRun
    diagnosis: Mistakes  # of that run
    maps: list[list[list[Segment]]]  # its policy and the optimal one, row by row
    actions: dict[int, tuple[str, str]]  # the name and the colour of those in the maps


def mistakes_of(runs: Sequence[FinishedRun]) -> AgentMistakes | None:
    """None if no run has them, as when they are simulated or published."""
    exact = [(run, mistakes) for run in runs if (mistakes := run["diagnosis"])]
    if not exact:
        return None
    exact.sort(key=lambda pair: pair[0]["figures"]["gain"])
    typical, found = exact[(len(exact) - 1) // 2]
    model = typical["model"]
    servers = cast(int, model.get("servers", 1))
    kinds = MISTAKES if model.get("test_order") == "free" else MISTAKES[:-1]
    parts = {kind: float(np.mean([each["regret"][kind] for _, each in exact])) for kind in kinds}
    names = dict(enumerate(found["action_names"])) | {MIXTURE: "a mixture"}
    maps = [list(map(_segments, rows)) for rows in (found["actions"], found["optimal_actions"])]
    used = {0, 1, 2} | {action for rows in maps for row in rows for action, _, _ in row}
    actions = {a: (name, _colour(a, servers)) for a, name in names.items() if a in used}
    return AgentMistakes(
        typical["agent"], parts, sum(parts.values()), typical, found, maps, actions
    )


def _segments(row: RunLengths) -> list[Segment]:
    starts = itertools.accumulate((length for _, length in row), initial=0)
    return [
        (action, start, length)
        for (action, length), start in zip(row, starts, strict=False)
        if action != NO_SUCH_STATE
    ]


def _colour(action: int, servers: int) -> str:
    """Tests are told apart by hue, and the declarations of several servers by shade."""
    if action == MIXTURE:
        return "#cbd2d9"
    server = layout.server_of(action)
    if 0 <= server < servers:
        is_negative = layout.declaration_of(action) == Action.DECLARE_NEGATIVE
        return (_NEGATIVE_COLOURS if is_negative else _POSITIVE_COLOURS)[server % 3]
    return _TEST_COLOURS[layout.test_of(action) % len(_TEST_COLOURS)]
