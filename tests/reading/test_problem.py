import pickle
from fractions import Fraction

import numpy as np
import pytest
import sympy
from scipy import linalg

import roa_cert as rc
from roa_cert.reading.numbers import exact_text
from roa_cert.reading.printing import V_text

x, y, u, k = sympy.symbols("x y u k")
PLANT = {"states": ["x", "y"], "inputs": ["u"], "dynamics": ["y", "u"]}


def test_the_double_integrators_lqr_has_its_closed_form():
    problem = rc.Problem(**PLANT, controller={"lqr": {"Q": 1, "R": 1}})
    np.testing.assert_allclose(problem.K, [[1, np.sqrt(3)]])
    np.testing.assert_allclose(problem.P, [[np.sqrt(3), 1], [1, np.sqrt(3)]])
    assert problem.exact_P[0][0] == Fraction(problem.P[0, 0])


def test_the_default_V_solves_the_lyapunov_equation():
    np.testing.assert_allclose(rc.load("van-der-pol").P, [[1.5, -0.5], [-0.5, 1]])
    problem = rc.load("van-der-pol-discrete")
    np.testing.assert_allclose(problem.P, linalg.solve_discrete_lyapunov(problem.A.T, np.eye(2)))


def test_a_gain_acts_on_offsets_and_is_clipped():
    problem = rc.Problem(
        ["x"],
        ["x + u"],
        inputs=["u"],
        equilibrium={"x": 1, "u": -1},
        controller={"gain": 3, "limits": {"u": [-4, np.inf]}},
    )
    assert problem.f([[1.5], [5], [-9]]).ravel().tolist() == [-1, 1, 20]


def test_discrete_time_gives_the_next_state_and_the_change_in_V():
    problem = rc.Problem("x", "1 + (x - 1)/2", time="discrete", equilibrium=1, lyapunov="(x - 1)^2")
    assert (problem.f([3])[0], problem.decrease([3])) == (2, -3)


def test_ranges_use_the_nominal_value_unless_told():
    problem = rc.Problem(["x"], ["-a*x"], parameters={"a": {"min": 1, "max": 4, "nominal": 2}})
    assert (problem.f([1])[0], problem.f([1], {"a": 4})[0]) == pytest.approx((-2, -4))


def test_only_angles_are_wrapped():
    np.testing.assert_allclose(rc.load("pendulum").offset([0.1 - 3 * np.pi, 7]), [0.1, 7])


def test_a_state_of_the_wrong_size_is_refused():
    with pytest.raises(rc.ProblemError, match="2 entries"):
        rc.load("pendulum").V([1, 2, 3])


def test_a_problem_survives_pickling_and_replacing():
    problem = rc.load("van-der-pol")
    changed = pickle.loads(pickle.dumps(problem.replace(parameters={"mu": 2})))
    assert (problem.f([0, 1])[1], changed.f([0, 1])[1]) == (-1, -2)


@pytest.mark.parametrize("name", ["cart-pole", "quartic-v", "two-machine-discrete"])
def test_the_printed_V_reads_back_exactly(name):
    problem = rc.load(name)
    again = problem.replace(lyapunov={"V": V_text(problem.statement)})
    state = problem.equilibrium + 0.3
    assert again.exact_P == problem.exact_P
    assert again.V(state) == pytest.approx(problem.V(state), rel=1e-13)


@pytest.mark.parametrize("value", [0.1, -1e-300, Fraction(1, 3), Fraction(-7, 40), Fraction(100)])
def test_exact_text_has_no_rounding(value):
    assert Fraction(exact_text(value)) == Fraction(value)


@pytest.mark.parametrize(
    "term",
    [
        sympy.Rational(-2, 3) ** 3 * (x - y) ** -2 + (-2) ** 3 * x ** sympy.Rational(3, 2),
        -sympy.E * sympy.exp(-x) ** 2 + 2**-x + x**y + sympy.pi / sympy.sqrt(3),
        sympy.Abs(x - y) * sympy.Max(x, y, 0.1) - sympy.Min(x, -y) * 1e-7,
        sympy.tan(x) * sympy.acos(x) / sympy.cosh(y) + sympy.log(y, 2) - sympy.atan(-x * y),
    ],
)
def test_sympy_expressions_keep_their_value(term):
    term = term.subs({x: x + 0.5, y: y + 2}, simultaneous=True)
    problem = rc.Problem([x, y], [-x + x * term, -y])
    expected = float((-x + x * term).subs({x: 0.25, y: -0.5}))
    assert problem.f([0.25, -0.5])[0] == pytest.approx(expected, rel=1e-13)


def test_sympy_matrices_and_symbols_serve_everywhere():
    state = sympy.Matrix([x, y])
    problem = rc.Problem(
        state,
        sympy.Matrix([y, u]),
        inputs=u,
        parameters={k: sympy.Rational(1, 3)},
        controller={"law": [-k * x - y], "limits": {u: (-sympy.oo, 1)}},
        lyapunov=state.T * sympy.Matrix([[1, 0.1], [0.1, 1]]) * state,
    )
    assert problem.f([3, 1]) == pytest.approx([1, -2])
    assert problem.exact_P[0][1] == Fraction(1, 10)


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        (sympy.floor(x), "floor is not supported"),
        (sympy.Piecewise((x, x > 0)), "undefined where no condition holds"),
        (sympy.Piecewise((1, sympy.Eq(x, 1)), (x, True)), "cannot test for equality"),
        (sympy.I * x, "not supported"),
        (sympy.Function("sin")(x), "not supported"),
        (sympy.Symbol("x + 1"), "cannot be called"),
        (sympy.Symbol("pi") * x, "cannot be called"),
        (k * x, "unknown name 'k'"),
    ],
)
def test_sympy_that_a_model_cannot_hold_is_refused(term, reason):
    with pytest.raises(rc.ProblemError, match=reason):
        rc.Problem([x], [term])
