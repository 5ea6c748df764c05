"""Controllers with memory mean what their code would do, and bad ones get a clear error."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

import roa_cert as rc

DATA = Path(__file__).parents[1] / "data" / "controllers"
COUNTER = {"period": 1, "law": {"u": "m"}, "memory": {"m": {"start": "2*x", "next": "m + 1"}}}


def integrator(controller, **tables):
    return rc.Problem(["x"], ["u"], inputs=["u"], controller=controller, **tables)


def is_at(expected, controller, quantity, time, **tables):
    """Whether a quantity is proved to have about this value at that time, from x = 1."""
    require = [{"always": f"abs({quantity} - ({expected})) <= 0.01", "during": [time, time]}]
    problem = integrator(controller, start={"x": 1}, require=require, **tables)
    return rc.verify(problem, 20).status == "certified"


@pytest.mark.parametrize(
    ("controller", "quantity", "time", "expected"),
    [
        (COUNTER, "x", 2.5, 1 + 2 + 3 + 4 / 2),  # the law is computed before the update
        (COUNTER, "m", 1.5, 4),  # between samples the memory has been updated, and stays put
        (COUNTER | {"limits": {"u": [-3, 2.5]}}, "x", 2, 5.5),
        ({"period": 1, "law": {"u": "5"}, "rate_limits": {"u": [-1, 2]}}, "x", 3, 1 + 2 + 4 + 5),
        ({"law": {"u": "m"}, "memory": {"m": {"rate": "-x"}}}, "x", 1, math.cos(1)),
        ({"pid": {"u": {"measure": "x", "Kp": 0, "Ki": 1}}}, "x", 1, math.cos(1)),
        # u0 = -0.5, x1 = 0.5; D1 = 0.5/2, I1 = -0.25, u1 = -0.25 - 0.25 + 0.25.
        (
            {"period": 1, "pid": {"u": {"measure": "x", "Kp": 0.5, "Ki": 0.25, "Kd": 1, "Tf": 1}}},
            "x",
            2,
            0.25,
        ),
        # u0 = -1, z1 = 2 - 1, x1 = 0; u1 = 3.
        ({"period": 1, "linear": {"A": 0.5, "B": 2, "C": 3, "D": -1, "E": 1}}, "x", 2, 3),
    ],
)
def test_the_loop_runs_as_the_code_would(controller, quantity, time, expected):
    assert is_at(expected, controller, quantity, time)


def test_the_memory_goes_on_under_the_law_of_a_phase_and_sees_the_applied_input():
    controller = {"period": 1, "law": {"u": "m"}, "memory": {"m": {"next": "m + u"}}}
    controller["limits"] = {"u": [-9, 3]}
    assert is_at(1 + 3 + 3, controller, "x", 2, phases=[{"duration": 1, "law": {"u": 7}}])
    assert not is_at(1 + 3 + 7, controller, "x", 2, phases=[{"duration": 1, "law": {"u": 7}}])


def test_a_refutation_cannot_choose_a_quantisers_error():
    # The rounded state is 0, so x stays at 0.1. As noise, an error of 0.5 would carry it to 0.7.
    require = [{"always": "x <= 0.3", "during": [0, 1]}]
    statuses = [
        rc.verify(
            integrator({"period": 1, "law": {"u": "x"}} | error, start={"x": 0.1}, require=require),
            3,
        ).status
        for error in ({"quantum": {"x": 1}}, {"noise": {"x": 0.5}})
    ]
    assert statuses == ["inconclusive", "refuted"]


def test_a_level_is_a_set_of_the_plants_states_with_the_memory_at_its_start():
    controller = {"law": {"u": "-x + x^3"}, "memory": {"m": {"start": "2*x", "rate": "-m"}}}
    result = rc.certify(integrator(controller, lyapunov="x^2 + m^2"))
    edge = math.sqrt(result.proved_level / 5)
    assert result.contains([0.99 * edge]) and not result.contains([1.01 * edge])
    assert result.contains([[2 * edge, 0]]).all() and result.contains_box([0.9 * edge])
    assert abs(result.volume - 2 * edge) <= result.volume_error
    found = result.to_dict()
    assert (found["states"], found["memory"], found["equilibrium"]) == (["x"], ["m"], [0])


def test_a_basin_starts_the_memory_where_it_is_told_to():
    controller = {"law": {"u": "-x"}, "memory": {"m": {"start": "2*x", "rate": "-m + m^3"}}}
    result = rc.basin(integrator(controller, start={"x": [-1, 1]}), time_limit=4)
    assert result.contains([0.45]) and not result.contains([0.501])
    assert 0.45 < result.start_share <= 0.5 and result.window.shape == (1, 2)


@pytest.mark.parametrize("name", ["maglev-pid"])
def test_a_shipped_controller_gets_its_verdicts(name, tmp_path):
    problem = rc.load(DATA / f"{name}.toml")
    result = rc.verify(problem)
    for answer, known in zip(
        result.requirements, json.loads((DATA / "expected.json").read_text())[name]
    ):
        assert answer["status"] == ("certified" if known["holds"] else "refuted")
        if answer["slack"] is not None:
            assert answer["slack"] <= known["worst"]
    result.save(tmp_path / "proof.json")
    against = problem if result.status == "certified" else None
    assert rc.check(tmp_path / "proof.json", fast=True, against=against)


def test_a_start_on_the_edge_of_a_sampled_branch_is_followed_both_ways():
    controller = {"period": 1, "law": {"u": "if(x > 0, 1, -1)"}}
    tables = {"start": {"x": [-0.1, 0.1]}}
    for condition, status in (("abs(x) >= 0.8", "certified"), ("x >= 0.8", "refuted")):
        require = [{"always": condition, "during": [0.95, 2]}]
        assert rc.verify(integrator(controller, require=require, **tables), 10).status == status


def test_an_observer_and_a_gain_from_python_control_are_proved():
    control = pytest.importorskip("control")
    plant = control.c2d(control.ss([[0, 1], [4, 0]], [[0], [1]], [[1, 0]], 0), 0.05)
    K = control.dlqr(plant, np.eye(2), 1)[0]
    L = control.dlqe(plant.A, np.eye(2), plant.C, np.diag([1, 100]), 1)[0]
    system = control.ss(plant.A - plant.B @ K - L @ plant.C, L, K, 0, 0.05)
    problem = rc.Problem(
        ["a", "w"],
        ["w", "4*sin(a) + u"],
        inputs=["u"],
        controller={"system": system, "observation": ["a"]},
        start={"a": [-0.2, 0.2]},
    )
    assert problem.period == 0.05 and rc.verify(problem).status == "certified"


@pytest.mark.parametrize(
    ("controller", "cause"),
    [
        ({"law": {"u": "m"}, "memory": {"m": {"start": 0}}}, "m has no update"),
        ({"law": {"u": "m"}, "memory": {"m": {"next": "x"}}}, "write rate in place of next"),
        (COUNTER | {"memory": {"m": {"rate": "x"}}}, "write next in place of rate"),
        (COUNTER | {"law": {"u": "m + u"}}, "algebraic loop"),
        ({"pid": {"u": {"measure": "x", "Kd": 1}}}, "algebraic loop"),
        ({"pid": {"u": {"Kp": 1}}}, "what it measures"),
        ({"pid": {"u": {"measure": "x", "Kq": 1}}}, "unknown key 'Kq'"),
        ({"pid": {"u": {"measure": "x", "Tt": 0}}}, "Tt must be positive"),
        ({"law": {"u": "-x"}, "rate_limits": {"u": [-1, 1]}}, "needs a period"),
        ({"law": {"u": "-x"}, "observation": ["x"]}, "network or linear"),
        ({"linear": {"A": [[1, 0], [0, 1]], "B": [1, 2, 3], "C": [1, 1]}}, "B must be 2 x 1"),
        ({"linear": {"A": 1, "B": 1}}, "C is missing"),
        (COUNTER | {"delay": 0.5}, "whole number of periods"),
        (COUNTER | {"memory": {"x": {"next": "1"}}}, "already a state"),
        (COUNTER | {"memory": 3}, "must be a table"),
        ({"system": 3}, "python-control"),
    ],
)
def test_a_bad_controller_is_refused(controller, cause):
    with pytest.raises(rc.ProblemError, match=cause):
        integrator(controller)


def test_a_memory_may_start_at_a_parameter_named_equilibrium():
    controller = COUNTER | {"memory": {"m": {"start": "equilibrium", "next": "0"}}}
    assert is_at(1 + 3, controller, "x", 1, parameters={"equilibrium": 3})


@pytest.mark.parametrize(
    ("controller", "end", "cause"),
    [
        ({"pid": {"u": {"measure": "x", "Kd": "g", "Tf": 1}}}, {"duration": 1}, "Kd: a phase"),
        ({"pid": {"u": {"measure": "x", "Kd": 1, "Tf": "k"}}}, {"duration": 1}, "Tf: a phase"),
        ({"pid": {"u": {"measure": "k*x", "Kd": 1}}}, {"duration": 1}, "measure: a phase"),
        (COUNTER | {"delay": 1}, {"until": "u > 3"}, "cannot use an input"),
        (COUNTER | {"delay": 1, "limits": {"u": [-1, "g"]}}, {"duration": 1}, "no phase may"),
    ],
)
def test_a_phase_that_the_written_out_controller_would_misread_is_refused(controller, end, cause):
    tables = {"parameters": {"k": 1, "g": "2*k"}, "phases": [end | {"parameters": {"k": 2}}]}
    with pytest.raises(rc.ProblemError, match=cause):
        integrator({"period": 1} | controller, **tables)
