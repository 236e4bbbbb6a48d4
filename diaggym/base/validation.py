"""Check one field's value and bring it to its plain form."""

import math
import numbers
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeGuard

from diaggym.base.errors import InputError, ModelError

# Beyond these, products of rates and values would leave the range of a float.
LARGEST = 1e30
SMALLEST_POSITIVE = 1e-30


def shown(value: object) -> str:
    """A value as an error message shows it: on one line, and short."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def non_negative(name: str, value: object) -> float:
    if not _is_number(value):
        raise ModelError(f"{name} must be a number, not {shown(value)}")
    if value != value or value in (math.inf, -math.inf):
        raise ModelError(f"{name} must be a finite number, not {value}")
    if value < 0:
        raise ModelError(f"{name} must not be negative, but is {shown(value)}")
    if value > int(LARGEST):
        raise ModelError(f"{name} is {shown(value)}, above the limit of {LARGEST:g}")
    return float(value) + 0.0  # adding zero turns -0.0 into 0.0


def positive(name: str, value: object) -> float:
    number = non_negative(name, value)
    if number < SMALLEST_POSITIVE:
        least = f"at least {SMALLEST_POSITIVE:g}" if number else "above 0"
        raise ModelError(f"{name} must be {least}, but is {number:g}")
    return number


def probability(name: str, value: object) -> float:
    number = non_negative(name, value)
    if number > 1:
        hint = f" (for {number:g}% write {number / 100:g})" if number <= 100 else ""
        raise ModelError(f"{name} must be between 0 and 1, but is {shown(value)}{hint}")
    return number


def count(name: str, value: object, limit: int) -> int:
    number = non_negative(name, value)
    if not number.is_integer() or number < 1:
        raise ModelError(f"{name} must be a whole number from 1 up, but is {shown(value)}")
    if number > limit:
        raise ModelError(f"{name} is {number:,.0f}, above the limit of {limit:,}")
    return int(number)


def plain(value: object) -> object:
    """Any library's array or sequence as a list, and its scalar as Python's."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return list(value)
    return value


def labels(name: str, value: object) -> tuple[str, ...]:
    texts = plain(value)
    if not isinstance(texts, list) or not all(isinstance(t, str) and t.strip() for t in texts):
        raise ModelError(f"{name} must be a list of names, not {shown(value)}")
    if repeated := [text for text, uses in Counter(texts).items() if uses > 1]:
        raise ModelError(f"{name} has {shown(repeated[0])} twice")
    return tuple(texts)


def one_or_many(
    name: str, value: object, check: Callable[[str, object], float]
) -> float | tuple[float, ...]:
    value = plain(value)
    if not isinstance(value, list):
        return check(name, value)
    if not value:
        raise ModelError(f"{name} is an empty list")
    return tuple(check(f"{name}[{index}]", entry) for index, entry in enumerate(value))


def whole_number(name: str, value: object, least: int = 0) -> int:
    """An argument such as `steps`, which may be written 100000, 1e5 or "100_000"."""
    number = plain(value)
    if isinstance(value, str):
        for convert in (int, float):
            with suppress(ValueError):
                number = convert(value)
                break
    if _is_number(number) and least <= number < math.inf and number == int(number):
        return int(number)
    raise InputError(f"{name} must be a whole number, {least} or more, not {shown(value)}")


def checked_index(name: str, value: int, limit: int | None) -> int:
    """An argument such as x or k, from 0 up to `limit`."""
    try:
        number = operator.index(int(value) if value == int(value) else value)
    except (TypeError, ValueError, OverflowError):
        number = -1
    if number < 0 or (limit is not None and number > limit):
        span = "from 0 up" if limit is None else f"from 0 to {limit}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}")
    return number
