"""Flowpipes hold the flows that are known in closed form, and accurately simulated motions."""

import math
from functools import cache

import numpy as np
import pytest
from enclosures import seeded
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import roa_cert as rc
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.expressions import expr as ex

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
X, U, E = ex.var("z", 0), ex.var("u", 0), ex.var("q", 0)


def fly(flights, centre, half, h, count):
    """Return the flight after each of `count` steps that were taken."""
    table = flights.launch(
        Balls.around(np.array(centre, float)[:, None]), np.array(half, float)[:, None]
    )
    taken = []
    for _ in range(3 * count + 5):
        table, moved, *_ = flights.step(table, np.full(1, h))
        taken += [flights.read(table)] * int(moved[0])
        if len(taken) == count:
            break
    return taken


def span(flight, i=0):
    centre, hull = flight.sets.centre[i, 0], flight.sets.hull()[i, 0]
    return centre - hull, centre + hull


def flights_of(states, dynamics, **more):
    return Flights(motion_of(rc.Problem(states, dynamics, **more).statement))


@pytest.mark.parametrize(
    ("rate", "flow"),
    [
        ("-x", lambda x, t: x * math.exp(-t)),
        ("-x^3", lambda x, t: x / math.sqrt(1 + 2 * x * x * t)),
        ("-x + x^2", lambda x, t: x / (x + (1 - x) * math.exp(t))),
        ("-sin(x)", lambda x, t: 2 * math.atan(math.tan(x / 2) * math.exp(-t))),
        ("-tanh(x)", lambda x, t: math.asinh(math.sinh(x) * math.exp(-t))),
        ("1 - exp(x)", lambda x, t: -math.log(1 + math.expm1(-x) * math.exp(-t))),
        ("-clip(x, -0.5, 0.5)", lambda x, t: 0.5 * math.exp(2 * x - 1 - t)),
    ],
)
def test_a_flow_in_closed_form_is_enclosed_closely(rate, flow):
    low, high = span(fly(flights_of(["x"], [rate]), [0.8], [0.01], 1 / 32, 64)[-1])
    first, last = flow(0.79, 2), flow(0.81, 2)
    assert low <= first and last <= high
    assert high - low <= 1.25 * (last - first)


def test_a_box_does_not_grow_as_it_turns():
    flights = flights_of(["x", "y"], ["y", "-x"], lyapunov="x^2 + y^2")
    sets = fly(flights, [1, 0], [0.1, 0.1], 1 / 16, 1000)[-1].sets
    t = 1000 / 16
    turn = np.array([[math.cos(t), math.sin(t)], [-math.sin(t), math.cos(t)]])
    errors = np.linalg.norm(sets.generators[:, 2:, 0], axis=1) + sets.slack[:, 0]
    missed = abs(sets.centre[:, 0] - turn[:, 0]) + abs(sets.generators[:, :2, 0] - 0.1 * turn).sum(
        1
    )
    assert np.all(missed <= errors) and np.all(errors < 1e-4)


def test_a_state_that_stays_at_zero_gathers_no_error():
    low, high = span(fly(flights_of(["x", "y"], ["-x", "-y"]), [1, 0], [0.1, 0], 1 / 8, 50)[-1], 1)
    assert -1e-50 < low <= 0 <= high < 1e-50


def test_no_step_passes_a_blow_up_or_a_pole():
    # From 2, x' = -x + x^2 blows up at log 2. From 0.9, x' = -x + x^2/(1 - x) meets its pole.
    assert fly(flights_of(["x"], ["-x + x^2"]), [2], [1e-6], 1 / 64, 64)[-1].time[0] < math.log(2)
    taken = fly(flights_of(["x"], ["-x + x^2/(1 - x)"]), [0.9], [1e-6], 2.0**-12, 100)
    assert 0 < len(taken) < 100 and taken[-1].high[0, 0] < 1


def test_every_parameter_of_a_range_is_covered():
    flights = flights_of(["x"], ["-a*x"], parameters={"a": {"min": 0.9, "max": 1.1}})
    low, high = span(fly(flights, [1, 0], [0, 1], 1 / 32, 32)[-1])
    assert (
        math.exp(-1.1) - 0.01 < low <= math.exp(-1.1)
        and math.exp(-0.9) <= high < math.exp(-0.9) + 0.01
    )


def test_a_signal_may_switch_at_the_worst_moments():
    # y'' = -y + e: pushing in step with the swing adds 4 to the amplitude in each turn.
    y = ex.var("z", 1)
    flights = Flights(Motion((X, y), Law((y, E - X)), signals=(E,)))
    low, high = span(fly(flights, [0, 0], [1e-3, 1e-3], 2 * math.pi / 200, 200)[-1])
    assert -5.5 < low <= -4 and 4 <= high < 5.5


def test_dry_friction_sticks():
    flights = Flights(Motion((X,), Law((-ex.sign(X),))))
    taken = fly(flights, [0.5], [0.02], 1 / 256, 256)
    low, high = span(taken[-1])
    assert len(taken) == 256 and -0.1 < low <= 0 <= high < 0.1


def test_a_held_input_gives_the_sampled_map():
    # x' = x + u, with u = -3 x held for 0.1, multiplies x by 3 - 2 exp(0.1) in each period.
    cycle = ((Law((X, -3 * X)), ex.ONE / 10),)
    flights = Flights(Motion((X,), Law((X + U, ex.ZERO)), held=(U,), cycle=cycle))
    taken = fly(flights, [1], [0.1], 0.026, 20)
    factor, (low, high) = (3 - 2 * math.exp(0.1)) ** 5, span(taken[-1])
    assert [flight.clock[0] for flight in taken[:5]] == [0.25, 0.5, 0.75, 0, 0.25]
    assert 0.899 * factor < low <= 0.9 * factor and 1.1 * factor <= high < 1.101 * factor


def test_a_map_is_enclosed():
    flights = flights_of(["x"], ["x^2"], time="discrete")
    low, high = span(fly(flights, [0.9], [0.001], 1.0, 4)[-1])
    assert low <= 0.899**16 and high >= 0.901**16 and high - low < 1.05 * (0.901**16 - 0.899**16)


def test_a_face_stops_a_flight_only_where_the_flow_may_cross_it():
    flights = flights_of(["x", "y"], ["y", "-x - y"], domain={"x": [-2, 1]})
    assert len(fly(flights, [0.99, -1], [0.01, 0.01], 1 / 32, 8)) == 8
    assert not fly(flights, [0.99, 1], [0.01, 0.01], 1 / 32, 8)


LOOPS = ["van-der-pol", "pendulum", "cart-pole-8n", "two-machine", "exp-cos", "rational"]


@cache
def loop(name, has_clocks):
    problem = rc.load(name)
    scale = np.sqrt(np.diag(np.linalg.inv(problem.P)))
    fastest = abs(
        np.linalg.eigvals(problem.A - (problem.B @ problem.K if problem.inputs else 0))
    ).max()
    return problem, Flights(motion_of(problem.statement), has_clocks / scale), scale, 0.05 / fastest


def excess(flight, z, ways):
    """How far each row of z is beyond the set, in the worst of these directions."""
    centre, generators, slack = (part[..., 0] for part in vars(flight.sets).values())
    flat, round = np.split(ways @ generators, 2, axis=1)
    support = abs(flat).sum(1) + np.linalg.norm(round, axis=1) + abs(ways) @ slack
    return ((z - centre) @ ways.T - support).max(axis=-1)


@seeded(36)
@given(st.sampled_from(LOOPS), st.booleans(), st.integers(0, 2**32), st.sampled_from([1e-3, 0.03]))
def test_simulated_motions_stay_in_their_flowpipes(name, has_clocks, seed, size):
    (problem, flights, scale, h), rng = loop(name, has_clocks), np.random.default_rng(seed)
    centre, n = rng.uniform(-0.7, 0.7, len(scale)) * scale, len(scale)
    taken = fly(flights, centre, size * scale, h, 40)
    assert len(taken) >= 10
    last, ways = taken[-1], rng.normal(size=(100, n)) / scale
    start = problem.equilibrium + centre + size * scale * rng.choice([-1, 1], n)
    end = last.time[0]
    motion = solve_ivp(
        lambda _, x: problem.f(x),
        (0, end),
        start,
        "DOP853",
        dense_output=True,
        rtol=1e-11,
        atol=1e-12,
    ).sol
    # On its own clock, a motion is in the set at some time up to the bound.
    for width in end * 0.01 ** np.arange(4) if has_clocks else ():
        times = np.linspace(max(end - width, 0), min(end + width, last.time[0]), 400)
        end = times[excess(last, motion(times).T - problem.equilibrium, ways).argmin()]
    flown = motion(np.linspace(0, end, 200)).T - problem.equilibrium
    assert excess(last, flown[-1], ways) <= 1e-9
    assert np.all(last.low[:, 0] <= flown) and np.all(flown <= last.high[:, 0])
