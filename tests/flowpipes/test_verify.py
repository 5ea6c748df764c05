import json
import math
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import roa_cert as rc
from roa_cert.cli import main
from roa_cert.search.flowpipes.paver import Paver

STARTS = Path(__file__).parents[2] / "experiments" / "starts"


def test_the_arrival_time_and_the_bounds_hold_and_are_close():
    # V = x^2 holds up to 1 for x' = -x + x^3, and y' = -2 y pulls y in along a known curve.
    problem = rc.Problem(
        ["x", "y"], ["-x + x^3", "-2*y"], lyapunov="x^2 + y^2", start={"y": [4, 8]}
    )
    result = rc.verify(problem, 20)
    true = math.log(8 / math.sqrt(result.proved_level)) / 2
    assert (result.status, result.start_share) == ("certified", 1)
    assert true <= result.arrival_time < 1.25 * true
    assert (
        result.state_bounds[1, 1] == pytest.approx(8, rel=0.05) and result.state_bounds[1, 1] >= 8
    )
    assert result.contains([[0, 8], [0, 4], [0.5, 0.5], [1.1, 0]]).tolist() == [1, 1, 1, 0]


@pytest.mark.parametrize("name", ["van-der-pol-inside", "pendulum-thrown", "cart-pole-8n-upset"])
def test_simulated_starts_keep_to_what_is_proved(name, tmp_path):
    problem = rc.load(STARTS / f"{name}.toml")
    rc.verify(problem).save(tmp_path / "proof.json")
    result, rng = rc.load_result(tmp_path / "proof.json"), np.random.default_rng(0)
    assert result.status == "certified"
    for _ in range(6):
        start = np.where(rng.random(len(problem.states)) < 0.5, *result.window.T)
        x = solve_ivp(lambda _, x: problem.f(x), (0, result.arrival_time), start, rtol=1e-9).y.T
        assert result.problem.V(x[-1]) <= result.proved_level
        assert np.all(result.state_bounds[:, 0] <= x) and np.all(x <= result.state_bounds[:, 1])


def test_a_start_that_leaves_the_domain_refutes():
    problem = rc.load(STARTS / "cart-pole-8n-falls.toml")
    result = rc.verify(problem)
    assert (result.status, result.limited_by, result.arrival_time) == ("refuted", "domain", None)
    assert math.pi + 0.3 <= result.witness[2] <= math.pi + 0.7 and not result.contains(
        result.witness
    )
    theta = solve_ivp(lambda _, x: problem.f(x), (0, 2), result.witness, rtol=1e-8).y[2]
    assert abs(theta - math.pi).max() > math.pi / 2


def test_a_start_that_converges_elsewhere_refutes():
    result = rc.verify(rc.Problem(["x"], ["-x*(x - 1)*(x - 2)"], start={"x": [0.5, 1.5]}), 20)
    assert result.status == "refuted" and 1 < result.witness[0] <= 1.5
    assert "another equilibrium, x = 2" in result.message


def test_a_thin_set_of_escaping_starts_is_never_certified():
    # Within 1e-7 of y = 1.3 the bump stops y and pushes x away. No sample is that close.
    bump = "exp(-((y - 1.3)*1e7)^2)"
    dynamics = [f"-x + 2*x*{bump}", f"-y + y*{bump}"]
    problem = rc.Problem(
        ["x", "y"], dynamics, lyapunov="x^2 + y^2", start={"x": [0.1, 0.2], "y": [0, 1.31]}
    )
    result = rc.verify(problem, 2)
    assert result.status == "inconclusive" and result.arrival_time is None
    assert 0.5 < result.start_share < 1 and not result.contains([0.15, 1.3])
    assert re.search(r"not proved lie within .* y in \[1\.[23]\d*, 1\.31\]", result.message)


def test_ranges_and_maps():
    ranges = {"a": {"min": 0.3, "max": 0.6}}
    dynamics = ["a*x + 0.1*x^3", "0.5*y"]
    problem = rc.Problem(
        ["x", "y"], dynamics, time="discrete", parameters=ranges, lyapunov="x^2 + y^2"
    )
    result = rc.verify(problem.replace(start={"x": [1, 1.9], "y": [10, 20]}), 20)
    x = np.array([1.9, 20])
    for _ in range(int(result.arrival_time)):
        x = problem.f(x, {"a": 0.6})
    assert result.status == "certified" and x @ x <= result.proved_level
    # x = 2 is a fixed point for a = 0.6, though not for the nominal 0.45.
    assert rc.verify(problem.replace(start={"x": [1, 2.1]}), 1).status != "certified"


def test_a_wrapped_law_is_followed_through_its_seam():
    problem = rc.Problem(
        ["a", "w"],
        ["w", "u - w"],
        inputs=["u"],
        angles=["a"],
        controller={"law": "-a"},
        start={"a": [2.5, 2.6], "w": [4, 4.1]},
    )
    result = rc.verify(problem, 20)
    assert result.status == "certified" and result.state_bounds[0, 1] > 2 * math.pi


def test_ctrl_c_keeps_what_is_proved(monkeypatch, tmp_path):
    advance = Paver.advance

    def stop_early(self, deadline):
        if self.share:
            raise KeyboardInterrupt
        return advance(self, deadline)

    monkeypatch.setattr(Paver, "advance", stop_early)
    problem = rc.load("van-der-pol").replace(start={"x1": [-3, 3], "x2": [-1, 1]})
    result = pickle.loads(pickle.dumps(rc.verify(problem)))
    result.save(tmp_path / "part.json")
    verdict = rc.check(tmp_path / "part.json")
    assert result.interrupted and 0 < result.start_share < 0.7
    assert (verdict.valid, verdict.status, result.status) == (True, "inconclusive", "inconclusive")


def test_the_command(capsys, tmp_path):
    path = str(STARTS / "pendulum-thrown.toml")
    assert main(["verify", path, "--json", "--out", str(tmp_path / "c.json")]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert (answer["status"], answer["start_share"]) == ("certified", 1)
    assert 0.25 < answer["arrival_time"] < 0.4 and np.shape(answer["state_bounds"]) == (2, 2)
    assert main(["check", str(tmp_path / "c.json")]) == 0
    assert "Every state of [start] reaches that region" in capsys.readouterr().out
    assert main(["verify", "pendulum"]) == 2
    assert "[start]" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ({"x": [2, 1]}, "lower bound is above"),
        ({"x": [0, math.inf]}, "both finite"),
        ({"x": [0, 1, 2]}, "low, high"),
        ({"x": ["x", 1]}, "cannot depend on a state"),
        ({"y": [0, 1]}, "unknown key"),
    ],
)
def test_a_bad_start_is_named(start, cause):
    with pytest.raises(rc.ProblemError, match=rf"\[start\].*{cause}"):
        rc.Problem(["x"], ["-x"], start=start)
