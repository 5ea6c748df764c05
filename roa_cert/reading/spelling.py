"""Writes an equilibrium that was found in floats as a statement needs it: exact, or enclosed."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.calculus import jacobian, substitute
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.zeros import is_zero
from roa_cert.core.model.equilibrium import enclose_zero, square_system
from roa_cert.core.model.feedback import Feedback
from roa_cert.reading.numbers import exact_text, simplest_text

_DENOMINATOR = 10_000
# Functions of a short fraction, each with its inverse.
_FORMS: dict[str, tuple[Callable[[Fraction], float], Callable[[float], float]]] = {
    "sqrt({})": (math.sqrt, lambda x: x * x),
    "-sqrt({})": (lambda r: -math.sqrt(r), lambda x: x * x),
    "asin({})": (math.asin, math.sin),
    "acos({})": (math.acos, math.cos),
    "atan({})": (math.atan, math.tan),
    "log({})": (math.log, math.exp),
}


@dataclass(frozen=True)
class Spelling:
    centre: list[Expr]
    texts: list[str] | None = None  # None if it is as [equilibrium] has it
    radius: float | None = None  # None if it is exact


def is_exact(feedback: Feedback, state: list[Expr]) -> bool:
    scope = feedback.plant.scope
    ties = substitute(feedback.plant.constraints, dict(zip(scope.x, state)))
    return all(map(is_zero, [*feedback.residual_at(state), *ties]))


def spellings(feedback: Feedback, point: Array, size: float) -> list[Spelling]:
    """List the ways to write the equilibrium at `point`, the best first."""
    # A power of 2, so that the printed digits give the same radius when they are read again.
    bound = 2.0 ** np.ceil(np.log2(np.abs(point).max() * 1.1 + 1e-9))
    found = _exact(feedback, point, size, 1e-13) + enclosed(feedback, point, bound)
    # Floats give only a few digits of a multiple zero, which cannot be enclosed either.
    return found or _exact(feedback, point, size, 1e-4)


def where_V_is_flat(feedback: Feedback, point: Array, size: float, V: str) -> list[Spelling]:
    """Look for a closed form at which V's gradient is exactly 0, as an energy needs."""
    scope = feedback.plant.scope
    with contextlib.suppress(ProblemError):
        gradient = jacobian([scope.expression(V, "[lyapunov] V", {}, "x")], scope.x)[0]
        for found in _as_written(feedback, [_closed_form(value, size) for value in point.tolist()]):
            if all(map(is_zero, substitute(gradient, dict(zip(scope.x, found.centre))))):
                return [found]
    return []


def _closed_form(value: float, size: float) -> str:
    simplest = simplest_text(value, size)
    if "pi" in simplest or Fraction(simplest).denominator <= _DENOMINATOR:
        return simplest
    for form, (forward, inverse) in _FORMS.items():
        with contextlib.suppress(ValueError, OverflowError):
            guess = Fraction(inverse(value)).limit_denominator(_DENOMINATOR)
            if abs(forward(guess) - value) <= 1e-14 * abs(value):
                return form.format(exact_text(guess))
    return simplest


def _exact(feedback: Feedback, point: Array, size: float, error: float) -> list[Spelling]:
    return _as_written(feedback, [simplest_text(value, size, error) for value in point.tolist()])


def _as_written(feedback: Feedback, texts: list[str]) -> list[Spelling]:
    with contextlib.suppress(ProblemError):
        centre = [feedback.plant.scope.constant(text, "[equilibrium]") for text in texts]
        if is_exact(feedback, centre):
            return [Spelling(centre, texts)]
    return []


def enclosed(feedback: Feedback, point: Array, size: float) -> list[Spelling]:
    scope, radius = feedback.plant.scope, 2.0**-130 * max(float(size), 1e-9)
    with contextlib.suppress(ProblemError):
        near = [scope.constant(repr(value), "[equilibrium]") for value in point.tolist()]
        centre = enclose_zero(square_system(feedback, near), scope.x, near, radius)
        return [Spelling(centre, [repr(approximate(value)) for value in centre], radius)]
    return []
