"""A norm that vanishes at the equilibrium is Lipschitz, and is proved like any other function."""

from fractions import Fraction

import numpy as np
import pytest
from bank import assert_brackets
from hypothesis import given, settings
from hypothesis import strategies as st
from random_systems import certify_blindly

import roa_cert as rc
from roa_cert.core.arithmetic import forms
from roa_cert.core.arithmetic.arb_balls import ArbBalls
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.tape import Tape

ROUND = {"V": "x^2 + y^2"}
R = "sqrt(x^2 + y^2)"


@pytest.mark.parametrize(
    ("dynamics", "best"),
    [
        ([f"-x + x*{R}", f"-y + y*{R}"], 1),
        (["-x + x*sqrt(4*x^2 + 9*y^2)", "-y + y*sqrt(4*x^2 + 9*y^2)"], 1 / 9),
        (["-x + x*(x^2 + y^2)^1.5/8", "-y"], 4),
        ([f"-x + {R}/2 + x^2", "-y"], 1 / 4),
        (["-x/(1 - sqrt(4*x^2 + y^2))", "-y"], 1 / 4),
        ([f"-x + x*sqrt({R}^2 + 3*x^2)", "-y"], 1 / 4),
    ],
)
def test_levels_known_in_closed_form(dynamics, best, tmp_path):
    problem = rc.Problem(["x", "y"], dynamics, lyapunov=ROUND)
    result = rc.certify(problem)
    assert_brackets(result, best, digits=1e-12)
    result.save(tmp_path / "cert.json")
    assert rc.check(tmp_path / "cert.json")
    for method in ("interval", "sos"):
        assert (
            certify_blindly(problem, 1.02 * best, method, time_limit=0.5).proved_level or 0
        ) <= best


def test_a_norm_that_destabilises_is_not_proved():
    assert not rc.certify(
        rc.Problem(["x", "y"], [f"-x + 1.01*{R}", "-y"]), time_limit=2
    ).proved_level


def with_law(rate, law):
    return rc.Problem(
        ["x", "y"], [rate, "-y"], inputs=["u"], controller={"law": {"u": law}}, lyapunov=ROUND
    )


@pytest.mark.parametrize(
    ("rate", "best"),
    [("-x/(1 - u)", 1 / 4), ("-x*sqrt(1 - u)", 1 / 4), ("-x + x*sqrt(u^2 + 5*x^2)", 1 / 9)],
)
def test_a_norm_in_the_law_reaches_the_guards_of_the_plant(rate, best):
    assert_brackets(rc.certify(with_law(rate, "sqrt(4*x^2 + y^2)")), best, digits=1e-12)


@pytest.mark.parametrize("edge", ["acos(1 - x^2 - y^2)", f"{R}*asin(x^2 + y^2 - 1)"])
def test_the_edge_of_an_arcsine_is_not_taken_for_a_norm(edge):
    for rate, law in ((f"u - x + x*{edge}", "0"), ("-x + x*u", edge)):
        with pytest.raises(rc.ProblemError, match="edge of its domain"):
            with_law(rate, law)


def test_a_norm_in_a_map_with_a_range():
    dynamics = [f"{state}*(0.5 + sqrt((p*x)^2 + y^2))" for state in "xy"]
    problem = rc.Problem(
        ["x", "y"],
        dynamics,
        time="discrete",
        parameters={"p": {"min": 0.5, "max": 2}},
        lyapunov=ROUND,
    )
    assert_brackets(rc.certify(problem), 1 / 16, digits=1e-12)


def test_a_body_with_quadratic_drag_under_an_lqr():
    drag = "sqrt(vx^2 + vy^2)"
    problem = rc.Problem(
        ["x", "y", "vx", "vy"],
        ["vx", "vy", f"u + x - vx*{drag}/5", f"w + y - vy*{drag}/5"],
        inputs=["u", "w"],
        controller={"lqr": {"Q": 1, "R": 1}, "limits": {"u": [-1, 1], "w": [-1, 1]}},
    )
    assert problem.A[2].tolist() == [1, 0, 0, 0]
    assert problem.f([0, 0, 3, 4])[2:].tolist() == pytest.approx([-4, -5])
    assert rc.certify(problem).gap <= 1e-4


def test_a_norm_that_misses_the_refined_equilibrium_is_smooth_there():
    dynamics = ["1.001 - x + sqrt((x - 1)^2 + y^2)/9", "-y"]
    problem = rc.Problem(["x", "y"], dynamics, equilibrium=[1, 0])
    assert problem.equilibrium.tolist() == [1.001125, 0]  # x - 1 = 0.001 * 9/8
    assert problem.A[0].tolist() == pytest.approx([-8 / 9, 0])


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.sampled_from([Balls, ArbBalls]),
    st.lists(st.floats(-1, 1), min_size=4, max_size=4),
    st.floats(1e-6, 1),
)
def test_forms_enclose_the_norm(arithmetic, numbers, half):
    system = rc.Problem(["x", "y"], [f"{R} - 2*x", "-y"]).system
    centre = np.array(numbers[:2])
    x, y = (Fraction(c) + Fraction(half) * Fraction(d) for c, d in zip(centre, numbers[2:]))
    with np.errstate(all="ignore"):
        form = Tape(system.f[:1], system.z, arithmetic)(centre[:, None], np.full((2, 1), half))[0]
        low, high = forms.lower_bound(form)[0], -forms.lower_bound(-form)[0]
    least, most = (Fraction(end) + 2 * x for end in (low, high))
    assert most >= 0 and max(least, 0) ** 2 <= x * x + y * y <= most**2
    assert high - low <= 40 * half
