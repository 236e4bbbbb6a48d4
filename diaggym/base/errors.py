"""The errors that a user's input can cause."""

import difflib
from collections.abc import Iterable

# The end of a `HasMemoryError`'s message.
USE_SIMULATE = "cannot be scored exactly: use diaggym.simulate"


class InputError(ValueError):
    """The caller's input is wrong. The command line shows the message in place of a traceback."""


class ModelError(InputError):
    """A model, a scenario file or an override is wrong. It is a `ValueError`.

    Args:
        *args: the message, which names the field and the cause.
    """


class UnknownFieldError(ModelError, TypeError):
    """Also a `TypeError`, as libraries that try out a keyword on `gym.make` wait for one."""


class RowError(InputError):
    """A row of a batch of observations or actions cannot be right."""

    def __init__(self, cause: str, row: int) -> None:
        super().__init__(cause, row)
        self.cause = cause
        self.row = row

    def __str__(self) -> str:
        return self.cause + (f" (row {self.row})" if self.row else "")


class TooLargeError(InputError):
    """An exact computation would pass a size limit. It is a `ValueError`.

    The environments and `diaggym.simulate` still work on such a model.

    Args:
        *args: the message, which names the limit and what to lower.
    """


class HasMemoryError(InputError):
    """A policy's answer depends on more than the observation, so it can only be simulated."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of an error message: the closest known word, or else all of them."""
    by_folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if close:
        return f"did you mean {by_folded[close[0]]!r}?"
    return "choose from " + ", ".join(by_folded.values())
