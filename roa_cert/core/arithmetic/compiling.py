"""The one way in which numba compiles our loops: strict IEEE arithmetic, and cached on disk."""

import zlib
from collections.abc import Callable
from inspect import ismodule
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Without fastmath no operation is reordered or fused. Without the GIL, threads share the work.
_OPTIONS: dict[str, Any] = {"fastmath": False, "nogil": True, "error_model": "numpy"}


def compiled(function: Function) -> Function:
    """For a loop that Python calls."""
    try:
        # numba notices a change to the loop's own file only. The cache is named after the others.
        texts = sorted(Path(name).read_bytes() for name in _sources(function.__globals__, set()))
        function.__qualname__ += f"_{zlib.crc32(b''.join(texts)):08x}"
        return numba.njit(cache=True, **_OPTIONS)(function)
    except (RuntimeError, OSError):  # neither the package's folder nor the user's cache will do
        return numba.njit(**_OPTIONS)(function)


def _sources(namespace: dict[str, Any], found: set[str]) -> set[str]:
    """Add the files of this package whose functions a module can reach, its own included."""
    if namespace.get("__name__", "").startswith("roa_cert.") and namespace["__file__"] not in found:
        found.add(namespace["__file__"])
        for value in namespace.values():
            plain = getattr(value, "py_func", value)
            _sources(vars(value) if ismodule(value) else getattr(plain, "__globals__", {}), found)
    return found


def inner(function: Function) -> Function:
    """For a function that only compiled code calls. It compiles faster without Python's wrapper."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)
