"""A law with no equilibrium reaches a goal, and hands over to a loop whose level is proved."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from lemmas import lemma

import roa_cert as rc
from roa_cert.core.errors import NotProved
from roa_cert.core.model.statement import Statement
from roa_cert.core.rules.reach.approach import Approach
from roa_cert.core.rules.reach.handover import (
    Handover,
    Switch,
    check_switch_fires,
    check_switch_is_safe,
)
from roa_cert.search.flowpipes.arrival import find_arrival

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


def test_a_shift_needs_room_to_move():
    assert "no interior" in link(Switch(level=0.0, free=(0,)), ["v^2 <= 0"], shifts=BEST)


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


def test_the_plant_may_be_spelled_anew_where_it_is_defined():
    switch, respelled = Switch(level=0.25), {"x": "v", "v": "u*(sin(x)^2 + cos(x)^2)"}
    assert link(switch, dynamics=respelled) == "holds"
    with_a_pole = BALANCING | {"dynamics": {"x": "v", "v": "u*(x - 5)/(x - 5)"}}
    assert "same plant" in link(switch, balancing=with_a_pole)


def test_a_sampled_loop_has_to_keep_to_the_domain_itself():
    period, switch = {"period": "0.01"}, Switch(level=0.25)
    balancing = BALANCING | {"controller": BALANCING["controller"] | period}
    own = {"controller": {"law": {"u": "-v"}, **LIMITS, **period}, "domain": track("9")}
    assert "between samples" in link(switch, balancing=balancing, **own)
    assert link(switch, balancing=balancing | {"domain": track("9")}, **own) == "holds"
    late = balancing | {"controller": balancing["controller"] | {"noise": {"x": "0.01"}}}
    assert "same plant" in link(switch, balancing=late, **own)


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
        ("approach controller law u", "-2*v", "does not end in the target"),
        ("approach start x", ["-1.06", "-0.95"], "do not cover"),
        ("approach domain x", ["-1", "1"], "does not end in the target"),
        ("approach goal where", ["x^2 <= 0.25"], "goal is not"),
        ("approach goal", 5, "(handover)"),
        ("switch level", 100, "not inside the proved region"),
        ("switch free", [2], "integer from 0 to 1"),
        ("approach controller period", "0.01", "same plant"),
        ("shear", [[0, 1, 0.5]], "do not cover"),
        ("shear", [[0, 2, 0.5]], "integer from 0 to 1"),
        ("shifts", [[1, 0]], "list of 0 entries"),
        ("switch box", [1, 1], "a box has no level"),
        ("bounds time", 0.5, "claimed time and bounds"),
        ("bounds low", [-2, -2, -1], "claimed time and bounds"),
    ],
)
def test_a_tampered_handover_fails(saved, tmp_path, place, value, reason):
    content = json.loads(saved.read_text())
    *keys, last = place.split()
    parts = lemma(content, "handover")
    table = parts["claim" if place.split()[0] in parts["claim"] else "evidence"]
    for key in keys:
        table = table[key]
    table[last] = value
    if last == "period":  # the held input needs a scale
        parts["evidence"]["scales"].append(1.0)
    (tmp_path / "c.json").write_text(json.dumps(content))
    assert reason in rc.check(tmp_path / "c.json", fast=True).message
