"""Powers above 1 of a state that rests at 0. Each best level is worked out by hand."""

from pathlib import Path

import pytest
from enclosures import XY, parsed
from flint import arb

import roa_cert as rc
from roa_cert.core.expressions.calculus import derivative
from roa_cert.core.expressions.exact import enclose

POSITIVE = {"x": [0, "inf"]}


def assert_brackets(problem, best, tmp_path):
    result = rc.certify(problem, tol=1e-2, time_limit=30)
    assert 0.98 * best < result.proved_level <= best <= result.upper_bound
    result.save(tmp_path / "proof.json")
    assert rc.check(tmp_path / "proof.json")


@pytest.mark.parametrize(
    "rate, domain, best",
    [
        ("-8*x + x^2.5", POSITIVE, 16),
        ("-2*x + x*sqrt(x)", POSITIVE, 16),
        ("-2*x - (-x)^1.5", {"x": ["-inf", 0]}, 16),
        ("-2*x + x*abs(x)^0.5", None, 16),
        ("-2*x + 3*x*abs(-16*x)^0.25/6", None, 256),
        ("-2*x - abs(x)^1.5", None, 16),
        ("-2*x + abs(2*x)*abs(x)^0.1", None, 1),
        ("-x*abs(x)^0.852 + x^3", None, 1),  # with no linear term
    ],
)
def test_the_level_ends_at_the_next_equilibrium(rate, domain, best, tmp_path):
    assert_brackets(rc.Problem(["x"], [rate], domain=domain, lyapunov="x^2"), best, tmp_path)


def test_a_power_in_a_map(tmp_path):
    problem = rc.Problem(["x"], ["x/2 + x^1.5"], time="discrete", domain=POSITIVE, lyapunov="x^2")
    assert_brackets(problem, 1 / 16, tmp_path)


def test_a_power_in_a_law_with_a_bound(tmp_path):
    law = {"inputs": ["u"], "controller": {"law": {"u": "-x - x*abs(x)^0.5"}}}
    problem = rc.Problem(["x"], ["u"], domain={"u": [-12, 12]}, lyapunov="x^2", **law)
    assert_brackets(problem, 16, tmp_path)


@pytest.mark.parametrize("rate", ["x*abs(x)^0.5 - x^3", "-abs(x)^1.5", "-x^3 + x*abs(x)^1.9/1000"])
def test_a_power_that_leads_away_has_no_level(rate):
    assert not rc.certify(rc.Problem(["x"], [rate], lyapunov="x^2"), time_limit=2).proved_level


@pytest.mark.parametrize("verb", [rc.verify, rc.basin])
def test_a_gene_with_a_fitted_hill_coefficient_switches_off(verb):
    result = verb(rc.load(Path(__file__).parents[1] / "data/faults/hill.toml"), time_limit=30)
    assert result.status == "certified" and result.contains([0.2]) and not result.contains([-0.01])


def test_flowpipes_pass_through_a_zero_of_the_base():
    """Starts with x above 4 grow, and all others converge."""
    start = {"x": [0, 3.5], "y": [-1, 1]}
    problem = rc.Problem(
        ["x", "y"], ["-2*x + x^1.5", "9*x - y"], domain=POSITIVE, start=start, lyapunov="20*x^2+y^2"
    )
    result = rc.verify(problem, time_limit=30)
    assert result.status == "certified" and not result.contains([4, 0])


@pytest.mark.parametrize(
    "rates, domain",
    [
        (["-x + x^2.5", "-y"], None),
        (["-x + x^2.5 - x^2.5", "-y"], {"x": [-1, 1]}),
        (["-x", "-y + (x - y)^1.5"], POSITIVE),
        (["-x + (-x)^1.5", "-y"], POSITIVE),
    ],
)
def test_a_base_that_may_be_negative_is_refused(rates, domain):
    with pytest.raises(rc.ProblemError, match="may be negative"):
        rc.Problem(["x", "y"], rates, domain=domain)


def test_a_held_input_may_be_negative_whatever_the_law():
    controller = {"law": {"u": "max(-x, 0)"}, "period": 0.1, "delay": 0.1}
    with pytest.raises(rc.ProblemError, match="may be negative"):
        rc.Problem(["x"], ["-x + u^1.5"], inputs=["u"], controller=controller)


@pytest.mark.parametrize(
    "term", ["x^0.5", "y*x^0.9", "x^1.5 + sqrt(x)", "x*(x^0.7 + 1)", "x^-1.5", "x^2*log(x)"]
)
def test_a_root_or_a_pole_at_the_equilibrium_is_refused(term):
    with pytest.raises(rc.ProblemError, match="at the equilibrium"):
        rc.Problem(["x", "y"], [f"-x + {term}", "-y"], domain=POSITIVE, equilibrium=[0, 0])


@pytest.mark.parametrize("x, slope", [(0, 0), (-16, -2.5), (81, 3.75)])
def test_the_slope_of_a_power_is_enclosed_down_to_zero(x, slope):
    (found,) = enclose(derivative([parsed("abs(x)^1.25")], XY[0]), {XY[0]: arb(x, 1e-40)})
    assert found.contains(slope) and found.rad() < 1e-9
