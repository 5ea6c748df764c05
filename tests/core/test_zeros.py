"""The exact rules prove identities, and nothing that is only close to one."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.parser import parse
from roa_cert.core.expressions.zeros import is_zero

IDENTITIES = [
    "1/2 - sin(pi/6)",
    "cos(pi/5) - (1 + sqrt(5))/4",
    "tan(pi/4) - 1",
    "sin(asin(0.9)) - 0.9",
    "cos(pi - asin(0.9)) + sqrt(0.19)",
    "tan(atan(2)) - 2",
    "asin(1/2) + atan(1) - 5*pi/12",
    "exp(2*log(2)) - 4",
    "log(6) - log(2) - log(3)",
    "log(exp(x)) - x",
    "tanh(log(3)/2) - 1/2",
    "(2^(1/3))^3 - 2",
    "(3^(1/0.7))^0.7 - 3",
    "sqrt(2)*sqrt(3) - sqrt(6)",
    "sqrt(3 + 2*sqrt(2)) - 1 - sqrt(2)",
    "sin(12)^2 + cos(12)^2 - 1",
    "sin(x + y) - sin(x)*cos(y) - cos(x)*sin(y)",
    "sin(2*x) - 2*sin(x)*cos(x)",
    "cosh(x)^2 - sinh(x)^2 - 1",
    "abs(x)^2 - x^2",
    "1/(1 - x) + 1/(1 + x) - 2/(1 - x^2)",
]


def read(text):
    return parse(text, lambda name: ex.PI if name == "pi" else ex.var(name, 0), {})


@pytest.mark.parametrize("text", IDENTITIES)
def test_an_identity_is_proved(text):
    assert is_zero(read(text))


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(IDENTITIES),
    st.sampled_from(["1", "sqrt(2)", "x", "sin(pi/7)", "(sqrt(1 + 1e-99) - 1)", "max(x - 50, 0)"]),
    st.integers(1, 400),
)
def test_a_tiny_change_is_seen(text, change, digits):
    assert not is_zero(read(f"{text} + 1e-{digits}*{change}"))


@pytest.mark.parametrize(
    "text",
    [
        "1e100*abs(tanh(log(1 + 1e-100)))",
        "sin(pi/6 + 1e-200) - 1/2",
        "asin(1/2 + 1e-200) - pi/6",
        "abs(x + 5) - x - 5",
        "sqrt((x + 5)^2 + 0*y) - x - 5",
        "asin(sin(x)) - x",
        "atan(tan(x)) - x",
        "max(1e-200*sqrt(2), 1 - sin(1)^2 - cos(1)^2)",
    ],
)
def test_what_is_zero_only_nearly_or_only_locally_is_not_proved(text):
    assert not is_zero(read(text))
