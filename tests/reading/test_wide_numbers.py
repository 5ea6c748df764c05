"""Numbers that a float cannot hold keep their value."""

from decimal import Decimal
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy

import roa_cert as rc

X = sympy.Symbol("x")
KINDS = [sympy.Float, mpmath.mpf]
if np.finfo(np.longdouble).minexp < -2000:
    KINDS.append(np.longdouble)
TEXTS = ["1e-400", "1.2345678901234e-320"]


def coefficient(problem):
    """Read c from the text c*x."""
    return Fraction(problem.spec["dynamics"]["x"].removesuffix("*x").strip("()"))


@pytest.mark.parametrize("text", [*TEXTS, "0.1", "0.12345678901234567890123456789"])
def test_a_sympy_float_keeps_its_digits(text):
    assert coefficient(rc.Problem([X], [-sympy.Float(text) * X])) == -Fraction(text)


def test_a_huge_sympy_float_is_finite():
    problem = rc.Problem([X], ["-x*big/1e400"], definitions={"big": sympy.Float("1e400", 15)})
    assert problem.f([0.5]) == [-0.5]


def test_a_tiny_term_that_makes_a_system_unstable_is_not_lost():
    problem = rc.Problem([X], [sympy.Float("1e-400") * X - X**3], lyapunov={"V": "x^2"})
    assert rc.certify(problem, time_limit=0.25).status in ("refuted", "inconclusive")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("text", TEXTS)
def test_a_traced_number_keeps_its_digits(kind, text):
    c = kind(text)
    problem = rc.from_function(lambda x: [-x[0] + x[0] * c], ["x"])
    assert Fraction(problem.spec["dynamics"]["x"].removeprefix("-x + x*")) == Fraction(text)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("text", TEXTS)
def test_a_parameter_keeps_its_value(kind, text):
    problem = rc.Problem(["x"], ["-x + k*x"], parameters={"k": kind(text)})
    assert Fraction(problem.spec["parameters"]["k"]) == Fraction(text)


def test_a_decimal_is_refused_by_the_tracer_as_it_is_by_floats():
    with pytest.raises(rc.ProblemError, match="Decimal"):
        rc.from_function(lambda x: [-x[0] + x[0] * Decimal("1e-400")], ["x"])


@pytest.mark.parametrize("text", ["1e-500", "1e-100000"])
def test_a_number_beyond_the_format_is_refused(text):
    with pytest.raises(rc.ProblemError, match="limit"):
        rc.Problem([X], [-X + sympy.Float(text, 15) * X**2])
