"""numba's compiler, without the work that DiagGym's kernels do not need.

By default numba optimises every function and turns it into machine code, and does both again inside
each function that calls it. Here that happens once, in the kernel that Python calls.
"""

import gc
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

import numba
from llvmlite.binding import ModuleRef
from llvmlite.ir import IRBuilder, Value
from numba.core import types
from numba.core.base import BaseContext
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult, Flags
from numba.core.registry import cpu_target
from numba.core.types.abstract import Type
from numba.core.types.misc import VarArg, unliteral
from numba.core.typing.templates import AbstractTemplate, Signature, infer_global
from numba.extending import lower_builtin, register_jitable

# The libraries below replace private methods. Another numba compiles without them.
IS_KNOWN_NUMBA = (0, 61) <= numba.version_info.short <= (0, 68)
_NOTICE = "DiagGym is compiling code for its first use, which takes some seconds."
_announced = threading.Event()


class _KernelLibrary(JITCodeLibrary):
    """Leaves all optimisation to the passes over the whole module, which follow."""

    def _optimize_functions(self, module: ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout


class _SubroutineLibrary(_KernelLibrary):
    """Holds code only for the callers to link, and so makes no machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class KernelCompiler(Compiler):
    """For a function that Python calls."""

    library_class = _KernelLibrary

    def compile_extra(self, function: Callable[..., object]) -> CompileResult:
        announce_compilation()
        if IS_KNOWN_NUMBA:
            codegen = self.state.targetctx.codegen()
            self.state.library = self.library_class(codegen, function.__qualname__)
            self.state.library.enable_object_caching()
        with _rare_garbage_collection():
            return super().compile_extra(function)


class _SubroutineCompiler(KernelCompiler):
    library_class = _SubroutineLibrary


def register_subroutine(function: Callable[..., object], **options: object) -> None:
    """Let kernels call a plain function, with positional arguments. `options` are numba's."""
    if not IS_KNOWN_NUMBA:
        register_jitable(**options)(function)
        return

    @cache
    def compiled(argument_types: tuple[Type, ...]) -> CompileResult:
        flags = cpu_target.options.parse_as_flags(Flags(), {"nopython": True, **options})
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        contexts = (cpu_target.typing_context, cpu_target.target_context)
        compiler = _SubroutineCompiler(*contexts, None, argument_types, None, flags, {})
        return compiler.compile_extra(function)

    class Template(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[Type, ...], keywords: object) -> Signature | None:
            return None if keywords else compiled(tuple(map(unliteral, arguments))).signature

    infer_global(function, types.Function(Template))

    @lower_builtin(function, VarArg(types.Any))
    def call(context: BaseContext, builder: IRBuilder, signature: Signature, values: list) -> Value:
        result = compiled(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)


def announce_compilation() -> None:
    """Explain the wait, once in a process."""
    if not _announced.is_set() and sys.stderr is not None:
        _announced.set()
        with suppress(OSError, ValueError):  # a closed stream must not stop the work
            print(_NOTICE, file=sys.stderr, flush=True)


def silence_compilation() -> None:
    """For a process whose parent shows the progress."""
    _announced.set()


@contextmanager
def _rare_garbage_collection() -> Iterator[None]:
    """Compiling makes many objects and little garbage."""
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
