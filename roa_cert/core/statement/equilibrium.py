"""Encloses the true equilibrium next to one that was typed to a few digits. Trusted code."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from flint import arb, arb_mat

from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import jacobian
from roa_cert.core.expressions.exact import dyadic, enclose, precision
from roa_cert.core.expressions.expr import Expr

# A typed coordinate may be this far from the true one, relative to its size.
MAX_CORRECTION = 0.02


def refine(
    residual: Sequence[Expr], x: Sequence[Expr], typed: Sequence[Expr], size: float
) -> list[Expr]:
    """Return balls round the one zero of `residual` that lies next to `typed`.

    `size` is the largest typed value, of states and inputs, and scales those typed as zero.
    """
    n = len(x)
    slopes = [entry for row in jacobian(residual, x) for entry in row]
    start = [ball.mid() for ball in enclose(typed)]
    at_start = ", ".join(f"{float(v):.6g}" for v in enclose(residual, dict(zip(x, start))))
    refusal = f"[equilibrium] is not an equilibrium: the closed loop's f there is [{at_start}]"
    with precision():
        point = arb_mat(n, 1, start)
        try:
            for _ in range(30):
                values = enclose([*residual, *slopes], dict(zip(x, point.entries())))
                inverse = arb_mat(n, n, values[n:]).mid().inv().mid()
                point = (point - inverse * arb_mat(n, 1, values[:n])).mid()
        except ZeroDivisionError:
            raise ProblemError(f"{refusal}; give the equilibrium exactly") from None
        before = np.array([float(v) for v in start])
        after = np.array([float(v) for v in point.entries()])
        scale = np.where(np.abs(before) > 1e-6 * size, np.abs(before), min(size, 1.0))
        if not np.all(np.abs(after - before) <= MAX_CORRECTION * scale + 1e-9):
            raise ProblemError(refusal)
        radius = arb(2) ** -130 * arb(max(size, 1e-9))
        if not _krawczyk(residual, slopes, x, point, inverse, radius):
            raise ProblemError(
                f"{refusal}, and no isolated one was found next to it; give it exactly"
            )
        # Rounding the centres for storage moves them by less than the doubled radius covers.
        unit = dyadic(radius) / 2**20
        centres = [arb(0) if abs(v) < radius / 2**20 else v for v in point.entries()]
        return [
            ex.node("ball", data=(i, Fraction(round(dyadic(v) / unit)) * unit, 2 * dyadic(radius)))
            for i, v in enumerate(centres)
        ]


def _krawczyk(
    residual: Sequence[Expr],
    slopes: Sequence[Expr],
    x: Sequence[Expr],
    point: arb_mat,
    inverse: arb_mat,
    radius: arb,
) -> bool:
    # Krawczyk (1969): if m - C f(m) + (I - C f'(X)) (X - m) lies inside the box X round m,
    # then X holds exactly one zero of f.
    n = len(x)
    spread = arb_mat(n, 1, [radius * arb(0, 1)] * n)
    at_point = arb_mat(n, 1, enclose(residual, dict(zip(x, point.entries()))))
    over_box = arb_mat(n, n, enclose(slopes, dict(zip(x, (point + spread).entries()))))
    identity = arb_mat(n, n, [int(i == j) for i in range(n) for j in range(n)])
    image = (identity - inverse * over_box) * spread - inverse * at_point
    return all(abs(entry) < radius for entry in image.entries())
