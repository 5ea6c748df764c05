import itertools
from fractions import Fraction
from functools import cache

import mpmath
import numpy as np
import pytest
from enclosures import DIGITS, EXPRESSIONS, XY, ends, exactly, form_range, holds, parsed, seeded
from hypothesis import given
from hypothesis import strategies as st
from random_systems import precisely

from roa_cert.core.arithmetic import forms
from roa_cert.core.arithmetic.arb_balls import ArbBalls
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.tape import Tape
from roa_cert.core.expressions.calculus import derivative
from roa_cert.core.expressions.functions import FUNCTIONS

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
KINDS = pytest.mark.parametrize("kind", [Balls, ArbBalls])
CENTRE, HALF = st.floats(-0.6, 0.6), st.sampled_from([1e-6, 0.01, 0.1, 0.3]) | st.floats(0, 0.3)
CORNERS = list(itertools.product([-1, 1], repeat=2))


@cache
def tape(text, kind):
    return Tape([parsed(text)], XY, kind)


def form_on(text, kind, centre, half, blur=0.0):
    return tape(text, kind)(np.array(centre)[:, None], np.array(half)[:, None], blur)[0]


def value_at(text, centre, half, d):
    with mpmath.workdps(DIGITS):
        x, y = (mpmath.mpf(c) + mpmath.mpf(h) * t for c, h, t in zip(centre, half, d))
        return exactly(precisely(text, x=x, y=y))


def test_every_function_of_the_file_format_is_tried():
    assert all(any(f"{name}(" in text for text in EXPRESSIONS) for name in FUNCTIONS)


@KINDS
@pytest.mark.parametrize("text", EXPRESSIONS)
@seeded(10)
@given(st.tuples(CENTRE, CENTRE), st.tuples(HALF, HALF), st.tuples(*[st.floats(-1, 1)] * 2))
def test_a_form_encloses_mpmath_throughout_its_box(kind, text, centre, half, inner):
    form = form_on(text, kind, centre, half)
    bound, spread = float(forms.lower_bound(form)[0]), float(form.spread()[0, 0])
    if bound == -np.inf:  # the box comes near a pole
        return
    middle, slack = value_at(text, centre, half, (0, 0)), Fraction(1, 10 ** (DIGITS - 5))
    for d in [(0, 0), inner, *CORNERS]:
        value, (low, high) = value_at(text, centre, half, d), form_range(form, d)
        assert low - slack <= value <= high + slack
        assert bound <= value + slack and abs(value - middle) - slack <= spread


@KINDS
@pytest.mark.parametrize("text", EXPRESSIONS)
def test_a_form_is_of_second_order_and_has_the_true_slopes(kind, text):
    centre, half = (0.07, -0.03), (2.0**-14, 2.0**-14)
    form = form_on(text, kind, centre, half)
    low, high = form_range(form, (1, -1))
    assert high - low < 1e-8
    # The proof at the equilibrium drops the linear coefficients, so they hold no remainder.
    wide = form_on(text, kind, centre, (0.25, 0.25))
    for j, d in enumerate([(1e-40, 0), (0, 1e-40)], 1):
        rise = value_at(text, centre, (0.25, 0.25), d) - value_at(text, centre, half, (0, 0))
        low, high = ends(wide.balls, (wide.terms.index((0, j)), 0)) if rise else (0, 0)
        assert low - Fraction(1e-30) <= rise / Fraction(1e-40) <= high + Fraction(1e-30)


@KINDS
@pytest.mark.parametrize(
    "text", ["1/(x - 0.1)", "log(x + 0.1)", "sqrt(0.1 - x)", "asin(x + 0.9)", "tan(10*x)"]
)
def test_a_box_that_leaves_the_domain_has_no_bound(kind, text):
    for spelling in (text, f"-{text}", f"tanh({text})", f"max({text}, 0)"):
        assert forms.lower_bound(form_on(spelling, kind, (0, 0), (0.2, 0.2)))[0] == -np.inf


@KINDS
def test_a_blurred_form_holds_for_every_centre(kind):
    text, half = "sin(3*x + y)*x**2", (0.05, 0.05)
    form = form_on(text, kind, (0.3, 0.2), half, np.array([[0.125], [0.0]]))
    for x, d in itertools.product([0.18, 0.42], CORNERS):
        low, high = form_range(form, d)
        assert low <= value_at(text, (x, 0.2), half, d) <= high


@KINDS
@pytest.mark.parametrize("centre, slopes", [(0.5, [1]), (-0.5, [-1]), (0.1, [-1, 0, 1])])
def test_the_slope_at_a_kink_covers_both_sides(kind, centre, slopes):
    slope = Tape(derivative([parsed("abs(x)")], XY[0]), XY, kind)
    form = slope(np.array([[centre], [0.0]]), np.full((2, 1), 0.1))[0]
    assert [s for s in (-1, 0, 1) if holds(form.balls, (0, 0), s)] == slopes
