"""Each key of a problem means one thing, whichever verb reads it."""

import math
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import roa_cert as rc
from roa_cert.answers.starts import sample_starts
from roa_cert.answers.windows import start_window
from roa_cert.core.errors import NotProved
from roa_cert.core.model.statement import Statement
from roa_cert.core.rules.lyapunov.witness import Witness, check_witness
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.paving import PROVED, Paving

FAULTS = Path(__file__).parents[1] / "data" / "faults"
CIRCLE = {"constraints": ["s^2 + c^2 = 1"], "equilibrium": {"c": 1}}
PENDULUM = ["s", "c", "w"], ["c*w", "-s*w", "-s - w"]
EQUAL = {"constraints": ["y = x"]}


def load(name, **changes):
    return rc.load(FAULTS / f"{name}.toml").replace(**changes)


def checked(result, tmp_path):
    result.save(tmp_path / "c.json")
    return rc.check(tmp_path / "c.json", fast=True)


@pytest.fixture
def roughly(monkeypatch):
    """A basin ends once little is left, however long that takes."""
    monkeypatch.setattr(import_module("roa_cert.search.flowpipes.run"), "_NEARLY_ALL", 0.03)


def start_box(problem):
    window = start_window(problem)
    return (problem.equilibrium + window.mid + np.outer([-1, 1], window.half)).T


# Angles


@pytest.mark.parametrize("bounds", [[0, 5], [0, "inf"]])
def test_a_bound_on_an_angle_ends_the_region_where_the_angle_comes_round(bounds):
    problem = load("angle-fence-level", domain={"th": bounds})
    level = rc.certify(problem, time_limit=10)
    assert level.contains([3.1]) and not level.contains([3.9]) and level.bounds()[1] < 3.1416
    assert level.contains([3.1 + 2 * math.pi]) and level.limited_by == "domain"
    assert rc.verify(problem, 10).status == "refuted"


def test_a_map_sees_the_bound_on_its_angle_wrapped_too():
    tables = {"time": "discrete", "angles": ["a"], "domain": {"a": [0, "inf"]}}
    result = rc.certify(rc.Problem(["a"], ["0.5*sin(a)^2"], **tables), time_limit=10)
    assert result.contains([3]) and not result.contains([4])


@pytest.mark.parametrize("bounds", [[-4, 4], ["-pi", "pi"], ["-inf", 7]])
def test_bounds_that_hold_every_angle_are_said_to_bound_nothing(bounds):
    problem = load("angle-domain-turns", domain={"th": bounds})
    assert "whole turn" in problem.notes[-1] and not problem.system.state_constraints


def test_an_angle_turns_unless_it_is_left_out_of_angles():
    turning = rc.verify(load("angle-domain-turns"), 20)
    assert turning.status == "certified" and "may turn" in turning.message
    assert rc.verify(load("angle-domain-turns", angles=[]), 20).status == "refuted"


# Witnesses


@pytest.mark.parametrize(
    ("name", "level"), [("wall-on-fence", 2), ("root-on-fence", 2), ("root-at-edge", 1)]
)
def test_a_witness_that_touches_an_edge_refutes_no_level_that_holds(name, level):
    assert rc.certify(load(name), level=level, time_limit=0.5).status != "refuted"


def test_an_edge_that_is_only_touched_is_named_and_gives_no_upper_bound():
    result = rc.certify(load("wall-on-fence"), time_limit=10)
    assert (result.limited_by, result.upper_bound) == ("domain", None)


def test_a_level_beyond_the_edge_of_a_root_or_on_a_pole_is_refuted():
    assert rc.certify(load("root-at-edge"), level=1.001, time_limit=10).status == "refuted"
    pole = load("root-at-edge", dynamics={"x": "-x/(1 - x)"})
    assert rc.certify(pole, level=1, time_limit=10).status == "refuted"


def test_an_upper_bound_from_a_constraint_behind_a_face_fails_with_its_reason():
    verdict = rc.check(FAULTS / "wall-on-fence.cert.json")
    assert not verdict and "witness" in verdict.message


def test_a_constraint_on_a_face_counts_if_it_is_crossed_along_that_face():
    problem = load("wall-on-fence", controller={"law": {"u": "-2*x - x*y"}})
    problem = problem.replace(dynamics={"x": "-x", "y": "-y"})
    assert check_witness(problem.system, Witness((1.0, 0.0))) == (1, "domain")


@pytest.mark.parametrize(("law", "counts"), [("y - x - (x - 1)^2", False), ("x + y - 2", True)])
def test_a_bound_counts_only_if_it_is_crossed_along_the_constraints(law, counts):
    # On y = x the first law is -(x - 1)^2, which touches 0 at x = 1 and is never above it.
    tables = {"controller": {"law": {"u": law}}, "domain": {"u": ["-inf", 0]}, **EQUAL}
    system = rc.Problem(["x", "y"], ["-x", "-y"], inputs=["u"], **tables).system
    if counts:
        assert check_witness(system, Witness((1.0, 1.0)))[1] == "domain"
    else:
        with pytest.raises(NotProved):
            check_witness(system, Witness((1.0, 1.0)))


# Constraints


def test_a_large_state_does_not_excuse_missing_a_constraint():
    result = rc.certify(load("contains-scale"), time_limit=10)
    assert result.contains([0.9, 0.1, 1e9]) and not result.contains([0.9, 0, 1e9])
    tied = rc.Problem(["x", "y", "z"], ["-x", "-y", "-z"], constraints=["x + y = z"])
    result = rc.certify(tied, time_limit=10)
    assert result.contains([0.1, 1e9, 1e9 + 0.1]) and not result.contains([0.1, 1e9, 1e9])


def test_a_whole_domain_is_claimed_on_the_constraints_only():
    result = rc.certify(load("whole-domain"), time_limit=20)
    assert "on the constraints" in result.message and not result.contains([0.5, 0])


def test_cells_off_the_constraints_have_no_share():
    assert not rc.verify(load("share-on-constraints"), 0.7).start_share


@pytest.mark.parametrize(
    ("tables", "rate"),
    [
        ({}, "-x + x^3"),
        ({"time": "discrete"}, "0.5*x + 0.5*x^3"),
        ({"parameters": {"a": {"min": 0.5, "max": 1}}}, "a*(-x + x^3)"),
    ],
)
def test_a_basins_shares_are_of_the_starts_on_the_constraints(tables, rate, roughly, tmp_path):
    # The starts are 0 <= x = y <= 2, and those below 1 converge.
    start = {"x": [0, 4], "y": [-6, 2]}
    problem = rc.Problem(["x", "y"], [rate, rate], start=start, **EQUAL, **tables)
    result = rc.basin(problem, time_limit=30)
    assert 0.4 < result.start_share <= 0.5 and checked(result, tmp_path)
    assert result.simulated_share == pytest.approx(0.5, abs=0.02)
    assert not result.contains([[0.5, 0.4], [1.01, 1.01], [3, -5]]).any()


def test_a_basin_on_a_constraint_chooses_its_window(roughly):
    result = rc.basin(load("basin-on-constraint"), time_limit=30)
    assert result.contains([0.99, 0.01]) and not result.contains([[1, 0], [0.5, 0.4]]).any()
    with pytest.raises(rc.ProblemError, match="constraints"):
        rc.basin(load("basin-on-constraint"), shape=[1, 1])


def test_a_cell_needs_no_step_only_if_it_misses_the_constraints(tmp_path):
    result = rc.verify(load("share-on-constraints", start={"x": [0.1, 0.2]}), 10)
    arrays = np.array([PROVED], np.uint8), np.ones(1), np.zeros((1, 0)), np.zeros(1)
    for y, is_valid in ((3.0, True), (2.2, False)):
        paving = Paving(
            Window(np.array([2, y]), np.full(2, 0.125)), *arrays, result.reach.paving.advice
        )
        claim = replace(result, reach=replace(result.reach, paving=paving, bounds=None))
        assert bool(checked(claim, tmp_path)) == is_valid


def test_starts_on_a_circle_are_spread_by_length_over_both_branches():
    problem = rc.Problem(*PENDULUM, **CIRCLE, start={"s": [-0.9, 0.9], "c": [-1, 1]})
    s, c, _ = (sample_starts(problem, start_window(problem), 4000) + problem.equilibrium).T
    assert np.allclose(s**2 + c**2, 1) and np.mean(c > 0) == pytest.approx(0.5, abs=0.01)
    assert np.mean(abs(s) < 0.6) == pytest.approx(math.asin(0.6) / math.asin(0.9), abs=0.01)


def test_a_state_that_is_left_out_follows_its_constraint():
    result = rc.verify(load("only-equilibrium-on-constraints"), 40)
    assert (
        result.status == "refuted"
        and abs(result.witness[0]) > 0.6
        and "c follows" in result.message
    )
    assert "c = [0.75" in result.problem.statement.text().replace('"', "")


@pytest.mark.parametrize(
    ("start", "followed"),
    [
        ({"s": [-0.6, 0.6]}, {1: (0.8, 1)}),
        ({"s": [-1.5, 1.5]}, {1: (0, 1)}),
        ({"s": 0.6}, {1: (0.8, 0.8)}),
        ({"c": [0.8, 1]}, {0: (-0.6, 0.6)}),
        ({"w": [1, 2]}, {0: (0, 0), 1: (1, 1)}),
    ],
)
def test_a_follower_keeps_to_the_equilibriums_branch(start, followed):
    box = start_box(rc.Problem(*PENDULUM, **CIRCLE, start=start))
    for i, (low, high) in followed.items():
        slack = 0.03 * (high - low) + 1e-7
        assert low - slack < box[i, 0] <= low and high <= box[i, 1] < high + slack


def test_followers_of_several_constraints_follow_each_other():
    tables = {"constraints": ["y = 2*x", "z = y^2"], "start": {"x": [1, 2]}}
    problem = rc.Problem(["x", "y", "z"], ["-x", "-y", "-2*z"], **tables)
    result = rc.verify(problem, 20)
    assert (result.status, result.start_share) == ("certified", 1)
    assert result.contains([1.5, 3, 9]) and not result.contains([1.5, 3, 8])


def test_a_follower_stays_in_the_domain_and_leaves_other_states_at_rest():
    rates = ["-0.5*S*I + 0.1*R", "0.5*S*I - I", "I - 0.1*R"]
    tables = {"domain": {"S": [0.5, 2]}, "start": {"I": [0, 0.5]}}
    problem = rc.Problem(
        [*"SIR"], rates, constraints=["S + I + R = 1"], equilibrium={"S": 1}, **tables
    )
    assert np.allclose(start_box(problem), [[0.5, 1.01], [0, 0.5], [0, 0]])


def test_a_follower_in_a_sampled_loop(tmp_path):
    tables = {"controller": {"law": {"u": "-x"}, "period": 0.25}, "start": {"x": [0.5, 0.6]}}
    problem = rc.Problem(["x", "y"], ["u", "u"], inputs=["u"], **EQUAL, **tables)
    result = rc.verify(problem.replace(domain={"x": [-0.2, 1]}), 40)
    assert result.status == "certified" and checked(result, tmp_path)
    assert result.contains([0.55, 0.55]) and not result.contains([0.55, 0.56])


def test_a_statement_itself_keeps_a_state_that_is_left_out_at_the_equilibrium():
    tables = rc.Problem(*PENDULUM, **CIRCLE).statement.tables | {"start": {"s": ["0", "0.5"]}}
    assert [end.data for end in Statement(tables).start[1]] == [0, 0]


def test_a_start_on_the_constraints_refutes():
    result = rc.verify(
        rc.Problem(*PENDULUM, **CIRCLE, domain={"w": [-0.3, 9]}, start={"s": [0.7, 0.9]}), 20
    )
    assert (result.status, result.limited_by) == ("refuted", "domain")
    assert np.hypot(*result.witness[:2]) == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("verb", [rc.verify, rc.basin])
def test_a_box_with_no_start_is_refused(verb):
    # Neither constraint alone rules the box out.
    tables = {
        "constraints": ["x = y", "x + y = z"],
        "start": {"x": [0, 1], "y": [0, 3], "z": [3, 4]},
    }
    with pytest.raises(rc.ProblemError, match="satisfies the constraints"):
        verb(rc.Problem(["x", "y", "z"], ["-x", "-y", "-z"], **tables))


# Starts outside the domain


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"start": {"x": [0, 1.000001]}},
        {"start": {"x": 1.1}},
        {"domain": {"x": [0, "inf"]}, "start": {"x": [-1, 1]}},
        {"time": "discrete", "dynamics": {"x": "0.1*x"}},
        {"states": ["x", "y"], "dynamics": ["-x", "-y"], "start": {"y": [0, 2]}, **EQUAL},
    ],
)
def test_a_start_outside_the_domain_refutes(changes):
    result = rc.verify(load("start-outside-domain", **changes), 10)
    assert (result.status, result.limited_by) == ("refuted", "domain")
    assert not 0 <= result.witness[0] <= 1


def test_a_start_outside_the_domain_counts_against_both_shares():
    result = rc.basin(load("start-outside-domain", start={"x": [0, 4]}), time_limit=3)
    assert 0.24 < result.start_share <= 0.25 + 1e-12
    assert result.simulated_share == pytest.approx(0.25, abs=0.01)
