"""Find the observation's entries and the action among a log's columns."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

from diaggym import Model
from diaggym.toolkit import InputError, layout, shown
from diaggym_bench.logs.table import normal_name, split_prefix

# With several servers, k and p are the first server's, and may say so.
_SPELLINGS = {"x": ("x",), "k": ("k", "k1"), "p": ("p", "p1"), "action": ("action",)}
HEADER_NAMES = {spelling for spellings in _SPELLINGS.values() for spelling in spellings}


def choose_columns(header: list[str], model: Model, notify: Callable[[str], None]) -> list[int]:
    """The column numbers of the observation's entries and, last, of the action.

    Entries after p are found by name. Failing that they are inferred, and `notify` gets a note.
    """
    entries = layout.column_names(model)
    wanted = {*HEADER_NAMES, *map(normal_name, [*entries, *(model.test_names or ())])}
    names = _without_prefixes(header, wanted, notify)
    x, k, p, action = (_find_column(names, name, header) for name in _SPELLINGS)
    unused = [column for column in range(len(names)) if column not in (x, k, p, action)]
    further = _by_name(names, unused, entries[3:])
    if further is None and model.test_names and model.test_order == "free":
        further = _by_name(
            names, unused, [*model.test_names, *entries[3 + len(model.test_names) :]]
        )
    if further is None:
        count = len(entries) - 3
        further = _by_number(names, unused, count) or _by_position(unused, p, count)
        if further is None:
            raise InputError(
                f"this scenario's observation goes on after p with {', '.join(entries[3:])}, "
                "and the header lacks such columns"
            )
        taken = ", ".join(shown(header[column]) for column in further)
        notify(f"took the columns {taken} for {', '.join(entries[3:])}")
    return [x, k, p, *further, action]


def _without_prefixes(
    header: list[str], wanted: set[str], notify: Callable[[str], None]
) -> list[str]:
    """The normal names, where `player.x` counts as `x`.

    Of several such columns, it is the one whose prefix most of the wanted columns have, or else
    the one without a prefix. A tie is left for the caller to report. `notify` gets a note of a
    prefix that no other column shares.
    """
    names = [normal_name(cell) for cell in header]
    parts = [
        ("", name) if name in wanted else split_prefix(cell)
        for name, cell in zip(names, header, strict=True)
    ]
    uses = Counter(prefix for prefix, name in set(parts) if name in wanted)
    candidates = defaultdict(list)
    for column, (prefix, name) in enumerate(parts):
        if name in wanted:
            rank = ("next" not in prefix, uses[prefix], not prefix)
            candidates[name].append((rank, column))
    for name, ranked in candidates.items():
        best = max(rank for rank, _ in ranked)
        for rank, column in ranked:
            names[column] = name if rank == best else f"other {names[column]}"
            if rank == best and parts[column][0] and uses[parts[column][0]] == 1:
                notify(f"took the column {shown(header[column])} for {name}")
    return names


def _find_column(names: list[str], wanted: str, header: list[str]) -> int:
    for spelling in _SPELLINGS[wanted]:
        if names.count(spelling) > 1:
            found = [cell for cell, name in zip(header, names, strict=True) if name == spelling]
            raise InputError(f"the header has more than one column {spelling}: {shown(found)}")
        if spelling in names:
            return names.index(spelling)
    raise InputError(f"the header has no column {wanted}, only {shown(header)}")


def _by_name(names: list[str], unused: list[int], entries: Sequence[str]) -> list[int] | None:
    """A column of the same name for each entry, if every entry has one."""
    left = list(unused)
    found = []
    for entry in map(normal_name, entries):
        column = next((column for column in left if names[column] == entry), None)
        if column is None:
            return None
        left.remove(column)
        found.append(column)
    return found


def _by_number(names: list[str], unused: list[int], count: int) -> list[int] | None:
    """A family such as obs3, obs4, obs5, wherever it stands, if just one has the right size."""
    families = defaultdict(list)
    for column in unused:
        if numbered := re.fullmatch(r"(\D*)(\d{1,9})(\D*)", names[column]):
            families[numbered[1], numbered[3]].append((int(numbered[2]), column))
    fitting = [sorted(family) for family in families.values() if len(family) == count]
    return [column for _, column in fitting[0]] if len(fitting) == 1 and count > 1 else None


def _by_position(unused: list[int], p: int, count: int) -> list[int] | None:
    """The only other columns, or else those that directly follow p."""
    after_p = list(range(p + 1, p + 1 + count))
    if len(unused) == count:
        return unused
    return after_p if set(after_p) <= set(unused) else None
