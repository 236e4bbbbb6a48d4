"""What a cell of a log means: a number or an action."""

import re
import unicodedata
from collections.abc import Sequence

from diaggym import Action
from diaggym.toolkit import InputError, shown, suggestion
from diaggym_bench.logs.table import normal_name

_USUAL_NUMBER = re.compile(r"\d+\.?\d*")
_NUMBER = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?)(%?)")
_FLAGS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_SHORT_NAMES = {
    Action.TEST: ("t",),
    Action.DECLARE_POSITIVE: ("positive", "pos", "p"),
    Action.DECLARE_NEGATIVE: ("negative", "neg", "n"),
}
_ACTION_WORDS = {
    normal_name(n) for action, names in _SHORT_NAMES.items() for n in (action.name, *names)
}


def read_entry(name: str, cell: str, largest: float) -> float:
    """An entry of the observation, which can be at most `largest`."""
    if _USUAL_NUMBER.fullmatch(cell):
        return float(cell)
    text = normal_name(cell)
    if not text:
        raise InputError(f"{name} is empty")
    if text in _FLAGS and largest == 1:
        return _FLAGS[text]
    if (value := _number(cell)) is None:
        raise InputError(f"{name} must be a number, not {shown(cell)}")
    if re.fullmatch(r"[1-9]\d*,\d{3}", text) and 1000 * value <= largest:
        raise InputError(f"{name} is {shown(cell)}, which is ambiguous: write it without a comma")
    return value


def is_label_row(row: tuple[str, ...]) -> bool:
    """Whether a row, which ends with its action, is all text where the observation should be."""
    *entries, action = row
    is_action = _number(action) is not None or normal_name(action) in _ACTION_WORDS
    return not is_action and all(_number(cell) is None for cell in entries)


class ActionReader:
    """Reads an action's number, its name in the scenario, or its name in `Action`."""

    def __init__(self, names: Sequence[str], several_servers: bool) -> None:
        self._names = names
        self._numbers: dict[str, int | None] = {}
        # With several servers "positive" would not say whose.
        for action in [Action.TEST] if several_servers else Action:
            for name in (action.name, f"Action.{action.name}", *_SHORT_NAMES[action]):
                self._numbers[normal_name(name)] = int(action)
        own = [normal_name(name) for name in names]
        # None marks a name that two actions share.
        self._numbers |= {name: own.index(name) if own.count(name) == 1 else None for name in own}

    def __call__(self, cell: str) -> int:
        last = len(self._names) - 1
        if (value := _number(cell)) is not None:
            if not (0 <= value <= last and value.is_integer()):
                raise InputError(f"action must be a whole number from 0 to {last}, not {value:g}")
            return int(value)
        if not (name := normal_name(cell)):
            raise InputError("action is empty")
        if name not in self._numbers:
            raise InputError(f"{shown(cell)} is no action; {suggestion(cell[:80], self._names)}")
        if (number := self._numbers[name]) is None:
            raise InputError(f"{shown(cell)} names more than one action: write its number")
        return number


def _number(cell: str) -> float | None:
    """Takes a decimal comma, a percentage, and the marks that keep a spreadsheet's cell text."""
    text = unicodedata.normalize("NFKC", cell).strip().lower()
    text = re.sub(r"\s+%", "%", text).strip("='\"\u200b").replace("−", "-")
    if (found := _NUMBER.fullmatch(text)) is None:
        return None
    return float(found[1].replace(",", ".")) / (100 if found[2] else 1)
