"""Check the values that a user gives to a rule in the place of tuning."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from diaggym.toolkit import InputError, suggestion, validation


def _order(name: str, value: object) -> list[int]:
    listed = validation.plain(value)
    entries = listed if isinstance(listed, list) else []
    tests = [validation.whole_number(f"each test of {name}", test, 1) for test in entries]
    if not tests or len(set(tests)) < len(tests):
        raise InputError(f"{name} must list different tests, not {validation.shown(value)}")
    return tests


_CHECKS: dict[str, Callable[[str, object], Any]] = {
    "n": validation.whole_number,
    "m": validation.whole_number,
    "f": validation.positive,
    "low": validation.probability,
    "high": validation.probability,
    "order": _order,
}


def checked_parameters(make: Callable[..., object], given: Mapping[str, object]) -> dict[str, Any]:
    """All of the keyword arguments of a rule's function, in their plain form, or none."""
    known = inspect.getfullargspec(make).kwonlyargs
    for name in given:
        if name not in known:
            advice = suggestion(name, known) if known else "it has none"
            raise InputError(f"{make.__name__} has no parameter {name!r}; {advice}")
    if 0 < len(given) < len(known):
        raise InputError(f"{make.__name__} needs {' and '.join(known)} together, or tunes both")
    values = {name: _CHECKS[name](name, validation.plain(value)) for name, value in given.items()}
    if "low" in values and values["low"] > values["high"]:
        raise InputError(f"low is {values['low']:g}, which is above high, {values['high']:g}")
    return values
