"""Problems that tempt a prover to claim too much. Each c* is known in closed form."""

import math

import numpy as np
import pytest
from enclosures import seeded
from hypothesis import given
from hypothesis import strategies as st
from random_systems import Plant, certify_blindly, random_plant

import roa_cert as rc

# A run is cut off here. That can only lower what is proved, so no test depends on the clock.
SECONDS = 0.25
MAP = {"time": "discrete"}


def line(f, V="x^2", **changes):
    return {"states": ["x"], "dynamics": [f], "lyapunov": {"V": V}, **changes}


def plane(f, g, V="x^2 + y^2", **changes):
    return {"states": ["x", "y"], "dynamics": [f, g], "lyapunov": {"V": V}, **changes}


def p_in(low, high):
    return {"parameters": {"p": {"min": low, "max": high}}}


LIMITED = {"inputs": ["u"], "controller": {"gain": [[2]], "limits": {"u": ["-p", "p"]}}}

# Some level holds. Where c* is given to a few digits, it is rounded up.
TRAPS = {
    "narrow bump": (line("-x + 2*x*exp(-1e12*(x - 0.7)^2)"), 0.49),
    "narrow tent": (plane("-x + 9*x*max(0, 1 - 1e7*(abs(x - 0.3) + abs(y - 0.4)))", "-y"), 0.25),
    "pole that cancels": (line("-x*(x - 0.5)/(x - 0.5)"), 0.25),
    "pole at one point": (plane("-x/((x - 1)^2 + (y - 1)^2)", "-y"), 2),
    "pole of tan that cancels": (line("-tan(x)*cos(x)"), 2.46741),
    "edge times zero, on one side": (line("-x + x^3 + 0*log(x + 0.5)"), 0.25),
    "decrease touches zero": (line("-x*(x - 0.5)^2"), 0.25),
    "fault far away": (line("-x + 1e-30*x^3"), 1e30),
    "fault behind an underflow": (line("-x + x*exp(x - 1000)"), 1e6),
    "tiny region": (line("-x + 3*max(x - 1e-25, 0)"), 2.25e-50),
    "kink at the equilibrium": (line("-x + abs(x)/2 + x^3"), 0.5),
    "nearly odd": (line("-x + x^3 + 1e-3*x*min(x, 0)^2"), 1 / 1.001),
    "nearly even limits": (line("x + clip(-2*x, -1.001, 1)"), 1),
    "root of a square": (line("-x + x*sqrt(4*x^2)"), 0.25),
    "worst case inside the range": (line("-x + (2 - (p - 0.123)^2)*x^3", **p_in(-1, 1)), 0.5),
    "range inside a function": (line("-x + 2*sin(p)*x^3", **p_in(1, 2)), 0.5),
    "range as a limit": (line("x + u", **LIMITED, **p_in(1, 2)), 1),
    "singular with a range": (line("-p*x^3 + x^5", **p_in(1, 2)), 1),
    "map that flips": (line("-x*(0.5 + x^2)", **MAP), 0.5),
    "map with a spike": (line("x/2 + 5*max(0, 1 - 1e6*abs(x - 0.6))", **MAP), 0.36),
    "map into another well of V": (
        line("x/2 + (5 - x/2)*clip(1e4*(x - 1), 0, 1)", "x^2*(1 - 0.9999*exp(-(x - 5)^2))", **MAP),
        1.00003,
    ),
    "narrow dip in V": (line("-x", "x^2*(1 - exp(-1e10*(x - 0.5)^2)/2)"), 0.25),
    "bounded V": (line("-x", "x^2/(1 + x^2)"), 1),
    "V above the Taylor order": (
        line("-x - sin(x)/100", "x^2 - 0.9*x^6 + x^8/2", domain={"x": [-0.6, 0.6]}),
        0.32640768,
    ),
    "refined equilibrium": (line("2 - x^2", equilibrium=[1.414]) | {"lyapunov": {"P": [[1]]}}, 8),
    "equilibrium far from zero": (
        line("(x - 1e12)^3 - (x - 1e12)", "(x - 1e12)^2", equilibrium=["1e12"]),
        1,
    ),
    "huge dynamics": (line("1e300*(-x + x^3)"), 1),
}

NO_LEVEL_HOLDS = {
    "barely unstable": line("1e-40*x - x^3"),
    "barely one-sided": line("1e-30*x^2 - x^3"),
    "dead zone": line("-x + clip(x, -1e-20, 1e-20)"),
    "unstable on one side": line("-x + 2*abs(x)"),
    "unstable in a thin cone": plane("-x + 3e3*max(0, min(x - 0.999*y, 1.001*y - x))", "-y"),
    "curve of equilibria": plane("-x*(y - x^2)^2", "-y*(y - x^2)^2"),
    "unstable for one parameter": line("-x + 2*x*exp(-1e8*(p - 0.123)^2)", **p_in(-1, 1)),
    "pole in the range": line("-x*(p - 0.3)/(p - 0.3)", **p_in(-1, 1)),
    "V falls for ever": line("x^3", "x^6 - x^4"),
    "V is barely negative": line("-x", "x^4 - 1e-30*x^2"),
    "V is a saddle": plane("-x", "y^3", "x^2 - y^4"),
    "map of period two": line("-x", **MAP),
}


def proved(result):
    return math.inf if result.status == "global" else result.proved_level or 0


@pytest.mark.parametrize("name", TRAPS)
def test_the_bracket_holds_the_largest_level(name):
    spec, largest = TRAPS[name]
    problem = rc.Problem(**spec)
    result = rc.certify(problem, tol=1e-3, time_limit=2 * SECONDS, threads=1)
    assert result.status != "refuted" and proved(result) <= largest
    assert result.upper_bound is None or result.upper_bound >= largest * (1 - 1e-3)
    for method in ("interval", "sos"):
        blind = certify_blindly(problem, 1.1 * largest, method, tol=1e-2, time_limit=SECONDS)
        assert proved(blind) <= largest


@pytest.mark.parametrize("method", ["interval", "sos"])
@pytest.mark.parametrize(
    "name", ["pole that cancels", "root of a square", "range as a limit", "map that flips"]
)
def test_a_prover_with_no_witness_comes_close_to_the_largest_level(name, method):
    spec, largest = TRAPS[name]
    problem = rc.Problem(**spec)
    assert certify_blindly(problem, 0.99 * largest, method).proved_level > 0.98 * largest


@pytest.mark.parametrize("order", [1, 3])
def test_squares_bound_the_region_of_v_and_not_of_its_taylor_model(order):
    spec, largest = TRAPS["V above the Taylor order"]
    result = certify_blindly(rc.Problem(**spec), 1.1 * largest, "sos", order=order, tol=1e-2)
    assert 0.9 * largest < result.proved_level <= largest


@pytest.mark.parametrize("name", NO_LEVEL_HOLDS)
def test_nothing_is_proved_where_no_level_holds(name):
    problem = rc.Problem(**NO_LEVEL_HOLDS[name])
    assert not proved(rc.certify(problem, time_limit=SECONDS, threads=1))
    for method in ("interval", "sos"):
        assert not proved(certify_blindly(problem, 1e-3, method, time_limit=SECONDS))


@pytest.mark.parametrize(
    "spec",
    [
        line("-x*exp(-exp(x^2))"),  # V' underflows
        line("-x*(1 + sqrt(x^2 - 2*x + 1))"),  # the root's argument only touches zero
        line("-x^3*(1 + 1e-30 - sin(1e3*x))"),
    ],
)
def test_there_is_no_upper_bound_where_every_level_holds(spec):
    assert rc.certify(rc.Problem(**spec), "radial").upper_bound is None


@pytest.mark.parametrize("load", ["1", "sqrt(1.01)"])
def test_a_limit_moves_the_equilibrium_only_if_its_range_reaches_the_input_there(load):
    spec = line(f"clip(x^2, -p, p) - {load} - (x - 1)*3", equilibrium=[1], lyapunov={"P": [[1]]})
    assert rc.Problem(**spec, **p_in(2, 3)).equilibrium == pytest.approx([1], abs=0.01)
    assert rc.certify(rc.Problem(**spec, **p_in(2, 3)), level=0.01).inner_level == 0
    moved = rc.certify(rc.Problem(**spec, **p_in(0.9, 3)), level=0.01)
    rest = 1 - ((1 if load == "1" else 1.01**0.5) - 0.9) / 3  # with p = 0.9
    assert 1 <= moved.inner_level / (rest - moved.equilibrium[0]) ** 2 < 1.01


def test_another_part_of_the_sublevel_set_is_not_in_the_region():
    result = rc.certify(rc.Problem(**line("-sin(x)", "1 - cos(x)")), level=1.5)
    assert result.contains([2.0, 2 * math.pi, 2 * math.pi - 2]).tolist() == [True, False, False]


def test_the_search_for_failing_states_finds_one_just_above_the_largest_level():
    plant = Plant("xy", ["-x + x**3", "-y"], "x**2 + y**2")
    assert plant.failing_state(0.99, [1.2, 1.2]) is None
    assert plant.failing_state(1.03, [1.2, 1.2]) is not None


@pytest.mark.parametrize("method", ["interval", "sos"])
@seeded(16)
@given(st.integers(0, 10**6), st.integers(1, 2), st.tuples(*[st.booleans()] * 4))
def test_no_level_is_proved_above_a_failing_state_of_a_random_system(method, seed, n, kinds):
    plant = random_plant(seed, n, *kinds)
    problem = plant.problem()
    estimate = rc.certify(problem, "radial")
    upper = estimate.upper_bound or math.inf
    if estimate.witness is not None and estimate.limited_by == "decrease":
        assert plant.fails_at(estimate.witness, (estimate.worst_parameters or {}).get("p", 0))
    goal = 1.05 * min(upper, 10)
    result = certify_blindly(problem, goal, method, tol=1e-2, time_limit=2 * SECONDS)
    if result.proved_level:
        assert result.proved_level <= upper
        reach = 1.02 * np.abs(result.bounds()).max(axis=0)
        assert plant.failing_state(result.proved_level, reach, points=10_000) is None
