"""Tables, signs, sinc and norms give the level of the same model typed plainly."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import roa_cert as rc

TABLE = [-2, -1, 0, 1, 2], [-1.5, -1, 0, 1, 1.5]


@pytest.mark.parametrize(
    ("f", "typed"),
    [
        (lambda x: x / 2 - np.interp(x, *TABLE), "x/2 - clip(x, -1, 1)/2 - clip(x, -2, 2)/2"),
        (lambda x: x**3 - np.interp(x[0], [-1, 1], [-2, 2], -2, 2), "x^3 - 2*clip(x, -1, 1)"),
        (lambda x: -x * np.sinc(x), "-sin(pi*x)/pi"),
        (lambda x: -x + x**2 * np.sign(x), "-x + x*abs(x)"),
        (lambda x: -x * np.sign(2 - x), "-x*sign(2 - x)"),
        (lambda x: -x + x * np.copysign(x, -1) ** 2, "-x + x^3"),
        (lambda x: np.copysign(-3 * x**2 / 2, x) - x, "1.5*x*abs(x) - x"),
        (lambda x: np.copysign(2, x - 3) * x, "2*sign(x - 3)*x"),
        (lambda x: x[0] * (math.copysign(1, x[0]) * x[0] - 1), "x*(abs(x) - 1)"),
        (lambda x: x * (np.linalg.norm(x, axis=0) - 1), "x*(abs(x) - 1)"),
    ],
)
def test_the_level_is_that_of_the_typed_model(f, typed):
    traced = rc.certify(rc.from_function(f, ["x"], lyapunov="x^2"), time_limit=5)
    plain = rc.certify(rc.Problem(["x"], [typed], lyapunov="x^2"), time_limit=5)
    assert traced.status == plain.status == "certified"
    assert traced.proved_level == pytest.approx(plain.proved_level, rel=2e-3)


def rate_of(term, **tables):
    """Trace a model whose first rate is a*term(x)."""
    return rc.from_function(
        lambda x: [x[0] * term(x), -x[1]], ["a", "b"], lyapunov=[1, 1], **tables
    )


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.dictionaries(st.integers(-30, 30), st.integers(-50, 50), min_size=1, max_size=6))
def test_a_table_is_numpys_at_its_knots_between_them_and_beyond(table):
    xp, fp = np.array(sorted(table.items())).T / 10
    b = np.arange(-80, 80) / 20
    rates = rate_of(lambda x: np.interp(x[1], xp, fp)).f(np.column_stack([b * 0 + 1, b]))
    np.testing.assert_allclose(rates[:, 0], np.interp(b, xp, fp), atol=1e-11)


def test_a_table_may_hold_a_parameter_and_pi():
    problem = rc.from_function(
        lambda x, k: -np.interp(x, [-np.pi, np.pi], [-k, k]), ["x"], parameters={"k": 2}
    )
    assert problem.f([[1], [9]])[:, 0] == pytest.approx([-2 / np.pi, -2])


@pytest.mark.parametrize("keepdims", [False, True])
@pytest.mark.parametrize(
    ("order", "axis"), [(None, 0), (2, 1), (1, -1), (np.inf, 0), ("fro", None), (None, (1, 0))]
)
def test_norms_along_an_axis(order, axis, keepdims):
    def term(x):
        norms = np.linalg.norm(np.outer(x + 1, [1, 2, 5]), order, axis, keepdims)
        return np.ravel(norms)[-1] + np.ndim(norms)

    assert rate_of(term).f([1, -4])[0] == pytest.approx(term(np.array([1, -4])))


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        (lambda x: np.interp(x[1], *TABLE, left=0), "jump at an end"),
        (lambda x: np.interp(x[1], *TABLE, right=np.nan), "jump at an end"),
        (lambda x: np.interp(x[1], *TABLE, period=4), "period"),
        (lambda x: np.interp(x[1], [1, 0], [0, 1]), "must increase"),
        (lambda x: np.interp(x[1], [0, 1], [0]), "same length"),
        (lambda x: np.interp(0.5, [0, 1 + x[1]], [0, 1]), "knots of np.interp vary"),
        (lambda x: np.linalg.norm(np.outer(x, x), 2), "norm other than"),
    ],
)
def test_refusals(term, reason):
    with pytest.raises(rc.ProblemError, match=reason):
        rate_of(term)
