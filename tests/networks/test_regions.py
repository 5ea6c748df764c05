"""Each command on a network, against closed forms and against onnxruntime."""

import json
import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
from bank import DATA, EXPECTED, assert_brackets
from graphs import model_of, node

import roa_cert as rc
from roa_cert.cli import main

POLICY = DATA / "networks/pendulum.onnx"
PINNED = DATA / "certificates/v2-network.json"
NO_HURRY = 600


def converges(x):
    """Simulate the bundled pendulum with the policy that onnxruntime runs."""
    session = onnxruntime.InferenceSession(POLICY)
    for _ in range(1500):
        u = session.run(None, {"state": x.astype(np.float32)})[0][:, 0]
        push = 19.62 * np.sin(x[:, 0]) + 8 * u - 0.8 * x[:, 1]
        x = x + 0.004 * np.column_stack([x[:, 1], push])
    return np.abs(x).max(axis=1) < 1e-4


def sampled(result):
    x = np.random.default_rng(0).uniform(*result.bounds(), (1000, 2))
    return x[result.contains(x)]


def test_the_example_holds_the_policys_weights():
    example = rc.load("pendulum-network")
    assert example.replace(controller={"network": POLICY}).system == example.system


@pytest.mark.parametrize("typed", [{}, {"theta": 0, "omega": 0}])
def test_the_equilibrium_that_rounding_has_moved_is_found(typed):
    problem = rc.load("pendulum-network").replace(equilibrium=typed)
    assert problem.equilibrium == pytest.approx([-1.574849e-09, 0], rel=1e-6)  # by bisection


def test_the_pinned_certificate_needs_no_onnx():
    code = f"""
import sys
sys.modules["onnx"] = None
import roa_cert as rc
assert rc.check({str(PINNED)!r}).valid and rc.load("pendulum-network").inputs
"""
    subprocess.run([sys.executable, "-c", code], check=True)
    inside = sampled(rc.load_result(PINNED))
    assert len(inside) > 50 and converges(inside).all()


@pytest.mark.parametrize("change", ["a weight", "a path"])
def test_a_certificate_is_about_its_own_weights(change, tmp_path):
    content = json.loads(PINNED.read_text())
    controller = content["problem"]["controller"]
    controller["network"][-1]["scale"] = ["1"]
    if change == "a path":
        controller["network"] = str(POLICY)
    (tmp_path / "c.json").write_text(json.dumps(content))
    assert not rc.check(tmp_path / "c.json", fast=True).valid


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_a_relu_network_has_its_closed_form_level(time, tmp_path):
    """u = clip(-4 relu(x) + 4 relu(-x), -1, 1) cannot outweigh 2 x beyond |x| = 1/2."""
    nodes = [
        node("MatMul", "x", "A", out="a"),
        node("Relu", "a", out="h"),
        node("MatMul", "h", "B", out="s"),
        node("Clip", "s", "low", "high"),
    ]
    model = model_of(nodes, (1, 1), A=[[1, -1]], B=[[-4], [4]], low=-1, high=1)
    f = "2*x + u" if time == "continuous" else "x + (2*x + u)/8"
    tables = {"controller": {"network": model}, "lyapunov": {"V": "x^2"}}
    result = rc.certify(rc.Problem(["x"], [f], inputs=["u"], time=time, **tables))
    assert_brackets(result, 0.25)
    result.save(tmp_path / "c.json")
    assert rc.check(tmp_path / "c.json").valid


def test_the_search_for_V_fills_most_of_the_basin(tmp_path):
    result = rc.enlarge(rc.load("pendulum-network"), 4, NO_HURRY, tol=0.02)
    result.save(tmp_path / "c.json")
    assert rc.check(tmp_path / "c.json", fast=True).valid and converges(sampled(result)).all()
    x = np.random.default_rng(1).uniform([-1, -3], [1, 3], (300, 2))
    assert result.contains(x).sum() > 0.7 * converges(x).sum()


def test_verify_and_plot(tmp_path):
    problem = rc.load("pendulum-network").replace(start={"theta": [0.2, 0.4], "omega": [0, 0.5]})
    result = rc.verify(problem, time_limit=NO_HURRY)
    assert result.status == "certified" and result.contains([0.4, 0.5])
    result.save(tmp_path / "c.json")
    assert main(["plot", str(tmp_path / "c.json"), "--out", str(tmp_path / "p.png")]) == 0


def test_a_period_costs_a_little_of_the_level():
    example = rc.load("pendulum-network")
    problem = example.replace(
        controller=example.spec["controller"] | {"period": 0.001}, lyapunov={"P": example.P}
    )
    result = rc.certify(problem, tol=0.05, time_limit=NO_HURRY)
    assert result.inner_level == 0
    assert result.proved_level == pytest.approx(EXPECTED["pendulum-network"], rel=0.2)


def test_a_disturbance_covers_single_precision():
    example = rc.load("pendulum-network")
    dynamics = {key: f.replace("(u ", "(u + e ") for key, f in example.spec["dynamics"].items()}
    problem = example.replace(dynamics=dynamics, disturbances={"e": [-1e-5, 1e-5]})
    result = rc.certify(problem, tol=0.05, time_limit=NO_HURRY)
    assert 0 < result.inner_level < 1e-6 * result.proved_level
    assert rc.enlarge(problem, 2, NO_HURRY, tol=0.05).volume > 10 * result.volume
