from fractions import Fraction

import numpy as np
import pytest

import roa_cert as rc
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import enclose
from roa_cert.core.rules.lyapunov.refutation import shows_instability, sign_along
from roa_cert.core.rules.lyapunov.witness import Witness, check_witness

RANGE = {"parameters": {"p": {"min": 0, "max": 1}}}


def system(f, V="x^2", **changes):
    return rc.Problem(["x"], [f], lyapunov={"V": V}, **changes).system


@pytest.mark.parametrize(
    "f, changes, state, failure",
    [
        ("-x + x^3", {}, 1.0, "decrease"),
        ("-x", {"domain": {"x": [-1, 2]}}, -1.0, "domain"),
        ("-x*(x - 1)/(x - 1)", {}, 1.0, "singularity"),
        ("-x + 0*sqrt(0.5 - x)", {}, 1.0, "singularity"),
        ("-x^2", {"time": "discrete"}, 1.0, "decrease"),
    ],
)
def test_a_failing_state_gives_its_level(f, changes, state, failure):
    assert check_witness(system(f, **changes), Witness((state,))) == (1.0, failure)


@pytest.mark.parametrize(
    "f, changes, witness",
    [
        ("-x + x^3", {}, Witness((1 - 2.0**-53,))),
        ("-x + x^3", {}, Witness((0.0,))),
        ("-x + 100*x^3", {}, Witness((0.09999999999999999,))),
        ("-x*(1 + sqrt(x^2 - 2*x + 1))", {}, Witness((1.0,))),  # the root is defined, and Lipschitz
        ("-x*exp(-exp(x^2))", {}, Witness((30.0,))),  # in floats V' is 0
        ("-x + p*x^3", RANGE, Witness((0.9,), (3.0,))),
    ],
)
def test_a_state_that_does_not_fail_is_no_witness(f, changes, witness):
    with pytest.raises(NotProved):
        check_witness(system(f, **changes), witness)


@pytest.mark.parametrize("path", [(), ((0.5,), (1.5,)), ((0.1,), (0.9,), (0.8,), (1.0,))])
def test_a_witness_behind_a_narrow_ridge_gives_the_ridge(path):
    ridge = system("-x + x^3", "x^2 + 50*x^2*exp(-1e9*(x - 0.7)^2)")
    assert check_witness(ridge, Witness((1.5,), (), path))[0] >= 51 * 0.49


def test_kinks_that_meet_at_a_point_keep_their_own_signs():
    # At x = y = 1 the slope of V along x is 2 + sign(x - 1) - sign(x - y), which runs from 0 to 4.
    V = "x^2 + y^2 + y^2*(abs(x - 1) - abs(x - y))"
    kinked = rc.Problem(["x", "y"], ["-x", "-y"], lyapunov=V).system
    other = rc.Problem(["x", "y"], ["-x", "-y"], lyapunov=V.replace("- abs", "+ abs")).system
    for each in (kinked, other):
        [slope] = enclose(substitute(each.gradient[:1], dict.fromkeys(each.z, ex.ONE)))
        assert slope.contains(0) and slope.contains(4)


@pytest.mark.parametrize(
    "f, time, truth",
    [
        ("x", "continuous", True),
        ("-x", "continuous", False),
        ("-x^3", "continuous", False),
        ("-x + 2*abs(x)", "continuous", False),
        ("-2*x", "discrete", True),
        ("x - x^3", "discrete", False),
    ],
)
def test_instability_is_shown_only_where_it_is_true(f, time, truth):
    plant, one = system(f, time=time), np.ones(1)
    trials = [(sign * np.eye(1), rate) for sign in (-1, 1) for rate in (-2.0, -0.5, 0.0, 0.1)]
    assert any(shows_instability(plant, one[:0], X, r, one) for X, r in trials) == truth


@pytest.mark.parametrize(
    "f, signs",
    [
        ("-x^3 + 1e-40*x^2", (-1, 1)),
        ("sin(x) - x", (-1, -1)),
        ("-max(x, 0)", (0, -1)),
        ("-x + 2*abs(x)", (-1, 1)),
    ],
)
def test_the_sign_of_the_decrease_next_to_the_equilibrium(f, signs):
    plant = system(f)
    found = [sign_along(plant, plant.decrease, [Fraction(d)], np.zeros(0)) for d in (-1, 1)]
    assert found == list(signs)


def test_a_path_round_a_peak_gives_a_lower_bound_than_the_straight_line():
    V = "(x^2 + y^2)*(1 + 99*exp(-400*((x - 0.5)^2 + y^2)))"
    plant = rc.Problem(["x", "y"], ["-x + x^3", "-y"], lyapunov=V).system
    detour = tuple((0.1 * k, 0.3) for k in range(10))
    assert check_witness(plant, Witness((1.5, 0.0)))[0] > 25
    assert check_witness(plant, Witness((1.5, 0.0), (), detour))[0] == pytest.approx(2.25)
