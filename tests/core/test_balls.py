import math
import operator
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from enclosures import DIGITS, ends, exactly, holds, seeded
from flint import arb, fmpq
from hypothesis import example, given
from hypothesis import strategies as st

from roa_cert.core.arithmetic.arb_balls import ArbBalls
from roa_cert.core.arithmetic.balls import Balls, Gather
from roa_cert.core.expressions.exact import precision, round_down, round_up

pytestmark = [
    pytest.mark.parametrize("kind", [Balls, ArbBalls]),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # overflow is part of the test
]

FUNCTIONS = "sin", "cos", "exp", "log", "sqrt", "atan", "asin", "tanh"
ANY = st.floats(allow_nan=False, allow_infinity=False) | st.floats(-4, 4)
PLACES = st.sampled_from([-1, 1]) | st.floats(-1, 1)
# A ball's middle and radius, and the place of a point in it.
BALL = st.tuples(ANY, st.just(0.0) | ANY.map(abs), PLACES)
MODEST = st.tuples(st.floats(-30, 30) | st.floats(-1, 1), st.just(0.0) | st.floats(0, 0.5), PLACES)


def column(kind, drawn):
    """Return balls of shape (len(drawn), 1), and an exact point in each."""
    mid, rad, _ = np.array(drawn).T[:, :, None]
    points = [Fraction(m) + Fraction(r) * Fraction(t) for m, r, t in drawn]
    return kind.around(mid, rad), points


@seeded(100)
@given(BALL, BALL)
@example((1.1e300, 0.0, 1), (3.3e-310, 0.0, 1))  # the error of the smaller factor underflows
@example((1e308, 0.0, 1), (1e308, 0.0, 1))
@example((1e-200, 0.0, 1), (1e-200, 0.0, 1))
def test_arithmetic_encloses_the_exact_value(kind, left, right):
    (a, [x]), (b, [y]) = column(kind, [left]), column(kind, [right])
    for op in (operator.add, operator.sub, operator.mul):
        assert holds(op(a, b), (0, 0), op(x, y))
    assert holds(-a, (0, 0), -x)
    assert holds(a.reciprocal(), (0, 0), 1 / x) if x else ends(a.reciprocal(), (0, 0)) is None
    assert holds(a.swept(), (0, 0), x) and holds(a.swept(), (0, 0), -x)
    assert holds(a.centres() + a.radii().swept(), (0, 0), x)
    assert float(a.lower()[0, 0]) <= x <= float(a.upper()[0, 0])


@seeded(60)
@given(MODEST)
def test_functions_enclose_mpmath_or_are_unknown_outside_their_domain(kind, drawn):
    a, [x] = column(kind, [drawn])
    with mpmath.workprec(3000):  # enough for a subnormal's cube
        for name in FUNCTIONS:
            value = getattr(mpmath, name)(mpmath.mpf(x.numerator) / x.denominator)
            if value.imag or not mpmath.isfinite(value):
                assert ends(a.function(name), (0, 0)) is None
            else:
                assert holds(a.function(name), (0, 0), exactly(value.real))


@pytest.mark.parametrize("name", [*FUNCTIONS, "recip"])
def test_functions_are_tight_at_a_point(kind, name):
    low, high = ends(kind.around([[0.3]]).function(name), (0, 0))
    with mpmath.workdps(DIGITS):
        value = 1 / mpmath.mpf(0.3) if name == "recip" else getattr(mpmath, name)(0.3)
        assert low <= exactly(value) <= high < low + Fraction(1, 10**13)


@seeded(40)
@given(st.lists(st.tuples(BALL | MODEST, MODEST, st.integers(0, 2)), min_size=1, max_size=6))
@example([((1.0, 0.0, 1), (1.0, 0.0, 1), 0)] + [((2.0**-53, 0.0, 1), (1.0, 0.0, 1), 0)] * 40)
def test_sums_and_matrix_products_enclose_the_exact_value(kind, rows):
    left, right, targets = zip(*rows)
    (a, xs), (b, ys) = column(kind, left), column(kind, right)
    plan, every = Gather(targets, 3), np.arange(len(rows))
    assert holds(a.total(), (0, 0), sum(xs))
    image = a.as_matrix(np.array(targets), every, (3, len(rows)))(b)
    swept = a.swept_products(b, every, every, plan)
    for target in range(3):
        chosen = [k for k in every if targets[k] == target]
        assert holds(a.gather(plan), (target, 0), sum(xs[k] for k in chosen))
        assert holds(image, (target, 0), sum(xs[k] * ys[k] for k in chosen))
        assert holds(swept, (target, 0), -sum(abs(xs[k] * ys[k]) for k in chosen))


def test_only_the_masked_rows_are_swept(kind):
    swept = kind.stack([kind.around([[2.0]]), kind.around([[3.0]])]).swept(np.array([True, False]))
    assert swept.lower()[:, 0] == pytest.approx([-2, 3])
    assert swept.upper()[:, 0] == pytest.approx([2, 3])


@pytest.mark.parametrize("value", [Fraction(1, 3), Fraction(-1, 10**330), Fraction(10**400, 7)])
def test_conversions_from_arb_round_outwards(kind, value):
    with precision():
        assert holds(kind.column([arb(fmpq(*value.as_integer_ratio()))]), (0, 0), value)
    assert round_down(value) < value < round_up(value)


@pytest.mark.parametrize("unknown", [(math.nan, 0), (math.inf, 0), (-math.inf, 0), (1, math.inf)])
def test_an_unknown_ball_gives_no_bound(kind, unknown):
    a, one = kind.around([[unknown[0]]], unknown[1]), kind.around([[1.0]])
    for result in (a, a + one, a * one, a - a, a.total(), a.function("tanh")):
        assert (result.lower()[0, 0], result.upper()[0, 0]) == (-math.inf, math.inf)
