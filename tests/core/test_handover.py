"""A law with no equilibrium reaches a goal, and hands over to a loop whose level is proved."""

import json
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import roa_cert as rc
from roa_cert.core.errors import NotProved, ProblemError
from roa_cert.core.rules.arrival import check_arrival
from roa_cert.core.rules.handover import Handover, Switch, check_switch_fires, check_switch_is_safe
from roa_cert.core.statement.approach import Approach
from roa_cert.core.statement.statement import Statement
from roa_cert.search.arrival import find_arrival

CART = {"states": ["x", "v"], "inputs": ["u"], "dynamics": {"x": "v", "v": "u"}}
LIMITS = {"limits": {"u": ["-2", "2"]}}
# V = 2 x^2 + 2 x v + v^2 = x^2 + (x + v)^2. Its least value over x is v^2 / 2.
BALANCING = CART | {
    "controller": {"gain": [["1", "2"]], **LIMITS},
    "lyapunov": {"P": [["2", "1"], ["1", "1"]]},
}
INSIDE = ["x^2 + (x + v)^2 <= 0.25"]
BEST = [[1, 0.5]]


def braking(where=INSIDE, **tables):
    """With u = -v the cart comes to rest at x + v."""
    start = {"x": ["-1.05", "-0.95"], "v": ["0.95", "1.05"]}
    own = {"controller": {"law": {"u": "-v"}, **LIMITS}, "start": start, "goal": {"where": where}}
    return Approach(CART | own | tables)


def on_a_line(rate, start, where, **tables):
    plant = {"states": ["x"], "dynamics": {"x": rate}, "start": {"x": [*map(str, start)]}}
    approach = Approach(plant | {"goal": {"where": [where]}} | tables)
    return find_arrival(approach, np.ones(1), 20)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(1, 9), st.integers(2, 9), st.integers(0, 3))
def test_the_time_and_the_bounds_of_an_exponential_decay(rate, low, width):
    high = low + width
    arrival = on_a_line(f"-{rate}*x", (low, high), "-1 <= x <= 1").arrival
    check_arrival(arrival)
    time = math.log(high) / rate
    assert time <= arrival.course.time <= 1.25 * time + 0.5 / rate
    assert arrival.course.low[0] <= 1 and high <= arrival.course.high[0] <= 1.1 * high


def test_the_slowest_parameter_sets_the_time():
    ranged = {"parameters": {"a": {"min": "1", "max": "2"}}}
    arrival = on_a_line("-a*x", (3, 3), "x <= 1", **ranged).arrival
    check_arrival(arrival)
    assert math.log(3) <= arrival.course.time < math.inf


def test_the_goal_sees_an_angle_wrapped():
    goal = {"about": {"x": "pi"}, "where": ["2.5 <= x <= 3.5"]}
    arrival = on_a_line("cos(x) - 2", (0, 0.1), "", goal=goal, angles=["x"]).arrival
    time = quad(lambda x: 1 / (2 - math.cos(x)), 3.5 - math.tau, 0.1)[0]
    assert time <= arrival.course.time <= 1.25 * time


@pytest.mark.parametrize(
    ("rate", "tables"),
    [("1", {"domain": {"x": ["-inf", "2"]}}), ("1/(2 - x)", {}), ("2 - x", {})],
    ids=["wall", "pole", "rest"],
)
def test_no_motion_is_carried_past_what_stops_it(rate, tables):
    plant = {"states": ["x"], "dynamics": {"x": rate}, "start": {"x": ["0", "1"]}}
    approach = Approach(plant | {"goal": {"where": ["3 <= x"]}} | tables)
    attempt = find_arrival(approach, np.ones(1), 0.3)
    assert attempt.arrival is None and attempt.share == 0 and attempt.obstacle


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"goal": {"where": ["x < 1"]}}, 'needs "<="'),
        ({"goal": {"where": ["1/x <= 1"]}}, "defined and continuous"),
        ({"goal": {"where": ["u <= 1"]}}, "an input"),
        ({"goal": {}}, "inequalities"),
        ({"start": {"x": ["0", "1"]}}, r"\[start\] v"),
        ({"domain": {"u": ["-1", "1"]}}, "unknown key 'u'"),
        ({"time": "discrete"}, "unknown key 'time'"),
        ({"controller": {"gain": [["1", "1"]]}}, "unknown key 'gain'"),
    ],
)
def test_what_an_approach_cannot_honour_is_refused(tables, cause):
    with pytest.raises(ProblemError, match=cause):
        braking(**tables)


def link(switch, where=INSIDE, level=1.0, balancing=BALANCING, shifts=(), **tables):
    statement, approach = Statement(balancing), braking(where, **tables)
    try:
        check_switch_fires(statement, approach, switch, shifts)
        check_switch_is_safe(statement, level, approach, switch)
    except NotProved as error:
        return str(error)
    return "holds"


def track(end):
    return {"x": [f"-{end}", end]}


def test_a_box_has_to_hold_the_goal_and_lie_in_the_level():
    box, where = Switch(box=(0.25, 0.5)), ["-0.25 <= x <= 0.25", "-0.5 <= v <= 0.5"]
    assert link(box, where, level=0.625) == "holds"
    assert "not inside the proved region" in link(box, where, level=0.6249)
    assert "goal is not" in link(box, [where[0], "-0.5001 <= v <= 0.5"])
    assert "goal is not" in link(box, where[:1])


def test_a_level_about_any_position():
    switch = Switch(level=0.5, free=(0,))
    assert link(switch, ["v^2/2 <= 0.5"], shifts=BEST) == "holds"
    assert "goal is not" in link(switch, ["v^2/2 <= 0.5001"], shifts=BEST)
    assert "goal is not" in link(switch, ["v^2/2 <= 0.5"], shifts=[[1, 0.4]])
    assert "goal is not" in link(Switch(level=0.5), ["v^2/2 <= 0.5"])
    assert "not inside the proved region" in link(switch, level=0.4999)


def test_the_level_set_has_to_fit_in_the_domain():
    """V <= 1/4 reaches |x| = 1/2."""
    assert link(Switch(level=0.25), domain=track("0.5")) == "holds"
    assert "may leave" in link(Switch(level=0.25), domain=track("0.4999"))
    shifted = Switch(level=1.0, free=(0,))
    where = ["v^2/2 <= 1", "-1 <= x + v/2 <= 1"]
    where += [f"v^2/2 <= (1 {side} (x + v/2))^2" for side in "+-"]
    assert link(shifted, where, shifts=BEST, domain=track("1")) == "holds"
    assert "goal is not" in link(shifted, where, shifts=BEST, domain=track("0.9999"))
    for k in range(len(where)):
        fewer = where[:k] + where[k + 1 :]
        assert "goal is not" in link(shifted, fewer, shifts=BEST, domain=track("1"))


@pytest.mark.parametrize(
    ("rates", "free", "tables", "holds"),
    [
        ({"x": "v", "v": "u"}, (0, 1), {}, True),
        ({"x": "v", "v": "u"}, (0, 1), {"domain": track("9")}, False),
        ({"x": "v", "v": "u"}, (1,), {}, False),
        ({"x": "v", "v": "u - v"}, (0, 1), {}, False),
        ({"x": "v", "v": "u - sin(x)"}, (0,), {}, False),
        ({"x": "v", "v": "u*(x - 5)/(x - 5)"}, (0,), {}, False),
    ],
)
def test_a_shift_has_to_be_a_symmetry(rates, free, tables, holds):
    balancing, switch = BALANCING | {"dynamics": rates}, Switch(level=0.25, free=free)
    where = [*INSIDE, "x^2 + (x + v)^2 <= 81", "0 <= 9"]
    verdict = link(switch, where, balancing=balancing, dynamics=rates, **tables)
    assert verdict == ("holds" if holds else "the plant is not the same about every shift")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    level = rc.certify(rc.Problem(**BALANCING, domain=track("2")), tol=0.1)
    arrival = find_arrival(braking(domain=track("1.5")), np.ones(2), 20).arrival
    path = tmp_path_factory.mktemp("handover") / "whole.json"
    whole = replace(level, handover=Handover(arrival, Switch(level=0.25)))
    pickle.loads(pickle.dumps(whole)).save(path)
    return path


def test_the_whole_proof_is_checked_and_printed(saved):
    verdict = rc.check(saved)
    assert verdict and "flowpipes" in verdict.message
    assert '[controller] law = {"u": "-v"}' in verdict.claim and "V <= 0.25." in verdict.claim
    assert rc.load_result(saved).handover.switch == Switch(level=0.25)


@pytest.mark.parametrize(
    ("place", "value", "reason"),
    [
        ("approach dynamics v", "2*u", "same plant"),
        ("approach controller limits u", ["-3", "3"], "same plant"),
        ("approach angles", ["x"], "same plant"),
        ("approach controller law u", "-2*v", "does not end in the goal"),
        ("approach start x", ["-1.06", "-0.95"], "do not cover"),
        ("approach domain x", ["-1", "1"], "does not end in the goal"),
        ("approach goal where", ["x^2 <= 0.25"], "goal is not"),
        ("approach goal", 5, "approach is not valid"),
        ("switch level", 100, "not inside the proved region"),
        ("switch free", [2], "integer from 0 to 1"),
        ("shifts", [[1, 0]], "list of 0 entries"),
        ("switch box", [1, 1], "a box has no level"),
        ("course time", 0.5, "claimed time and bounds"),
        ("course low", [-2, -2, -1], "claimed time and bounds"),
    ],
)
def test_a_tampered_handover_fails(saved, tmp_path, place, value, reason):
    content = json.loads(saved.read_text())
    *keys, last = place.split()
    table = content["handover"]
    for key in keys:
        table = table[key]
    table[last] = value
    (tmp_path / "c.json").write_text(json.dumps(content))
    assert reason in rc.check(tmp_path / "c.json", fast=True).message
