"""Two numbers that may be given in the place of fields.

utilization ρ:        λ = ρ/(1 + ρ),  μ = 1/(1 + ρ)
threshold_belief θ:   v̄ = (v_ + c_)·(1 − θ)/θ − c̄
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from diaggym.base import validation
from diaggym.base.errors import ModelError
from diaggym.model.parameters import NUMBER_CHECKS, Model

STAND_INS = {
    "utilization": ("arrival_rate", "test_rate"),
    "threshold_belief": ("true_positive_value",),
}
_MEANINGS = {"utilization": "both rates", "threshold_belief": "true_positive_value"}
_OTHER_PAYOFFS = ("true_negative_value", "false_positive_cost", "false_negative_cost")
_ROUNDING = 1e-9


def _threshold(name: str, value: object) -> float:
    return validation.positive(name, validation.probability(name, value))


CHECKS = {"utilization": validation.positive, "threshold_belief": _threshold}


def is_set(field: str, values: Mapping[str, object]) -> bool:
    """Whether `values` has the field, or a stand-in for it."""
    return field in values or any(field in STAND_INS.get(name, ()) for name in values)


def refuse_clash(values: Mapping[str, object]) -> None:
    for name, fields in STAND_INS.items():
        if name in values and (clash := [field for field in fields if field in values]):
            raise ModelError(f"{name} sets {_MEANINGS[name]}, so it cannot go with {clash[0]}")


def merged(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`values` with `changes`. A stand-in replaces its fields, and a field its stand-in."""
    kept = dict(values)
    for name, fields in STAND_INS.items():
        if name in changes:
            kept = {key: value for key, value in kept.items() if key not in fields}
        elif name in kept and any(field in changes for field in fields):
            value = kept.pop(name)
            if not (others := [field for field in fields if field not in changes]):
                continue
            if not isinstance(value, float):
                raise ModelError(f"{name} is a range, so give {others[0]} too, or change {name}")
            kept |= replaced({name: value})  # the other rate stays
    return kept | dict(changes)


def checked(values: Mapping[str, Any]) -> dict[str, Any]:
    """The values with each stand-in as a float, if it is in range."""
    return {name: CHECKS[name](name, v) if name in CHECKS else v for name, v in values.items()}


def check_threshold(values: Mapping[str, Any]) -> None:
    """Refuse a θ that no `true_positive_value` leads to."""
    if "threshold_belief" not in values:
        return
    payoffs = [NUMBER_CHECKS[name](name, values.get(name, 0.0)) for name in _OTHER_PAYOFFS]
    true_negative_value, false_positive_cost, false_negative_cost = payoffs
    if true_negative_value + false_positive_cost == 0:
        raise ModelError("threshold_belief needs a true_negative_value or a false_positive_cost")
    if (needed := _true_positive_value(values)) < -_ROUNDING * false_negative_cost:
        raise ModelError(
            f"threshold_belief {values['threshold_belief']:g} needs a negative "
            f"true_positive_value ({needed:g}): lower it, or false_negative_cost"
        )


def replaced(values: Mapping[str, Any]) -> dict[str, Any]:
    """The fields in the place of their stand-ins, unchecked. A number may be an array."""
    fields = dict(values)
    if (utilization := fields.pop("utilization", None)) is not None:
        fields["arrival_rate"] = utilization / (1 + utilization)
        fields["test_rate"] = 1 / (1 + utilization)
    if fields.pop("threshold_belief", None) is not None:
        needed = _true_positive_value(values)
        fields["true_positive_value"] = needed * (needed > 0)  # rounding can take 0 below 0
    return fields


def _true_positive_value(values: Mapping[str, Any]) -> Any:
    threshold = values["threshold_belief"]
    negative_stake = values["true_negative_value"] + values.get("false_positive_cost", 0.0)
    return negative_stake * (1 - threshold) / threshold - values.get("false_negative_cost", 0.0)


def value_of(name: str, model: Model) -> Any:
    """A model's value of a field or a stand-in."""
    if name == "utilization":
        return model.arrival_rate / float(np.mean(model.test_rate))
    return getattr(model, name)
