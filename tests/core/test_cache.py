"""Whatever happens to numba's cache costs a compilation and nothing else."""

import errno
import importlib.util
import sys

import pytest
from numba.core.caching import IndexDataCacheFile

SOURCE = "from diaggym.base.jit import kernel\n\n@kernel\ndef double(x):\n    return 2 * x\n"


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    (tmp_path / "sample.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("sample", tmp_path / "sample.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "sample", module)
        spec.loader.exec_module(module)
        return module.double

    return load


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("content", [b"", b"junk"])
def test_a_damaged_file_is_replaced(fresh_kernel, tmp_path, suffix, content):
    fresh_kernel()(1)
    (damaged,) = tmp_path.rglob(f"*.{suffix}")
    damaged.write_bytes(content)
    assert fresh_kernel()(2) == 4
    cached = fresh_kernel()
    assert (cached(3), len(cached.stats.cache_hits)) == (6, 1)


def test_a_full_folder_is_no_error(fresh_kernel, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_save_data", fail)
    assert [fresh_kernel()(2) for _ in range(2)] == [4, 4]


def test_numba_has_the_private_parts_that_the_cache_relies_on(fresh_kernel, tmp_path):
    """A dispatcher uses its `_cache`, which knows its index, named after the `__qualname__`."""
    double = fresh_kernel()
    double(1)
    (index,) = tmp_path.rglob("*.nbi")
    assert double._cache._cache_file._index_path == str(index)
    assert double.py_func.__qualname__ != "double"
    assert double.py_func.__qualname__ in index.name
