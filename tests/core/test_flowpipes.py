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
from roa_cert.core.model.loop import Equations, Loop
from roa_cert.core.model.scope import DISTURBANCE, Range
from roa_cert.core.model.timing import Timing
from roa_cert.core.rules.reach.flowpipes import Flowpipes, Reachability, StepAdvice
from roa_cert.core.rules.reach.reach_avoid import ReachAvoid, reach_avoid
from roa_cert.numerics.step_control import StepControl

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
X, U, E = ex.var("z", 0), ex.var("u", 0), ex.var("q", 0)


@cache
def recorded(problem, scales, is_rescaled):
    return Reachability(problem, StepAdvice(np.array(scales), 1.0, is_rescaled), StepControl)


def follow(problem, centre, half, h, count, scale=None):
    """Return the state after each of `count` steps of length h. With a scale, time is rescaled."""
    size = len(problem.loop.variables + problem.loop.parameters)
    reach = recorded(problem, tuple(np.ones(size) if scale is None else scale), scale is not None)
    centre, half = (np.array(part, float)[:, None] for part in (centre, half))
    pipes, control, taken = Flowpipes(reach, Balls.around(centre), half), reach.driver, []
    notes = np.zeros((control._layout.size, 1))
    for _ in range(3 * count + 5):
        own = control._read(notes)
        # After three refusals, the control takes any step that is proved.
        own.h[:], own.longest[:], own.refusals[:], own.resolution[:], own.caution[:] = h, h, 3, 1, 1
        notes = pipes.step(notes)
        taken += [pipes.state] * int(control._read(notes).has_moved[0])
        if len(taken) == count:
            break
    return taken


def span(state, i=0):
    centre, hull = state.sets.centre[i, 0], state.sets.hull()[i, 0]
    return centre - hull, centre + hull


def problem_of(states, dynamics, **more):
    return reach_avoid(rc.Problem(states, dynamics, **more).statement)


def signal(variable):
    return Range("e", variable, -ex.ONE, ex.ONE, ex.ZERO, DISTURBANCE)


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
    low, high = span(follow(problem_of(["x"], [rate]), [0.8], [0.01], 1 / 32, 64)[-1])
    first, last = flow(0.79, 2), flow(0.81, 2)
    assert low <= first and last <= high
    assert high - low <= 1.25 * (last - first)


def test_a_box_does_not_grow_as_it_turns():
    problem = problem_of(["x", "y"], ["y", "-x"], lyapunov="x^2 + y^2")
    sets = follow(problem, [1, 0], [0.1, 0.1], 1 / 16, 1000)[-1].sets
    t = 1000 / 16
    turn = np.array([[math.cos(t), math.sin(t)], [-math.sin(t), math.cos(t)]])
    errors = np.linalg.norm(sets.generators[:, 2:, 0], axis=1) + sets.slack[:, 0]
    missed = abs(sets.centre[:, 0] - turn[:, 0]) + abs(sets.generators[:, :2, 0] - 0.1 * turn).sum(
        1
    )
    assert np.all(missed <= errors) and np.all(errors < 1e-4)


def test_a_state_that_stays_at_zero_gathers_no_error():
    low, high = span(
        follow(problem_of(["x", "y"], ["-x", "-y"]), [1, 0], [0.1, 0], 1 / 8, 50)[-1], 1
    )
    assert -1e-50 < low <= 0 <= high < 1e-50


def test_no_step_passes_a_blow_up_or_a_pole():
    # From 2, x' = -x + x^2 blows up at log 2. From 0.9, x' = -x + x^2/(1 - x) meets its pole.
    assert follow(problem_of(["x"], ["-x + x^2"]), [2], [1e-6], 1 / 64, 64)[-1].time[0] < math.log(
        2
    )
    taken = follow(problem_of(["x"], ["-x + x^2/(1 - x)"]), [0.9], [1e-6], 2.0**-12, 100)
    assert 0 < len(taken) < 100 and taken[-1].high[0, 0] < 1


def test_every_parameter_of_a_range_is_covered():
    problem = problem_of(["x"], ["-a*x"], parameters={"a": {"min": 0.9, "max": 1.1}})
    low, high = span(follow(problem, [1, 0], [0, 1], 1 / 32, 32)[-1])
    assert (
        math.exp(-1.1) - 0.01 < low <= math.exp(-1.1)
        and math.exp(-0.9) <= high < math.exp(-0.9) + 0.01
    )


def test_a_signal_may_switch_at_the_worst_moments():
    # y'' = -y + e: pushing in step with the swing adds 4 to the amplitude in each turn.
    y = ex.var("z", 1)
    problem = ReachAvoid(Loop((X, y), Equations((y, E - X)), ranges=(signal(E),)))
    low, high = span(follow(problem, [0, 0], [1e-3, 1e-3], 2 * math.pi / 200, 200)[-1])
    assert -5.5 < low <= -4 and 4 <= high < 5.5


def test_dry_friction_sticks():
    problem = ReachAvoid(Loop((X,), Equations((-ex.sign(X),))))
    taken = follow(problem, [0.5], [0.02], 1 / 256, 256)
    low, high = span(taken[-1])
    assert len(taken) == 256 and -0.1 < low <= 0 <= high < 0.1


def test_a_held_input_gives_the_sampled_map():
    # x' = x + u, with u = -3 x held for 0.1, multiplies x by 3 - 2 exp(0.1) in each period.
    plant, law = Loop((X,), Equations((X + U,))), Equations((-3 * X,))
    problem = ReachAvoid(plant.with_hold([U], law, Timing((ex.ONE / 10,), 0)))
    taken = follow(problem, [1], [0.1], 0.026, 20)
    factor, (low, high) = (3 - 2 * math.exp(0.1)) ** 5, span(taken[-1])
    assert [state.position[0] for state in taken[:5]] == [0.25, 0.5, 0.75, 0, 0.25]
    assert 0.899 * factor < low <= 0.9 * factor and 1.1 * factor <= high < 1.101 * factor


def test_a_map_is_enclosed():
    problem = problem_of(["x"], ["x^2"], time="discrete")
    low, high = span(follow(problem, [0.9], [0.001], 1.0, 4)[-1])
    assert low <= 0.899**16 and high >= 0.901**16 and high - low < 1.05 * (0.901**16 - 0.899**16)


def test_a_face_stops_a_flowpipe_only_where_the_flow_may_cross_it():
    problem = problem_of(["x", "y"], ["y", "-x - y"], domain={"x": [-2, 1]})
    assert len(follow(problem, [0.99, -1], [0.01, 0.01], 1 / 32, 8)) == 8
    assert not follow(problem, [0.99, 1], [0.01, 0.01], 1 / 32, 8)


LOOPS = ["van-der-pol", "pendulum", "cart-pole-8n", "two-machine", "exp-cos", "rational"]


@cache
def loop(name):
    problem = rc.load(name)
    scale = np.sqrt(np.diag(np.linalg.inv(problem.P)))
    fastest = abs(
        np.linalg.eigvals(problem.A - (problem.B @ problem.K if problem.inputs else 0))
    ).max()
    return problem, reach_avoid(problem.statement), scale, 0.05 / fastest


def excess(state, z, ways):
    """How far each row of z is beyond the set, in the worst of these directions."""
    centre, generators, slack = (part[..., 0] for part in vars(state.sets).values())
    flat, round = np.split(ways @ generators, 2, axis=1)
    support = abs(flat).sum(1) + np.linalg.norm(round, axis=1) + abs(ways) @ slack
    return ((z - centre) @ ways.T - support).max(axis=-1)


@seeded(36)
@given(st.sampled_from(LOOPS), st.booleans(), st.integers(0, 2**32), st.sampled_from([1e-3, 0.03]))
def test_simulated_motions_stay_in_their_flowpipes(name, is_rescaled, seed, size):
    (problem, enclosed, scale, h), rng = loop(name), np.random.default_rng(seed)
    centre, n = rng.uniform(-0.7, 0.7, len(scale)) * scale, len(scale)
    taken = follow(enclosed, centre, size * scale, h, 40, scale if is_rescaled else None)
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
    # In rescaled time, a motion is in the set at some time up to the bound.
    for width in end * 0.01 ** np.arange(4) if is_rescaled else ():
        times = np.linspace(max(end - width, 0), min(end + width, last.time[0]), 400)
        end = times[excess(last, motion(times).T - problem.equilibrium, ways).argmin()]
    path = motion(np.linspace(0, end, 200)).T - problem.equilibrium
    assert excess(last, path[-1], ways) <= 1e-9
    assert np.all(last.low[:, 0] <= path) and np.all(path <= last.high[:, 0])
