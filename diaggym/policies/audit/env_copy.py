"""Copy an environment's wrappers, so that they can be probed while the user's own stay as they are.

`copy.deepcopy` would leave functions tied to the original, and fails on open files.
"""

from __future__ import annotations

import io
import pickle
from types import FunctionType, ModuleType
from typing import TYPE_CHECKING

import cloudpickle

from diaggym.policies.audit.probe_env import probe_class
from diaggym.policies.audit.wrapper_chain import (
    all_layers,
    inner_layers,
    is_base_env,
    is_recorder,
    is_remote,
)

if TYPE_CHECKING:
    from diaggym.policies.audit.wrapper_chain import Layer


def copy_layers(env: Layer, local: Layer | None = None) -> list[Layer]:
    """Copies of the layers, from the outside in.

    A `ProbeEnv` takes the place of each base environment, and `local` that of the layers in other
    processes. Recorders drop out.
    """
    layers = all_layers(env)
    if local is not None:
        layers += all_layers(local)
    kept = [layer for layer in layers if not (is_recorder(layer) or is_remote(layer))]
    # Empty at first, so that each reference to a layer can be redirected while the rest is copied.
    copy_of: dict[int, Layer] = {
        id(layer): object.__new__(probe_class(layer) if is_base_env(layer) else type(layer))
        for layer in kept
    }
    for layer in reversed(layers):
        if id(layer) not in copy_of:
            replacement = local if is_remote(layer) else inner_layers(layer)[0]
            copy_of[id(layer)] = copy_of[id(replacement)]
    # Stable-Baselines3 keeps there the members of a wrapper's class, which need no copy.
    tables = [vars(layer).get("class_attributes") for layer in kept]
    substitutes: dict[int, object] = {id(table): table for table in tables if table is not None}
    substitutes.update(copy_of)

    stream = io.BytesIO()
    states = [layer.__getstate__() if is_base_env(layer) else vars(layer) for layer in kept]
    _Pickler(stream, substitutes).dump(states)
    for layer, state in zip(kept, _Unpickler(stream.getvalue(), substitutes).load(), strict=True):
        vars(copy_of[id(layer)]).update(state)
    return [copy_of[id(layer)] for layer in kept]


class _Pickler(cloudpickle.Pickler):
    """An object whose id is in `substitutes` is not copied, but loads as its entry there."""

    def __init__(self, stream: io.BytesIO, substitutes: dict[int, object]) -> None:
        super().__init__(stream)
        self._substitutes = substitutes

    def persistent_id(self, value: object) -> int | None:
        if issubclass(type(value), type | ModuleType):
            self._substitutes[id(value)] = value
        return id(value) if id(value) in self._substitutes else None

    def reducer_override(self, value: object) -> object:
        if isinstance(value, io.IOBase):
            return _mock, ()
        if isinstance(value, FunctionType) or type(value) in self.dispatch_table:
            return super().reducer_override(value)
        try:
            return value.__reduce_ex__(4)
        except Exception:  # a lock, a pipe, a writer of logs
            return _mock, ()


class _Unpickler(pickle.Unpickler):
    """Loads what `_Pickler` wrote."""

    def __init__(self, pickled: bytes, substitutes: dict[int, object]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._substitutes = substitutes

    def persistent_load(self, key: int) -> object:
        return self._substitutes[key]


def _mock() -> object:
    """Takes any call, and does nothing."""
    from unittest.mock import MagicMock

    return MagicMock()
