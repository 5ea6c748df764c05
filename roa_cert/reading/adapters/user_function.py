"""Calls a user's Python function: once to trace it, and on floats to test the trace."""

import inspect
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.statement.scope import Scope
from roa_cert.reading.adapters.stand_ins import LIBRARIES, StandIns, package_of
from roa_cert.reading.adapters.tracer import (
    Traced,
    Untraceable,
    as_traced_array,
    lift,
    recording,
    spell,
)
from roa_cert.reading.numeric import Evaluator
from roa_cert.reading.spec import Spec

_TIME = "@time"  # no name of the user's can look like this
_SPREADS = (1e-4, 1e-2, 0.3, 1.0, 3.0, 30.0, 1e3)
_SAMPLES = 24  # at each spread


def _flat(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [entry for item in value for entry in _flat(item)]
    return [value]


class _Parameters(dict[str, Any]):
    """Notes which keys are asked for, so that a misspelt one can be told."""

    asked: set[str]

    def __getitem__(self, key: str) -> Any:
        self.asked.add(key)
        return super().__getitem__(key)

    def get(self, key: str, default: Any = None) -> Any:
        self.asked.add(key)
        return super().get(key, default)


class UserFunction:
    """A function of the states, and perhaps of the time, the inputs and the parameters.

    `roles` says what each positional argument is; by default the signature does.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        label: str,
        names: Mapping[str, Sequence[str]],
        roles: Sequence[str] | None = None,
        constants: Mapping[str, Any] | None = None,
    ) -> None:
        if not callable(function):
            raise ProblemError(f"{label} must be a function, not {shown(function)}")
        self.function, self.label, self.names = function, label, names
        self.constants = dict(constants or {})
        self.keywords: dict[str, str] = {}
        self.arguments: list[str] = []
        self.asked: set[str] = set()  # the keys that it has looked up in its dict of parameters
        self.roles = list(roles) if roles else self._read_signature()
        self.scalars: tuple[str, ...] = ()

    def _read_signature(self) -> list[str]:
        states, inputs, parameters = (self.names[key] for key in ("@x", "@u", "@parameters"))
        waiting = ["@x", *["@u"] * bool(inputs)]
        try:
            arguments = list(inspect.signature(self.function).parameters.values())
        except (TypeError, ValueError):
            return waiting
        self.arguments = [argument.name for argument in arguments]
        is_unpacked = len(states) > 1 and {*states} <= {*self.arguments}
        by_name = [*parameters, *([*states, *inputs] if is_unpacked else ())]
        waiting = [] if is_unpacked else waiting
        roles: list[str] = []
        for position, argument in enumerate(arguments):
            name, is_required = argument.name, argument.default is argument.empty
            if argument.kind is argument.VAR_POSITIONAL:
                roles, waiting = roles + waiting, []
                continue
            if argument.kind is argument.VAR_KEYWORD:
                self.keywords |= {key: key for key in parameters if key not in self.arguments}
                continue
            if name in by_name:
                role = name
            elif name.strip("_") in ("t", "time") and len(arguments) > 1 and name not in states:
                role = _TIME
            elif waiting:
                role = waiting.pop(0)
            elif name in ("params", "parameters") and (parameters or is_required):
                role = "@parameters"
            elif not is_required:
                continue
            elif parameters and "@parameters" not in roles:
                role = "@parameters"
            else:
                raise ProblemError(
                    f"{self.label} has an argument {shown(name)} that nothing supplies; "
                    "name the inputs with inputs=[...], or give it a value in parameters={...}"
                )
            if argument.kind is argument.KEYWORD_ONLY or position > len(roles):
                self.keywords[name] = role
            else:
                roles.append(role)
        if waiting:
            wanted = "states" if waiting[0] == "@x" else "inputs"
            raise ProblemError(f"{self.label} has no argument for the {wanted}")
        return roles

    def _call(self, function: Any, values: Mapping[str, Any], array: Any) -> list[Any]:
        given = dict(values)
        for role in ("@x", "@u"):
            vector = array([values[name] for name in self.names[role]])
            given[role] = vector[0] if role in self.scalars else vector
        named = {name: values[name] for name in self.names["@parameters"]}
        given["@parameters"] = _Parameters(self.constants | named)
        given["@parameters"].asked = self.asked
        keywords = {name: given[role] for name, role in self.keywords.items()}
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return _flat(function(*(given[role] for role in self.roles), **keywords))

    def trace(self, size: int, prefix: str) -> tuple[list[str], dict[str, str]]:
        """Return the `size` values as text, with definitions whose names start with `prefix`."""
        values = {name: Traced(name) for group in self.names.values() for name in group}
        values[_TIME] = Traced(_TIME)
        # A single state or input comes as an array; failing that, as a number.
        single = tuple(role for role in ("@u", "@x") if len(self.names[role]) == 1)
        failures = []
        for scalars in dict.fromkeys([(), single[:1], single[1:], single]):
            self.scalars = scalars
            try:
                with recording():
                    outputs = self._call(StandIns().of(self.function), values, as_traced_array)
                    roots = [lift(output) for output in outputs]
                break
            except Exception as error:
                failures.append(error)
        else:
            cause = next((e for e in failures if isinstance(e, Untraceable)), failures[0])
            raise ProblemError(f"{self.label} cannot be traced: {_reason(cause)}") from cause
        if len(roots) != size:
            raise ProblemError(f"{self.label} returns {len(roots)} values, but {size} are needed")
        texts, definitions = spell(roots, prefix)
        if any(_TIME in text for text in [*texts, *definitions.values()]):
            raise ProblemError(f"{self.label} depends on the time, but a model must be autonomous")
        return texts, definitions

    def require_agreement(self, texts: Sequence[str], spec: Spec, equilibrium: Array) -> None:
        """Refuse a trace that differs from the function at seeded random points."""
        scope = Scope(spec)
        names = [*spec["states"], *spec.get("inputs", ()), *spec.get("parameters", ())]
        roots = [scope.expression(text, self.label, {}) for text in [*names, *texts]]
        model = Evaluator(roots, [*scope.x, *scope.u, *(r.variable for r in scope.ranges)])
        given = spec.get("equilibrium", {})
        held = [scope.constant(given.get(u, "0"), u, True) for u in spec.get("inputs", ())]
        centre = np.array([*equilibrium, *map(approximate, held)])
        random, compared = np.random.default_rng(0), 0
        for spread in _SPREADS:
            offsets = spread * random.standard_normal((_SAMPLES, len(centre)))
            ranges = random.uniform(-1, 1, (_SAMPLES, len(scope.ranges)))
            rows, noise = model.with_noise(np.hstack([centre + offsets, ranges]))
            points, traced = rows[:, : len(names)], rows[:, len(names) :]
            actual = np.array(
                [self._at(dict(zip(names, p)), random.uniform(0, 100), len(texts)) for p in points]
            )
            both = np.isfinite(actual) & np.isfinite(traced)
            typical = np.median(np.where(both, np.abs(traced), 0), axis=0)
            with np.errstate(all="ignore"):
                slack = 1e-8 * (np.abs(traced) + typical) + 1e3 * noise[:, len(names) :] + 1e-14
                differs = both & (np.abs(actual - traced) > slack)
            for i, j in np.argwhere(differs)[:1]:
                where = ", ".join(f"{n} = {v:.6g}" for n, v in zip(names[: len(centre)], points[i]))
                raise ProblemError(
                    f"{self.label} cannot be traced: at {where} it returns {actual[i, j]:.10g}, "
                    f"but its trace gives {traced[i, j]:.10g}; it may be random, keep a state, "
                    "round into an integer array, or test the type of its arguments"
                )
            compared += int(both.all(axis=1).sum())
        if compared < _SAMPLES // 2:
            raise ProblemError(
                f"{self.label} cannot be compared with its trace: on arrays of floats near the "
                "equilibrium it fails, or is not finite"
            )

    def _at(self, values: dict[str, float], time: float, size: int) -> Array:
        try:
            outputs = self._call(self.function, values | {_TIME: time}, np.array)
            return np.array(outputs).astype(float, casting="same_kind").reshape(size)
        except Exception:  # as math.sqrt does, outside its domain
            return np.full(size, np.nan)


def _reason(error: Exception) -> str:
    """Say what went wrong, and on which line of the user's code."""
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if package_of(frame.f_globals.get("__name__")) not in {"roa_cert", *LIBRARIES}:
            place = f" ({Path(frame.f_code.co_filename).name}, line {line})"
    if isinstance(error, Untraceable):
        return f"{error}{place}"
    if "object arrays" in str(error) or "dtype('O')" in str(error):
        return f"it calls compiled code that takes only floats{place}"
    return f"it raised {type(error).__name__}: {' '.join(str(error).split())[:200]}{place}"
