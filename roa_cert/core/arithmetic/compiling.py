"""The one way in which numba compiles our loops: strict IEEE arithmetic, and cached on disk."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Without fastmath no operation is reordered or fused. Without the GIL, threads share the work.
_OPTIONS: dict[str, Any] = {"fastmath": False, "nogil": True, "error_model": "numpy"}


def compiled(function: Function) -> Function:
    """For a loop that Python calls. numba notices a change to its own file only."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return numba.njit(**_OPTIONS)(function)


def inner(function: Function) -> Function:
    """For a function that only compiled code calls. It compiles faster without Python's wrapper."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)
