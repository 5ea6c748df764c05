"""A random expression has the same value in every notation."""

import math
import operator

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.model.scope import Scope
from roa_cert.reading.names import Names
from roa_cert.reading.notation import respell

NOTATIONS = ("ours", "numpy", "MATLAB", "Mathematica", "typeset")
AT = {"x1": "0.3", "x2": "0.7"}
SUM, PRODUCT, SIGN, POWER, ATOM = range(5)


def power(a, b):
    return math.pow(a, b) if a > 1e-6 else math.nan


# Each row has the value, how tightly it binds, how tightly its operands must, and its spellings.
ROWS = [
    (lambda: 0.3, ATOM, (), "x1", "x[1]", "x(1)", "x[[1]]", "x₁"),
    (lambda: 0.7, ATOM, (), "x2", "x_2", "x(2)", "x2[t]", "x_{{2}}"),
    (lambda: 2.0, ATOM, (), "2", "2.", "2", "2", "2"),
    (lambda: 0.25, ATOM, (), "0.25", "2.5e-1", ".25", "0.25", "0.25"),
    (lambda: math.pi, ATOM, (), "pi", "np.pi", "pi", "Pi", "π"),
    (lambda: 0.5, PRODUCT, (), "1/2", "1/2", "1./2", "1/2", "1⁄2"),
    (operator.add, SUM, (SUM, PRODUCT), "{} + {}", "{}+{}", "{} + {}", "{} + {}", "{} + {}"),
    (operator.sub, SUM, (SUM, PRODUCT), "{} - {}", "{}-{}", "{} - {}", "{} - {}", "{} − {}"),
    (operator.mul, PRODUCT, (PRODUCT, SIGN), "{}*{}", "{} * {}", "{}.*{}", "{}*{}", "{}×{}"),
    (operator.truediv, PRODUCT, (PRODUCT, SIGN), "{}/{}", "{} / {}", "{}./{}", "{}/{}", "{}÷{}"),
    (operator.neg, SIGN, (SIGN,), "-{}", "-{}", "-{}", "-{}", "−{}"),
    (power, POWER, (ATOM, SIGN), "{}^{}", "{}**{}", "{}.^{}", "{}^{}", "{}^{}"),
    (lambda a: a * a, POWER, (ATOM,), "{}^2", "np.square({})", "{}.^2", "Power[{}, 2]", "{}²"),
    (lambda a: 1 / a, POWER, (ATOM,), "{}^-1", "{}**-1", "{}.^-1", "{}^(-1)", "{}⁻¹"),
    (math.exp, POWER, (SIGN,), "exp({})", "np.e**{}", "exp({})", "E^{}", "e^{{{}}}"),
    (math.sqrt, ATOM, (SUM,), "sqrt({})", "np.sqrt({})", "sqrt({})", "Sqrt[{}]", "√({})"),
    (abs, ATOM, (SUM,), "abs({})", "np.fabs({})", "abs({})", "Abs[{}]", "|{}|"),
    (math.log, ATOM, (SUM,), "log({})", "np.log({})", "log({})", "Log[{}]", "ln({})"),
    (
        math.log2,
        PRODUCT,
        (SUM,),
        "log({})/log(2)",
        "math.log({}, 2)",
        "log2({})",
        "Log[2, {}]",
        "log2({})",
    ),
    (
        lambda a: math.sin(a) ** 2,
        POWER,
        (SUM,),
        "sin({})^2",
        "np.sin({})**2",
        "sin({}).^2",
        "Sin[{}]^2",
        "sin²({})",
    ),
    (
        math.asinh,
        ATOM,
        (SUM,),
        "asinh({})",
        "np.arcsinh({})",
        "asinh({})",
        "ArcSinh[{}]",
        "arcsinh({})",
    ),
    (
        math.atan2,
        ATOM,
        (SUM, SUM),
        "atan2({}, {})",
        "np.arctan2({}, {})",
        "atan2({}, {})",
        "ArcTan[{1}, {0}]",
        "atan2({}, {})",
    ),
    (
        max,
        ATOM,
        (SUM, SUM),
        "max({}, {})",
        "np.maximum({}, {})",
        "max([{}, {}])",
        "Max[{}, {}]",
        "max({}, {})",
    ),
]
TREES = st.recursive(
    st.tuples(st.sampled_from([row for row in ROWS if not row[2]])),
    lambda inner: st.sampled_from([row for row in ROWS if row[2]]).flatmap(
        lambda row: st.tuples(st.just(row), *[inner] * len(row[2]))
    ),
    max_leaves=6,
)


def value_of(tree):
    value = tree[0][0](*map(value_of, tree[1:]))
    if not 1e-3 < abs(value) < 90:  # far from every pole, branch cut and limit
        raise ValueError
    return value


def spelt(tree, notation, least=SUM, careful=False):
    """Use as few parentheses as the notation's own grammar allows, or put them round all."""
    (function, binding, needs, *forms), operands = tree[0], tree[1:]
    if notation == "MATLAB" and function is power:  # it groups powers from the left
        needs = POWER, ATOM
    parts = [spelt(each, notation, need, careful) for each, need in zip(operands, needs)]
    text = forms[NOTATIONS.index(notation)].format(*parts)
    return f"({text})" if binding < least or (careful and (operands or binding < ATOM)) else text


def read(text):
    scope = Scope({"states": [], "parameters": AT})
    return approximate(scope.constant(respell(text, Names({"states": list(AT)})), text))


@settings(derandomize=True, deadline=None, max_examples=250)
@given(TREES)
def test_every_notation_gives_the_value_or_is_refused_for_having_two(tree):
    try:
        expected = pytest.approx(value_of(tree), rel=1e-8)
    except ValueError:
        assume(False)
    for notation in NOTATIONS:
        assert read(spelt(tree, notation, careful=True)) == expected
        try:
            found = read(spelt(tree, notation))
        except ProblemError as error:
            found = str(error)
        assert found == expected or (notation in ("MATLAB", "typeset") and "two ways" in str(found))
