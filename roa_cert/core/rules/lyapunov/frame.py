"""The coordinates z = T w in which a proof is made, and what every proof needs first."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property

from flint import fmpq_mat

from roa_cert.core.arithmetic.definite import enclosed_inverse, is_semidefinite, rational_matrix
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import (
    enclose,
    precision,
    round_down,
    to_fmpq,
    to_fraction,
)
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.system import System


class Frame:
    """A system seen in w, where z = T w and T's floats are taken exactly."""

    def __init__(self, system: System, T: Array) -> None:
        self.system, self.T = system, T
        self.w = ex.variables("w", system.n)
        rows = [ex.linear(zip(map(Fraction, row), self.w)) for row in T.tolist()]
        self._mapping = dict(zip(system.z, rows))

    def __call__(self, roots: Sequence[Expr]) -> list[Expr]:
        return substitute(roots, self._mapping)

    def metric(self) -> fmpq_mat:
        """Return T'PT, the matrix of a quadratic V in w."""
        assert self.system.P is not None
        T = rational_matrix(self.T)
        return T.transpose() * rational_matrix(self.system.P) * T

    @cached_property
    def inverse_metric(self) -> fmpq_mat:
        metric = self.metric()
        if not is_semidefinite(metric, strictly=True):
            raise NotProved("V is not positive definite, or the coordinates are singular")
        return metric.inv()

    def extents_squared(self, level: float) -> list[Fraction]:
        """Return the largest w_i^2 on the ellipsoid V <= level."""
        inverse = self.inverse_metric
        return [to_fraction(inverse[i, i] * to_fmpq(level)) for i in range(self.system.n)]


def nearest_half_space(system: System) -> tuple[float, list[Expr]]:
    """For a positive definite quadratic V, give the level and offset that first meet a plane.

    The ellipsoid reaches a'z = sqrt(c a'P^-1 a), in the direction P^-1 a. That is solved exactly
    only for the half-spaces that enclosures cannot rule out. With none the level is infinite.
    """
    assert system.P is not None
    nearest: tuple[float, list[Expr]] = math.inf, []
    if not system.half_spaces:
        return nearest
    P, state_constraints = rational_matrix(system.P), []
    inverse = enclosed_inverse(P)
    for inequality, normal in system.half_spaces.items():
        if used := [i for i, a in enumerate(normal) if a is not ex.ZERO]:
            distance = -system.at_origin([inequality])[0]
            d, *a = enclose([distance, *(normal[i] for i in used)])
            with precision():
                form = sum(x * y * inverse[i, j] for i, x in zip(used, a) for j, y in zip(used, a))
                least = round_down(ball) if (ball := d * d / form).is_finite() else -math.inf
            state_constraints.append((least, distance, normal, used))
    for least, distance, normal, used in sorted(
        state_constraints, key=lambda inequality: inequality[0]
    ):
        if least >= nearest[0]:
            break
        columns = P.solve(fmpq_mat([[int(i == j) for j in used] for i in range(system.n)]))
        way = [
            ex.linear((to_fraction(entry), normal[i]) for i, entry in zip(used, row))
            for row in columns.tolist()
        ]
        step = distance / ex.dot(normal, way)
        if (level := round_down(enclose([distance * step])[0])) < nearest[0]:
            nearest = level, [step * entry for entry in way]
    return nearest


def require_setting(system: System, level: float) -> None:
    """Check what does not depend on the evidence: V's shape at 0, and the half-spaces."""
    if not level > 0:
        raise NotProved("the level is not positive")
    if not system.V_vanishes:
        raise NotProved("V does not vanish at the equilibrium")
    if system.P is not None:
        if not is_semidefinite(rational_matrix(system.P), strictly=True):
            raise NotProved("V is not positive definite")
        if level > nearest_half_space(system)[0]:
            raise NotProved("the region leaves the domain")


def require_ideal(system: System) -> None:
    if not system.is_ideal:
        raise NotProved("only boxes prove a loop with a period, a sign, or a moving equilibrium")


def require_centred(system: System) -> None:
    """Check what lets a proof drop the constant and linear terms of the decrease."""
    require_ideal(system)
    if not system.V_is_centred:
        raise NotProved("V and its gradient do not vanish at the equilibrium")
