"""The parser, the algebra and the derivatives, against mpmath on random expressions."""

import operator
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from flint import arb
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import (
    derivative,
    over_common_denominator,
    parities,
    substitute,
)
from roa_cert.core.expressions.exact import enclose
from roa_cert.core.expressions.parser import parse
from roa_cert.core.expressions.polynomial import as_polynomial
from roa_cert.core.expressions.zeros import is_zero
from roa_cert.numerics.evaluate import Evaluator
from roa_cert.reading.notation import respell
from roa_cert.reading.printing import expression_text

X, Y = ex.variables("x", 2)
NAMES = {"x": X, "y": Y, "pi": ex.PI}
mp = mpmath.mp.clone()
mp.dps = 60

seeded = settings(max_examples=120, derandomize=True, deadline=None, database=None)


def read(text, guards=None):
    return parse(respell(text), NAMES.__getitem__, {} if guards is None else guards)


# A formula is a pair: its text, and the same thing as a function of mpmath numbers.
LEAVES = [("x", lambda x, y: x), ("y", lambda x, y: y)] * 3 + [
    ("pi", lambda x, y: +mp.pi),
    *((text, lambda x, y, text=text: mp.mpf(text)) for text in ("2", "0.1", "3e-1")),
]
UNARY = {
    **{
        f"{n}({{}})": getattr(mp, n)
        for n in ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"]
    },
    **{f"{n}({{}})": getattr(mp, n) for n in ("exp", "log", "sqrt")},
    **{f"({{}})^{p}": lambda a, p=p: a ** mp.mpf(p) for p in ("2", "3", "-1", "1.5", "0.3")},
    "abs({})": abs,
    "-({})": operator.neg,
    "clip({}, -0.5, 0.5)": lambda a: min(max(a, -0.5), 0.5),
}
BINARY = {
    "({}) + ({})": operator.add,
    "({}) - ({})": operator.sub,
    "({})*({})": operator.mul,
    "({})/({})": operator.truediv,
    "min({}, {})": min,
    "max({}, {})": max,
}


def combine(operation, *parts):
    def value(x, y):
        result = (UNARY | BINARY)[operation](*(part(x, y) for _, part in parts))
        if isinstance(result, mp.mpc) or not mp.isfinite(result):
            raise ZeroDivisionError
        assume(abs(result) < 1e4)
        return mp.mpf(result)

    return operation.format(*(text for text, _ in parts)), value


formulas = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: (
        st.builds(combine, st.sampled_from(list(UNARY)), inner)
        | st.builds(combine, st.sampled_from(list(BINARY)), inner, inner)
    ),
    max_leaves=6,
)
# Generic points: none is on a kink or a pole.
points = st.sampled_from(np.random.default_rng(0).uniform(-1.5, 1.5, (30, 2)).tolist())


def value_at(e, point):
    ball = enclose([e], {X: arb(point[0]), Y: arb(point[1])})[0]
    return float(ball.mid()) if ball.is_finite() else np.nan


def defined(formula, point):
    """Parse a formula, and discard the example unless all of its guards hold at the point."""
    guards = {}
    try:
        e = read(formula[0], guards)
    except ProblemError:
        assume(False)
    values = [(guard.kind, value_at(guard.value, point)) for guard in guards]
    assume(all((abs(v) if kind == "pole" else v) > 1e-6 for kind, v in values))
    return e


@seeded
@given(formulas, points)
def test_where_the_guards_hold_the_text_is_defined_and_has_that_value(formula, point):
    e = defined(formula, point)
    expected = pytest.approx(float(formula[1](*map(mp.mpf, point))), rel=1e-14, abs=1e-25)
    assert value_at(e, point) == expected
    in_floats = Evaluator([e], [X, Y])(np.array(point))[0]
    assert in_floats == pytest.approx(expected.expected, rel=1e-7, abs=1e-9)


@seeded
@given(formulas, points)
def test_derivatives(formula, point):
    e, (x, y), h = defined(formula, point), map(mp.mpf, point), mp.mpf("1e-15")
    expected = float((formula[1](x + h, y) - formula[1](x - h, y)) / (2 * h))
    assert value_at(derivative([e], X)[0], point) == pytest.approx(expected, rel=1e-10, abs=1e-12)


@seeded
@given(formulas, points)
def test_rewriting_keeps_the_value(formula, point):
    e = defined(formula, point)
    expected = pytest.approx(value_at(e, point), rel=1e-14, abs=1e-25)
    [top], below = over_common_denominator([e])
    assert value_at(top / ex.product(below.items()), point) == expected
    assert value_at(substitute([e], {X: Y, Y: X})[0], point[::-1]) == expected
    assert value_at(read(expression_text(e, {X: "x", Y: "y"})), point) == expected
    if parity := parities([e], "x")[0]:
        assert parity * value_at(e, [-point[0], -point[1]]) == expected


@seeded
@given(st.text("xy()+-*/^.,12e −²'_", max_size=12))
def test_any_text_is_an_expression_or_one_line_of_error(text):
    try:
        assert parse(text, lambda name: X, {}).variables <= {X.data}
    except ProblemError as error:
        assert len(str(error).splitlines()) == 1


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("0.1 + 0.2", "3/10"),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1*4", 2),
        ("1 - 2 - 3", -4),
        ("8/4/2", 1),
        ("1.5e-3 + .5 + 2.", "2.5015"),
        ("10⁻² × 3²", "0.09"),
        ("sqrt(2)^2 + sqrt(9/4)", "7/2"),
        ("cos(pi) + sin(5*pi/2)", 0),
        ("max(1, 3, 2) + min(1, -2) + clip(5, 0, 1)", 2),
    ],
)
def test_precedence_and_exact_constants(text, value):
    assert read(text) is ex.const(Fraction(value))


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("", "ends too early"),
        ("(x + 1", r"'\)' is missing"),
        ("x)", "unexpected"),
        ("2 x", r"did you mean '2\*x'"),
        ("(x)(y)", "operator is missing"),
        ("x % 2", "unexpected '%' at column 3"),
        ("x.real", "unexpected '.'"),
        ("sin x", "needs parentheses"),
        ("sin(x, y)", "one argument"),
        ("max(x)", "two or more"),
        ("clip(x, 1, -1)", "lower limit is above"),
        ("sqtr(x)", "did you mean 'sqrt'"),
        ("x/(1 - 1)", "division by zero"),
        ("log(0)", "not positive"),
        ("sqrt(-1)", "edge of its domain"),
        ("tan(pi/2)", "zero"),
    ],
)
def test_syntax_errors(text, reason):
    with pytest.raises(ProblemError, match=reason):
        read(text)


@pytest.mark.parametrize("text", ["x/x", "0*(1/x)", "1/x - 1/x", "1/(1/x)", "(1/x)^0", "x^-2"])
def test_simplifying_never_loses_a_pole(text):
    read(text, guards := {})
    assert [(guard.kind, guard.value) for guard in guards] == [("pole", X)]


def test_equal_expressions_are_one_node():
    assert read("x*y + 2*sin(x) - y*x") is read("sin(x) + sin(x)")


def test_zero_is_proved_not_sampled():
    assert is_zero(read("sin(pi/3) - sqrt(3)/2"))
    assert not is_zero(read("sin(pi/3) - sqrt(3)/2 + 1e-200"))


def test_polynomials_expand_exactly():
    assert as_polynomial(read("(x + y/3)^2 - x^2 - 2*x*y/3"), [X, Y]) == as_polynomial(
        read("y^2/9"), [X, Y]
    )
    assert as_polynomial(read("x*sin(y)"), [X, Y]) is None
