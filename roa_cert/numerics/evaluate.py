"""Floating-point evaluation of expressions, for searches and plots. It proves nothing."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions import quotients
from roa_cert.core.expressions.calculus import jacobian
from roa_cert.core.expressions.exact import approximate, enclose
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.loop import Loop
from roa_cert.core.model.system import System

_UNARY: dict[str, Callable[[Any], Any]] = {
    "recip": np.reciprocal,
    "atan": np.arctan,
    "asin": np.arcsin,
    "wrap": lambda a: a - 2 * np.pi * np.rint(a / (2 * np.pi)),
    **{name: getattr(np, name) for name in ("sin", "cos", "exp", "log", "sqrt", "tanh", "sign")},
}
_EPS = 2.0**-52
_CHUNK = 8192  # keeps the intermediate arrays in the cache


def to_float(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        return np.inf if value > 0 else -np.inf


class Evaluator:
    """Evaluates `roots` at points of shape (..., len(variables)), giving (..., len(roots)).

    A compiled one is many times faster, but the first in a process has to load numba, which
    reading a problem does without. Quotients such as sin(x)/x are always left to numpy.
    """

    def __init__(
        self, roots: Sequence[Expr], variables: Sequence[Expr], compiled: bool = False
    ) -> None:
        order = ex.in_order(roots)
        fixed = [e for e in order if not e.variables]
        slot = {e: i for i, e in enumerate([*variables, *fixed])}
        self._constants = [np.float64(float(ball.mid())) for ball in enclose(fixed)]
        self._steps: list[tuple[str, list[int], Any]] = []
        for e in order:
            if e not in slot:
                slot[e] = len(slot)
                data = e.data
                if e.op == "sum":
                    data = to_float(data[0]), [to_float(c) for c in data[1]]
                self._steps.append((e.op, [slot[arg] for arg in e.args], data))
        self._outputs = [slot[root] for root in roots]
        self._program = None
        if compiled and not any("/" in op for op, _, _ in self._steps):
            from roa_cert.numerics.machine import FloatProgram

            self._program = FloatProgram(
                len(variables), self._constants, self._steps, self._outputs
            )
        self._width = len(variables)

    def __call__(self, points: Array) -> Array:
        return self._run(points, noisy=False)[0]

    def with_noise(self, points: Array) -> tuple[Array, Array]:
        """Return the values, and a first-order estimate of their rounding errors."""
        both = self._run(points, noisy=True)
        return both[0], both[1]

    def _run(self, points: Array, noisy: bool) -> Array:
        points = np.asarray(points, dtype=float)
        flat = points.reshape(math.prod(points.shape[:-1]), self._width)
        out = np.empty((1 + noisy, len(self._outputs), len(flat)))
        if self._program:
            self._program.run(flat, out)
        else:
            self._interpret(flat, out, noisy)
        return out.transpose(0, 2, 1).reshape(1 + noisy, *points.shape[:-1], len(self._outputs))

    def _interpret(self, flat: Array, out: Array, noisy: bool) -> None:
        with np.errstate(all="ignore"):
            for start in range(0, len(flat), _CHUNK):
                part = slice(start, start + _CHUNK)
                columns = flat[0] if len(flat) == 1 else np.ascontiguousarray(flat[part].T)
                values = [*columns, *self._constants]
                noise = [_EPS * abs(v) for v in values] if noisy else []
                for op, slots, data in self._steps:
                    args = [values[i] for i in slots]
                    values.append(_value(op, args, data))
                    if noisy:
                        noise.append(_noise(op, args, [noise[i] for i in slots], data, values[-1]))
                for row, i in enumerate(self._outputs):
                    out[0, row, part] = values[i]
                    if noisy:
                        out[1, row, part] = noise[i]


class Jacobian:
    """Evaluates the slopes of `roots` along `axes`, giving matrices of shape (..., roots, axes).

    The points have an entry for each of the `variables`, which by default are the axes.
    """

    def __init__(
        self, roots: Sequence[Expr], axes: Sequence[Expr], variables: Sequence[Expr] = ()
    ) -> None:
        self.entries = [entry for row in jacobian(roots, axes) for entry in row]
        self._shape = len(roots), len(axes)
        self._values = Evaluator(self.entries, variables or axes)

    def __call__(self, points: Array) -> Array:
        return self._values(points).reshape(*points.shape[:-1], *self._shape)

    def finite(self, points: Array) -> Array:
        """Put 0 in the place of each slope that is not finite."""
        return np.nan_to_num(self(points), posinf=0, neginf=0)


def floats(matrix: Sequence[Sequence[Expr]]) -> Array:
    return np.array([[approximate(entry) for entry in row] for row in matrix])


def evaluator(system: System, roots: Sequence[Expr]) -> Evaluator:
    """Evaluate in floats at points whose entries are z, then q."""
    return Evaluator(roots, system.z + system.q, compiled=True)


def invariant_box(system: System) -> tuple[Array, Array]:
    """Return the lowest and the highest offsets that are behind the invariant faces."""
    ends = np.array([[-np.inf], [np.inf]]).repeat(system.n, axis=1)
    for face, distance in zip(system.invariant_faces, system.at_origin(system.invariant_faces)):
        ((_, i),) = face.variables
        is_upper = face - distance is system.z[i]
        ends[int(is_upper), i] = approximate(-distance if is_upper else distance)
    return ends[0], ends[1]


def nominal_q(system: System) -> Array:
    return np.array([approximate(r.nominal) for r in system.ranges])


def nominal_parameters(loop: Loop) -> Array:
    """The part of the nominal q that is constant in time."""
    return np.array([approximate(r.nominal) for r in loop.ranges if r.variable in loop.parameters])


def at_q(z: Array, q: Array) -> Array:
    """Append the same q to each of the offsets, of shape (..., n)."""
    return np.concatenate([z, np.broadcast_to(q, (*z.shape[:-1], len(q)))], axis=-1, dtype=float)


def at_nominal(system: System, z: Array) -> Array:
    return at_q(z, nominal_q(system)) if system.q else np.array(z, dtype=float)


def slopes_at_origin(system: System, roots: Sequence[Expr]) -> Array:
    """Return the Jacobian of `roots` in floats, at the equilibrium and the nominal q."""
    return Jacobian(roots, system.z, system.z + system.q)(at_nominal(system, np.zeros(system.n)))


def _value(op: str, args: list[Any], data: Any) -> Any:
    if op == "sum":
        total = data[0]
        for coefficient, a in zip(data[1], args):
            total = total + coefficient * a
        return total
    if op == "mul":
        result = None
        for a, power in zip(args, data):
            while power:  # by squaring: numpy's general power is many times slower
                if power & 1:
                    result = a if result is None else result * a
                power >>= 1
                a = a * a if power else a
        return result
    if op == "unit":
        return np.clip(args[0] / np.sqrt(args[1] + 1e-300), -1, 1)
    if "/" in op:
        return _quotient(*quotients.parts(op), np.asarray(args[0]))
    return np.maximum(*args) if op == "max" else _UNARY[op](args[0])


def _quotient(name: str, k: int, t: Array) -> Array:
    """Sum the series next to 0, and use the recurrence of `quotients` elsewhere."""
    series = [
        float(quotients.series_coefficient(name, j + 1) * math.perm(j, k)) for j in range(k, k + 30)
    ]
    far = {"sin": np.sin, "exp": np.expm1, "log": np.log1p, "atan": np.arctan}[name](t) / t
    for j in range(1, k + 1):
        if name in ("sin", "exp"):
            rate = np.sin(t + j * np.pi / 2) if name == "sin" else np.exp(t)
        else:
            pole = (1 + t) ** -j if name == "log" else np.imag((t - 1j) ** -j)
            rate = (-1) ** (j - 1) * math.factorial(j - 1) * pole
        far = (rate - j * far) / t
    return np.where(np.abs(t) < 0.25, np.polyval(series[::-1], t), far)


def _noise(op: str, args: list[Any], noise: list[Any], data: Any, value: Any) -> Any:
    if op == "sum":
        return sum((abs(c) * n for c, n in zip(data[1], noise)), _EPS * abs(value))
    if op == "mul":
        moved = _value(op, [abs(a) + n for a, n in zip(args, noise)], data)
    else:
        moved = _value(op, [a + n for a, n in zip(args, noise)], data)
    return abs(abs(moved) - abs(value)) + 2 * _EPS * abs(value)
