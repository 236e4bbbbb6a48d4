"""Read the owner and the keywords of a function, a method, a partial or a torch module."""

import functools
import inspect

from diaggym.base.optional_libraries import is_torch_module


def owner_of(function: object) -> object:
    """The object that a method belongs to, or else the function itself."""
    function = _without_partials(function)
    return function.__self__ if inspect.ismethod(function) else function


def is_predict_method(function: object) -> bool:
    return getattr(_without_partials(function), "__name__", None) == "predict"


def free_keywords(function: object) -> set[str]:
    """The parameters after the first, except those that a partial has set."""
    called = function.forward if is_torch_module(function) else function
    if not callable(called):
        return set()
    try:
        names = list(inspect.signature(called).parameters)
    except (TypeError, ValueError):  # compiled code may have no signature
        return set()
    return set(names[1:]) - set(function.keywords if type(function) is functools.partial else ())


def takes_masks(policy: object) -> bool:
    """Whether a policy takes `action_masks`, as `MaskablePPO.predict` does."""
    return "action_masks" in free_keywords(getattr(policy, "predict", policy))


def _without_partials(function: object) -> object:
    return _without_partials(function.func) if type(function) is functools.partial else function
