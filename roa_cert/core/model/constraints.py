"""Identities g(x) = 0 that tie the states, and the proof that the closed loop preserves them.

If g' (for a map, the next g) is a combination of the g with continuous coefficients, then a motion
that starts with g = 0 keeps it, by Gronwall's inequality.
"""

from collections.abc import Sequence

import numpy as np
from flint import arb, arb_mat, fmpq_mpoly

from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import jacobian, over_common_denominator, substitute
from roa_cert.core.expressions.exact import enclose, precision
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.polynomial import as_expression, in_atoms
from roa_cert.core.expressions.zeros import is_zero


def along(e: Expr, x: Sequence[Expr], f: Sequence[Expr], discrete: bool) -> Expr:
    """Return the rate of `e` along a motion; for a map, its next value."""
    return substitute([e], dict(zip(x, f)))[0] if discrete else ex.dot(jacobian([e], x)[0], f)


def vanishes_on(e: Expr, constraints: Sequence[Expr]) -> bool:
    """Tell whether `e` is proved to be a combination of the constraints."""
    return is_zero(e) or (bool(constraints) and is_zero(remainder(e, constraints)))


def remainder(e: Expr, constraints: Sequence[Expr]) -> Expr:
    """Return `e` less a combination of the constraints, by polynomial division."""
    (top,), below = over_common_denominator([e])
    if not constraints or (found := in_atoms([top, *constraints])) is None:
        return e
    (rest, *divisors), atoms = found
    # With the linear ones first, and each reduced by those before it, division seldom sticks.
    basis: list[fmpq_mpoly] = []
    for divisor in sorted(divisors, key=lambda p: p.total_degree()):
        for known in basis:
            divisor %= known
        basis += [] if divisor.is_zero() else [divisor]
    for divisor in basis * len(basis):
        rest %= divisor
    return as_expression(rest, atoms) / ex.product(below.items())


def pivots(
    constraints: Sequence[Expr],
    x: Sequence[Expr],
    near: Sequence[Expr],
    among: Sequence[int] | None = None,
) -> list[int]:
    """Choose a state for each constraint to determine."""
    among = range(len(x)) if among is None else among
    at = dict(zip(x, enclose(near)))
    rows = np.array(
        [[float(b.mid()) for b in enclose(row, at)] for row in jacobian(constraints, x)]
    )
    chosen = []
    with np.errstate(all="ignore"):
        for k in range(len(rows)):
            chosen.append(i := among[np.nan_to_num(np.abs(rows[k, among])).argmax()])
            rows = rows - np.outer(rows[:, i], rows[k] / rows[k, i])
    return chosen


def determine(
    constraints: Sequence[Expr], x: Sequence[Expr], chosen: Sequence[int], box: Sequence[arb]
) -> bool:
    """Tell whether, on the box, g has an invertible Jacobian in the chosen states."""
    slopes = [entry for row in jacobian(constraints, [x[i] for i in chosen]) for entry in row]
    with precision():
        size = arb_mat(len(chosen), len(chosen), enclose(slopes, dict(zip(x, box)))).det()
    return bool(size > 0 or size < 0)
