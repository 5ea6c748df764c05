"""Constraints, invariant faces, bounds on inputs, removable poles, signs and angles."""

import math

import numpy as np
import pytest
from bank import assert_brackets
from enclosures import seeded
from hypothesis import given
from hypothesis import strategies as st

import roa_cert as rc
from roa_cert.containment import check_state, extents

QUADRANT = {"x": [0, "inf"], "y": [0, "inf"]}


def problem(*dynamics, **changes):
    states = ["x", "y"][: len(dynamics)]
    return rc.Problem(states, list(dynamics), **{"lyapunov": {"P": 1}} | changes)


def pendulum(c="-s*w", w="-s - w"):
    return rc.Problem(
        ["s", "c", "w"],
        ["c*w", c, w],
        constraints=["s^2 + c^2 = 1"],
        equilibrium={"c": 1},
        lyapunov={"V": "1 - c + w^2/2"},
    )


def law(text, **changes):
    return {"inputs": ["u"], "controller": {"law": text}, **changes}


def run(problem):
    return rc.certify(problem, "interval", tol=1e-2, threads=1)


GAINS = {"k": {"min": 2, "max": 4}}
LEVELS = {
    "on a circle": (pendulum(), 2),
    "in a quadrant": (problem("-x + x*y", "-y + x*y", domain=QUADRANT), 2),
    "a failure beyond the face": (problem("-x - 9*x^2 + x^3*10", domain={"x": [0, "inf"]}), 1),
    "stable from one side": (problem("-x^2 + x^3", domain={"x": [0, "inf"]}), 1),
    "stable from the other": (problem("x^2 + x^3", domain={"x": ["-inf", 0]}), 1),
    "a map at an edge": (problem("x/2 + x^2", time="discrete", domain={"x": [0, "inf"]}), 0.25),
    "an input": (problem("x + u", **law("-2*x", domain={"u": [-1, 2]})), 0.25),
    "an input with a range": (
        problem("x + u", **law("-k*x", domain={"u": [-1, 2]}, parameters=GAINS)),
        1 / 16,
    ),
    "a curved input": (problem("u", **law("-x - x^3", domain={"u": [-2, 10]})), 1),
    "the next pole": (problem("-x^2/sin(x)"), math.pi**2),
    "a second pole that cancels": (problem("-x*(x^2 - x)/(x^2 - x)"), 1),
    "a switch": (problem("-x + 2*x*sign(x - 1)"), 1),
    "a failure beyond a switch": (problem("-3*x - x*sign(1 - x) + x^3/2"), 4),
    "a seam": (problem("sin(x) + u", **law("-2*x", angles=["x"])), math.pi**2),
}


@pytest.mark.parametrize("name", LEVELS)
def test_levels_known_in_closed_form(name, tmp_path):
    assert_brackets(result := run(LEVELS[name][0]), LEVELS[name][1], gap=1e-2)
    result.save(tmp_path / "proof.json")
    assert rc.check(tmp_path / "proof.json", fast=True)


def test_a_switch_is_not_called_a_pole():
    assert run(LEVELS["a switch"][0]).limited_by == "decrease"
    assert 0.99 < run(problem("-x*sign((x - 1)^2)")).proved_level < 1  # it may rest at x = 1
    assert "pole" in run(problem("-x/(1 - x) - x*sign(2 - x)")).message


@pytest.mark.parametrize(
    "hopeless", [pendulum(w="-s"), problem("-x^2", domain={"x": [-5, 0]}), problem("-x*abs(x)/x")]
)
def test_what_does_not_converge_gets_no_proof(hopeless):
    assert run(hopeless).status in ("refuted", "inconclusive")


@seeded(20)
@given(st.integers(1, 200), st.sampled_from(["s", "s^2", "w*(c - 1)", "max(w - 50, 0)"]))
def test_a_constraint_that_leaks_is_refused(digits, leak):
    with pytest.raises(rc.ProblemError, match="not proved to preserve"):
        pendulum(c=f"-s*w + 1e-{digits}*{leak}")


@seeded(20)
@given(st.integers(1, 200), st.sampled_from(["y^2", "(1 - cos(y))", "max(y - 50, 0)", "abs(y)"]))
def test_a_face_is_invariant_only_if_nothing_crosses_it(digits, push):
    assert problem(
        f"-x + 1e-{digits}*{push}", "-y", domain={"x": [0, "inf"]}
    ).system.invariant_faces
    with pytest.raises(rc.ProblemError, match="not proved to stay behind"):
        problem(f"-x - 1e-{digits}*{push}", "-y", domain={"x": [0, "inf"]})


@seeded(5)
@given(
    st.sampled_from(
        [("sin(x)", 1), ("tanh(2*x)", 2), ("exp(3*x) - 1", 3), ("log(1 + x)", 1), ("atan(x)", 1)]
    ),
    st.integers(1, 200),
)
def test_only_a_pole_that_cancels_exactly_is_removed(case, digits):
    top, limit = case
    assert problem(f"-y*({top})/x - x", "x - y").A[0] == pytest.approx([-1, -limit])
    with pytest.raises(rc.ProblemError, match="denominator"):
        problem(f"-y*({top} + 1e-{digits})/x - x", "x - y", equilibrium=[0, 0])


@seeded(10)
@given(st.integers(1, 200), st.integers(-3, 3).filter(bool))
def test_an_angle_is_wrapped_only_if_the_plant_is_periodic(digits, turns):
    state = [0.1 + 2 * math.pi * turns]
    assert run(problem("-sin(x)", angles=["x"])).contains(state)
    assert not problem(f"-sin((1 + 1e-{digits})*x)", angles=["x"]).turns(state).any()


def test_the_region_is_the_part_behind_the_invariant_faces():
    result = run(LEVELS["in a quadrant"][0])
    states = [[0, 0], [0, 1], [0.5, 0.5], [-1e-300, 1], [0.5, -0.5]]
    assert result.contains(states).tolist() == [True, True, True, False, False]
    low, high = result.bounds()
    assert low.tolist() == [0, 0] and high == pytest.approx([result.proved_level**0.5] * 2)
    assert result.volume == pytest.approx(math.pi * result.proved_level / 4, rel=2e-3)


def test_the_region_is_the_part_on_the_constraints():
    result = run(pendulum())
    states = [[np.sin(1), np.cos(1), 0.5], [0, 1.001, 0], [0, -1, 0]]
    assert result.contains(states).tolist() == [True, False, False]
    assert result.volume is None and "enlarge" not in result.message


@pytest.mark.parametrize(
    ("name", "cause"), [("on a circle", "constraints"), ("in a quadrant", "edge")]
)
def test_what_would_take_the_whole_ellipsoid_refuses(name, cause):
    result = run(LEVELS[name][0])
    small = [0.01] * len(result.problem.states)
    for ask in (
        lambda: result.contains_box(small),
        lambda: rc.check_box(result, small),
        lambda: check_state(result, small),
        lambda: extents(result),
        lambda: rc.largest_box(result),
    ):
        with pytest.raises(rc.ProblemError, match=cause):
            ask()


def test_enlarge_keeps_the_invariant_faces_and_refuses_constraints():
    result = rc.enlarge(LEVELS["in a quadrant"][0], 2, math.inf)
    assert result.contains([0.1, 0.1]) and not result.contains([[-0.1, 0.1], [1, 1]]).any()
    with pytest.raises(rc.ProblemError, match="constraints"):
        rc.enlarge(pendulum())
