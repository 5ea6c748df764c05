"""Enlarged regions are large, pass the checker, and hold in simulation. No run has a time limit."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import roa_cert as rc


class Case(NamedTuple):
    problem: rc.Problem
    degree: int
    least_volume: float
    most_volume: float = math.inf  # the basin's, where it is known
    horizon: float = 60


def between(low, high):
    return {"min": low, "max": high}


CART_POLE, VAN_DER_POL = rc.load("cart-pole"), rc.load("van-der-pol")
ROUGH = {"M": 1, "g": 9.81, "m": between(0.09, 0.11), "l": between(0.45, 0.55)}
CASES = {
    "van-der-pol": Case(VAN_DER_POL, 6, 13.5, 13.73),
    "van-der-pol-stiff": Case(rc.load("van-der-pol-stiff"), 6, 19.0, 20.51),
    "two-machine": Case(rc.load("two-machine"), 4, 8.3),
    # The LQR's ellipsoids have the volumes 82.86 and 19.01.
    "cart-pole": Case(CART_POLE, 2, 20 * 82.86, horizon=20),
    "cart-pole-8n": Case(rc.load("cart-pole-8n"), 2, 10 * 19.01, horizon=20),
    "uncertain cart-pole": Case(CART_POLE.replace(parameters=ROUGH), 2, 20 * 82.86, horizon=20),
    "uncertain damping": Case(VAN_DER_POL.replace(parameters={"mu": between(0.5, 2)}), 4, 6.5),
    "discrete": Case(rc.load("van-der-pol-discrete"), 4, 10.5, horizon=600),
    "domain": Case(rc.load("damped-pendulum-boxed"), 4, 13, 16),
    "saturation and an angle": Case(rc.load("pendulum"), 4, 38),
    "light damping": Case(VAN_DER_POL.replace(parameters={"mu": 0.05}), 4, 11.5, horizon=500),
    "units far apart": Case(
        rc.Problem(["x", "y"], ["-1e6*y", "x/1e6 - (1 - (x/1e3)^2)*y"]), 2, 6.6, 13.73
    ),
    "basin from -5 to 1": Case(rc.Problem(["x"], ["-x*(1 - x)*(1 + x/5)"]), 6, 5.95, 6.001),
    "logistic map": Case(
        rc.Problem(["x"], ["2.8*x*(1 - x)"], time="discrete", equilibrium=["9/14"]), 4, 0.99, 1.001
    ),
}


def boundary(result, count=60):
    """Return states just inside the first crossing of the proved level, along seeded rays."""
    problem, n = result.problem, len(result.problem.states)
    shape = np.diag(np.ptp(result.bounds(), axis=0))
    if result.P is not None:
        shape = np.pi * np.linalg.inv(np.linalg.cholesky(result.P / result.proved_level))
    rays = np.random.default_rng(0).normal(size=(count, n))
    rays = rays / np.linalg.norm(rays, axis=1, keepdims=True) @ shape
    inner, step = np.zeros((count, 1)), 1.5
    for _ in range(3):
        step /= 300
        radii = inner + step * np.arange(1, 302)
        V = problem.V(problem.equilibrium + radii[..., None] * rays[:, None])
        inner += step * (result.proved_level < V).argmax(axis=1)[:, None]
    return problem.equilibrium + inner * rays


def final_states(problem, starts, parameters, horizon):
    if problem.discrete:
        for _ in range(horizon):
            starts = problem.f(starts, parameters)
        return starts

    def motion(_, flat):
        return problem.f(flat.reshape(starts.shape), parameters).ravel()

    atol = np.tile(1e-8 * np.ptp(starts, axis=0), len(starts))
    run = solve_ivp(motion, (0, horizon), starts.ravel(), "DOP853", [horizon], rtol=1e-7, atol=atol)
    return run.y[:, -1].reshape(starts.shape)


@pytest.mark.parametrize("name", CASES)
def test_the_region_is_large_is_checked_and_attracts_its_boundary(name, tmp_path):
    case = CASES[name]
    result = rc.enlarge(case.problem, case.degree, time_limit=math.inf)
    problem = result.problem
    assert result.status == "certified" and result.gap <= 1e-4
    assert case.least_volume < result.volume - result.volume_error < case.most_volume
    assert problem.spec | {"lyapunov": None} == case.problem.spec | {"lyapunov": None}

    result.save(tmp_path / "region.json")
    assert rc.check(tmp_path / "region.json").valid

    starts = boundary(result)
    assert problem.V(starts) == pytest.approx(result.proved_level, rel=1e-4)
    assert result.contains(starts).all()
    for corner in itertools.product(*problem.ranges.values()):
        ends = final_states(problem, starts, dict(zip(problem.ranges, corner)), case.horizon)
        assert np.all(np.abs(ends - problem.equilibrium) < 1e-3 * np.ptp(starts, axis=0))
    for state, (low, high) in problem.spec.get("domain", {}).items():
        values = starts[:, problem.states.index(state)]
        assert float(low) <= values.min() and values.max() <= float(high)


@pytest.mark.parametrize("name", ["uncertain cart-pole", "uncertain damping"])
def test_the_problems_own_V_is_refuted_under_these_ranges(name):
    assert rc.certify(CASES[name].problem).status == "refuted"


def test_the_best_ellipse_in_a_box_is_found():
    # Every V that is a norm decreases here, so the answer is the ellipse that the box inscribes.
    problem = rc.Problem(["x", "y"], ["-x", "-y"], domain={"x": [-3, 3], "y": [-0.5, 0.5]})
    assert rc.enlarge(problem, time_limit=math.inf).volume == pytest.approx(1.5 * math.pi, rel=2e-3)


@pytest.mark.parametrize(
    "dynamics, equilibrium, degree",
    [
        (("y", "-4*sin(x - pi/2) - y"), 'x = "pi/2"', 2),
        (("-y", "x^2 - 2 - (1 - y^2)*y"), "x = 1.4142", 4),
        # Van der Pol's oscillator in a thin, slanted region, which plain monomials cannot spell.
        (("-1000*(y - x)", "-1000*(y - x) + x/1000 - (1 - x^2)*(y - x)"), "", 4),
    ],
)
def test_the_printed_V_can_be_pasted_into_the_file(dynamics, equilibrium, degree, tmp_path):
    path = tmp_path / "problem.toml"
    text = 'states = ["x", "y"]\n[dynamics]\nx = "{}"\ny = "{}"\n'.format(*dynamics)
    text += f"[equilibrium]\n{equilibrium}\n"
    path.write_text(text)
    result = rc.enlarge(rc.load(path), degree, time_limit=math.inf)
    assert result.message.startswith(f"This V of degree {degree} proves")
    path.write_text(f'{text}[lyapunov]\nV = "{result.V}"\n')
    again = rc.certify(rc.load(path), time_limit=math.inf)
    assert again.proved_level == pytest.approx(result.proved_level, rel=1e-4)
