"""Read a population's fields, and prove that every draw from its ranges is a valid model.

Each condition on a model is monotone or convex in each field, so it holds throughout the ranges if
it holds at a few of their corners.
"""

import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from diaggym.base import validation
from diaggym.base.errors import ModelError
from diaggym.base.warnings import warn
from diaggym.model import stand_ins
from diaggym.model.loading import build_model, known_fields
from diaggym.model.parameters import MAX_QUEUE_LIMIT, NUMBER_CHECKS, PER_TEST_FIELDS, Model
from diaggym.model.scenario_files import check_commas, has_range, plain_keys, unquote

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
_LISTS = (*PER_TEST_FIELDS, "waiting_cost")
# With 1 at its high end and 0 at its low one, a field gives the longest queue, the most tests and
# the highest `true_positive_value`. At the other ends they give the lowest stakes.
_WIDEST_END = {
    **dict.fromkeys(("true_positive_value", "true_negative_value", "false_positive_cost"), 1),
    **dict.fromkeys(("test_rate", "follow_up_rate", "max_queue"), 1),
    **dict.fromkeys(("utilization", "arrival_rate", "test_cost", "waiting_exponent"), 0),
    **dict.fromkeys(("threshold_belief", "base_rate"), 0),
}
MAX_DRAWN = 10_000
_FORM = "write a range as {low = 0.1, high = 0.6}"
_Group: TypeAlias = tuple[str, int]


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
    fields = known_fields(written)
    values: dict[str, Any] = {name: _read(name, name, value) for name, value in fields.items()}
    for name in _LISTS:
        is_two_tests = name in PER_TEST_FIELDS and values.get("max_tests") == 2
        if isinstance(fields.get(name), tuple) and _is_interval(values[name]) and not is_two_tests:
            warn(f"{name}={fields[name]} is read as the list {list(values[name])}; {_FORM}")
    return values


def _is_interval(value: tuple[float, ...]) -> bool:
    return [type(entry) for entry in value] == [float, float] and value[0] < value[1]


def _read(field: str, name: str, value: object) -> object:
    if not has_range(field, value):
        value = unquote(name, value)
    elif field not in _DRAWN:
        raise ModelError(f"{name} cannot be a range: it is the same throughout a population")
    elif isinstance(value := validation.plain(value), str):
        value = _from_text(name, value.strip())
    if field not in _DRAWN or (value is None and field in ("follow_up_rate", "max_queue")):
        return tuple(value) if isinstance(value, list) else value
    if isinstance(value, Mapping):
        return _read_range(field, name, value)
    if not isinstance(value, list):
        return _CHECKS[field](name, value)  # as a float: `stack_models` would overflow an integer
    if name not in _LISTS:
        raise ModelError(f"{name} must be a number or a range, not a list: {_FORM}")
    return tuple(_read(field, f"{name}[{i}]", entry) for i, entry in enumerate(value))


def as_data(value: object) -> object:
    """A value of `read_ranges` as a file would have it."""
    if isinstance(value, tuple):
        return [as_data(entry) for entry in value]
    return asdict(value) if isinstance(value, Range) else value


def merged(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`values` with `changes`. A range in the place of a list keeps the number of tests."""
    fields = stand_ins.merged(values, changes)
    if not any(isinstance(fields.get(name), tuple) for name in PER_TEST_FIELDS):
        for name in PER_TEST_FIELDS:
            if isinstance(values.get(name), tuple) and isinstance(changes.get(name), Range):
                fields.setdefault("max_tests", len(values[name]))
    return fields


def _from_text(name: str, text: str) -> object:
    """A range or a list, as it is typed on the command line."""
    if text[0] + text[-1] == "[]":
        check_commas(name, text[1:-1])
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
    """The most extreme models, or a `ModelError` that names the ranges that make one invalid."""
    models = []
    for corner in _corners(list(dict.fromkeys(map(_group, drawn_numbers(values))))):
        try:
            models.append(_model_at(values, corner))
        except ModelError as error:
            raise _naming_ranges(values, corner, error) from None
    return models


def _group(drawn: Drawn) -> _Group:
    """The tests are independent of each other, so one field's ranges move together.

    A list of waiting costs must rise, so its odd and even entries move apart.
    """
    return drawn.field, (drawn.position or 0) % 2 if drawn.field == "waiting_cost" else 0


def _corners(groups: list[_Group]) -> Iterator[dict[_Group, int]]:
    """An end for each group. Only those without a widest end are tried in every combination."""
    yield dict.fromkeys(groups, 0)
    widest = {group: _WIDEST_END[group[0]] for group in groups if group[0] in _WIDEST_END}
    narrowest = {group: 1 - end for group, end in widest.items()}
    others = [group for group in groups if group not in widest]
    for ends in itertools.product((1, 0), repeat=len(others)):
        yield widest | dict(zip(others, ends, strict=True))
        yield narrowest | dict(zip(others, ends, strict=True))


def _model_at(values: Mapping[str, Any], corner: Mapping[_Group, int]) -> Model:
    drawn = drawn_numbers(values)
    numbers = [each.high if corner[_group(each)] else each.low for each in drawn]
    return build_model(with_numbers(values, drawn, numbers))


def _naming_ranges(
    values: Mapping[str, Any], corner: dict[_Group, int], error: ModelError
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
