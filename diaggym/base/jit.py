"""Compile a kernel, and cache it on disk wherever that is possible."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

_Function = TypeVar("_Function", bound=Callable[..., object])

# numba's cache watches only a kernel's own file, so the shared files go into its name.
_SHARED = [Path(__file__).parents[1] / name for name in ("base/formulas.py", "pathway/dynamics.py")]
_SHARED_VERSION = zlib.crc32(b"".join(path.read_bytes() for path in _SHARED))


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
    """`numba.njit` with a cache. It may call its own file, `formulas` and `dynamics` only."""
    function.__qualname__ += f"_{_SHARED_VERSION:08x}"
    compiled = numba.njit(function, error_model="numpy", nogil=nogil)
    with suppress(RuntimeError):  # no folder is writable: compile in each process
        compiled._cache = _ForgivingCache(function)
    return cast(_Function, compiled)


def long_kernel(function: _Function) -> _Function:
    """A `kernel` that lets other threads run meanwhile."""
    return kernel(function, nogil=True)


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
