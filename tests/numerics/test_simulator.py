"""The float simulator, against closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest

import roa_cert as rc
from roa_cert.core.expressions import expr as ex
from roa_cert.core.rules.reach.reach_avoid import Target, reach_avoid
from roa_cert.core.rules.reach.targets import Containment
from roa_cert.numerics.simulation import (
    ARRIVED,
    AT_REST,
    BLOCKED,
    CYCLING,
    LOST,
    UNDECIDED,
    Simulator,
)


def run(dynamics, starts, horizon=math.inf, steps=2000, pace=0.1, tolerance=2e-4, **more):
    """The goal is the ball of radius 0.01."""
    names = ["x", "y", "z"][: len(dynamics)]
    V = " + ".join(f"{name}^2" for name in names)
    problem = reach_avoid(rc.Problem(names, dynamics, lyapunov=V, **more).statement)
    loop = problem.loop
    problem = replace(problem, target=Target((ex.dot(loop.states, loop.states),), 1e-4))
    scales = np.ones(len(loop.variables + loop.parameters))
    simulator = Simulator(problem, scales, pace, tolerance, Containment(problem))
    with np.errstate(all="ignore"):
        return simulator(np.array(starts, dtype=float), horizon, steps)


@pytest.mark.parametrize("fast", [1e3, 1e6, 1e9])
def test_a_stiff_loop_follows_its_slow_mode(fast):
    fates = run(["-y", f"{fast}*(x - y)"], [[1, -3]], horizon=2, steps=400, pace=0.1 / fast)
    assert fates.time[0] >= 2 and fates.work[0] > fast / 2
    assert fates.end[0] == pytest.approx(math.exp(-fates.time[0]), abs=1e-2)


def test_the_steps_add_little_to_a_weak_damping():
    fates = run(["y", "-x - 2e-3*y"], [[1, 0]], horizon=60)
    assert math.log(np.linalg.norm(fates.end[0])) == pytest.approx(-0.06, rel=0.02)


def test_a_motion_slides_along_a_switching_surface():
    # On x + y = 0 the loop is x' = -x, which takes ln(100 sqrt(2)) to reach the goal.
    fates = run(["y", "-y - sign(x + y)"], [[1, -1], [2, 1]], steps=400)
    assert fates.kind.tolist() == [ARRIVED, ARRIVED]
    assert fates.time[0] == pytest.approx(math.log(100 * 2**0.5), abs=0.4)


@pytest.mark.parametrize(("tolerance", "error"), [(2e-4, 2e-2), (2e-7, 1e-4)])
def test_dry_friction_sticks_where_coulomb_says(tolerance, error):
    # Each half swing loses twice the friction, and the mass sticks once |x| is below it.
    fates = run(["y", "-x - 0.2*sign(y)"], [[0.9, 0], [1.2, 0]], tolerance=tolerance)
    assert fates.kind.tolist() == [AT_REST, ARRIVED]
    assert fates.end[0] == pytest.approx([0.1, 0], abs=error)


@pytest.mark.parametrize(
    ("dynamics", "start", "kind", "more"),
    [
        (["-x*(x - 1)*(x - 2)"], [1.5], AT_REST, {}),
        (["-x*(x - 1)*(x - 2)"], [1], AT_REST, {}),
        (["-x*(x - 1)*(x - 2)"], [1 - 1e-9], ARRIVED, {}),
        (["-x*((x - 1)^2 + 1e-8)"], [1.5], ARRIVED, {}),  # a bottleneck
        (["-1e-7*x", "-y"], [1, 1], ARRIVED, {}),
        (["-x + x^3"], [2], LOST, {}),
        (["exp(x) - 1 - 2*x"], [3], LOST, {}),
        (["-x", "-y + 1e9*x"], [1, 0], ARRIVED, {}),  # a peak
        (["-x + x^2*(4 + sqrt(2 - x))"], [1], BLOCKED, {}),
        (["y", "-x - 1e-4*y"], [1, 0], UNDECIDED, {}),  # a slow spiral
        (["y", "-x - y*(x^2 - 1)*(x^2 - 9)/9"], [5, 0], CYCLING, {}),
        (["y", "9 - y - 10*sin(x + asin(0.9))"], [0, 12], CYCLING, {}),  # it turns for ever
        (["0.5*x + 2*tanh(x)^3"], [3], AT_REST, {"time": "discrete"}),
        (["-0.5*x - 2*tanh(x)^3"], [3], CYCLING, {"time": "discrete"}),
        (["0.99999*x"], [3], UNDECIDED, {"time": "discrete"}),
    ],
)
def test_each_ending_is_told_from_what_resembles_it(dynamics, start, kind, more):
    assert run(dynamics, [start], **more).kind[0] == kind


def test_a_stiff_plant_under_a_hold():
    # y follows the held input at once, so each period takes a tenth off x.
    held = {"inputs": ["u"], "controller": {"law": "-x", "period": 0.1}}
    fates = run(["y", "1e6*(u - y)"], [[1, 0]], steps=10, pace=1e-7, **held)
    assert fates.kind[0] == UNDECIDED and fates.time[0] == pytest.approx(1)
    assert fates.end[0, 0] == pytest.approx(0.9**10, abs=1e-3)


def test_a_sampled_loop_rests_at_another_equilibrium():
    held = {"inputs": ["u"], "controller": {"law": "-2*x", "period": 0.1}}
    fates = run(["u + 3*x^2 - x^3"], [[1.5], [0.9]], **held)
    assert fates.kind.tolist() == [AT_REST, ARRIVED] and fates.end[0, 0] == pytest.approx(2, 1e-2)
