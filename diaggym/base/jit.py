"""Compile a kernel, and cache it on disk wherever that is possible."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.extending import intrinsic, register_jitable

_Function = TypeVar("_Function", bound=Callable[..., object])

# numba's cache watches only a kernel's own file, so the shared files go into its name.
SHARED_FILES = (
    "base/formulas.py",
    "base/jit.py",
    "pathway/dynamics.py",
    "pathway/graph_building.py",
    "pathway/layout.py",
)
_PACKAGE = Path(__file__).parents[1]
_SHARED_VERSION = zlib.crc32(b"".join((_PACKAGE / name).read_bytes() for name in SHARED_FILES))


class _ForgivingCache(FunctionCache):
    """A cache that is damaged, full or gone costs a compilation and nothing else."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception:
            # numba writes the index first, which may now point to another version's code.
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()


def kernel(function: _Function, nogil: bool = False) -> _Function:
    """`numba.njit` with a cache. It may use its own file and the `SHARED_FILES` only."""
    function.__qualname__ += f"_{_SHARED_VERSION:08x}"
    compiled = numba.njit(function, error_model="numpy", nogil=nogil)
    with suppress(RuntimeError):  # no folder is writable: compile in each process
        compiled._cache = _ForgivingCache(function)
    return cast(_Function, compiled)


def long_kernel(function: _Function) -> _Function:
    """A `kernel` that lets other threads run meanwhile."""
    return kernel(function, nogil=True)


def inlined(function: _Function) -> _Function:
    """A plain function that kernels may call too. It must not allocate."""
    register_jitable(forceinline=True, error_model="numpy", _nrt=False)(function)
    return function


@intrinsic
def arrays_do_not_overlap(_: Any) -> Any:
    """In a kernel: promise this of its arguments, without which no loop over tables uses SIMD."""

    def mark(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.function.attributes.add("noinline")  # inlining would lose the promise
        for argument in builder.function.args:
            if argument.type.is_pointer:
                argument.add_attribute("noalias")
        return context.get_dummy_value()

    return numba.types.none(), mark
