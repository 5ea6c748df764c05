"""Every method on every bundled problem."""

import numpy as np
import pytest
from bank import DIGITS, EXPECTED, FINITE, assert_brackets

import roa_cert as rc
from roa_cert.reading.loader import example_names

NO_HURRY = 600
# SOS needs minutes on these, or has to hold all of a sublevel set in a ball that is too large.
HARD_FOR_SOS = {"acrobot", "pendulum-network", "planar-quadrotor", "quartic-v"}


def test_every_example_has_an_answer():
    assert sorted(EXPECTED) == example_names()


@pytest.mark.parametrize("name", FINITE)
def test_default_run_brackets_the_answer_and_passes_the_check(name, tmp_path):
    result = rc.certify(rc.load(name), time_limit=NO_HURRY)
    assert_brackets(result, EXPECTED[name])
    result.save(tmp_path / "cert.json")
    verdict = rc.check(tmp_path / "cert.json")
    assert verdict.valid, verdict.message
    assert (verdict.proved_level, verdict.upper_bound) == (result.proved_level, result.upper_bound)


@pytest.mark.parametrize("name", FINITE)
def test_radial_finds_the_answer_and_claims_no_proof(name):
    result = rc.certify(rc.load(name), method="radial", time_limit=NO_HURRY)
    assert (result.status, result.proved_level, result.volume) == ("estimate", None, None)
    assert result.upper_bound == pytest.approx(EXPECTED[name], rel=1e-6)
    assert result.problem.V(result.witness) == pytest.approx(result.upper_bound, rel=1e-9)
    assert not result.contains(result.equilibrium)


@pytest.mark.parametrize("name", [name for name in FINITE if name not in HARD_FOR_SOS])
def test_sos_agrees_and_passes_the_check(name, tmp_path):
    result = rc.certify(rc.load(name), method="sos", time_limit=NO_HURRY)
    assert result.method == "sos"
    assert_brackets(result, EXPECTED[name])
    result.save(tmp_path / "cert.json")
    assert rc.check(tmp_path / "cert.json").valid


@pytest.mark.parametrize("name", ["acrobot", "planar-quadrotor"])
def test_sos_stays_below_the_answer_where_it_cannot_finish(name):
    result = rc.certify(rc.load(name), method="sos", time_limit=3)
    assert (result.proved_level or 0) <= EXPECTED[name] * (1 + DIGITS)
    assert result.upper_bound >= EXPECTED[name] * (1 - DIGITS)


@pytest.mark.parametrize("method", ["auto", "sos"])
def test_a_globally_stable_system_is_proved_so(method, tmp_path):
    result = rc.certify(rc.load("globally-stable"), method=method)
    assert (result.status, result.proved_level, result.upper_bound) == ("global", None, None)
    assert result.contains([1e9, -1e9]) and not result.contains([np.nan, 0])
    result.save(tmp_path / "cert.json")
    assert rc.check(tmp_path / "cert.json").status == "global"


def test_boxes_alone_prove_a_large_level_of_a_globally_stable_system():
    result = rc.certify(rc.load("globally-stable"), method="interval", time_limit=NO_HURRY)
    assert (result.status, result.upper_bound, result.limited_by) == ("certified", None, None)
    assert result.proved_level > 1e6


@pytest.mark.parametrize(
    ("name", "cause"),
    [("damped-pendulum-boxed", "domain"), ("steering-pole", "singularity"), ("hahn", "decrease")],
)
def test_the_cause_of_the_limit_is_named(name, cause):
    assert rc.certify(rc.load(name)).limited_by == cause


def test_cart_pole_reaches_a_tolerance_of_a_millionth():
    assert_brackets(rc.certify(rc.load("cart-pole"), tol=1e-6), EXPECTED["cart-pole"], 1e-6, 3e-8)
