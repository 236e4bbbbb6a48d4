"""Find the objects that a policy refers to, such as its networks and random generators."""

import functools
import gc
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import suppress
from itertools import compress, islice
from types import BuiltinMethodType, CellType, CodeType, FunctionType, MethodType, ModuleType

import numpy as np

_MAX_OBJECTS = 1000
_MAX_ITEMS = 100  # of one list, tuple or dictionary
_DATA = (str, int, float, np.ndarray, np.generic)
# By id, as hashing or comparing classes may run a metaclass's code.
_GENERATORS = set(map(id, (np.random.Generator, np.random.RandomState)))
_CONTAINERS = set(map(id, (dict, OrderedDict, list, set, tuple)))  # torch has many empty ones
_LIBRARIES = {"diaggym", "gymnasium", "numba", "numpy", "scipy", "stable_baselines3", "torch"}


def referenced_objects(policy: object) -> Iterator[object]:
    """What is in closures, attributes and the globals that code names, breadth first.

    Only types are looked at, so that none of the objects' own code runs.
    """
    queue = [policy]
    seen = {id(policy)}
    for value in islice(queue, _MAX_OBJECTS):
        yield value
        for child in _children(value):
            kind = type(child)
            if id(child) in seen or issubclass(kind, _DATA):
                continue
            if id(kind) not in _CONTAINERS or child:
                seen.add(id(child))
                queue.append(child)


def names_in(function: FunctionType) -> list[str]:
    """The globals and attributes that a user's function names. A library's function has none."""
    if str(function.__module__).partition(".")[0] in _LIBRARIES:
        return []
    inner = [each for each in function.__code__.co_consts if isinstance(each, CodeType)]
    return [name for code in (function.__code__, *inner) for name in code.co_names]


def _children(value: object) -> list[object]:
    kind = type(value)
    if type(value) is dict:
        return list(islice(value.values(), _MAX_ITEMS))
    if type(value) is list or type(value) is tuple:
        return list(value[:_MAX_ITEMS])
    if kind in (functools.partial, CellType, MethodType, BuiltinMethodType):
        return gc.get_referents(value)
    if type(value) is FunctionType:
        named = [value.__globals__.get(name) for name in names_in(value)]
        return [*(value.__closure__ or ()), *named, value.__defaults__, value.__kwdefaults__]
    if issubclass(kind, ModuleType | type):  # anything more would lead through whole libraries
        members = list(vars(value).values())  # hundreds, hence no Python loop over them
        kinds = map(id, map(type, members))
        return list(compress(members, map(_GENERATORS.__contains__, kinds)))
    children = [kind, *(vars(kind).get(name) for name in ("__call__", "forward", "predict"))]
    with suppress(AttributeError, TypeError):
        children += object.__getattribute__(value, "__dict__").values()
    return children
