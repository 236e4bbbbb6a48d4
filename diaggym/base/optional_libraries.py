"""Recognise the objects of libraries that may not be installed, without importing them."""

import importlib
import sys
from typing import TYPE_CHECKING, TypeGuard

from diaggym.base.warnings import warn

if TYPE_CHECKING:
    import torch


def is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance` with the class `module.name`. If the module is not loaded, nothing is one.

    Warns:
        UserWarning: if the module is loaded but has no such class, as after a change of version.
    """
    loaded = sys.modules.get(module)
    if loaded is None:
        return False
    # Another thread may still be importing the module. `import_module` waits for it to finish.
    kind = getattr(loaded, name, None) or getattr(importlib.import_module(module), name, None)
    if kind is None:
        warn(
            f"the installed version of {module} has no class {name}, so DiagGym cannot recognise "
            "its objects, and may call or check them wrongly"
        )
        return False
    return issubclass(type(value), kind)  # `isinstance` could run the object's own `__class__`


def is_torch_module(value: object) -> TypeGuard["torch.nn.Module"]:
    return is_instance(value, "torch.nn", "Module")
