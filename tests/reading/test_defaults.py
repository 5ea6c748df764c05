"""What a problem leaves out is chosen so that an ordinary one gets an answer."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq

import roa_cert as rc
from roa_cert.reading.attractor import with_stable_equilibrium

FAULTS = Path(__file__).parents[1] / "data" / "faults"
WELLS = [brentq(lambda x, k=k: k * math.tanh(x) - x, 0.5, 3) for k in (2, 1.5)]
DUFFING = {"states": ["x", "v"], "dynamics": ["v", "x - x^3 - v"]}


@pytest.mark.parametrize(
    ("limits", "domain", "sign"),
    [([0, 2], None, 1), ([-2, 0], None, -1), ([0, "inf"], None, 1), ([-2, 2], {"i": [0, 1]}, 1)],
)
def test_the_trim_lies_within_the_limits(limits, domain, sign):
    ball = rc.load(FAULTS / "trim-sign.toml")
    ball = ball.replace(
        controller=ball.spec["controller"] | {"limits": {"i": limits}}, domain=domain
    )
    assert ball.equilibrium_input == pytest.approx([sign * math.sqrt(0.05 * 9.81)])


def test_two_inputs_share_a_trim_that_neither_limit_forbids():
    controller = {"lqr": {"Q": 1, "R": 1}, "limits": {"a": [0, 1], "b": [0, 10]}}
    problem = rc.Problem(
        ["x"], ["a + b - x"], inputs=["a", "b"], equilibrium=[4], controller=controller
    )
    a, b = problem.equilibrium_input
    assert 0 < a < 1
    assert a + b == pytest.approx(4)


def test_a_domain_without_the_origin_steers_the_search():
    logistic = rc.Problem(["x"], ["x*(3 - x)"], domain={"x": [1, 9]})
    assert logistic.equilibrium.tolist() == [3]


@pytest.mark.parametrize(("gain", "delay"), [((1, 0.6), 0), ((0.5, 1), 0.5), ((0.3, 0.8), 0.75)])
def test_the_default_V_of_a_stable_sampled_loop_falls_at_each_sample(gain, delay):
    period, K = 0.5, np.array([gain])
    controller = {"gain": K, "period": period, "delay": delay}
    problem = rc.Problem(["x", "v"], ["v", "u"], inputs=["u"], controller=controller)
    count = math.ceil(delay / period)
    slopes = np.diag([1.0, 1.0], 1)

    def step(z):
        x, queue, late = z[:2], [*z[2:], *(-K @ z[:2])], delay - (count - 1) * period
        for u, time in zip(queue, [late, period - late]):
            x = (expm(slopes * time) @ [*x, u])[:2]
        return [*x, *queue[1:]]

    A = np.array([step(z) for z in np.eye(2 + count)]).T
    assert np.abs(np.linalg.eigvals(A)).max() < 1
    assert np.linalg.eigvalsh(problem.P - A.T @ problem.P @ A)[0] > 0


def test_a_digital_pid_is_verified_with_the_default_V():
    result = rc.verify(rc.load(FAULTS / "stable-sampled.toml"), time_limit=120)
    assert result.status == "certified"
    assert "discrete Lyapunov equation" in result.message


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        (DUFFING, [1, 0]),
        (DUFFING | {"start": {"x": [-1.4, 0.3]}}, [-1, 0]),
        (DUFFING | {"start": {"x": [0.1, 0.2], "v": [-1, -0.8]}}, [-1, 0]),
        (DUFFING | {"domain": {"x": [-3, 0.5]}}, [-1, 0]),
        (
            {"states": ["x"], "dynamics": ["x*(1 - x^2)*(4 - x^2)"], "start": {"x": [-2.5, 0.3]}},
            [-1],
        ),
        ({"states": ["x"], "dynamics": ["sin(x)"], "start": {"x": [40, 43]}}, [13 * math.pi]),
        ({"states": ["x"], "dynamics": ["sin(x)"], "angles": ["x"], "start": {"x": 8}}, [math.pi]),
        (
            {
                "states": ["x"],
                "dynamics": ["2.5*x*(1 - x)"],
                "time": "discrete",
                "start": {"x": 0.1},
            },
            [0.6],
        ),
        (
            {
                "states": ["x", "y"],
                "dynamics": ["x - y^3", "1e5*(x - y)"],
                "start": {"x": [-3, -2]},
            },
            [-1, -1],
        ),
    ],
)
def test_the_stable_equilibrium_is_the_one_that_the_starts_go_to(problem, expected):
    assert with_stable_equilibrium(rc.Problem(**problem)).equilibrium == pytest.approx(expected)


@pytest.mark.parametrize(
    "problem",
    [
        DUFFING | {"equilibrium": {"x": 0}, "start": {"x": [0.5, 1]}},
        {"states": ["x"], "dynamics": ["-x*(1 - x)*(2 - x)"], "start": {"x": [1.5, 3]}},
        {"states": ["x"], "dynamics": ["x*(1 - x)"], "start": {"x": [-2, -1]}},
        {"states": ["x", "v"], "dynamics": ["v", "(1 - x^2)*v - x"]},
    ],
    ids=["typed", "stable origin", "no start arrives", "no other"],
)
def test_the_equilibrium_stays(problem):
    problem = rc.Problem(**problem)
    assert with_stable_equilibrium(problem) is problem


def test_a_gain_still_acts_about_the_origin():
    problem = rc.Problem(["x"], ["5*x - x^3 + u"], inputs=["u"], controller={"gain": 1})
    moved = with_stable_equilibrium(problem)
    assert moved.equilibrium.tolist() == [2]
    assert moved.f([3]).tolist() == [-15]


def test_verify_and_basin_leave_an_unstable_origin_and_certify_does_not():
    wells = rc.load(FAULTS / "two-wells.toml")
    for verb in (rc.verify, rc.basin):
        result = verb(wells, time_limit=60 if verb is rc.verify else 2)
        assert result.equilibrium == pytest.approx(WELLS)
        assert result.status == "certified"
        assert "[0, 0] is unstable" in result.message
        assert "[-1.91501, 1.28784] (stable)" in result.message
    assert rc.certify(wells).status == "refuted"


def test_each_point_of_a_sweep_takes_its_own_stable_equilibrium():
    problem = rc.Problem(["x"], ["k*x - x^3"], parameters={"k": 1}, start={"x": [-2, -0.5]})
    rows = rc.sweep(problem, {"k": [1, 4]}, method="basin", time_limit=20, jobs=1)
    assert [row["start_share"] for row in rows] == [1, 1]
    assert "taken, [-1]" in rows[0]["message"] and "taken, [-2]" in rows[1]["message"]


@pytest.mark.parametrize(("start", "end"), [([-2, -0.5], -1), ([0.5, 2], 1)])
def test_the_attractor_of_a_start_on_constraints(start, end):
    dynamics = ["x - x^3", "2*(x - x^3)"]
    problem = rc.Problem(["x", "y"], dynamics, constraints=["y = 2*x"], start={"x": start})
    assert with_stable_equilibrium(problem).equilibrium == pytest.approx([end, 2 * end])
