"""The words, colours and shapes of `Mistakes`, for matplotlib and for the report's page alike."""

import itertools
from typing import TypeAlias

from diaggym.base.formulas import NEGATIVE
from diaggym.pathway import layout
from diaggym.plots.mistakes import MIXTURE, NO_SUCH_STATE, Mistakes, RunLengths

Segment: TypeAlias = tuple[int, int, int]  # of a row of a policy map: action, first column, length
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


def map_segments(found: Mistakes) -> list[list[list[Segment]]]:
    """The map of the policy and that of the optimum, row by row."""
    return [list(map(_segments, rows)) for rows in (found["actions"], found["optimal_actions"])]


def action_key(found: Mistakes, servers: int) -> dict[int, tuple[str, str]]:
    """The name and the colour of each action in the maps."""
    names = dict(enumerate(found["action_names"])) | {MIXTURE: "a mixture"}
    rows = [*found["actions"], *found["optimal_actions"]]
    used = {0, 1, 2} | {action for row in rows for action, _ in row}
    return {a: (name, _colour(a, servers)) for a, name in names.items() if a in used}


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
        is_negative = layout.declaration_of(action) == NEGATIVE
        return (_NEGATIVE_COLOURS if is_negative else _POSITIVE_COLOURS)[server % 3]
    return _TEST_COLOURS[layout.test_of(action) % len(_TEST_COLOURS)]
