"""A law with no equilibrium brings a box of starts into a goal."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.errors import NotProved, ProblemError
from roa_cert.core.ode.integrator import Domain, Integrator
from roa_cert.core.rules.lemma import Tools
from roa_cert.core.rules.reach.approach import Approach
from roa_cert.core.rules.reach.arrival import check_arrival, covers, miss_the_starts
from roa_cert.core.rules.reach.cells import Window
from roa_cert.numerics.step_control import StepControl
from roa_cert.search.flowpipes.arrival import find_arrival

TOOLS = Tools(Balls, StepControl)


def cart(**tables):
    """With u = -v the cart comes to rest at about x + v."""
    plant = {"states": ["x", "v"], "inputs": ["u"], "dynamics": {"x": "v", "v": "u"}}
    own = {"controller": {"law": {"u": "-v"}}, "start": {"x": ["-1.1", "-0.9"], "v": ["0.9", "1"]}}
    return Approach(plant | own | {"goal": {"where": ["x^2 + v^2 <= 0.25"]}} | tables)


def on_a_line(rate, start, where, **tables):
    plant = {"states": ["x"], "dynamics": {"x": rate}, "start": {"x": [*map(str, start)]}}
    approach = Approach(plant | {"goal": {"where": [where]}} | tables)
    return find_arrival(approach, np.ones(1), 20)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(1, 9), st.integers(2, 9), st.integers(0, 3))
def test_the_time_and_the_bounds_of_an_exponential_decay(rate, low, width):
    high = low + width
    arrival = on_a_line(f"-{rate}*x", (low, high), "-1 <= x <= 1").arrival
    check_arrival(arrival, TOOLS)
    time = math.log(high) / rate
    assert time <= arrival.bounds.time <= 1.25 * time + 0.5 / rate
    assert arrival.bounds.low[0] <= 1 and high <= arrival.bounds.high[0] <= 1.1 * high


def test_the_slowest_parameter_sets_the_time():
    ranged = {"parameters": {"a": {"min": "1", "max": "2"}}}
    arrival = on_a_line("-a*x", (3, 3), "x <= 1", **ranged).arrival
    check_arrival(arrival, TOOLS)
    assert math.log(3) <= arrival.bounds.time < math.inf


def test_the_goal_sees_an_angle_wrapped():
    goal = {"about": {"x": "pi"}, "where": ["2.5 <= x <= 3.5"]}
    arrival = on_a_line("cos(x) - 2", (0, 0.1), "", goal=goal, angles=["x"]).arrival
    time = quad(lambda x: 1 / (2 - math.cos(x)), 3.5 - math.tau, 0.1)[0]
    assert time <= arrival.bounds.time <= 1.25 * time


@pytest.mark.parametrize(
    ("rate", "tables"),
    [("1", {"domain": {"x": ["-inf", "2"]}}), ("1/(2 - x)", {}), ("2 - x", {})],
    ids=["constraint", "pole", "rest"],
)
def test_no_motion_is_carried_past_what_stops_it(rate, tables):
    plant = {"states": ["x"], "dynamics": {"x": rate}, "start": {"x": ["0", "1"]}}
    approach = Approach(plant | {"goal": {"where": ["3 <= x"]}} | tables)
    attempt = find_arrival(approach, np.ones(1), 0.3)
    assert attempt.arrival is None and attempt.share == 0 and attempt.obstacle


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"goal": {"where": ["x < 1"]}}, 'needs "<="'),
        ({"goal": {"where": ["1/x <= 1"]}}, "defined and continuous"),
        ({"goal": {"where": ["u <= 1"]}}, "an input"),
        ({"goal": {}}, "inequalities"),
        ({"start": {"x": ["0", "1"]}}, r"\[start\] v"),
        ({"domain": {"u": ["-1", "1"]}}, "unknown key 'u'"),
        ({"time": "discrete"}, "unknown key 'time'"),
        ({"controller": {"gain": [["1", "1"]]}}, "unknown key 'gain'"),
    ],
)
def test_what_an_approach_cannot_honour_is_refused(tables, cause):
    with pytest.raises(ProblemError, match=cause):
        cart(**tables)


def test_a_sampled_motion_arrives_at_a_sampling_instant():
    """x falls by a quarter in each period, and 3 * 0.75^4 < 1 < 3 * 0.75^3."""
    held = {"inputs": ["u"], "controller": {"law": {"u": "-x"}, "period": "0.25"}}
    arrival = on_a_line("u", (2, 3), "x <= 1", **held).arrival
    check_arrival(arrival, TOOLS)
    assert arrival.bounds.time == pytest.approx(1) and arrival.bounds.time >= 1
    assert -3.3 <= arrival.bounds.low[1] <= -3
    assert "sampling instant" in arrival.text()[0]


def test_sheared_cells_have_to_cover_the_starts():
    controller = {"law": {"u": "-v"}, "period": "0.1"}
    arrival = find_arrival(cart(controller=controller), np.ones(2), 20).arrival
    check_arrival(arrival, TOOLS)
    ((i, j, slope),) = arrival.shear
    assert covers(arrival.approach, arrival.paving, arrival.shear)
    for shear in ((), ((i, j, 1.1 * slope),), ((i, i, slope),), ((0, 1, 1.0), (1, 0, 1.0))):
        with pytest.raises(NotProved):
            check_arrival(replace(arrival, shear=shear), TOOLS)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(-3, 3), st.floats(-1, 1), st.floats(-1, 1))
def test_a_sheared_cell_is_enclosed_and_dropped_as_the_same_set(slope, a, b):
    approach, shear = cart(), ((0, 1, slope),)
    window = Window(np.array([-1 - 0.95 * slope, 0.95]), np.array([0.3, 0.1]))
    centre, half = np.array([[a, b]]), np.full((1, 2), 0.125)
    u = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    x = (window.mid + window.half * (centre + half * u)) @ np.array([[1, 0], [slope, 1]])
    integrator = Integrator(approach.reach_avoid().loop, Domain())
    sets = integrator.read(integrator.start(*window.boxes(centre, half), shear)).sets
    assert sets.centre.T + u @ sets.generators[:, :2, 0].T == pytest.approx(x, abs=1e-12)
    holds_a_start = np.any(np.all(np.abs(x - [-1, 0.95]) <= [0.1, 0.05], axis=1))
    is_far = np.all(np.abs(x[:, 0] + 1) > 0.13) or abs(b) > 0.63
    (misses,) = miss_the_starts(approach, window, shear, centre, half)
    assert not (misses and holds_a_start) and (misses or not is_far)
