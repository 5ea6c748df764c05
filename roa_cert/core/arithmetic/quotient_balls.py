"""The smooth quotients M_k of `expressions.quotients`, in terms of the kernel's operations.

M_k is enclosed at a ball's middle, by its series near 0 and by its recurrence elsewhere. The mean
value theorem then adds the radius times a bound on M_(k+1).
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from flint import arb

from roa_cert.core.expressions import quotients
from roa_cert.core.expressions.exact import precision, to_arb

Balls = Any  # `balls.Balls`, which imports this file

_TERMS, _NEAR = 48, 0.25
_MAX_ORDER = 20  # the factorials below are exact as floats


def enclose_quotient(op: str, a: Balls) -> Balls:
    name, k = quotients.parts(op)
    if k > _MAX_ORDER:
        return a * a.around(math.nan)
    t = a.centres()
    far, inverse = a.around(0.0), t.reciprocal()
    for j, derivative in zip(range(k + 1), _derivatives(name, t)):
        far = (derivative - far * a.around(float(j))) * inverse
    change = (_slope_bound(name, k, a) * a.radii()).swept()
    return a.where(abs(a.mid) <= _NEAR, _series(name, k, t), far) + change


@cache
def _coefficients(name: str, k: int) -> list[arb]:
    with precision():
        return [
            to_arb(quotients.series_coefficient(name, j + k + 1) * math.perm(j + k, k))
            for j in range(_TERMS)
        ]


def _series(name: str, k: int, t: Balls) -> Balls:
    # The coefficient of t^j is at most (j + k)^k. From j = _TERMS on, that bound grows by less than
    # 1.4 a term, so for |t| <= 1/4 the tail is at most 1.6 times its first term.
    total, coefficients = t.around(0.0, 2.0 * (_TERMS + k) ** k), t.column(_coefficients(name, k))
    for j in reversed(range(_TERMS)):
        total = total * t + coefficients[j, 0]
    return total


def _derivatives(name: str, t: Balls) -> Iterator[Balls]:
    """Yield g - g(0) at t, and then each derivative of g."""
    one, zero = t.around(1.0), t.around(0.0)
    if name == "sin":
        sin, cos = t.function("sin"), t.function("cos")
        yield from [sin, cos, -sin, -cos] * _MAX_ORDER
    elif name == "exp":
        exp = t.function("exp")
        yield from [exp - one, *[exp] * _MAX_ORDER]
    else:
        yield (one + t if name == "log" else t).function(name)
        # Derivative j + 1 is (-1)^j j! times 1/(1 + t)^(j + 1), or Im of 1/(t - i)^(j + 1).
        pole = (one + (t if name == "log" else t * t)).reciprocal()
        re, im = x, y = (pole, zero) if name == "log" else (t * pole, pole)
        for j in range(_MAX_ORDER):
            yield (re if name == "log" else im) * t.around((-1.0) ** j * math.factorial(j))
            re, im = re * x - im * y, re * y + im * x


def _slope_bound(name: str, k: int, a: Balls) -> Balls:
    """Bound |M_(k+1)| on a by 1/(k + 2) times the largest |g^(k+2)| between 0 and a."""
    number = a.around
    bound = number(float(math.factorial(k + 1) if name in ("log", "atan") else 1))
    if name == "exp":
        bound = number(np.maximum(a.upper(), 0.0)).function("exp")
    if name == "log":
        clearance = (number(1.0) + number(np.minimum(a.lower(), 0.0))).lower()
        bound = math.prod([number(np.maximum(clearance, 0.0)).reciprocal()] * (k + 2), start=bound)
    return bound * number(k + 2.0).reciprocal()
