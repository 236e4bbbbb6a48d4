"""Give an agent the command-line arguments of the program that started the benchmark."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, SupportsIndex


class TrackedArgv(list[str]):
    """A `sys.argv` that notes whether anything but the program's name was read."""

    was_read = False

    def __getitem__(self, index: SupportsIndex | slice) -> Any:
        self.was_read |= index != 0
        return super().__getitem__(index)

    def __reduce_ex__(self, _: SupportsIndex) -> tuple[type, tuple[list[str]]]:
        return list, (self[:],)


def _tracked(name: str) -> Callable[..., object]:
    """The method `name` of a list, made to note that it was called."""

    def method(self: TrackedArgv, *arguments: object) -> object:
        self.was_read = True
        return getattr(list, name)(self, *arguments)

    return method


for _name in ("__iter__", "__len__", "__contains__", "__add__", "copy", "count", "index", "pop"):
    setattr(TrackedArgv, _name, _tracked(_name))


@contextmanager
def replaced(words: Sequence[str]) -> Iterator[TrackedArgv]:
    """`sys.argv` is `words` inside."""
    before = sys.argv
    sys.argv = TrackedArgv(words)
    try:
        yield sys.argv
    finally:
        sys.argv = before
