import functools
import itertools
import math
from math import cos

import numpy as np
import pytest
import scipy.linalg
from numpy import zeros
from numpy.linalg import solve

import roa_cert as rc

STATES = np.random.default_rng(1).uniform(-0.4, 0.4, (20, 2))
GAIN = np.array([[1.0, 2.0]])


def fills_zeros(x):
    dx = zeros(2)
    dx[0] = x[1]
    dx[1] -= np.sin(x[0]) + x[1]
    return dx


def converts_to_float(x):
    x = np.asarray(x, dtype=float)
    return -np.array(x, float).astype(float) * np.exp(x)


def edits_a_matrix(x):
    A = np.array([[0.0, 1.0], [0.0, -1.0]])
    A[1, 0] = -cos(x[0])
    return A @ x


def mass_matrix(x):
    return np.array([[2 + np.cos(x[1]), x[0]], [x[1], 3.0]])


def imports_inside(x):
    import numpy.linalg

    return -numpy.linalg.inv(mass_matrix(x)).dot(x)


def shares_parts(x):
    y = x
    for _ in range(60):
        y = (np.sin(y) + y) / 2
    return -y


class Base:
    def rates(self, x):
        return -solve(self.mass(x), x)


class Arm(Base):
    def mass(self, x):
        return mass_matrix(x)

    def __call__(self, x):
        return self.rates(x)


ARM = Arm()


@pytest.mark.parametrize(
    "f",
    [
        fills_zeros,
        converts_to_float,
        edits_a_matrix,
        imports_inside,
        shares_parts,
        np.negative,
        ARM,
        ARM.rates,
        lambda x: ARM.rates(x),
        functools.partial(lambda x, k: -k * x, k=3),
        lambda x: -np.linalg.solve(mass_matrix(x), x),
        lambda x: -np.linalg.solve(np.array([[0.0, 1.0], [1.0, 0.0]]), x[::-1]),
        lambda x: -scipy.linalg.solve(mass_matrix(x), scipy.linalg.inv(mass_matrix(x)) @ x),
        lambda x: -x * np.linalg.det(mass_matrix(x)),
        lambda x: -np.clip(x, -0.1, 0.2),
        lambda x: -np.clip([x[0], 2 * x[1]], [-0.1, -np.inf], [np.inf, 0.1]),
        lambda x: [x[1], np.clip(-GAIN @ x, -0.3, None)[0]],
        lambda x: [-np.clip(x[0], -0.1, 0.1), -(GAIN @ x).clip(-0.2, 0.2).item()],
        lambda x: (-max(-0.1, min(x[0], 0.1)), -max(v for v in x)),
        lambda x: -np.maximum(x, 2 * x) + np.minimum(x, 0) * np.abs(x).max(),
        lambda x: -x * (1 + np.linalg.norm(x + 1) + np.linalg.norm(x, 1) + np.sum(x**2)),
        lambda x: -np.tanh(x) - np.arctan(x) - np.arcsin(x) + np.tan(x) * np.arccos(x / 2) / 9,
        lambda x: -np.sinh(x) * np.cosh(x) - np.log1p(x) - np.expm1(x) - np.arcsinh(x),
        lambda x: (
            -np.arctanh(x) * np.arccosh(2 + x) * np.exp2(x) * np.log10(3 + x) * np.log2(3 + x)
        ),
        lambda x: -np.arctan2(x, x[::-1] + 0.2) * np.hypot(1, x) - np.deg2rad(x),
        lambda x: [-math.sin(x[0]) * math.log(3 + x[1], 2), -x[1] * math.hypot(x[0], 1)],
        lambda x: -x / (2 - x) ** -2 - (x - (1 - x) + 1) / (2 * (3 + x)) - (-x) ** 3 * 2**-x,
        lambda x: -x * (1 + x) ** 0.5 * (2 + x) ** x,
        lambda x: np.hstack([-x[:1], -np.cross([x[0], 0, 1], [0, x[1], 2])[0] - 2 * x[1]]),
        lambda x: -np.diag([1, 2 + x[0]]) @ x.reshape(2, 1),
        lambda x: [-x[0], 0],
    ],
)
def test_the_model_equals_the_function(f):
    problem = rc.from_function(f, ["a", "b"])
    expected = np.array([np.ravel(f(x)) for x in STATES])
    np.testing.assert_allclose(problem.f(STATES), expected, rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize("n", [1, 3, 5])
def test_solve_at_other_sizes(n):
    base = np.random.default_rng(n).normal(size=(n, n)) + 4 * np.eye(n)

    def f(x):
        return -np.linalg.solve(base + np.outer(x, x), np.column_stack([x, x**3])).sum(axis=1)

    x = np.linspace(0.1, 0.5, n)
    np.testing.assert_allclose(rc.from_function(f, n).f(x), f(x), rtol=1e-10)


def swallows_the_refusal(x):
    try:
        gain = 1 if x[0] < 1e9 else -1
    except Exception:
        gain = 1
    return -gain * x


def truncates(x):
    dx = np.array([0, 0])
    dx[:] = -x
    return dx


COUNTER = itertools.count(1)


@pytest.mark.parametrize(
    ("f", "reason"),
    [
        (lambda x: -x if x[0] > 0 else -2 * x, r"branches.*test_from_function.py, line \d+"),
        (lambda x: 0 * x if x[0] == 0 else -x, "branches"),
        (lambda x: -x if x[0] else x, "branches"),
        (lambda x: np.where(x == 1, x, -x), "branches"),
        (lambda x: -x * (0 < x[0] < 1), "branches"),
        (lambda x: -x if np.all(x > 0) else x, "branches"),
        (lambda x: np.where(x, x, -x), "takes a number as true or false"),
        (lambda x: -x * ((x > 0) + (x > 1e9)), "adds two comparisons"),
        (lambda x: -np.sort(x), "branches"),
        (swallows_the_refusal, "branches"),
        (lambda x: -np.floor(x), "uses floor"),
        (lambda x: [-(x[0] % 3), -x[1]], "remainder"),
        (lambda x: [-float(x[0]), -x[1]], "plain number"),
        (truncates, "plain number"),
        (lambda x: scipy.linalg.expm(np.diag(x))[0], r"test_from_function.py, line"),
        (lambda x: np.linalg.pinv(mass_matrix(x)) @ x, "compiled code.*test_from_function.py"),
        (lambda x: -x * 1j, "not a finite real"),
        (lambda x: -x * np.nan, "not a finite real"),
        (lambda x: None, "None"),
        (lambda x: -x * next(COUNTER), "its trace gives"),
        (lambda x: -x * np.random.default_rng().uniform(1, 1.001), "its trace gives"),
        (lambda x: x if isinstance(x[0], float) and x[0] > 20 else -x, "its trace gives"),
        (lambda x: 1 / 0 if isinstance(x[0], float) else -x, "cannot be compared"),
        (lambda t, x: -x * (2 + np.sin(t)), "depends on time, 't', for ever"),
        (lambda x: [-x[0]], "returns 1 values, but 2"),
        (lambda x: [x[0], x[2]], "IndexError"),
        (lambda x, u: -x + u, "argument 'u' that nothing supplies"),
        (lambda x: sum(x[0] for _ in itertools.count()), "limit of 100,000"),
        (lambda x: solve(np.eye(9) + x[0], np.ones(9)), "limit of 7"),
        ("-x", "must be a function"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_the_reason(f, reason):
    with pytest.raises(rc.ProblemError, match=reason) as caught:
        rc.from_function(f, ["a", "b"])
    assert "\n" not in str(caught.value)


def test_a_cancelled_quotient_keeps_its_pole():
    assert "x/x" in rc.from_function(lambda x: -x * (x / x), 1).spec["dynamics"]["x"]
    with pytest.raises(rc.ProblemError, match="at the equilibrium, a denominator"):
        rc.from_function(lambda x: -x + x / x**2, 1, equilibrium=[0])
    problem = rc.from_function(lambda x: -x * ((1 - x) / (1 - x)), 1, lyapunov={"V": "x^2"})
    result = rc.certify(problem)
    assert (result.status, result.limited_by) == ("certified", "singularity")
    assert 0.99 <= result.proved_level <= 1


def test_tracing_leaves_numpy_and_the_function_as_they_were():
    rc.from_function(fills_zeros, 2)
    assert fills_zeros(np.ones(2)).dtype == float
    assert fills_zeros.__globals__["np"] is np


@pytest.mark.parametrize(
    "f",
    [
        lambda x, u: [x[1], 2 * np.sin(x[0]) + u[0]],
        lambda x, u: np.array([x[1], 2 * np.sin(x[0]) + u]),
        lambda x, u=0: [x[1], 2 * math.sin(x[0]) + u],
        lambda t, x, u: [x[1], 2 * np.sin(x[0]) + u[0]],
        lambda x, t, u, unused=None: [x[1], 2 * np.sin(x[0]) + u[0]],
        lambda t, x, u, params: [x[1], params["g"] * np.sin(x[0]) + u[0]],
        lambda x, u, p: [x[1], p["g"] * np.sin(x[0]) + u[0]],
        lambda x, u, other=1, g=5: [x[1], other * g * np.sin(x[0]) + u[0]],
        lambda x, u, *, g: [x[1], g * np.sin(x[0]) + u[0]],
        lambda a, b, u, g: [b, g * np.sin(a) + u],
        lambda *args, **given: [args[0][1], given.get("g", 5) * np.sin(args[0][0]) + args[1][0]],
    ],
)
def test_signatures(f):
    problem = rc.from_function(
        f, ["a", "b"], inputs=["u"], parameters={"g": 2}, controller={"gain": ["2*g", 1]}
    )
    assert problem.f([0.5, 0.25]) == pytest.approx([0.25, 2 * math.sin(0.5) - 2.25])


def test_the_pendulum_as_a_function_is_the_bundled_one():
    def f(x, u, m=0.57288, l=0.5):
        return np.array([x[1], (u[0] - 0.15 * x[1] - m * 9.81 * l * np.sin(x[0])) / (m * l**2)])

    controller = {"lqr": {"Q": np.diag([10, 1]), "R": 1}, "limits": {"u": (-2, 2)}}
    problem = rc.from_function(f, inputs=1, equilibrium=[np.pi, 0], controller=controller)
    assert problem.states == ("x1", "x2")
    assert rc.certify(problem).proved_level == pytest.approx(2.3782923, rel=2e-4)


def test_law_and_V_as_functions_and_a_parameter_range():
    problem = rc.from_function(
        lambda x, u, _f1: _f1 * x**3 + u,
        ["x"],
        inputs=["u"],
        parameters={"_f1": {"min": 0.75, "max": 1.5}},
        controller=lambda x: -x,
        lyapunov=lambda x: x @ x / 2,
    )
    assert problem.decrease([0.5], {"_f1": 1.5}) == pytest.approx(-0.25 + 1.5 / 16)
    assert problem.exact_P == [[0.5]]


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({}, "name the states"),
        ({"states": 10**9}, "limit of 100"),
        ({"states": ["{x}"]}, "is not a name"),
        ({"states": 1, "equilibrum": [0]}, "did you mean 'equilibrium'"),
        ({"states": 1, "inputs": 1}, "no argument for the inputs"),
        ({"states": 1, "parameters": [1]}, "must be a dict"),
    ],
)
def test_bad_arguments(arguments, reason):
    with pytest.raises(rc.ProblemError, match=reason):
        rc.from_function(lambda x: -x, **arguments)


@pytest.mark.parametrize(
    ("f", "parameters", "reason"),
    [
        (lambda x, mass=1: -x / mass, {"mas": 2}, "'mas'; did you mean 'mass'"),
        (lambda x, p: -x / p.get("mass", 1), {"mas": 2}, "'mas'; did you mean 'mass'"),
        (lambda x, mass: -x / 2, {"mass": {"min": 1, "max": 3}}, "does not depend on 'mass'"),
    ],
)
def test_a_parameter_with_no_effect_is_refused(f, parameters, reason):
    with pytest.raises(rc.ProblemError, match=reason):
        rc.from_function(f, 1, parameters=parameters)


SPAN = {"min": -5, "max": 5}
LQR = {"lqr": {"Q": 1, "R": 1}}


@pytest.mark.parametrize(
    ("name", "tables"),
    [
        *((key, {}) for key in ("R", "Q", "lqr")),
        ("limits", {"controller": LQR | {"limits": {"v": [-1, 1]}}}),
        ("V", {"lyapunov": {"V": "i^2"}}),
        ("None", {}),
        ("e3", {"domain": {"i": ["-1e3", "1e3"]}}),
        ("k", {"definitions": {"spare": "2*k"}}),
        ("k", {"controller": {"lqr": {"Q": "6 + k", "R": 1}}}),
    ],
)
def test_a_range_that_the_closed_loop_does_not_use_is_refused(name, tables):
    tables = {"controller": LQR, "parameters": {name: SPAN}} | tables
    with pytest.raises(rc.ProblemError, match=f"does not depend on '{name}'"):
        rc.from_function(lambda x, u: [-x[0] + u[0]], ["i"], inputs=["v"], **tables)


def test_a_constant_named_like_a_key_is_refused_too():
    with pytest.raises(rc.ProblemError, match="does not depend on 'R'"):
        rc.from_function(
            lambda x, u, r=1: u - r * x, 1, inputs=1, parameters={"R": 2}, controller=LQR
        )


def test_a_range_may_act_through_other_parameters_or_the_limits():
    problem = rc.from_function(
        lambda x, u, k: u - k * x,
        1,
        inputs=1,
        parameters={"R": SPAN, "k": "6 + R", "top": {"min": 1, "max": 2}},
        controller={"gain": 10, "limits": {"u": ["-top", "top"]}},
    )
    assert problem.f([1], {"R": 2, "top": 1.25}) == pytest.approx([-9.25])
