"""The smooth quotients (g(t) - g(0)) / t, for g = sin, exp, atan and t -> log(1 + t).

The operation "g/k" is the k-th derivative M_k of that quotient. Two facts give its values:

    M_k(t) = integral of s^k g^(k+1)(s t) over s in [0, 1],     t M_k = g^(k) - k M_(k-1).
"""

import math
from fractions import Fraction

from flint import arb, ctx

QUOTIENTS = ("sin", "exp", "log", "atan")


def parts(op: str) -> tuple[str, int]:
    name, _, order = op.partition("/")
    return name, int(order)


def series_coefficient(name: str, j: int) -> Fraction:
    """Return the coefficient of t^j in g, for j >= 1."""
    if name in ("exp", "log"):
        return Fraction(1, math.factorial(j)) if name == "exp" else Fraction((-1) ** (j - 1), j)
    return Fraction(j % 2 * (-1) ** (j // 2), math.factorial(j) if name == "sin" else j)


def at_zero(op: str) -> Fraction:
    name, k = parts(op)
    return math.factorial(k) * series_coefficient(name, k + 1)


def _derivative(name: str, j: int, t: arb) -> arb:
    """Enclose the j-th derivative of g - g(0)."""
    if name == "sin":
        return (t + arb.pi() * j / 2).sin()
    if j == 0:
        return t.expm1() if name == "exp" else t.log1p() if name == "log" else t.atan()
    if name == "exp":
        return t.exp()
    if name == "log":
        return (-1) ** (j - 1) * math.factorial(j - 1) * math.prod([1 / (1 + t)] * j)
    angle = t.atan()
    return math.factorial(j - 1) * math.prod([angle.cos()] * j) * ((angle + arb.pi() / 2) * j).sin()


def enclose_quotient(op: str, t: arb) -> arb:
    name, k = parts(op)
    if name == "log" and not t.lower() > -1:  # past the pole, the derivatives are finite again
        return arb.nan()

    def mean(order: int, end: arb) -> arb:
        if name == "log":  # monotone, and a ball round [0, end] could reach the pole
            ends = [_derivative(name, order + 1, x) for x in (end.lower(), end.upper(), arb(0))]
            return ends[0].union(ends[1]).union(ends[2]) / (order + 1)
        return _derivative(name, order + 1, end.union(arb(0))) / (order + 1)

    middle, before = t.mid(), ctx.prec
    if abs(middle) < arb(2) ** -before:
        return mean(k, t)
    ctx.prec = before * (k + 2)  # each step of the recurrence cancels as many bits as t is small
    try:
        value = arb(0)
        for j in range(k + 1):
            value = (_derivative(name, j, middle) - j * value) / middle
    finally:
        ctx.prec = before
    return value + mean(k + 1, t) * arb(0, t.rad())
