"""Warn at the line of the user's own code."""

import inspect
import warnings


def warn(message: str) -> None:
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("diaggym."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
