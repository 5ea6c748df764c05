"""A V with kinks, or with an offset. Each c* is known in closed form."""

import math

import numpy as np
import pytest
from bank import assert_brackets
from enclosures import seeded
from hypothesis import given
from hypothesis import strategies as st

import roa_cert as rc
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.errors import NotProved
from roa_cert.core.rules.lyapunov.frame import Frame
from roa_cert.core.rules.lyapunov.kinks import require_decrease_at_kinks
from roa_cert.core.rules.lyapunov.singular import Neighbourhood


def run(dynamics, V, level=None, **changes):
    problem = rc.Problem(["x", "y"][: len(dynamics)], dynamics, lyapunov={"V": V}, **changes)
    return rc.certify(problem, "interval", tol=1e-2, level=level, threads=1)


@pytest.mark.parametrize(
    "V", ["abs(x) + abs(y)", "max(abs(x), abs(y))", "max(x^2, y^2)", "x^2 + y^2 - 5"]
)
def test_the_region_ends_at_the_next_equilibrium(V, tmp_path):
    assert_brackets(result := run(["-x + x^3", "-y"], V), 1, gap=1e-2)
    assert result.contains([0.9, 0.05]) and not result.contains([1, 0])
    result.save(tmp_path / "proof.json")
    assert rc.check(tmp_path / "proof.json", fast=True)


@seeded(8)
@given(st.integers(-30, 30).filter(lambda k: abs(k) != 10))
def test_a_one_norm_needs_a_dominant_diagonal(tenths):
    result = run([f"-x + {tenths}/10*y", "-y - x/2"], "abs(x) + abs(y)", level=1)
    assert (result.status == "certified") == (abs(tenths) < 10)


def test_a_one_norm_that_rises_a_little_gets_no_proof():
    assert run(["-x + (1 + 1e-9)*y", "-y"], "abs(x) + abs(y)", level=1).status != "certified"


@seeded(20)
@given(st.integers(1, 12), st.integers(1, 45), st.sampled_from(["x", "-x"]))
def test_a_second_kink_counts_if_the_neighbourhood_holds_it(digits, halvings, side):
    V = f"abs(x) - 2*max({side} - 1e-{digits}, 0)"  # it rises towards the second kink
    frame = Frame(rc.Problem(["x"], ["-x"], lyapunov={"V": V}).system, np.eye(1))
    try:
        require_decrease_at_kinks(frame, Neighbourhood((1,), halvings, 4, kinked=True), Balls)
    except NotProved:
        assert 2**halvings < 10**digits
    else:
        assert 2**halvings > 10**digits


def test_a_short_rise_ends_the_region():
    V = "abs(x) - 2*max(x - 0.01, 0) + 2*max(x - 0.010000001, 0)"
    assert_brackets(run(["-x"], V, domain={"x": [-1, 1]}), 0.01, gap=1e-2)


def test_levels_count_from_an_equilibrium_that_is_given_roughly():
    # V - V(x*) = (x^2 - 2)^2 is 4 at the ridge x = 0.
    assert_brackets(run(["x*(2 - x^2)"], "x^4 - 4*x^2", equilibrium=[1.414]), 4, gap=1e-2)


def test_an_energy_is_proved_about_an_equilibrium_that_is_left_out():
    rest = math.asin(0.3)
    saddle = 2 * math.cos(rest) - 0.3 * (math.pi - 2 * rest)
    assert_brackets(run(["y", "0.3 - sin(x) - y"], "y^2/2 - cos(x) - 0.3*x"), saddle, gap=1e-2)


def test_rounding_the_equilibrium_does_not_refute_an_energy():
    result = run(["y", "cos(x) - x - y"], "y^2/2 + x^2/2 - sin(x)")  # x* has no closed form
    assert result.status == "inconclusive" and "exactly" in result.message
    assert run(["y", "cos(x) - x - y"], "y^2 + x^2").status == "refuted"
