"""The enclosure of one period, against an integrator that it has nothing in common with."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from enclosures import form_range
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import roa_cert as rc
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.forms import Form
from roa_cert.core.arithmetic.timed_forms import TimedForms
from roa_cert.core.rules.lyapunov.frame import Frame
from roa_cert.core.rules.lyapunov.perturbed import PerturbedTests, with_inner_level

PERIOD = 0.2
P = np.array([[2, 0.5], [0.5, 1]])


def rates(z, u, d):
    return [
        z[1] + 0.3 * d * z[0],
        np.sin(z[0]) - z[1] * abs(z[1]) - 2 * z[1] + (1 + z[0] ** 2) * (u + d),
    ]


def box_tests(push, V):
    problem = rc.Problem(
        ["x", "y"],
        [f"y + 0.3*{push}*x", f"sin(x) - y*abs(y) - 2*y + (1 + x^2)*(u + {push})"],
        inputs=["u"],
        disturbances={"d": [-0.5, 0.5]},
        controller={"gain": [3, 1], "limits": {"u": [-1, 1]}, "period": PERIOD},
        lyapunov=V,
    )
    system = problem.statement.full
    return PerturbedTests(
        Frame(with_inner_level(system, 0 if system.rests else 1, 3), np.eye(2)), Balls
    )


PUSHED, SHAKEN = box_tests("d", {"P": P}), box_tests("d*x", "x^2 + y^2 + x^4")


def holds(form, d, value):
    """Whether the value is in the form at d, give or take the reference's own error."""
    monomials = np.array([np.r_[1, d][i] * np.r_[1, d][j] for i, j in form.terms])
    error = 1e-9 * np.abs(form.balls.mid[:, 0] * monomials).sum()
    assert np.isfinite(form.balls.rad).all()
    return (
        abs(monomials @ form.balls.mid[:, 0] - value)
        <= abs(monomials) @ form.balls.rad[:, 0] + error
    )


def follow(start, mean, phase, push):
    """The signal is 1 on one stretch, which may wrap round the period, and -1 on the rest."""
    cuts = np.unique([0, phase, (phase + (1 + mean) / 2) % 1, 1])
    u, way = np.clip(-3 * start[0] - start[1], -1, 1), [start]
    for a, b in zip(cuts, cuts[1:]):
        d = 0.5 if ((a + b) / 2 - phase) % 1 < (1 + mean) / 2 else -0.5
        rate = lambda _, z, d=d: rates(z, u, push(d, z))  # noqa: E731
        way += [
            *solve_ivp(
                rate,
                (a * PERIOD, b * PERIOD),
                way[-1],
                rtol=1e-12,
                atol=1e-30,
                first_step=(b - a) * PERIOD / 8,
            ).y.T
        ]
    return way


UNIT = st.integers(-8, 8).map(lambda k: k / 8)
POINTS = st.tuples(UNIT, UNIT, UNIT).map(np.array)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(POINTS, POINTS, st.sampled_from([1e-6, 0.01, 0.1]), UNIT.map(abs))
def test_a_period_holds_every_motion_under_a_switching_push(centre, d, width, phase):
    centre, half = centre * [1 - width, 0.8, 0.8], np.full(3, width)
    found, (mean, *start) = PUSHED.enclose(centre[None], half[None]), centre + half * d
    way = follow(np.array(start), mean, phase, lambda d, _: d)
    assert holds(found.decrease, d, way[-1] @ P @ way[-1] - way[0] @ P @ way[0])
    assert all(holds(form, d, value) for z in way for form, value in zip(found.states, z))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(POINTS, st.sampled_from([1e-9, 1e-3, 1]), UNIT.map(abs))
def test_at_the_equilibrium_the_quadratic_terms_alone_hold_the_change(d, scale, phase):
    found = SHAKEN.enclose(np.zeros((1, 3)), np.array([[1, 0.2, 0.2]]))
    mean, w = d[0], scale * (d[1:] + 1 / 16) / (1 + 1 / 16)
    way = follow(0.2 * w, mean, phase, lambda d, z: d * z[0])
    first, last = (x**2 + y**2 + x**4 for x, y in (way[0], way[-1]))
    kept = [k for k, (i, _) in enumerate(found.decrease.terms) if i >= 2]
    form = type(found.V)(tuple(found.decrease.terms[k] for k in kept), found.decrease.balls[kept])
    assert found.at_origin[0]
    assert holds(form, np.r_[0, w], last - first)


@pytest.mark.parametrize("term", TimedForms(1).timed)
def test_integrals_in_time_hold_a_coefficient_that_jumps_within_its_ball(term):
    """The coefficient is 1/2 or 3/2 before s = 0, and again after it."""
    layout, d, power = TimedForms(1), Fraction(-7, 10), term.count(1) + 1
    row = np.array([t == term for t in layout.timed], dtype=float)[:, None, None]
    mean, integral = (m(Balls(row, row / 2))[:, 0] for m in (layout.mean, layout.integral))
    for before, after in itertools.product([Fraction(1, 2), Fraction(3, 2)], repeat=2):
        for s in (Fraction(k, 8) for k in range(-8, 9)):
            area = before * (min(s, 0) ** power - (-1) ** power) + after * max(s, 0) ** power
            truth = area * d ** term.count(2) / (2 * power)
            low, high = form_range(Form(layout.timed, integral), [s, d])
            assert low <= truth <= high
        low, high = form_range(Form(layout.plain, mean), [d])
        assert low <= truth <= high


def test_a_motion_that_blows_up_within_the_period_has_no_enclosure():
    problem = rc.Problem(["x"], ["x^2 + u"], inputs=["u"], controller={"gain": 1, "period": 0.5})
    tests = PerturbedTests(Frame(with_inner_level(problem.statement.full, 0, 8), np.eye(1)), Balls)
    with np.errstate(all="ignore"):
        found = tests.enclose(np.array([[0.5], [4.0]]), np.full((2, 1), 0.01))
    assert np.isfinite(found.decrease.balls.rad).all(axis=0).tolist() == [True, False]
