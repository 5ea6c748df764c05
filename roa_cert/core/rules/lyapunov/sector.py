"""Takes input limits out of f, on the unit ball of w.

Let s = clip(v, low, high), with v linear and strictly inside its limits at 0. A limit that v cannot
reach on the ball is dropped. Otherwise s = v - e, with the excess e as a new variable. Then
e (s - h) >= 0 for any h between the limits: where e > 0, s is the upper limit, and where e < 0 the
lower one (the generalised sector condition of Gomes da Silva and Tarbouriech, 2005).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from roa_cert.core.arithmetic.taylor import root_above
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import enclose, round_down, round_up, to_fraction
from roa_cert.core.expressions.expr import Expr


@dataclass(frozen=True)
class Limit:
    """All is measured from v(0), in units of v's reach on the ball. So |e| <= 1 there."""

    slopes: tuple[Fraction, ...]
    low: float  # rounded inwards
    high: float


def without_limits(
    roots: Sequence[Expr], w: Sequence[Expr]
) -> tuple[list[Expr], list[Expr], list[Limit]]:
    """Return the new roots, the excesses, and their limits. At w = 0 each excess is 0."""
    clips = {e: found for e in ex.in_order(roots) if (found := _as_clip(e, w))}
    new: dict[Expr, Expr] = {}
    excesses: list[Expr] = []
    limits: list[Limit] = []
    for e in ex.in_order(roots, leaves=clips):
        if e in clips:
            new[e], reach, limit = clips[e]
            if limit.low > -1 or limit.high < 1:
                excesses.append(ex.var("excess", len(limits)))
                limits.append(limit)
                new[e] -= excesses[-1] * reach
    return substitute(roots, new), excesses, limits


def _with_constant(e: Expr) -> tuple[Expr, Expr] | None:
    """Return (a, c) if `e` is max(a, c), and c alone is a constant."""
    if e.op != "max" or bool(e.args[0].variables) == bool(e.args[1].variables):
        return None
    a, b = e.args
    return (a, b) if a.variables else (b, a)


def _as_clip(e: Expr, w: Sequence[Expr]) -> tuple[Expr, Fraction, Limit] | None:
    if (outer := _with_constant(e)) is None:
        return None
    (v, low), high = outer, None
    if inner := _with_constant(-v):  # max(low, -max(a, c)) = max(low, min(-a, -c))
        v, high = -inner[0], -inner[1]
    slopes = {term: c for c, term in ex.terms(v)[1] if term.variables}
    if not slopes.keys() <= set(w):
        return None
    reach = to_fraction(root_above(sum((c * c for c in slopes.values()), Fraction(0))))
    rest = v - ex.linear((c, term) for term, c in slopes.items())
    below = round_up(enclose([(low - rest) / reach])[0])
    above = math.inf if high is None else round_down(enclose([(high - rest) / reach])[0])
    if not below < 0 < above:
        return None
    scaled = tuple(slopes.get(term, 0) / reach for term in w)
    return v, reach, Limit(scaled, max(below, -1.0), min(above, 1.0))
