"""What a sweep varies, and the problem at each of its points."""

import copy
import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from roa_cert.core.errors import ProblemError, shown, suggestion
from roa_cert.core.expressions.effort import limited_effort
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.parser import name_key
from roa_cert.core.model.scope import Scope, located
from roa_cert.core.model.tables import Spec
from roa_cert.reading.notation import respell
from roa_cert.reading.spec import plain
from roa_cert.sweeps.table import COLUMNS, FLOWPIPE_COLUMNS, INNER

MAX_POINTS = 100_000
_WEIGHT = re.compile(r"(?:lqr\.)?([QR])(?:\.(.+)|\[(.+)\])?")
_WEIGHED = {"Q": "states", "R": "inputs"}

Point = tuple[float, ...]


@dataclass(frozen=True)
class Axis:
    column: str
    table: str  # "parameters", "lqr", "controller", "noise" or "disturbances"
    key: str
    entry: int | None = None  # on a weight's diagonal; None for the whole weight
    values: tuple[float, ...] = ()

    @property
    def perturbs(self) -> bool:
        """Whether it is a timing or the size of a signal."""
        return self.table not in ("parameters", "lqr")


def axes_of(spec: Spec, vary: Any) -> list[Axis]:
    if not isinstance(vary, Mapping) or not vary:
        raise ProblemError('vary must map names to values, as in {"m": [0.1, 0.2]}')
    axes: list[Axis] = []
    for name, given in vary.items():
        with located(f"vary {shown(name)}"), limited_effort():
            axis = replace(_axis_named(spec, name_key(str(name)).strip()), values=_values(given))
            if axis.perturbs and min(axis.values) < 0:
                raise ProblemError("it cannot be negative")
            for other in axes:
                overlaps = None in (axis.entry, other.entry) or axis.entry == other.entry
                if overlaps and (axis.table, axis.key) == (other.table, other.key):
                    raise ProblemError(f"it is already varied, as {other.column}")
        axes.append(axis)
    timing = {*spec.get("controller", {}), *(a.key for a in axes if a.table == "controller")}
    if "delay" in timing and "period" not in timing:
        raise ProblemError(
            "vary 'delay': a delay needs a period; give one in [controller], or vary it too"
        )
    if (count := math.prod(len(axis.values) for axis in axes)) > MAX_POINTS:
        raise ProblemError(f"the grid has {count:,} points, above the limit of {MAX_POINTS:,}")
    return axes


def points_of(axes: list[Axis]) -> list[Point]:
    return list(itertools.product(*(axis.values for axis in axes)))


def spec_at(spec: Spec, axes: list[Axis], point: Point) -> Spec:
    """Write a point into a copy of the spec, in the same digits as the table shows."""
    spec = copy.deepcopy(spec)
    for axis, value in zip(axes, map(repr, point)):
        table = spec if axis.table in ("parameters", "disturbances") else spec["controller"]
        table = table if axis.table == "controller" else table.setdefault(axis.table, {})
        if axis.table == "disturbances":
            low, high = ends = table[axis.key]
            table[axis.key] = [f"({end})*{value}/max(abs({low}), abs({high}))" for end in ends]
        elif axis.entry is None:
            table[axis.key] = value
        else:
            if not isinstance(table[axis.key], list):
                table[axis.key] = [table[axis.key]] * len(spec[_WEIGHED[axis.key]])
            weight = table[axis.key]
            row = weight[axis.entry] if isinstance(weight[axis.entry], list) else weight
            row[axis.entry] = value
    return spec


def _axis_named(spec: Spec, name: str) -> Axis:
    """A parameter that is called period or delay comes first; controller.period is the key."""
    parameters = {name_key(key): key for key in spec.get("parameters", {})}
    taken = (*COLUMNS, *itertools.chain(*FLOWPIPE_COLUMNS.values()), INNER)
    if key := parameters.get(name.removeprefix("parameters.")):
        return Axis(f"parameters.{key}" if key in taken else key, "parameters", key)
    for key in spec.get("disturbances", {}):
        if name_key(key) == name.removeprefix("disturbances."):
            column = f"disturbances.{key}" if key in (*taken, "period", "delay") else key
            return Axis(column, "disturbances", key)
    key = name.removeprefix("controller.")
    noisy = next((state for state in spec["states"] if key == f"noise.{name_key(state)}"), None)
    if noisy or key in ("period", "delay"):
        if "controller" not in spec or (not noisy and spec.get("time") == "discrete"):
            in_time = "" if noisy else ", in continuous time"
            raise ProblemError(f"it needs a plant with a [controller]{in_time}")
        return Axis(f"noise.{noisy}", "noise", noisy) if noisy else Axis(name, "controller", key)
    has_lqr = "lqr" in spec.get("controller", {})
    if match := _WEIGHT.fullmatch(name):
        if not has_lqr:
            raise ProblemError("it is not a parameter, and the problem has no [controller] lqr")
        key, entry, owners = match[1], match[2] or match[3], spec[_WEIGHED[match[1]]]
        if entry is None:
            return Axis(f"lqr.{key}" if key in parameters else key, "lqr", key)
        for i, owner in enumerate(owners):
            if entry in (name_key(owner), str(i)):
                return Axis(f"{key}.{owner}", "lqr", key, i)
    known = list(parameters.values())
    for key, kind in _WEIGHED.items() if has_lqr else ():
        known += [key, *(f"{key}.{owner}" for owner in spec[kind])]
    known += [*spec.get("disturbances", {}), *["period", "delay"] * ("controller" in spec)]
    listed = f"; expected {', '.join(known[:30])}" if known else "; the problem has none"
    raise ProblemError(f"it is not a parameter or an LQR weight{suggestion(name, known) or listed}")


def _values(given: Any) -> tuple[float, ...]:
    if isinstance(given, str):
        entries = _spaced(given) if ":" in given else given.split(",")
    elif np.iterable(given) and not isinstance(given, Mapping):
        entries = list(itertools.islice(given, MAX_POINTS + 1))
    else:
        entries = [given]
    if not 1 <= len(entries) <= MAX_POINTS:
        raise ProblemError(f"give from 1 to {MAX_POINTS:,} values")
    return tuple(dict.fromkeys(map(_number, entries)))


def _spaced(text: str) -> list[Any]:
    """Read A:B:N or A:B:N:log. The values are rounded, so that 0.3 is not 0.30000000000000004."""
    parts = [part.strip() for part in text.split(":")]
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise ProblemError(f"expected A:B:N, A:B:N:log or a list such as 1,2,5, not {shown(text)}")
    first, last = _number(parts[0]), _number(parts[1])
    count = int(parts[2]) if re.fullmatch("[0-9]{1,9}", parts[2]) else 0
    if not 1 <= count <= MAX_POINTS:
        raise ProblemError(
            f"N in A:B:N is the number of values, from 1 to {MAX_POINTS:,}, not {shown(parts[2])}"
        )
    if count == 1 and first != last:
        raise ProblemError("one value cannot be both ends of A:B:N; N is a count, not a step")
    shares = [Fraction(i, count - 1) for i in range(1, count - 1)]
    if not parts[3:]:
        low, high = Fraction(repr(first)), Fraction(repr(last))
        inner = [float(low + (high - low) * share) for share in shares]
    elif min(first, last) > 0:
        inner = [first ** float(1 - share) * last ** float(share) for share in shares]
    else:
        raise ProblemError("the ends of A:B:N:log must be positive")
    return [first, *(float(f"{value:.14g}") for value in inner), last]


def _number(value: Any) -> float:
    if isinstance(value, float) and math.isfinite(value):
        return float(value) + 0.0
    if type(value) is int and abs(value) < 2**53:
        return float(value)
    return (
        approximate(Scope({"states": []}).constant(respell(plain(value, "a value")), shown(value)))
        + 0.0
    )
