"""The loop that swingup runs and reports is the one that was proved."""

import json
import math

import numpy as np
import pytest

import roa_cert as rc
import swingup
from swingup.cli import main


def rates(plant, state, force):
    """Newton's equations, solved numerically, so that they share nothing with the package's."""
    M, m, l, g = plant["M"], plant["m"], plant["l"], plant["g"]
    _, v, theta, omega = state
    s, c = math.sin(theta), math.cos(theta)
    a, alpha = np.linalg.solve([[M + m, m * l * c], [c, l]], [force + m * l * omega**2 * s, -g * s])
    return [v, a, omega, alpha]


@pytest.mark.parametrize("turns", [-1, 0])
@pytest.mark.parametrize("limit", [None, 8])
def test_the_reported_numbers_give_the_saved_loop_and_the_applied_force(limit, turns, tmp_path):
    top = math.pi + turns * math.tau
    controller = swingup.design(handoff="ellipsoid", force_limit=limit)
    run = swingup.simulate(controller, [0, 0, top - 0.3, 0.5])
    summary = swingup.summarise(run)
    controller.result.save(tmp_path / "lqr.json")
    proved = rc.load_result(tmp_path / "lqr.json")
    assert summary["success"] and summary["proved_level"] == proved.proved_level
    assert np.array_equal(summary["P"], proved.P)
    assert list(proved.equilibrium) == [0, 0, math.pi, 0]

    rows, limit = slice(run.switch_index, None), limit or math.inf
    z = run.states[rows] - [0, 0, top, 0]
    forces = np.clip(-z @ summary["K"], -limit, limit)
    assert run.forces[rows] == pytest.approx(forces, abs=1e-11)
    assert limit == math.inf or np.abs(forces).max() == limit
    for offset, force in zip(z[::10], forces[::10]):
        state = offset + [0, 0, math.pi, 0]
        expected = rates(summary["plant"], state, force)
        assert proved.problem.f(state) == pytest.approx(expected, abs=1e-11)
    assert summary["handoff_level"] == pytest.approx(z[0] @ summary["P"] @ z[0])


def test_w_is_about_the_top_that_the_lqr_steers_to():
    controller = swingup.design(box=[1, 1, 3, 20], force_limit=8)
    run = swingup.simulate(controller, [0, 0, math.pi + 1, 12], horizon=2)
    z = run.states - [0, 0, math.pi, 0]
    assert run.switch_index == 0 and z[:, 2].max() > math.pi
    assert run.levels == pytest.approx(np.einsum("ti,ij,tj->t", z, controller.P, z))


def test_the_time_limit_may_be_infinite(capsys):
    assert main(["--time-limit", "inf", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["handoff_contained"]
