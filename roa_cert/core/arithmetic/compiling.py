"""The one way in which numba compiles our loops: strict IEEE arithmetic, and cached on disk."""

import contextlib
import pickle
import zlib
from collections.abc import Callable, Iterator
from inspect import ismodule
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.serialize import dumps

Function = TypeVar("Function", bound=Callable[..., Any])

# Without fastmath no operation is reordered or fused. Without the GIL, threads share the work.
_OPTIONS: dict[str, Any] = {"fastmath": False, "nogil": True, "error_model": "numpy"}


def compiled(function: Function) -> Function:
    """For a loop that Python calls."""
    loop = _dispatcher(function)
    with contextlib.suppress(RuntimeError, OSError):  # no folder will do, so each run compiles
        # numba notices a change to the loop's own file only. The cache is named after the others.
        texts = sorted(Path(name).read_bytes() for name in _sources(function.__globals__, set()))
        function.__qualname__ += f"_{zlib.crc32(b''.join(texts)):08x}"
        loop._cache = cache = FunctionCache(function)
        cache._cache_file = _CheckedFiles(cache._cache_file)
    return cast(Function, loop)


def inner(function: Function) -> Function:
    """For a function that only compiled code calls. It compiles faster without Python's wrapper."""
    return cast(Function, _dispatcher(function, no_cpython_wrapper=True, no_cfunc_wrapper=True))


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    with _jit_enabled():
        loop: Any = numba.njit(**_OPTIONS, **options)(function)
    loop.compile = _jit_enabled()(loop.compile)
    return loop


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """Lanes exist only in compiled code, so NUMBA_DISABLE_JIT is left to the user's own loops."""
    config: Any = numba.config
    with global_compiler_lock:
        before, config.DISABLE_JIT = config.DISABLE_JIT, False
        try:
            yield
        finally:
            config.DISABLE_JIT = before


class _CheckedFiles:
    """numba's files of one loop. What cannot be read back exactly as written is compiled anew."""

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush

    def save(self, key: Any, code: Any) -> None:
        with contextlib.suppress(Exception):  # a full disk, or an index that cannot be replaced
            data = dumps((key, code))
            self._files.save(key, (zlib.crc32(data), data))

    def load(self, key: Any) -> Any:
        try:
            checksum, data = self._files.load(key) or (None, b"")
            if checksum == zlib.crc32(data) and (found := pickle.loads(data))[0] == key:
                return found[1]
        except Exception:  # noqa: BLE001  (a damaged pickle can raise anything)
            with contextlib.suppress(OSError):
                self.flush()
        return None


def _sources(namespace: dict[str, Any], found: set[str]) -> set[str]:
    """Add the files of this package whose functions a module can reach, its own included."""
    if namespace.get("__name__", "").startswith("roa_cert.") and namespace["__file__"] not in found:
        found.add(namespace["__file__"])
        for value in namespace.values():
            plain = getattr(value, "py_func", value)
            _sources(vars(value) if ismodule(value) else getattr(plain, "__globals__", {}), found)
    return found
