"""Exact forms of the routines of numpy, scipy and math that do not run on traced values."""

import functools
import itertools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.linalg

from roa_cert.reading.adapters.recording import refuse
from roa_cert.reading.adapters.tracer import (
    ATOM,
    CONDITION,
    SUM,
    Traced,
    as_condition,
    as_traced_array,
    lift,
    varies,
)

MAX_SOLVED_SIZE = 7


def _determinants(matrix: Any) -> Callable[[tuple[int, ...]], Any]:
    # Expansion by minors never divides, so the only pole of a solution is det = 0.
    # Elimination would add one at each pivot.
    if len(matrix) > MAX_SOLVED_SIZE:
        refuse(f"it solves with a matrix of more rows than the limit of {MAX_SOLVED_SIZE}")

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Any:
        row = [lift(matrix[len(matrix) - len(columns), j]) for j in columns]
        if len(row) == 1:
            return row[0]
        total = row[0] * minor(columns[1:])
        for k in range(1, len(row)):
            term = row[k] * minor(columns[:k] + columns[k + 1 :])
            total = total - term if k % 2 else total + term
        return total

    return minor


def _square(a: Any) -> Any:
    a = as_traced_array(a)
    if a.ndim != 2 or a.shape[0] != a.shape[1]:
        refuse(f"it needs one square matrix, but has an array of shape {a.shape}")
    return a


def _det(a: Any) -> Any:
    return _determinants(_square(a))(tuple(range(len(a))))


def _solve(a: Any, b: Any) -> Any:
    """Cramer's rule."""
    a, b = _square(a), as_traced_array(b)
    n, minor = len(a), _determinants(np.column_stack([a, b]))
    own = tuple(range(n))
    solution = [
        [minor((*own[:i], *own[i + 1 :], n + j)) / minor(own) for j in range(b.size // n)]
        for i in own
    ]
    signed = [[-v for v in row] if (n - 1 - i) % 2 else row for i, row in enumerate(solution)]
    return as_traced_array(signed).reshape(b.shape)


def _inv(a: Any) -> Any:
    return _solve(a, np.eye(len(a), dtype=int))


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x, along = as_traced_array(x), {"axis": axis, "keepdims": keepdims}
    is_vector = (x.ndim if axis is None else np.size(axis)) == 1
    if ord is None or ord == (2 if is_vector else "fro"):
        return np.sqrt(np.sum(x**2, **along))
    if not is_vector or ord not in (1, math.inf):
        refuse("it uses a norm other than the 1, 2 and infinity norms of a vector")
    return np.sum(abs(x), **along) if ord == 1 else np.max(abs(x), **along)


def _each(function: Callable[[Any], Any], x: Any) -> Any:
    x = as_traced_array(x)
    return as_traced_array([function(entry) for entry in x.flat]).reshape(x.shape)[()]


def _sinc(x: Any) -> Any:
    return _each(lambda entry: Traced("sinc_rad({})", (lift(entry) * math.pi,)), x)


def _where(condition: Any, *values: Any) -> Any:
    if len(values) != 2:
        refuse("it asks np.where for indices; give it a condition and two values")

    def chosen(test: Any, then: Any, otherwise: Any) -> Any:
        if not varies(test):
            return then if test else otherwise
        parts = as_condition(test), lift(then), lift(otherwise)
        return Traced("if({}, {}, {})", parts, ATOM, (CONDITION, SUM, SUM))

    arrays = (np.asarray(each, dtype=object) for each in (condition, *values))
    return as_traced_array(np.frompyfunc(chosen, 3, 1)(*arrays))[()]


def _exact(value: Any) -> Any:
    """Return a rational number as a Fraction, on which Python's arithmetic does not round."""
    step = lift(value)
    return step if varies(value) or "pi" in step.template else Fraction(step.template)


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    """Add a hinge at each knot where the slope changes. The slope is 0 beyond both ends."""
    if period is not None:
        refuse("it uses np.interp with a period; write the table out over the range that matters")
    if varies(xp):
        refuse("the knots of np.interp vary; give them as plain numbers")
    if np.ndim(xp) != 1 or np.shape(xp) != np.shape(fp) or not len(xp):
        refuse("np.interp needs two flat lists of the same length")
    if any(a >= b for a, b in itertools.pairwise(xp)):
        refuse("the knots of np.interp must increase")
    for given, end in ((left, fp[0]), (right, fp[-1])):
        if given is not None and given is not end and (varies([given, end]) or given != end):
            refuse("left or right makes np.interp jump at an end of its table; add a knot instead")
    knots, values = [*map(_exact, xp)], [*map(_exact, fp)]
    slopes = [(values[i + 1] - values[i]) / (knots[i + 1] - knots[i]) for i in range(len(xp) - 1)]
    bends = [after - before for before, after in itertools.pairwise([0, *slopes, 0])]
    hinges = [(knot, bend) for knot, bend in zip(xp, bends) if varies(bend) or bend]

    def at(point: Any) -> Any:
        # A level table keeps one term, so that the poles of `point` stay in the model.
        terms = (bend * np.maximum(lift(point) - k, 0) for k, bend in hinges or [(xp[0], 0)])
        return sum(terms, lift(values[0]))

    return _each(at, x)


def _folded(pairwise: np.ufunc) -> Callable[..., Any]:
    return lambda *values: functools.reduce(pairwise, values if len(values) > 1 else values[0])


# What takes a function's place when one of its arguments varies.
ON_TRACED: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys((np.linalg.solve, scipy.linalg.solve), _solve),
    **dict.fromkeys((np.linalg.inv, scipy.linalg.inv), _inv),
    **dict.fromkeys((np.linalg.det, scipy.linalg.det), _det),
    **dict.fromkeys((np.linalg.norm, scipy.linalg.norm), _norm),
    np.interp: _interp,
    np.sinc: _sinc,
    np.where: _where,
    max: _folded(np.maximum),
    min: _folded(np.minimum),
    math.log: lambda a, base=None: np.log(a) if base is None else np.log(a) / np.log(lift(base)),
    **{
        getattr(math, name): getattr(np, name)
        for name in (
            *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
            *("asinh", "acosh", "atanh", "exp", "expm1", "log2", "log10", "log1p", "sqrt"),
            *("pow", "fabs", "radians", "degrees", "copysign"),
        )
    },
    math.hypot: lambda *values: _norm(values),
}
