"""Ball arithmetic on lanes, and the elementary functions in terms of it.

A ball is a pair (mid, rad). The bounds assume IEEE 754 doubles that round to nearest, and no more.
A function is an exact identity that makes its argument small, and then a series, both in ball
arithmetic. So all that is left to bound by hand is the tail of each series.
"""

import math

import numpy as np

from roa_cert.core.arithmetic.compiling import inner
from roa_cert.core.arithmetic.lanes import (
    Lanes,
    exponent,
    if_at_most,
    if_equal,
    if_less,
    lanes,
    nearest_integer,
    sqrt,
    two_to_the,
)
from roa_cert.core.arrays import Array

Ball = tuple[Lanes, Lanes]

EPS = 2.0**-52  # twice the relative error of one operation
# Covers every underflow, and is large enough that its own square is not subnormal (slow).
TINY = 2.0**-480
NAN, INF = math.nan, math.inf

# Each is a head of 33 bits, whose product with an integer below 2^20 is exact, and the float
# next to the rest.
HALF_PI = float.fromhex("0x1.921fb544p+0"), float.fromhex("0x1.0b4611a626331p-34")
LOG_2 = float.fromhex("0x1.62e42feep-1"), float.fromhex("0x1.a39ef35793c76p-33")

# Each series leaves a tail below 2^-60 up to the stated size of its variable.
_SINC = np.array([(-1) ** j / math.factorial(2 * j + 1) for j in range(10)])  # x^2 <= 0.7
_COS = np.array([(-1) ** j / math.factorial(2 * j) for j in range(10)])  # x^2 <= 0.7
_EXPM1 = np.array([1 / math.factorial(j + 1) for j in range(17)])  # (e^x - 1)/x; |x| <= 0.51
_ATANH = np.array([1 / (2 * j + 1) for j in range(13)])  # atanh(x)/x; |x^2| <= 0.041


@inner
def padded(radius: Lanes, operations: float) -> Lanes:
    """Make up for the rounding in a non-negative result of so many chained operations."""
    return radius * (1.0 + operations * EPS) + TINY


@inner
def add(a: Ball, b: Ball) -> Ball:
    mid = a[0] + b[0]
    return mid, padded(a[1] + b[1] + EPS * abs(mid), 8.0)


@inner
def mul(a: Ball, b: Ball) -> Ball:
    mid = a[0] * b[0]
    return mid, padded(abs(a[0]) * b[1] + a[1] * (abs(b[0]) + b[1]) + EPS * abs(mid), 8.0)


@inner
def reciprocal(a: Ball) -> Ball:
    size = abs(a[0])
    clearance = if_less(a[1], size, size - a[1], NAN)
    return 1.0 / a[0], padded((a[1] / clearance + EPS) / size, 8.0) + 0.0 * size


@inner
def upper(a: Ball) -> Lanes:
    top = a[0] + padded(a[1] + 2.0 * EPS * abs(a[0]), 8.0)
    return if_less(abs(top), INF, top, INF)


@inner
def _exact(x: Lanes) -> Ball:
    return x, lanes(0.0)


@inner
def _plus(a: Ball, x: float) -> Ball:
    return add(a, _exact(lanes(x)))


@inner
def _pick(x: Lanes, limit: float, below: Ball, other: Ball) -> Ball:
    return if_less(x, limit, below[0], other[0]), if_less(x, limit, below[1], other[1])


@inner
def _root(a: Ball) -> Ball:
    mid = sqrt(a[0])
    return mid, padded(if_less(a[1], a[0], a[1] / mid, NAN) + EPS * mid, 8.0)


@inner
def _series(coefficients: Array, x: Ball, reach: float) -> Ball:
    total = _exact(lanes(0.0))
    for j in range(len(coefficients) - 1, -1, -1):
        c = lanes(coefficients[j])
        total = add(mul(total, x), (c, 0.5 * EPS * abs(c)))
    return total[0], if_at_most(abs(x[0]) + x[1], reach, total[1] * (1.0 + EPS) + 2.0**-59, NAN)


@inner
def _multiple(k: Lanes, constant: tuple[float, float], start: Ball) -> Ball:
    """Return start + k * constant, for a whole number k."""
    head, rest = k * constant[0], k * constant[1]
    error = if_less(abs(k), 2.0**20, 0.0, EPS * abs(head))
    return add(add(start, (head, error)), (rest, 2.0 * EPS * abs(rest)))


@inner
def sine(a: Ball, quarters: float) -> Ball:
    """Enclose sin(a + quarters pi/2)."""
    k = nearest_integer(a[0] * (2.0 / math.pi))
    r = _multiple(-k, HALF_PI, _exact(a[0]))
    square = mul(r, r)
    s, c = mul(r, _series(_SINC, square, 0.7)), _series(_COS, square, 0.7)
    k += quarters  # this and the next lines are exact: from 2^52 on, r is too wide for the series
    phase = k - 4.0 * nearest_integer(0.25 * k - 0.375)  # k mod 4
    parity = abs(abs(phase - 1.0) - 1.0)
    value, other = _pick(parity, 0.5, s, c), _pick(parity, 0.5, c, s)
    # Within the ball, the slope is at most the other function's size plus the radius.
    slope = abs(other[0]) + other[1] + a[1]
    rad = padded(value[1] + a[1] * if_less(slope, 1.0, slope, 1.0), 8.0)
    whole = 0.0 * a[0] + 0.0 * a[1], lanes(1.0)  # [-1, 1], unless a is unknown
    return _pick(rad, 1.0, (if_less(phase, 1.5, value[0], -value[0]), rad), whole)


@inner
def _exp(x: Lanes) -> Ball:
    small = if_less(x, -700.0, -700.0, x)  # TINY covers all below
    k = nearest_integer(if_less(small, 709.0, small, 0.0) * (1.0 / math.log(2.0)))
    r = _multiple(-k, LOG_2, _exact(small))
    return mul(_plus(mul(r, _series(_EXPM1, r, 0.51)), 1.0), _exact(two_to_the(k)))


@inner
def _log(x: Lanes) -> Ball:
    is_normal = if_less(x, 2.0**1022, x, 0.0)
    k = exponent(if_less(2.0**-1021, is_normal, x * math.sqrt(2.0), 1.0))
    m = _exact(if_less(2.0**-1021, is_normal, x * two_to_the(-k), NAN))
    t = mul(_plus(m, -1.0), reciprocal(_plus(m, 1.0)))  # log m = 2 atanh t
    return _multiple(k, LOG_2, mul(add(t, t), _series(_ATANH, mul(t, t), 0.041)))


@inner
def _atan(a: Ball) -> Ball:
    size = abs(a[0]), a[1]
    t = _pick(size[0], 1.0, size, reciprocal(size))  # atan x = pi/2 - atan(1/x)
    for _ in range(2):  # the tangent of half the angle
        t = mul(t, reciprocal(_plus(_root(_plus(mul(t, t), 1.0)), 1.0)))
    square = mul(t, t)
    angle = mul((4.0 * t[0], 4.0 * t[1]), _series(_ATANH, (-square[0], square[1]), 0.041))
    angle = _pick(size[0], 1.0, angle, _multiple(lanes(1.0), HALF_PI, (-angle[0], angle[1])))
    return if_less(a[0], 0.0, -angle[0], angle[0]), angle[1]


@inner
def _asin(x: Lanes) -> Ball:
    cosine = _root(mul(_plus(_exact(x), 1.0), _plus(_exact(-x), 1.0)))
    cosine = if_equal(abs(x), 1.0, 0.0, cosine[0]), if_equal(abs(x), 1.0, 0.0, cosine[1])
    half = _atan(mul(_exact(x), reciprocal(_plus(cosine, 1.0))))
    return add(half, half)


@inner
def _tanh(x: Lanes) -> Ball:
    """A network has one for each unit, so its series is summed in plain floats."""
    twice = -2.0 * if_less(300.0, abs(x), 300.0, abs(x))  # TINY covers all beyond
    k = nearest_integer(if_less(twice, 0.0, twice, 0.0) * (1.0 / math.log(2.0)))
    r, total, power = _multiple(-k, LOG_2, _exact(twice)), lanes(0.0), _exact(two_to_the(k))
    for j in range(len(_EXPM1) - 1, -1, -1):
        total = total * r[0] + _EXPM1[j]
    # As |r| < 0.35, no partial sum is above 1.2, and a step rounds by 1.2 EPS at most. Each later
    # step scales that by r, so all of it is below 2 EPS. The series' slope is below 1.
    quotient = total, 3.0 * EPS + r[1]
    e = add(mul(mul(r, quotient), power), _plus(power, -1.0))  # tanh |x| = -e / (e + 2)
    value = mul(e, reciprocal(_plus(e, 2.0)))
    return if_less(x, 0.0, value[0], -value[0]), value[1]


RISING = ("exp", "log", "sqrt", "atan", "asin", "tanh")


@inner
def rising(which: int, a: Ball) -> Ball:
    """Enclose RISING[which], which lies between its values at the ball's ends."""
    bottom = top = a[0]
    for side in (-1.0, 1.0):
        x = if_equal(a[1], 0.0, a[0], side * upper((side * a[0], a[1])))
        x += 0.0 * x  # an infinite end is unknown
        if which == 0:
            value = _exp(x)
        elif which == 1:
            value = _log(x)
        elif which == 2:
            value = sqrt(x), EPS * sqrt(x)
        elif which == 3:
            value = _atan(_exact(x))
        else:
            value = _asin(x) if which == 4 else _tanh(x)
        bottom, top = top, side * upper((side * value[0], value[1]))
    mid = 0.5 * bottom + 0.5 * top
    return mid, padded(0.5 * top - 0.5 * bottom + EPS * abs(mid), 8.0)
