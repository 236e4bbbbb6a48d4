"""Read a population's fields, and prove that every draw from its ranges is a valid model.

Each condition on a model is monotone or convex in each field, so it holds throughout the ranges if
it holds at their corners.
"""

import itertools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from diaggym.base import validation
from diaggym.base.errors import ModelError
from diaggym.model import stand_ins
from diaggym.model.loading import build_model, known_fields
from diaggym.model.parameters import MAX_QUEUE_LIMIT, NUMBER_CHECKS, PER_TEST_FIELDS, Model
from diaggym.model.scenario_files import has_range, plain_keys, unquote

# The fields that can be drawn, in the order of the draws and of the context. Samples depend on it,
# so a new field goes last. It has the order of the paper's Table 1.
_DRAWN = (
    *("utilization", "arrival_rate", "test_rate", "true_positive_value", "true_negative_value"),
    *("false_negative_cost", "false_positive_cost", "sensitivity", "specificity", "test_cost"),
    *("threshold_belief", "base_rate", "waiting_cost", "waiting_exponent", "follow_up_rate"),
    "max_queue",
)
_CHECKS: dict[str, Callable[[str, object], float]] = {
    **NUMBER_CHECKS,
    **stand_ins.CHECKS,
    "follow_up_rate": validation.positive,
    "max_queue": partial(validation.count, limit=MAX_QUEUE_LIMIT),
}
MAX_DRAWN = 10_000
_FORM = "write a range as {low = 0.1, high = 0.6}"


@dataclass(frozen=True)
class Range:
    """A uniform distribution. That of `max_queue` is over the whole numbers, both ends included."""

    low: float
    high: float


class Drawn(NamedTuple):
    """One number that is drawn: a field, or the entry `index` of its list."""

    field: str
    position: int | None
    low: float
    high: float

    @property
    def name(self) -> str:
        return self.field if self.position is None else f"{self.field}[{self.position}]"


def read_ranges(written: Mapping[str, object]) -> dict[str, Any]:
    """The fields as numbers, `Range`s and tuples of both."""
    values = {name: _read(name, name, value) for name, value in known_fields(written).items()}
    stand_ins.check({name: v for name, v in values.items() if not isinstance(v, Range)})
    return values


def _read(field: str, name: str, value: object) -> object:
    if not has_range(field, value):
        fixed = unquote(field if field == name else name, value)
        return tuple(fixed) if isinstance(fixed, list) else fixed
    if field not in _DRAWN:
        raise ModelError(f"{name} cannot be a range: it is the same throughout a population")
    value = validation.plain(value)
    if isinstance(value, str):
        value = _from_text(name, value.strip())
    if not isinstance(value, list):
        return _read_range(field, name, value)
    if name not in (*PER_TEST_FIELDS, "waiting_cost"):
        raise ModelError(f"{name} must be a number or a range, not a list")
    return tuple(_read(field, f"{name}[{i}]", entry) for i, entry in enumerate(value))


def _from_text(name: str, text: str) -> object:
    """A range or a list, as it is typed on the command line."""
    if text[0] + text[-1] == "[]":
        return re.split(r",(?![^{]*})", text[1:-1])
    pairs = [
        re.split("[=:]", part.replace("'", "").replace('"', "")) for part in text[1:-1].split(",")
    ]
    if text[0] + text[-1] != "{}" or any(len(pair) != 2 for pair in pairs):
        raise ModelError(f"{name} is {validation.shown(text)}: {_FORM}")
    return plain_keys((key, number) for key, number in pairs)


def _read_range(field: str, name: str, written: Any) -> Range:
    ends = plain_keys(written.items())
    if ends.keys() != {"low", "high"}:
        raise ModelError(f"{name} is {validation.shown(dict(written))}: {_FORM}")
    low, high = (
        _CHECKS[field](f"{name}.{end}", unquote(f"{name}.{end}", ends[end]))
        for end in ("low", "high")
    )
    if low > high:
        raise ModelError(f"{name}.low is {low:g}, which is above {name}.high, {high:g}")
    return Range(low, high)


def corner_models(values: Mapping[str, Any]) -> list[Model]:
    """The models with each range at one of its ends, or a `ModelError` that names the ranges."""
    # The tests are independent of each other, so one field's ranges move together. A list of
    # waiting costs must rise, so its odd and even entries move apart.
    groups = list(dict.fromkeys(map(_group, drawn_numbers(values))))
    models = []
    for ends in itertools.product((0.0, 1.0), repeat=len(groups)):
        corner = dict(zip(groups, ends, strict=True))
        try:
            models.append(_model_at(values, corner))
        except ModelError as error:
            raise _naming_ranges(values, corner, error) from None
    return models


def _group(drawn: Drawn) -> tuple[str, int]:
    return drawn.field, (drawn.position or 0) % 2 if drawn.field == "waiting_cost" else 0


def _model_at(values: Mapping[str, Any], corner: Mapping[tuple[str, int], float]) -> Model:
    drawn = drawn_numbers(values)
    numbers = [each.high if corner[_group(each)] else each.low for each in drawn]
    return build_model(with_numbers(values, drawn, numbers))


def _naming_ranges(
    values: Mapping[str, Any], corner: dict[tuple[str, int], float], error: ModelError
) -> ModelError:
    """The ranges to blame are those whose other end changes the outcome."""
    blamed: dict[str, None] = {}
    for group, end in corner.items():
        try:
            _model_at(values, corner | {group: 1 - end})
        except ModelError as other:
            if other.args == error.args:
                continue
        blamed[group[0]] = None
    if not blamed:
        return error
    return ModelError(f"the range of {' and '.join(blamed)} could give an invalid model: {error}")


def for_each_test(values: Mapping[str, Any], tests: int | None) -> dict[str, Any]:
    """A range for a per-test field as one for each test. Unlimited tests are all the same."""
    repeated = [name for name in PER_TEST_FIELDS if isinstance(values.get(name), Range) and tests]
    if len(repeated) * (tests or 0) > MAX_DRAWN:
        raise ModelError(
            f"{repeated[0]} is drawn for each of {tests:,} tests, and a population draws at most "
            f"{MAX_DRAWN:,} numbers: lower max_tests, or leave it out for identical tests"
        )
    return {**values, **{name: (values[name],) * (tests or 0) for name in repeated}}


def drawn_numbers(values: Mapping[str, Any]) -> tuple[Drawn, ...]:
    """The ranges, in the order of the draws."""
    found = []
    for field in _DRAWN:
        value = values.get(field)
        entries = enumerate(value) if isinstance(value, tuple) else [(None, value)]
        found += [Drawn(field, i, v.low, v.high) for i, v in entries if isinstance(v, Range)]
    return tuple(found)


def with_numbers(
    values: Mapping[str, Any], drawn: tuple[Drawn, ...], numbers: Any
) -> dict[str, Any]:
    """The fields with a number, or an array of them, in the place of each range."""
    filled = {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}
    for each, number in zip(drawn, numbers, strict=True):
        if each.position is None:
            filled[each.field] = number
        else:
            filled[each.field][each.position] = number
    return {name: tuple(v) if isinstance(v, list) else v for name, v in filled.items()}
