"""Read `--vary`."""

import math
from typing import TypeAlias

import numpy as np

from diaggym.toolkit import InputError
from diaggym_bench.option_values import read_assignments, read_names

FieldValue: TypeAlias = int | float | str

MAX_SWEEP_VALUES = 1000
INTEGER_FIELDS = ("max_tests", "max_queue", "test_stages", "servers")


def read_values(varied: list[str]) -> tuple[str, list[FieldValue]]:
    """The field and its values, from each `--vary`: all numbers, or else all words."""
    parts = [_read_one(vary, is_alone=len(varied) == 1) for vary in varied]
    if len(fields := dict.fromkeys(field for field, _ in parts)) > 1:
        raise InputError(
            f"--vary is given for {' and '.join(fields)}, but a sweep varies one field: fix the "
            "others with --set"
        )
    if len(parts) == 1:
        return parts[0]
    words = [str(value) for _, values in parts for value in values]
    if len(words) > MAX_SWEEP_VALUES:
        raise InputError(f"--vary takes at most {MAX_SWEEP_VALUES:,} values")
    (field,) = fields
    return field, _read_list(field, words)


def _read_one(vary: str, is_alone: bool) -> tuple[str, list[FieldValue]]:
    """A single value counts as a list only beside another `--vary`."""
    try:
        ((field, span),) = read_assignments([vary]).items()
        if ":" not in span and ("," in span or not is_alone) and "[" not in span:
            return field, _read_list(field, read_names(span))
        first, last, count = span.split(":")
        ends = (float(first), float(last))
        points = int(count)
    except ValueError:
        raise InputError(
            "--vary takes field=a:b:n or a list, such as base_rate=0.1:0.9:9 or "
            f"test_order=fixed,free, not {vary!r}"
        ) from None
    if not all(map(math.isfinite, ends)) or not 1 <= points <= MAX_SWEEP_VALUES:
        raise InputError(
            f"--vary needs finite ends and 1 to {MAX_SWEEP_VALUES:,} values, not {span!r}"
        )
    values = [float(f"{value:.12g}") for value in np.linspace(*ends, points)]
    if field in INTEGER_FIELDS:
        if field in ("test_stages", "servers") and not all(end.is_integer() for end in ends):
            raise InputError(f"{field} must be a whole number, so it cannot vary over {span!r}")
        values = [round(value) for value in values]
    return field, list(dict.fromkeys(values))


def _read_list(field: str, words: list[str]) -> list[FieldValue]:
    """Numbers in rising order, or else words as they came, and each only once."""
    if not 1 <= len(words) <= MAX_SWEEP_VALUES:
        raise ValueError
    try:
        numbers = sorted({float(word) for word in words})
    except ValueError:
        return list(dict.fromkeys(words))
    return [
        int(number) if field in INTEGER_FIELDS and number.is_integer() else number
        for number in numbers
    ]
