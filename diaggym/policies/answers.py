"""Read what a policy returns, in the shapes and types that networks really use."""

import math
from typing import Any

import numpy as np

from diaggym.base.errors import InputError

_KEYS = ("action", "actions", "act", "probs")
_VALUE_KEYS = ("logits", "action_value", "action_dist_inputs", "q_values", "probs")
_GREEDY = "If these are values or logits, pass diaggym.greedy(policy)"
_ONE_BY_ONE = "If it takes one observation at a time, pass diaggym.per_observation(policy)"


class AnswerError(InputError):
    """The policy answered, but with something else than was asked for."""


def read_choices(answer: Any, observations: np.ndarray, actions: int) -> np.ndarray:
    """`(n,)` integer actions or `(n, actions)` probabilities."""
    count = len(observations)
    array = as_array(answer, count, actions)
    if _has_shape(array, count) and array.dtype.kind in "iuf":
        array = array.reshape(count)
        valid = (array >= 0) & (array < actions) & (array == np.floor(array))
        _require(valid, array, observations, f"an action from 0 to {actions - 1}")
        return array.astype(np.int64)
    if _has_shape(array, count, actions) and array.dtype.kind in "biuf":
        array = array.reshape(count, actions)
        chances = array.astype(np.float64)
        totals = chances.sum(axis=1)
        valid = (chances >= 0).all(axis=1) & (np.abs(totals - 1) < _tolerance(array, totals))
        _require(valid, array, observations, f"probabilities that add up to 1. {_GREEDY}")
        return chances / totals[:, None]
    hint = f". {_ONE_BY_ONE}" if array.shape in ((), (1,), (actions,)) else ""
    raise AnswerError(
        f"for {count} observations a policy must return {count} actions or ({count}, {actions}) "
        f"probabilities, not {_described(answer, array)}{hint}"
    )


def read_best(answer: Any, observations: np.ndarray, actions: int | None) -> np.ndarray:
    """The action with the largest value, for a batch or for one observation."""
    rows = observations.reshape(-1, observations.shape[-1])
    array = as_array(answer, len(rows), actions, _VALUE_KEYS)
    width = actions or max(array.size // max(len(rows), 1), 2)
    if array.dtype.kind not in "biuf" or not _has_shape(array, len(rows), width):
        raise AnswerError(
            f"greedy needs a value for each action, so shape ({len(rows)}, {width}), "
            f"not {_described(answer, array)}. If it returns actions, leave out diaggym.greedy"
        )
    values = array.reshape(len(rows), width)
    _require(~np.isnan(values).any(axis=1), values, rows, "numbers")
    return values.argmax(axis=1).reshape(observations.shape[:-1])


def read_one(answer: Any, observation: np.ndarray, actions: int | None) -> np.ndarray:
    """One observation's action or row of numbers, without any batch axis."""
    array = as_array(answer, 1, actions).squeeze()
    if array.dtype.kind not in "biuf" or array.ndim > 1:
        raise AnswerError(
            f"at {observation.tolist()} the policy returned {_described(answer, array)}, "
            "not an action or probabilities"
        )
    return array


def as_array(
    answer: Any, count: int, actions: int | None, keys: tuple[str, ...] = _KEYS
) -> np.ndarray:
    """The numbers in an array, a tensor, a distribution, a mapping or a tuple of these."""
    if isinstance(answer, np.ndarray):
        return answer
    if isinstance(answer, tuple) and not _is_a_row_each(answer, count):
        return as_array(_first_part(answer, count, actions), count, actions, keys)
    if hasattr(answer, "keys"):
        for key in keys:
            if key in list(answer.keys()):
                return as_array(answer[key], count, actions, keys)
    answer = getattr(answer, "distribution", answer)  # Stable-Baselines3 wraps torch's
    answer = getattr(answer, "probs", answer)
    if hasattr(answer, "detach"):
        answer = answer.detach().cpu()
        answer = answer.float() if "bfloat16" in str(answer.dtype) else answer
    try:
        return np.asarray(answer)
    except (TypeError, ValueError):  # ragged, or no numbers
        return np.empty((), object)


def _has_shape(array: np.ndarray, *shape: int) -> bool:
    """But for axes of length 1, which networks add and `squeeze` takes away."""
    return array.shape == shape or [n for n in array.shape if n != 1] == [
        n for n in shape if n != 1
    ]


def _is_a_row_each(parts: tuple[Any, ...], count: int) -> bool:
    """Tell `tuple(map(act, observations))` from `(actions, values)`."""
    if count == 1 and len(parts) > 2 and all(np.isscalar(part) for part in parts):
        return True  # one observation's numbers
    if len(parts) != count or any(part is None or hasattr(part, "probs") for part in parts):
        return False
    shapes = {tuple(np.shape(part)) for part in parts}
    if shapes == {(count,)}:
        return all(abs(sum(part) - 1) < 1e-4 for part in parts)
    return len(shapes) == 1 and len(shapes.pop()) < 2


def _first_part(parts: tuple[Any, ...], count: int, actions: int | None) -> Any:
    """Values, logits and log-probabilities may follow the answer. Anything else may be memory."""
    sizes = (1, count, count * (actions or 1))
    for part in parts[1:]:
        is_nothing = part is None or (isinstance(part, dict | tuple | list) and not part)
        size = math.prod(getattr(part, "shape", ()))
        is_small = not isinstance(part, dict | tuple | list) and size in sizes
        if not (is_nothing or is_small):
            raise AnswerError(
                "the policy returned a tuple whose later parts may be a memory, which would be "
                "lost. Pass a function that returns the answer alone. If it has a memory, let it "
                "keep that by row and use diaggym.simulate"
            )
    return parts[0] if parts else None


def _tolerance(array: np.ndarray, totals: np.ndarray) -> float:
    """Half precision shows as numbers whose last bits are all zero."""
    if (np.abs(totals - 1) < 1e-4).all():
        return 1e-4
    bits = np.ascontiguousarray(array, np.float32).view(np.uint32)
    return 1e-4 if (bits & 0x1FFF).any() else 1e-2


def _described(answer: Any, array: np.ndarray) -> str:
    if array.dtype.kind in "biuf":
        return f"{array.dtype} of shape {array.shape}"
    return "None" if answer is None else f"a {type(answer).__name__} without such numbers"


def _require(valid: np.ndarray, answers: np.ndarray, rows: np.ndarray, expected: str) -> None:
    if not valid.all():
        row = np.argmin(valid)
        raise AnswerError(
            f"at {rows[row].tolist()} the policy returned {answers[row].tolist()}, not {expected}"
        )
