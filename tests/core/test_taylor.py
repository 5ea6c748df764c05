import itertools
from fractions import Fraction

import mpmath
import pytest
from enclosures import DIGITS, EXPRESSIONS, XY, exactly, parsed, seeded
from flint import fmpq
from hypothesis import given
from hypothesis import strategies as st
from random_systems import precisely

from roa_cert.core.arithmetic.taylor import TaylorAlgebra, root_above
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions.exact import to_fraction

END = st.integers(0, 8).map(lambda k: Fraction(k, 16))
SIDE = st.tuples(END.map(lambda end: -end), END)
SLACK = Fraction(1, 10 ** (DIGITS - 20))


def value_at(text, point):
    with mpmath.workdps(DIGITS):
        x, y = (mpmath.mpf(v.numerator) / v.denominator for v in map(Fraction, point))
        return exactly(precisely(text, x=x, y=y))


def range_at(model, point):
    x, y = map(Fraction, point)
    terms = [(*map(to_fraction, c), x**i * y**j) for (i, j), c in model.terms().items()]
    middle, radius = sum(c * m for c, _, m in terms), sum(r * abs(m) for _, r, m in terms)
    return middle - radius - SLACK, middle + radius + SLACK


def algebra_on(box, order, graded=(0, 1)):
    sides = box and [tuple(fmpq(*end.as_integer_ratio()) for end in side) for side in box]
    return TaylorAlgebra(XY, sides, order, graded)


@pytest.mark.parametrize("text", EXPRESSIONS)
@seeded(8)
@given(st.tuples(SIDE, SIDE), st.integers(1, 5), st.sampled_from([(0, 1), (0,), ()]))
def test_a_model_encloses_mpmath_throughout_its_box(text, box, order, graded):
    algebra = algebra_on(box, order if len(graded) == 2 else min(order, 2), graded)
    [model] = algebra([parsed(text)])
    least, most = map(to_fraction, algebra.range(model))
    for point in itertools.product(*((low, 0, (low + 2 * high) / 3, high) for low, high in box)):
        value, (low, high) = value_at(text, point), range_at(model, point)
        assert low <= value <= high
        assert least - SLACK <= value <= most + SLACK


@pytest.mark.parametrize("text", ["sin(3*x + y)", "log(1.5 + x + x*y)", "x/(1.5 + y)"])
def test_the_remainder_vanishes_as_fast_as_the_terms_left_out(text):
    [model] = algebra_on([(-0.5, 0.5)] * 2, 3)([parsed(text)])
    low, high = range_at(model, (1e-4, -1e-4))
    assert high - low < 1e-14


@pytest.mark.parametrize(
    "text", ["sin(x*y + 1)", "x*cos(y)", "tanh(x - 2)**2", "atan(x**3)", "clip(x + y, -1, 2)"]
)
@seeded(15)
@given(st.tuples(*[st.floats(-1e4, 1e4) | st.floats(-3, 3)] * 2))
def test_a_model_without_a_box_holds_everywhere(text, point):
    low, high = range_at(algebra_on(None, 1)([parsed(text)])[0], point)
    assert low <= value_at(text, point) <= high


@pytest.mark.parametrize("text", ["1/(x - 0.4)", "log(x + 0.5)", "sqrt(0.3 - x)", "asin(3*x)"])
@pytest.mark.parametrize("box", [[(-0.5, 0.5)] * 2, None])
def test_there_is_no_model_across_the_edge_of_a_domain(text, box):
    with pytest.raises(NotProved):
        algebra_on(box, 3)([parsed(text)])


@seeded(50)
@given(st.floats(min_value=1e-300, max_value=1e300).map(Fraction))
def test_a_root_is_rounded_up(square):
    assert square <= to_fraction(root_above(square)) ** 2 <= square * Fraction(1001, 1000)
