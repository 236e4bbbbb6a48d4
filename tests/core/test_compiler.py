"""The compiler's shortcuts change no result, and compiling is announced."""

import gc
import sys
import threading

import numba
import numpy as np
import pytest
from numba.core.codegen import JITCodeLibrary

from diaggym.base import compiler
from diaggym.base.intrinsics import empty, resized, row_pointer, zeros
from diaggym.base.jit import subroutine

RECORD = np.dtype([("a", float), ("b", int)])


def uncached(function):
    return numba.njit(function, pipeline_class=compiler.KernelCompiler)


@pytest.fixture
def unannounced(monkeypatch):
    monkeypatch.setattr(compiler, "_announced", threading.Event())


def test_compiling_is_announced_in_one_line_and_for_our_kernels_only(unannounced, capsys):
    numba.njit(lambda: 0)()
    assert capsys.readouterr() == ("", "")
    thresholds = gc.get_threshold()
    assert [uncached(lambda: 1)(), uncached(lambda: 2)()] == [1, 2]
    out, err = capsys.readouterr()
    assert (out, err.count("\n"), "compiling" in err) == ("", 1, True)
    assert gc.get_threshold() == thresholds


def test_without_standard_error_nothing_is_printed(unannounced, capsys, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert uncached(lambda: 1)() == 1
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("is_known", sorted({False, compiler.IS_KNOWN_NUMBA}))
def test_a_subroutine_answers_and_raises_with_and_without_the_shortcuts(is_known, monkeypatch):
    monkeypatch.setattr(compiler, "IS_KNOWN_NUMBA", is_known)

    @subroutine
    def ratio(a, b):
        if a < 0:
            raise ArithmeticError("negative")
        return a / b

    compiled = uncached(lambda a: (ratio(a, 2), ratio(a, 0.0)))
    assert compiled(3) == (1.5, np.inf)
    with pytest.raises(ArithmeticError, match="negative"):
        compiled(-1)


def test_numba_has_the_private_methods_that_the_shortcuts_replace():
    if not compiler.IS_KNOWN_NUMBA:
        pytest.skip("this numba compiles without the shortcuts")
    for library in (compiler._KernelLibrary, compiler._SubroutineLibrary):
        replaced = {name for name in vars(library) if not name.startswith("__")} - {"_abc_impl"}
        assert replaced
        assert replaced <= set(dir(JITCodeLibrary))


def test_arrays_made_in_a_kernel_are_as_numpys():
    @uncached
    def make(table):
        row_pointer(table, 1, np.int32)[2] = -7
        new = zeros((2, 3), RECORD), empty((0, 4), np.uint8)
        return new, resized(table, 5), resized(table, 1)

    table = np.arange(6, dtype=np.int32).reshape(2, 3)
    (records, nothing), longer, shorter = make(table)
    np.testing.assert_array_equal(records, np.zeros((2, 3), RECORD), strict=True)
    np.testing.assert_array_equal(nothing, np.empty((0, 4), np.uint8), strict=True)
    assert table.tolist() == longer[:2].tolist() == [[0, 1, 2], [3, 4, -7]]
    assert (longer.shape, shorter.tolist()) == ((5, 3), [[0, 1, 2]])
    assert not np.shares_memory(shorter, table)
