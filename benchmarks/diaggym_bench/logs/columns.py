"""Find the observation's entries and the action among a log's columns."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence

from diaggym import Model
from diaggym.toolkit import InputError, column_names, shown
from diaggym_bench.logs.table import plain

# With several servers, k and p are the first server's, and may say so.
_SPELLINGS = {"x": ("x",), "k": ("k", "k1"), "p": ("p", "p1"), "action": ("action",)}
LANDMARKS = {spelling for spellings in _SPELLINGS.values() for spelling in spellings}


def choose_columns(header: list[str], model: Model, tell: Callable[[str], None]) -> list[int]:
    """The places of the observation's entries and, last, of the action.

    Entries after p are found by name. Failing that they are inferred, which `tell` is told.
    """
    names, entries = [plain(cell) for cell in header], column_names(model)
    x, k, p, action = (_place(names, wanted, header) for wanted in _SPELLINGS)
    free = [place for place in range(len(names)) if place not in (x, k, p, action)]
    further = _by_name(names, free, entries[3:])
    if further is None and model.test_names and model.test_order == "free":
        further = _by_name(names, free, [*model.test_names, *entries[3 + len(model.test_names) :]])
    if further is None:
        count = len(entries) - 3
        further = _by_number(names, free, count) or _by_position(free, p, count)
        if further is None:
            raise InputError(
                f"this scenario's observation goes on after p with {', '.join(entries[3:])}, "
                "and the header lacks such columns"
            )
        taken = ", ".join(shown(header[place]) for place in further)
        tell(f"took the columns {taken} for {', '.join(entries[3:])}")
    return [x, k, p, *further, action]


def _place(names: list[str], wanted: str, header: list[str]) -> int:
    for spelling in _SPELLINGS[wanted]:
        if names.count(spelling) > 1:
            raise InputError(f"the header has more than one column {spelling}")
        if spelling in names:
            return names.index(spelling)
    raise InputError(f"the header has no column {wanted}, only {shown(header)}")


def _by_name(names: list[str], free: list[int], entries: Sequence[str]) -> list[int] | None:
    left, found = list(free), []
    for entry in map(plain, entries):
        place = next((place for place in left if names[place] == entry), None)
        if place is None:
            return None
        left.remove(place)
        found.append(place)
    return found


def _by_number(names: list[str], free: list[int], count: int) -> list[int] | None:
    """A family such as obs3, obs4, obs5, wherever it stands, if just one has the right size."""
    families = defaultdict(list)
    for place in free:
        if numbered := re.fullmatch(r"(\D*)(\d{1,9})(\D*)", names[place]):
            families[numbered[1], numbered[3]].append((int(numbered[2]), place))
    fitting = [sorted(family) for family in families.values() if len(family) == count]
    return [place for _, place in fitting[0]] if len(fitting) == 1 and count > 1 else None


def _by_position(free: list[int], p: int, count: int) -> list[int] | None:
    """The only other columns, or else those that directly follow p."""
    following = list(range(p + 1, p + 1 + count))
    if len(free) == count:
        return free
    return following if set(following) <= set(free) else None
