"""Read what a policy returns, in the shapes and types that networks really use."""

import math
from typing import Any

import numpy as np

from diaggym.base.errors import InputError

_ACTION_KEYS = ("action", "actions", "act", "probs")
_VALUE_KEYS = ("logits", "action_value", "action_dist_inputs", "q_values", "probs")
_USE_GREEDY = "If these are values or logits, pass diaggym.greedy(policy)"
_USE_PER_OBSERVATION = "If it takes one observation at a time, pass diaggym.per_observation(policy)"


class OutputError(InputError):
    """A policy returned something other than what was asked for."""


def read_batch(output: object, observations: np.ndarray, actions: int) -> np.ndarray:
    """A batch's `(n,)` integer actions or `(n, actions)` probabilities."""
    count = len(observations)
    array = _as_array(output, count, actions)
    if count and array.shape == (count,) and array.dtype.kind in "iu":  # the usual case, quickly
        chosen = array.astype(np.int64)
        unsigned = chosen.view(np.uint64)  # in which a negative number is a large one
        if unsigned[unsigned.argmax()] < actions:
            return chosen
    if _has_shape(array, count) and array.dtype.kind in "iuf":
        array = array.reshape(count)
        valid = (array >= 0) & (array < actions) & (array == np.floor(array))
        _require(valid, array, observations, f"an action from 0 to {actions - 1}")
        return array.astype(np.int64)
    if _has_shape(array, count, actions) and array.dtype.kind in "biuf":
        array = array.reshape(count, actions)
        probabilities = array.astype(np.float64)
        totals = probabilities.sum(axis=1)
        valid = (probabilities >= 0).all(axis=1) & (np.abs(totals - 1) < _tolerance(array, totals))
        _require(valid, array, observations, f"probabilities that add up to 1. {_USE_GREEDY}")
        return probabilities / totals[:, None]
    hint = f". {_USE_PER_OBSERVATION}" if array.shape in ((), (1,), (actions,)) else ""
    raise OutputError(
        f"for {count} observations a policy must return {count} actions or ({count}, {actions}) "
        f"probabilities, not {_describe(output, array)}{hint}"
    )


def read_best(output: object, observations: np.ndarray, actions: int | None) -> np.ndarray:
    """The action with the largest value, for a batch or for one observation."""
    rows = observations.reshape(-1, observations.shape[-1])
    array = _as_array(output, len(rows), actions, _VALUE_KEYS)
    width = actions or max(array.size // max(len(rows), 1), 2)
    if array.dtype.kind not in "biuf" or not _has_shape(array, len(rows), width):
        raise OutputError(
            f"greedy needs a value for each action, so shape ({len(rows)}, {width}), "
            f"not {_describe(output, array)}. If it returns actions, leave out diaggym.greedy"
        )
    values = array.reshape(len(rows), width)
    _require(~np.isnan(values).any(axis=1), values, rows, "numbers")
    return values.argmax(axis=1).reshape(observations.shape[:-1])


def read_one(output: object, observation: np.ndarray, actions: int | None) -> np.ndarray:
    """One observation's action or row of numbers, without any batch axis."""
    array = _as_array(output, 1, actions).squeeze()
    if array.dtype.kind not in "biuf" or array.ndim > 1:
        raise OutputError(
            f"at {observation.tolist()} the policy returned {_describe(output, array)}, "
            "not an action or probabilities"
        )
    return array


# Pickled adapters name these two under this module's other import path, and a run key is a hash
# of the pickle.
read_best.__module__ = read_one.__module__ = "diaggym.policies.answers"


def _as_array(
    output: Any, count: int, actions: int | None, keys: tuple[str, ...] = _ACTION_KEYS
) -> np.ndarray:
    """The numbers in an array, a tensor, a distribution, a mapping or a tuple of these."""
    if isinstance(output, np.ndarray):
        return output
    if isinstance(output, tuple) and not _is_one_answer_per_row(output, count):
        return _as_array(_first_part(output, count, actions), count, actions, keys)
    if hasattr(output, "keys"):
        for key in keys:
            if key in list(output.keys()):
                return _as_array(output[key], count, actions, keys)
    output = getattr(output, "distribution", output)  # Stable-Baselines3 wraps torch's
    output = getattr(output, "probs", output)
    if hasattr(output, "detach"):
        output = output.detach().cpu()
        output = output.float() if "bfloat16" in str(output.dtype) else output
    try:
        return np.asarray(output)
    except (TypeError, ValueError):  # ragged, or no numbers
        return np.empty((), object)


def _has_shape(array: np.ndarray, *shape: int) -> bool:
    """Axes of length 1 do not count, as networks add them and `squeeze` takes them away."""
    return array.shape == shape or array.squeeze().shape == tuple(n for n in shape if n != 1)


def _is_one_answer_per_row(parts: tuple[Any, ...], count: int) -> bool:
    """Tell `tuple(map(act, observations))` from `(actions, values)`."""
    if count == 1 and len(parts) > 2 and all(np.isscalar(part) for part in parts):
        return True  # one observation's numbers
    if len(parts) != count or any(part is None or hasattr(part, "probs") for part in parts):
        return False
    shapes = {tuple(np.shape(part)) for part in parts}
    if shapes == {(count,)}:
        return all(abs(sum(part) - 1) < 1e-4 for part in parts)
    return len(shapes) == 1 and len(shapes.pop()) < 2


def _first_part(parts: tuple[object, ...], count: int, actions: int | None) -> object:
    """Values, logits and log-probabilities may follow the answer. Anything else may be memory."""
    sizes = (1, count, count * (actions or 1))
    for part in parts[1:]:
        is_nothing = part is None or (isinstance(part, dict | tuple | list) and not part)
        size = math.prod(getattr(part, "shape", ()))
        is_small = not isinstance(part, dict | tuple | list) and size in sizes
        if not (is_nothing or is_small):
            raise OutputError(
                "the policy returned a tuple whose later parts may be a memory, which would be "
                "lost. Pass a function that returns the answer alone. If it has a memory, let it "
                "keep that by row and use diaggym.simulate"
            )
    return parts[0] if parts else None


def _tolerance(array: np.ndarray, totals: np.ndarray) -> float:
    """How far a sum may be from 1. Half precision shows as numbers whose last bits are zero."""
    if (np.abs(totals - 1) < 1e-4).all():
        return 1e-4
    bits = np.ascontiguousarray(array, np.float32).view(np.uint32)
    return 1e-4 if (bits & 0x1FFF).any() else 1e-2


def _describe(output: object, array: np.ndarray) -> str:
    if array.dtype.kind in "biuf":
        return f"{array.dtype} of shape {array.shape}"
    return "None" if output is None else f"a {type(output).__name__} without such numbers"


def _require(valid: np.ndarray, answers: np.ndarray, rows: np.ndarray, expected: str) -> None:
    if not valid.all():
        row = np.argmin(valid)
        raise OutputError(
            f"at {rows[row].tolist()} the policy returned {answers[row].tolist()}, not {expected}"
        )
