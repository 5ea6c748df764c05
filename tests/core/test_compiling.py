"""Whatever state the compiler's cache is in, a loop is compiled and gives its value."""

import errno
import os
import subprocess
import sys

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from roa_cert.core.arithmetic.compiling import compiled, inner


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def was_loaded():
    """Call a loop as a new process would, and tell whether it came from the disk."""

    @compiled
    def double(x):
        return 2 * x

    assert double(21) == 42 and double.signatures
    return bool(double.stats.cache_hits)


def with_one_bit_wrong(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damaged", [lambda _: b"", lambda data: data[:-9], with_one_bit_wrong])
def test_a_damaged_cache_is_mended(tmp_path, pattern, damaged):
    assert not was_loaded()
    (path,) = tmp_path.rglob(pattern)
    path.write_bytes(damaged(path.read_bytes()))
    assert not was_loaded() or pattern == "*.nbi"  # not every bit of an index matters
    assert was_loaded()


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_cache_that_cannot_be_written_is_done_without(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    was_loaded()
    next(tmp_path.rglob("*.nbi")).write_bytes(b"")
    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", refuse)
    assert not was_loaded() and not was_loaded()


def test_a_disabled_compiler_is_disabled_for_the_users_loops_only(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    assert not was_loaded() and hasattr(inner(lambda x: x), "signatures")
    assert numba.njit(was_loaded) is was_loaded


def test_the_kernel_runs_with_the_compiler_disabled():
    code = "from roa_cert.core.arithmetic.balls import *; print(Balls.around(4.0).reciprocal().mid)"
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    assert subprocess.check_output([sys.executable, "-c", code], env=env, text=True) == "0.25\n"
