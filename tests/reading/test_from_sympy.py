"""Models in the style of sympy.physics.mechanics."""

import math

import pytest
import sympy
from sympy.physics.mechanics import LagrangesMethod, dynamicsymbols

import roa_cert as rc

q, w, u = dynamicsymbols("q w u")
t, rate = dynamicsymbols._t, q.diff()
PULL = -sympy.sin(q)


def level(problem):
    result = rc.certify(problem, tol=1e-2)
    assert result.status == "certified"
    return result.proved_level


def by_lagrange():
    method = LagrangesMethod(rate**2 / 2 + sympy.cos(q), [q])
    method.form_lagranges_equations()
    return rc.Problem([q, rate], method.rhs() - sympy.Matrix([0, rate]), domain={rate: [-1, 1]})


@pytest.mark.parametrize(
    "build",
    [
        lambda: rc.Problem(sympy.Matrix([q, w]), {q: w, w: PULL - w}, domain={w: [-1, 1]}),
        lambda: rc.Problem(
            [q, w],
            [w, PULL + u],
            inputs=[u],
            controller={"law": {u: -w}, "limits": {u: [-9, 9]}},
            equilibrium={q: 0},
            domain={w: [-1, 1]},
        ),
        lambda: rc.Problem([q, rate], [rate, PULL - rate], domain={rate: [-1, 1]}),
        lambda: rc.Problem([q, rate], {q: rate, rate: PULL - rate}, domain={rate: [-1, 1]}),
        lambda: rc.Problem([q, rate], {q.diff(t, 2): PULL - rate}, domain={rate: [-1, 1]}),
        lambda: rc.from_function(
            lambda x: [x[1], -math.sin(x[0]) - x[1]], [q, rate], domain={rate: [-1, 1]}
        ),
        by_lagrange,
    ],
)
def test_signals_give_the_level_of_the_typed_model(build):
    typed = rc.Problem(["q", "w"], ["w", "-sin(q) - w"], domain={"w": [-1, 1]})
    assert level(build()) == pytest.approx(level(typed), rel=1e-2)


@pytest.mark.parametrize(
    ("rhs", "expected"), [(-q * sympy.sinc(q), sympy.pi**2), (q * sympy.sign(q - 2), 4)]
)
def test_sinc_and_sign(rhs, expected):
    assert 0.98 * expected <= level(rc.Problem([q], [rhs], lyapunov=q**2)) <= expected


def test_a_constraint_may_be_an_equation():
    problem = rc.Problem(
        [q, w], [w - q, q - w], constraints=[sympy.Eq(q + w, 2)], equilibrium=[1, 1]
    )
    assert problem.spec["constraints"] == ["q + w = 2"]


@pytest.mark.parametrize(
    ("dynamics", "reason"),
    [
        ([-q * sympy.cos(t)], "on time.* for ever"),
        ([-q.subs(t, t - 1)], "other than the present time"),
        ([-sympy.Function("q")(w)], "other than the present time"),
        ([sympy.Derivative(q**2, t)], r"\.doit\(\)"),
        ([sympy.Eq(q, 1)], "not an Eq"),
        ({q: -q, "q": q}, "given twice"),
    ],
)
def test_refusals(dynamics, reason):
    with pytest.raises(rc.ProblemError, match=reason):
        rc.Problem([q], dynamics)
