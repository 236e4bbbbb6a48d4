"""Compile a kernel, and cache it on disk wherever that is possible."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

from diaggym.base.compiler import KernelCompiler, register_subroutine

_Function = TypeVar("_Function", bound=Callable[..., object])

# numba's cache watches only a kernel's own file, so the shared files go into its name.
SHARED_FILES = (
    "base/compiler.py",
    "base/formulas.py",
    "base/intrinsics.py",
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
    compiled = numba.njit(
        function,
        error_model="numpy",
        nogil=nogil,
        no_cfunc_wrapper=True,
        pipeline_class=KernelCompiler,
    )
    with suppress(RuntimeError):  # no folder is writable: compile in each process
        compiled._cache = _ForgivingCache(function)
    return cast(_Function, compiled)


def long_kernel(function: _Function) -> _Function:
    """A `kernel` that lets other threads run meanwhile."""
    return kernel(function, nogil=True)


def subroutine(function: _Function) -> _Function:
    """A plain function that is compiled into the kernels that call it. It must not allocate."""
    register_subroutine(function, error_model="numpy", _nrt=False)
    return function


def inlined(function: _Function) -> _Function:
    """A `subroutine` that costs no call."""
    register_subroutine(function, error_model="numpy", forceinline=True, _nrt=False)
    return function
