"""Find the observation's entries and the action among a log's columns."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

from diaggym import Model
from diaggym.toolkit import InputError, column_names, shown
from diaggym_bench.logs.table import plain, split_prefix

# With several servers, k and p are the first server's, and may say so.
_SPELLINGS = {"x": ("x",), "k": ("k", "k1"), "p": ("p", "p1"), "action": ("action",)}
LANDMARKS = {spelling for spellings in _SPELLINGS.values() for spelling in spellings}


def choose_columns(header: list[str], model: Model, tell: Callable[[str], None]) -> list[int]:
    """The places of the observation's entries and, last, of the action.

    Entries after p are found by name. Failing that they are inferred, which `tell` is told.
    """
    entries = column_names(model)
    wanted = {*LANDMARKS, *map(plain, [*entries, *(model.test_names or ())])}
    names = _without_prefixes(header, wanted, tell)
    x, k, p, action = (_place(names, name, header) for name in _SPELLINGS)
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


def _without_prefixes(
    header: list[str], wanted: set[str], tell: Callable[[str], None]
) -> list[str]:
    """The plain names, where `player.x` counts as `x`.

    Of several such columns, it is the one whose prefix most of the wanted columns have, or else
    the one without a prefix. A tie is left for the caller to report, and `tell` is told of a prefix
    that no other column shares.
    """
    names = [plain(cell) for cell in header]
    parts = [
        ("", name) if name in wanted else split_prefix(cell)
        for name, cell in zip(names, header, strict=True)
    ]
    uses = Counter(prefix for prefix, name in set(parts) if name in wanted)
    rivals = defaultdict(list)
    for place, (prefix, name) in enumerate(parts):
        if name in wanted:
            rivals[name].append((("next" not in prefix, uses[prefix], not prefix), place))
    for name, ranked in rivals.items():
        best = max(rank for rank, _ in ranked)
        for rank, place in ranked:
            names[place] = name if rank == best else f"other {names[place]}"
            if rank == best and parts[place][0] and uses[parts[place][0]] == 1:
                tell(f"took the column {shown(header[place])} for {name}")
    return names


def _place(names: list[str], wanted: str, header: list[str]) -> int:
    for spelling in _SPELLINGS[wanted]:
        if names.count(spelling) > 1:
            found = [cell for cell, name in zip(header, names, strict=True) if name == spelling]
            raise InputError(f"the header has more than one column {spelling}: {shown(found)}")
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
