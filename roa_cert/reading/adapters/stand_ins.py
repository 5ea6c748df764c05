"""Runs a user's function with stand-ins for numpy and math that accept traced values.

numpy does not let a foreign number through `np.zeros(2)[0] = ...` or `np.linalg.solve`. So the
function is copied, with its global names bound to stand-ins. No module is ever patched.
"""

import builtins
import contextlib
import functools
import sys
from collections.abc import Iterator
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from roa_cert.reading.adapters.foreign import library_of, package_of
from roa_cert.reading.adapters.routines import ON_TRACED
from roa_cert.reading.adapters.tracer import as_traced_array, varies

LIBRARIES = {*sys.stdlib_module_names, "numpy", "scipy", "sympy", "control"}


def _argument(value: Any, is_traced_call: bool) -> Any:
    if is_traced_call and (value is float or value is np.float64):
        return object
    if isinstance(value, np.ndarray) and value.dtype == object:
        return as_traced_array(value) if is_traced_call else np.array(value.tolist())
    return value


class _Function:
    """One of numpy's or math's functions. Its arrays of floats can take traced entries later."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def __call__(self, *args: Any, **options: Any) -> Any:
        function = self._original
        if function in (min, max) and len(args) == 1:
            args = (list(args[0]),)
        is_traced = varies([*args, *options.values()])
        if is_traced and (isinstance(function, np.ufunc) or function is np.clip):
            args = tuple(as_traced_array(a) if isinstance(a, list | tuple) else a for a in args)
        result = (ON_TRACED.get(function, function) if is_traced else function)(
            *(_argument(value, is_traced) for value in args),
            **{key: _argument(value, is_traced) for key, value in options.items()},
        )
        is_real_array = type(result) is np.ndarray and result.dtype in (float, object)
        return as_traced_array(result) if is_real_array else result


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _is_users_object(value: Any) -> bool:
    """Tell whether `value` has methods that the user wrote, and is no number or container."""
    kind = type(value)
    return not any(hasattr(kind, name) for name in ("__getitem__", "__add__", "__iter__")) and any(
        isinstance(member, FunctionType) and not name.startswith("__")
        for base in kind.__mro__
        if package_of(base.__module__) not in LIBRARIES
        for name, member in vars(base).items()
    )


class StandIns:
    """Maps each thing that a function can reach by name to its stand-in, or to itself."""

    def __init__(self) -> None:
        self.foreign: set[str] = set()  # the libraries in reach that cannot be traced
        self._copies: dict[FunctionType, FunctionType] = {}
        self._builtins = vars(builtins) | {
            "min": _Function(min),
            "max": _Function(max),
            "__import__": lambda *args, **options: self.of(__import__(*args, **options)),
        }

    def of(self, value: Any) -> Any:
        if library := library_of(value):
            self.foreign.add(library)
            if not _is_users_object(value) or library_of(sys.modules.get(type(value).__module__)):
                return value
        if isinstance(value, ModuleType):
            is_other_library = package_of(value.__name__) in LIBRARIES - {"numpy", "math", "scipy"}
            return value if is_other_library else self._view(value)
        if isinstance(value, MethodType):
            return MethodType(self.of(value.__func__), self.of(value.__self__))
        if isinstance(value, functools.partial):
            return functools.partial(self.of(value.func), *value.args, **value.keywords)
        if isinstance(value, type):
            return value
        if any(value is known for known in ON_TRACED):
            return _Function(value)
        if isinstance(value, FunctionType):
            if package_of(value.__globals__.get("__name__")) not in LIBRARIES:
                return self._copy(value)
        elif _is_users_object(value):
            return self._view(value)
        is_numerical = package_of(getattr(value, "__module__", "")) in ("numpy", "math")
        if callable(value) and (is_numerical or isinstance(value, np.ufunc)):
            return _Function(value)
        return value

    def _view(self, target: Any) -> Any:
        members = {
            "__getattr__": lambda _, name: self.of(getattr(target, name)),
            "__call__": lambda _, *args, **options: self.of(target.__call__)(*args, **options),
            "__class__": property(lambda _: type(target)),  # for isinstance
        }
        return type("StandIn", (), members)()

    def _copy(self, function: FunctionType) -> FunctionType:
        if function not in self._copies:
            code, cells = function.__code__, function.__closure__ or ()
            names = function.__globals__ | {"__builtins__": self._builtins}
            closure = tuple(CellType() for _ in cells)
            copy = FunctionType(code, names, function.__name__, function.__defaults__, closure)
            copy.__kwdefaults__ = function.__kwdefaults__
            self._copies[function] = copy  # before its names, since one may lead back to it
            names.update({name: self.of(names[name]) for name in {*_names_in(code)} & names.keys()})
            for new, old in zip(closure, cells):
                with contextlib.suppress(ValueError):  # a variable that is not assigned yet
                    new.cell_contents = self.of(old.cell_contents)
        return self._copies[function]
