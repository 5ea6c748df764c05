"""Writes an equilibrium that was found in floats as a statement needs it: exact, or enclosed."""

import contextlib
from dataclasses import dataclass

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.zeros import is_zero
from roa_cert.core.statement.equilibrium import enclose_zero, square_system
from roa_cert.core.statement.loop import Loop
from roa_cert.reading.equilibria import simplest_text


@dataclass(frozen=True)
class Spelling:
    centre: list[Expr]
    texts: list[str] | None = None  # None if it is as [equilibrium] has it
    radius: float | None = None  # None if it is exact


def is_exact(loop: Loop, state: list[Expr]) -> bool:
    scope = loop.plant.scope
    ties = substitute(loop.plant.constraints, dict(zip(scope.x, state)))
    return all(map(is_zero, substitute([*loop.residual_at(state), *ties], scope.nominal)))


def spellings(loop: Loop, point: Array, size: float) -> list[Spelling]:
    """List the ways to write the equilibrium at `point`, the best first."""
    # A power of 2, so that the printed digits give the same radius when they are read again.
    bound = 2.0 ** np.ceil(np.log2(np.abs(point).max() * 1.1 + 1e-9))
    found = _exact(loop, point, size, 1e-13) + enclosed(loop, point, bound)
    # Floats give only a few digits of a multiple zero, which cannot be enclosed either.
    return found or _exact(loop, point, size, 1e-4)


def _exact(loop: Loop, point: Array, size: float, error: float) -> list[Spelling]:
    texts = [simplest_text(value, size, error) for value in point.tolist()]
    with contextlib.suppress(ProblemError):
        centre = [loop.plant.scope.constant(text, "[equilibrium]") for text in texts]
        if is_exact(loop, centre):
            return [Spelling(centre, texts)]
    return []


def enclosed(loop: Loop, point: Array, size: float) -> list[Spelling]:
    scope, radius = loop.plant.scope, 2.0**-130 * max(float(size), 1e-9)
    with contextlib.suppress(ProblemError):
        near = [scope.constant(repr(value), "[equilibrium]") for value in point.tolist()]
        centre = enclose_zero(square_system(loop, near), scope.x, near, radius)
        return [Spelling(centre, [repr(approximate(value)) for value in centre], radius)]
    return []
