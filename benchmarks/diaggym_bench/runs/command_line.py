"""Give an agent the command-line arguments of the program that started the benchmark."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any


class Arguments(list[str]):
    """A `sys.argv` that notes whether anything but the program's name was read."""

    was_read = False

    def __getitem__(self, index: Any) -> Any:
        self.was_read |= index != 0
        return super().__getitem__(index)

    def __reduce_ex__(self, _: Any) -> tuple[Any, ...]:
        return list, (self[:],)


def _noting(name: str) -> Callable[..., Any]:
    def method(self: Arguments, *arguments: Any) -> Any:
        self.was_read = True
        return getattr(list, name)(self, *arguments)

    return method


for _name in ("__iter__", "__len__", "__contains__", "__add__", "copy", "count", "index", "pop"):
    setattr(Arguments, _name, _noting(_name))


@contextmanager
def replaced(words: Sequence[str]) -> Iterator[Arguments]:
    """`sys.argv` is `words` inside."""
    before, sys.argv = sys.argv, Arguments(words)
    try:
        yield sys.argv
    finally:
        sys.argv = before
