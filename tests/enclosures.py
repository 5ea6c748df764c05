"""What the tests of the trusted arithmetic share."""

from fractions import Fraction

import mpmath
from hypothesis import settings

from roa_cert.core.arithmetic.arb_balls import ArbBalls
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.exact import dyadic
from roa_cert.core.model.scope import Scope

DIGITS = 150
XY = ex.variables("x", 2)

# Every function of the file format, alone and nested. All are defined next to x = y = 0.
EXPRESSIONS = (
    "sin(3*x + y)", "cos(3*x - y)", "tan(x + y/2)", "asin(x/2 + y/3)", "acos(x*y + 0.3)",
    "atan(3*x - y + 1)", "sinh(x + 2*y)", "cosh(x - y)", "tanh(3*x + y - 0.5)", "exp(2*x - y)",
    "log(1.5 + x + x*y)", "sqrt(1.5 + x - y**2)", "abs(x - y)", "min(x, y**2, 0.2)",
    "max(x*y, 0.1 - x)", "clip(2*x + y, -0.5, 0.25)", "x/(1.5 + y)", "1/(y - 2)**2",
    "(2 + x)**(y - 0.3)", "(x + 2*y - 0.1)**7 - x**3*y**4", "pi*x**2*sin(y)**3",
    "sin(x*exp(y))/(2 + cos(x))", "abs(abs(x) - 0.3)*max(sin(y), x)", "exp(-20*(x - 0.3)**2)",
)  # fmt: skip


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


def parsed(text):
    return Scope({"states": ["x", "y"]}).expression(text, "the test", {})


def exactly(value):
    """Turn an mpmath number into a Fraction."""
    return Fraction(*map(int, mpmath.libmp.to_rational(mpmath.mpf(value)._mpf_)))


def ends(balls, index):
    """Return one ball's exact ends, or None if it is unknown."""
    try:
        if isinstance(balls, ArbBalls):
            ball = balls.values[index]
            mid, rad = dyadic(ball.mid()), dyadic(ball.rad())
        else:
            mid, rad = Fraction(balls.mid[index]), Fraction(balls.rad[index])
    except (ValueError, OverflowError):
        return None
    return mid - rad, mid + rad


def holds(balls, index, value):
    found = ends(balls, index)
    return found is None or found[0] <= value <= found[1]


def _combined(pairs):
    """Return the exact ends of a sum of ball * number, or None if a ball is unknown."""
    if any(ball is None for ball, _ in pairs):
        return None
    products = [[end * number for end in ball] for ball, number in pairs]
    return sum(map(min, products)), sum(map(max, products))


def form_range(form, d, box=0):
    """Evaluate a form at one d exactly, over all choices of its coefficients."""
    d = [1, *map(Fraction, d)]
    terms = enumerate(form.terms)
    return _combined([(ends(form.balls, (row, box)), d[i] * d[j]) for row, (i, j) in terms])


def model_range(poly, slopes, error, names, t, offsets, tube=0):
    """The same for a tube model at a time t. A name beyond the offsets is anywhere in [-1, 1]."""
    t = Fraction(t)
    pairs = [(ends(poly, (k, tube)), t**k) for k in range(len(poly.mid))]
    pairs.append((ends(Balls.around(0.0, error), tube), 1))
    for row, name in enumerate(names):
        orders = range(slopes.mid.shape[1])
        slope = _combined([(ends(slopes, (row, k, tube)), t**k) for k in orders])
        if slope and name >= len(offsets):
            slope = -max(map(abs, slope)), max(map(abs, slope))
        pairs.append((slope, offsets[name] if name < len(offsets) else 1))
    return _combined(pairs)
