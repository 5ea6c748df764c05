"""The coordinates z = T w in which a proof is made, and what every proof needs first."""

import math
from collections.abc import Sequence
from fractions import Fraction

from flint import fmpq_mat

from roa_cert.core.arithmetic.definite import is_semidefinite, rational_matrix
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import (
    enclose,
    precision,
    round_down,
    to_arb,
    to_fmpq,
    to_fraction,
)
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.statement.system import System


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

    def extents_squared(self, level: float) -> list[Fraction]:
        """Return the largest w_i^2 on the ellipsoid V <= level."""
        metric = self.metric()
        if not is_semidefinite(metric, strictly=True):
            raise NotProved("V is not positive definite, or the coordinates are singular")
        inverse = metric.inv()
        return [to_fraction(inverse[i, i] * to_fmpq(level)) for i in range(self.system.n)]


def wall_levels(system: System) -> list[tuple[float, int, Expr]]:
    """For a positive definite quadratic V, give each wall's (level, state index, offset).

    The ellipsoid reaches |z_i| = sqrt(c [P^-1]_ii), so it stays inside up to that level.
    """
    assert system.P is not None
    if not system.walls:
        return []
    inverse = rational_matrix(system.P).inv()
    found = []
    for wall, distance in zip(system.walls, system.at_origin(system.walls)):
        ((_, i),) = wall.variables
        offset = -distance if wall - distance is system.z[i] else distance
        with precision():
            level = enclose([distance**2])[0] / to_arb(to_fraction(inverse[i, i]))
            found.append((round_down(level), i, offset))
    return found


def require_setting(system: System, level: float) -> None:
    """Check what does not depend on the evidence: V's shape at 0, and an ellipsoid's walls."""
    if not level > 0:
        raise NotProved("the level is not positive")
    if not system.V_is_centred:
        raise NotProved("V and its gradient do not vanish at the equilibrium")
    if system.P is not None:
        if not is_semidefinite(rational_matrix(system.P), strictly=True):
            raise NotProved("V is not positive definite")
        if level > min((wall[0] for wall in wall_levels(system)), default=math.inf):
            raise NotProved("the region leaves the domain")
