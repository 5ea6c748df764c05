import itertools
import math

import numpy as np
import pytest
from enclosures import seeded
from flint import fmpq
from hypothesis import given
from hypothesis import strategies as st

import roa_cert as rc
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions.polynomial import ring
from roa_cert.core.rules.lyapunov.conditions import Conditions, Inequality
from roa_cert.core.rules.lyapunov.frame import Frame
from roa_cert.core.rules.lyapunov.squares import Square, proves

x, y = ring(2).gens()
TINY = fmpq(1, 10**40)
LINEAR, AFFINE = ((1, 0), (0, 1)), ((0, 0), (1, 0), (0, 1))
GRID = list(itertools.product([fmpq(k, 8) for k in (-8, -4, -1, 0, 1, 4, 8)], repeat=2))


def square(basis, root=None, factors=()):
    return Square(factors, basis, np.zeros((len(basis), 1)) if root is None else np.array(root))


@pytest.mark.parametrize(
    "p, spares_origin, truth",
    [
        (1 + x * (1 - TINY), False, True),
        (1 + x, False, False),
        (x**2 + y**2, False, False),
        (x**2 + y**2 + (2 - TINY) * x * y, True, True),
        (x**2 + y**2 + 2 * x * y, True, False),
        (x**2 + y**2 + TINY * x, True, False),
        (x**2 + y**2 - TINY, True, False),
        (x**2, True, False),
        (x**2 + y**3, True, False),
        (x**2 + y**4 + x * y**2, True, True),
        (x**2 + y**4 + TINY * x * y, True, False),
        (x**2 + y**2 - x**4, True, False),
    ],
)
def test_a_residual_must_be_dominated_on_the_cube(p, spares_origin, truth):
    assert proves((), Inequality(p, (), spares_origin), 2) == truth


@pytest.mark.parametrize(
    "p, basis, spares_origin, truth",
    [
        (x**2 + y**2, LINEAR, True, True),
        (x**2 + y**2, LINEAR, False, False),
        (x**2 + y**2 + TINY, AFFINE, False, True),
        ((x - y) ** 2, LINEAR, True, False),
        ((x - 1) ** 2 + y**2, AFFINE, True, False),
        (x**2 + y**2 - TINY * x**4, LINEAR, True, False),
        (x**2 + (x + y**2) ** 2, ((1, 0), (0, 2)), True, True),
        ((x + y**2) ** 2, ((1, 0), (0, 2)), True, False),
        (x**2 + x**2 * y**2, ((1, 0), (1, 1)), True, False),
    ],
)
def test_on_all_of_space_a_residual_must_fit_the_gram_matrix(p, basis, spares_origin, truth):
    assert proves((square(basis),), Inequality(p, (), spares_origin, in_cube=False), 2) == truth


def test_a_square_counts_only_with_a_constraint_that_exists():
    condition = Inequality(1 - 2 * x**2, (fmpq(1, 4) - x**2,))
    assert proves((square(((0, 0),), [[1.4]], (0,)),), condition, 2)
    assert not proves((square(((0, 0),), [[1.4]], (1,)),), condition, 2)
    assert not proves((square(((0,),), [[1.4]], (0,)),), condition, 2)
    assert not proves((square(((0, 0),), [[1.4]]),), condition, 2)


@seeded(150)
@given(
    st.lists(st.integers(-2, 2), min_size=6, max_size=6),
    st.dictionaries(
        st.tuples(st.integers(0, 3), st.integers(0, 3)), st.integers(-3, 3), max_size=2
    ),
    st.booleans(),
    st.booleans(),
)
def test_no_evidence_proves_a_polynomial_that_is_not_positive(entries, noise, spares, in_cube):
    root = np.reshape(entries, (3, 2)) * [[not spares], [1], [1]]
    p = sum((int(a) + int(b) * x + int(c) * y) ** 2 for a, b, c in root.T)
    p += (x**2 + y**2 + int(not spares) + ring(2).from_dict(noise)) / 4
    if proves((square(AFFINE, 1.0 * root),), Inequality(p, (), spares, in_cube), 2):
        points = GRID if in_cube else [*GRID, *((100 * a, 100 * b) for a, b in GRID)]
        assert all(p(a, b) > 0 for a, b in points if a or b or not spares)


@pytest.mark.parametrize("order", [1, 2, 5])
@pytest.mark.parametrize(
    "f, time",
    [
        ("-x + 1.5*(exp(x) - 1 - x)", "continuous"),
        ("-x + 0.06*(exp(4*x) - 1 - 4*x)*x", "continuous"),
        ("-x + 4*clip(x - 0.2, 0, 0.2)", "continuous"),
        ("(x - 2*x^2)/(x - 2)", "continuous"),
        ("x/2 + sinh(x)^2/(2 - x)", "discrete"),
    ],
)
def test_every_failing_state_breaks_a_condition(f, time, order):
    problem = rc.Problem(["x"], [f], lyapunov="x^2", time=time)
    conditions = list(Conditions(Frame(problem.system, np.eye(1)), 1.0, 1, order))
    failing = [fmpq(k, 64) for k in range(-64, 65) if problem.decrease([k / 64]) > 1e-9]
    assert failing
    for w in failing:
        assert any(
            c.polynomial(w) <= 0 and all(g(w) >= 0 for g in c.constraints) for c in conditions
        )


def test_the_region_is_that_of_v_itself_at_any_order():
    system = rc.Problem(["x"], ["-sin(x)"], lyapunov={"V": "x^2 - x^6 + x^8"}).system
    [region] = Conditions(Frame(system, np.eye(1)), 0.25, 1, 1).region
    [w] = ring(1).gens()
    assert region == 1 - 4 * (w**2 - w**6 + w**8)


@pytest.mark.parametrize(
    "changes, T, level",
    [
        ({}, 0.99, 1.0),
        ({}, 0.0, 1.0),
        ({}, 1.0, 0.0),
        ({"lyapunov": {"V": "x^2 + x^4"}}, 0.0, 1.0),
        ({"lyapunov": {"V": "-x^2"}}, 1.0, 1.0),
        ({"lyapunov": {"V": "x^2 + x"}}, 1.0, 1.0),
        ({"lyapunov": {"V": "1 - cos(x)"}}, 1.0, 0.1),
        ({"domain": {"x": [-5, 5]}}, 1.0, math.inf),
    ],
)
def test_a_bad_setting_gives_no_conditions(changes, T, level):
    system = rc.Problem(["x"], ["-x"], lyapunov={"V": "x^2"}).replace(**changes).system
    with pytest.raises(NotProved):
        Conditions(Frame(system, np.array([[T]])), level, 0, 3)
