"""Shows that states of the claim lie just beyond an edge that a witness only touches.

Theorem. Let e and the constraints g be 0 at a point, and let g have an invertible Jacobian in some
states that lie on no invariant face. Then they follow any other state along g = 0 (the implicit
function theorem). If e has a slope along that curve, it is positive on one side of the point. That
side counts unless it lies beyond an invariant face, where nothing is claimed.
"""

from collections.abc import Mapping

from flint import arb, arb_mat

from roa_cert.core.expressions.calculus import jacobian, substitute
from roa_cert.core.expressions.exact import enclose, precision
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.constraints import pivots
from roa_cert.core.model.system import System
from roa_cert.core.rules.lyapunov.membership import faces


def is_positive_nearby(system: System, e: Expr, point: Mapping[Expr, Expr]) -> bool:
    """Tell whether states of the claim at which e > 0 come as close as one likes to the point."""
    g, z, balls = system.constraints, system.z, dict(zip(point, enclose(point.values())))
    gaps = enclose(substitute(system.invariant_faces, point))
    closed = {
        face[:2] for face, gap in zip(faces(system, system.invariant_faces), gaps) if not gap < 0
    }
    free = [i for i in range(system.n) if not closed & {(i, -1), (i, 1)}]
    if len(free) < len(g):
        return False
    tied = pivots(g, z, [point[v] for v in z], free)
    rows: list[list[arb]] = [enclose(row, balls) for row in jacobian([*g, e], z)]

    def minor(columns: list[int]) -> arb:
        return arb_mat([[row[j] for j in columns] for row in rows[: len(columns)]]).det()

    with precision():
        base = minor(tied) if tied else arb(1)
        slopes = {i: minor([*tied, i]) / base for i in range(system.n) if i not in tied}
        return any(
            slope * side > 0 and (i, side) not in closed
            for i, slope in slopes.items()
            for side in (-1, 1)
        )
