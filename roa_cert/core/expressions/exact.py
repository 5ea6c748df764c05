"""Values of expressions in Arb ball arithmetic."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from fractions import Fraction

from flint import arb, ctx, fmpq

from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.quotients import enclose_quotient

PRECISION = 256


@contextmanager
def precision(bits: int = PRECISION) -> Iterator[None]:
    """Set Arb's working precision. It decides how narrow a ball is, never whether it is right."""
    before, ctx.prec = ctx.prec, bits
    try:
        yield
    finally:
        ctx.prec = before


def to_fmpq(value: Fraction | float) -> fmpq:
    return fmpq(*value.as_integer_ratio())


def to_fraction(value: fmpq) -> Fraction:
    return Fraction(int(value.p), int(value.q))


def to_arb(value: Fraction | float) -> arb:
    return arb(value) if isinstance(value, float) else arb(to_fmpq(value))


def dyadic(point: arb) -> Fraction:
    """Return the value of a ball of radius zero, such as `ball.mid()` or `ball.upper()`."""
    mantissa, exponent = point.man_exp()
    if abs(exponent) > 100_000:
        raise OverflowError("a number is too large or too small to write out")
    return int(mantissa) * Fraction(2) ** int(exponent)


def round_up(value: arb | Fraction) -> float:
    """Return a float that is at least `value`; infinity if nothing is known."""
    if isinstance(value, Fraction):
        with precision():
            value = to_arb(value)
    top = value.upper()
    if not top.is_finite():
        return math.inf
    near = float(top)
    return near if arb(near) >= top else math.nextafter(near, math.inf)


def round_down(value: arb | Fraction) -> float:
    return 0.0 - round_up(-value)


def ball_function(op: str, a: arb) -> arb:
    """Apply a primitive to a ball. Outside its domain the result is not finite."""
    if not a.is_finite():
        return arb.nan()
    if op == "recip":
        return 1 / a
    if op == "sign":
        return arb(1) if a > 0 else arb(-1) if a < 0 else arb(0, 1)
    return enclose_quotient(op, a) if "/" in op else getattr(a, op)()


def _ball_power(a: arb, power: int) -> arb:
    if power == 1 or not a.is_finite():
        return a
    if power % 2:
        return (a.lower() ** power).union(a.upper() ** power)
    return (a.abs_lower() ** power).union(a.abs_upper() ** power)


def enclose(
    roots: Iterable[Expr], values: Mapping[Expr, arb] | None = None, bits: int = PRECISION
) -> list[arb]:
    """Enclose each root, for every choice of the variables within their balls."""
    roots = list(roots)
    ball = dict(values or {})
    with precision(bits):
        for e in ex.in_order(roots, leaves=ball):
            if e not in ball:
                ball[e] = _enclose_node(e, [ball[arg] for arg in e.args])
                if e.op == "exp" and not ball[e].is_finite():
                    ball[e] = _power_down_to_zero(e, ball)
    return [ball[root] for root in roots]


def _power_down_to_zero(e: Expr, ball: Mapping[Expr, arb]) -> arb:
    """A positive power of what is never negative has a value where its logarithm has none."""
    found = ex.as_power(e)
    if not (found and found[0] in ball and ex.is_never_negative(found[0])):
        return arb.nan()
    top = ball[found[0]].upper()
    return top if top.is_zero() else (ball_function("log", top) * to_arb(found[1])).exp().union(0)


def _enclose_node(e: Expr, args: list[arb]) -> arb:
    match e.op:
        case "const":
            return to_arb(e.data)
        case "pi":
            return arb.pi()
        case "ball":
            return to_arb(e.data[1]) + to_arb(e.data[2]) * arb(0, 1)
        case "sum":
            return sum((to_arb(c) * a for c, a in zip(e.data[1], args)), to_arb(e.data[0]))
        case "mul":
            return math.prod(map(_ball_power, args, e.data))
        case "max":
            return args[0].max(args[1]) if all(a.is_finite() for a in args) else arb.nan()
        case "unit":
            ratio = args[0] / args[1].sqrt()
            return ratio if ratio.is_finite() and ratio.rad() < 1 else arb(0, 1)
    return ball_function(e.op, args[0])


def approximate(e: Expr) -> float:
    """Return the float next to a constant expression; NaN if it has no value."""
    value = enclose([e])[0]
    return float(value.mid()) if value.is_finite() else math.nan
