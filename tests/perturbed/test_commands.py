"""Each command honours the keys of a sampled or perturbed loop, or says that it cannot."""

import csv
import json
import math
import tomllib

import control
import numpy as np
import pytest

import roa_cert as rc
from roa_cert.cli import main
from roa_cert.cli.report import comparison_text
from roa_cert.search.compare import compare_methods

SPEC = {
    "states": ["x"],
    "inputs": ["u"],
    "dynamics": ["x + u + d"],
    "controller": {"gain": 3, "limits": {"u": [-1, 1]}, "period": 0.1},
    "disturbances": {"d": [-0.1, 0.1]},
    "lyapunov": "x^2",
}


def held(control=None, **tables):
    return rc.Problem(**SPEC | {"controller": SPEC["controller"] | (control or {})} | tables)


@pytest.mark.parametrize(
    ("control", "tables", "phrase"),
    [
        ({"period": -0.1}, {}, "period must be positive"),
        ({"period": 0}, {}, "period must be positive"),
        ({"period": "x"}, {}, "period: it cannot depend on a state"),
        ({"period": [1, 2]}, {}, "period: expected a number"),
        ({"delay": -1}, {}, "delay must not be negative"),
        ({"delay": 100}, {}, "limit of 16 periods"),
        ({"delay": 0.1}, {"lyapunov": "x^2 + x^4"}, "V must be a quadratic form"),
        ({"noise": {"x": -1}}, {}, "must not be negative"),
        ({"noise": {"y": 1}}, {}, "noise: unknown key 'y'"),
        ({"noise": 0.1}, {}, "noise must be a table"),
        ({}, {"controller": {"gain": 3, "delay": 0.1}}, "delay needs a period"),
        ({}, {"inputs": [], "controller": {"noise": {"x": 1}}}, "noise needs a controller"),
        ({}, {"time": "discrete"}, "period is for a plant in continuous time"),
        ({}, {"disturbances": {"d": [1, -1]}}, "lower bound is above"),
        ({}, {"disturbances": {"d": 0.1}}, r"expected \[low, high\]"),
        ({}, {"disturbances": {"d": [0, "inf"]}}, "not a finite number"),
        ({}, {"disturbances": {"d": [0, 1], "x": [0, 1]}}, "already in states"),
        ({}, {"controller": {"law": "-3*x - d"}}, "cannot depend on a disturbance"),
        ({}, {"parameters": {"a": "2*d"}}, "cannot depend on a disturbance"),
        ({}, {"lyapunov": "log(1 + x^2)"}, "V must be defined everywhere"),
        ({}, {"domain": {"x": [0, 1]}}, "move that bound outwards"),
    ],
)
def test_bad_values_get_a_clear_error(control, tables, phrase):
    with pytest.raises(rc.ProblemError, match=phrase):
        held(control, **tables)


@pytest.mark.parametrize(("delay", "delayed"), [(0, 0), (0.05, 1), (0.1, 1), (0.25, 3), (0.3, 3)])
def test_the_printed_statement_and_V_give_the_same_problem(delay, delayed):
    problem = held(
        {"delay": delay, "noise": {"x": 0.01}}, dynamics=["x + u + d - 0.3"], equilibrium={"u": 0.3}
    )
    assert (problem.period, problem.delay) == (0.1, delay)
    assert problem.P.shape == (1 + delayed,) * 2
    again = rc.Problem(**tomllib.loads(problem.statement.text()))
    assert again.statement.full == problem.statement.full
    assert problem.replace(lyapunov=rc.Result(problem, "inconclusive").V).exact_P == problem.exact_P


def test_the_change_over_a_period_is_that_of_the_closed_form():
    after = 0.2 + math.expm1(0.1) * (0.2 - 0.6 + 0.1)
    assert held().decrease([0.2], {"d": 0.1}) == pytest.approx(after**2 - 0.04, rel=1e-6)


def test_a_method_that_cannot_handle_a_key_says_so():
    with pytest.raises(rc.ProblemError, match="sos cannot handle a period"):
        rc.certify(held(), "sos")
    results = compare_methods(held(), 0.01, 60)
    assert [r.status for r in results.values()] == [
        "inconclusive",
        "estimate",
        "certified",
        "inconclusive",
    ]
    assert 0.81 <= results["radial"].upper_bound < 0.82
    head, _, _, proved, *_ = comparison_text(results).splitlines()
    assert head.endswith("inner level")
    assert float(proved.split()[-1]) >= 0.05**2  # where a constant push holds it


def test_the_command_prints_both_levels_and_the_plot_shows_them(tmp_path, capsys):
    (path := tmp_path / "held.toml").write_text(held({"delay": 0.05}).statement.text())
    proof = tmp_path / "proof.json"
    assert main(["certify", str(path), "--json", "--tol", "0.01", "--out", str(proof)]) == 0
    printed, result = json.loads(capsys.readouterr().out), rc.load_result(proof)
    assert printed["inner_level"] == result.inner_level > 0
    assert printed["final_bounds"] == result.final_bounds.tolist()
    assert printed["final_bounds"][0][1] >= 0.05  # where a constant push holds it
    edge = math.sqrt(result.proved_level / result.P[0, 0])
    assert (result.contains([0.999 * edge]), result.contains([1.001 * edge])) == (True, False)
    assert rc.check_box(result, [0.5]).scale == pytest.approx(2 * edge)
    assert "inner-level" in {
        artist.get_gid() for artist in np.ravel(rc.plot(result))[0].get_children()
    }


def test_verify_follows_the_delayed_loop_into_the_inner_level(tmp_path):
    # The first input is 0 for 0.15 s, in which the state and the push grow by exp(0.15).
    result = rc.verify(held({"delay": 0.15, "gain": 2}, start={"x": [0.6, 0.7]}), time_limit=40)
    assert (result.status, "ends in V <=" in result.message) == ("certified", True)
    assert result.state_bounds[0, 1] >= 0.8 * math.exp(0.15) - 0.1
    result.save(tmp_path / "proof.json")
    assert rc.check(tmp_path / "proof.json")
    assert rc.verify(held(start={"x": [0.6, 0.91]}), time_limit=1).status != "certified"


def test_starts_beyond_the_level_are_enclosed_with_a_delay_between_two_samples(tmp_path):
    late = {"gain": 1, "limits": {"u": [-1, 1]}, "period": 0.2, "delay": 0.1}
    problem = rc.Problem(
        ["x"], ["u"], inputs=["u"], controller=late, domain={"x": [-1, 9]}, start={"x": [3, 3.01]}
    )
    result = rc.verify(problem, time_limit=40)
    assert result.status == "certified" and "start has the equilibrium's input" in result.message
    assert result.arrival_time >= 0.1 + 2  # it waits for the first input, and falls at 1 to x = 1
    result.save(tmp_path / "proof.json")
    verdict = rc.check(tmp_path / "proof.json")
    assert verdict and "with the equilibrium's input in the delay buffer" in verdict.claim


def test_enlarge_finds_a_V_that_suits_the_hold():
    problem = rc.Problem(
        ["x", "v"],
        ["v", "u + d"],
        inputs=["u"],
        controller={"gain": [1, 1.5], "period": 0.2},
        disturbances={"d": [-0.02, 0.02]},
        domain={"x": [-1, 1], "v": [-1, 1]},
        lyapunov="x^2 + v^2 - x*v/2",  # it rises on every level
    )
    assert rc.certify(problem).proved_level is None
    result = rc.enlarge(problem, time_limit=40, tol=0.05)
    assert 2.5 < result.volume < math.pi  # the disc is the largest ellipse in the square
    assert result.final_bounds[0, 1] >= 0.02


def test_a_sweep_varies_the_period_and_the_size_of_a_push(tmp_path):
    vary = {"period": [0.1, 1], "d": [0, 0.2]}
    rows = rc.sweep(held(), vary, tmp_path / "t.csv", jobs=1, tol=0.01)
    assert [row["inner_level"] for row in rows[:2]] == pytest.approx([0, 0.1**2], rel=0.05)
    assert [row["proved_level"] for row in rows[:2]] == pytest.approx([1, 0.8**2], rel=0.02)
    assert all(row["inner_level"] != 0 for row in rows[2:])  # stable only for a period below log(2)
    assert "inner_level" in next(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
    assert rc.sweep(held(), vary, tmp_path / "t.csv", jobs=1, tol=0.01) == rows
    with pytest.raises(rc.ProblemError, match="a delay needs a period"):
        rc.sweep(held(controller={"gain": 3}), {"delay": [0.1]})


def test_the_adapters_pass_a_disturbance_like_a_parameter_or_an_input():
    tables = {key: SPEC[key] for key in ("controller", "disturbances", "lyapunov")}
    plant = control.nlsys(lambda t, x, u, _: x + u[0] + u[1], states=["x"], inputs=["u", "d"])
    traced = rc.from_function(lambda x, u, d: x + u + d, ["x"], inputs=["u"], **tables)
    assert (
        traced.statement.full
        == held().statement.full
        == rc.from_control(plant, **tables).statement.full
    )
    with pytest.raises(rc.ProblemError, match="disturbances: the model does not depend on 'd'"):
        rc.from_function(lambda x, u: x + u, ["x"], inputs=["u"], **tables)


def test_a_tiny_disturbance_does_not_stop_the_search_for_V():
    ideal = rc.Problem(["x", "y"], ["-y", "x + (x^2 - 1)*y"])
    pushed = ideal.replace(
        dynamics=["-y", "x + (x^2 - 1)*y + d"], disturbances={"d": [-1e-3, 1e-3]}
    )
    assert rc.enlarge(pushed, tol=0.01).volume > 1.005 * rc.certify(ideal).volume
