"""Proofs that no positive level holds."""

from collections.abc import Sequence
from fractions import Fraction

from flint import arb, arb_mat, fmpq

from roa_cert.core.arithmetic.definite import is_definite
from roa_cert.core.arithmetic.taylor import TaylorAlgebra
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved, ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import jacobian, substitute
from roa_cert.core.expressions.exact import enclose, precision
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.zeros import is_zero
from roa_cert.core.model.system import System

_ORDER = 12


def _parameters(system: System, q: Array) -> dict[Expr, Expr]:
    return {v: ex.const(min(max(float(value), -1.0), 1.0)) for v, value in zip(system.q, q)}


def shows_instability(system: System, q: Array, X: Array, rate: float, start: Array) -> bool:
    """Check that U = z'Xz is positive along `start`, and grows where it is positive (Chetaev).

    That follows from A'X + XA > 2 rate X, or A'XA > (1 + rate)^2 X in discrete time.
    """
    n = system.n
    slopes = [entry for row in jacobian(system.f, system.z) for entry in row]
    point = dict.fromkeys(system.z, ex.ZERO) | _parameters(system, q)
    with precision():
        A = arb_mat(n, n, enclose(slopes, dict(zip(point, enclose(point.values())))))
        U, v = arb_mat(X.tolist()), arb_mat(n, 1, start.tolist())
        U += U.transpose()
        if system.discrete:
            growth = A.transpose() * U * A - U * (1 + arb(rate)) ** 2
        else:
            growth = A.transpose() * U + U * A - U * 2 * arb(rate)
        return rate > 0 and (v.transpose() * U * v)[0, 0] > 0 and is_definite(growth.tolist())


def sign_along(system: System, e: Expr, direction: Sequence[Fraction], q: Array) -> int | None:
    """Return the sign of e(t direction) for all small t > 0, or None if it is not known.

    `e` must vanish at 0 together with its gradient, as V and its decrease do.
    """
    t = ex.var("t", 0)
    line = {z: t * entry for z, entry in zip(system.z, direction)} | _parameters(system, q)
    try:
        along = substitute([e], line)[0]
        if is_zero(along):
            return 0
        algebra = TaylorAlgebra([t], [(fmpq(0), fmpq(1, 2**80))], _ORDER, [0])
        terms = algebra([along])[0].terms()
    except (NotProved, ProblemError):
        return None
    for (degree,), (mid, rad) in sorted(terms.items()):
        if degree >= 2 and (mid or rad):
            return 1 if mid > rad else -1 if mid < -rad else None
    return 0  # not even a remainder is left, as in a dead zone


def is_still_along(system: System, direction: Sequence[Fraction], q: Array) -> bool:
    """Tell whether V never changes from small states on the line: they rest, or V is conserved."""
    if is_zero(substitute([system.change], _parameters(system, q))[0]):
        return True
    residual = [f - z for f, z in zip(system.f, system.z)] if system.discrete else system.f
    return sign_along(system, ex.dot(residual, residual), direction, q) == 0
