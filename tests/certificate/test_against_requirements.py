"""`check --against` compares what a problem with time, phases and requirements means."""

import pytest

import roa_cert as rc
from roa_cert.answers import compared_statement
from roa_cert.answers.same_problem import compare

PROVED = {
    "states": ["x", "v"],
    "inputs": ["u"],
    "parameters": {"k": 2, "top": 3, "a": {"min": 0, "max": 1}, "tc": {"min": 0, "max": 1}},
    "definitions": {"push": "if(t < 2, 1, 0)", "room": "top - x"},
    "dynamics": {"x": "v", "v": "u - k*(x - 1) + push*(x > 2*v)"},
    "equilibrium": {"x": 1},
    "controller": {"law": {"u": "-v*interp(t, [0, 1], [2, 1])"}, "limits": {"u": ["-top", 3]}},
    "start": {"x": "1 + a", "v": [0, 1], "t": [0, 1]},
    "phases": [
        {"duration": "tc", "parameters": {"k": 1}},
        {"until": "x >= 1", "law": {"u": "1"}},
    ],
    "require": [
        {"always": "room >= 0", "during": [0, 5]},
        {"reaches": "abs(v) <= 0.1 and x < 2", "by": 9},
        {"converges": True},
    ],
}
WELLS = {
    "states": ["x"],
    "parameters": {"r": 1, "b": 0},
    "dynamics": ["r*x - x^3 + b"],
    "equilibrium": {"x": 1},
    "start": {"steady_state": {"r": 2}},
}


def edited(tables, path, value):
    key, *rest = path
    copy = tables.copy()
    copy[key] = edited(tables[key], rest, value) if rest else value
    return copy


def difference(own, proved):
    return compare(rc.Problem(**own), rc.Problem(**proved).statement)[0]


@pytest.mark.parametrize(
    ("path", "value", "place"),
    [
        (("definitions", "push"), "if(t < 3, 1, 0)", "[dynamics] v"),
        (("definitions", "push"), "0", "[dynamics] v"),
        (("definitions", "room"), "top - x + 1e-9", "[[require]] 1"),
        (("definitions", "room"), "top - x*(x + 9)/(x + 9)", "[[require]] 1"),
        (("controller", "law", "u"), "-v", "law for u"),
        (("start", "x"), "1 + tc", "[start] x"),
        (("start", "x"), [1, 2], "[start] x"),
        (("start", "t"), 0, "[start] t"),
        (("phases",), PROVED["phases"][:1], "the number of phases"),
        (("phases",), PROVED["phases"][::-1], "the end of [[phases]] 1"),
        (("phases", 0, "duration"), "a", "the end of [[phases]] 1"),
        (("phases", 0, "parameters", "k"), 1.5, "[dynamics] v, in [[phases]] 1"),
        (("phases", 0, "parameters", "top"), 2, "limits.u, in [[phases]] 1"),
        (("phases", 1, "until"), "x > 1", "the end of [[phases]] 2"),
        (("phases", 1, "law", "u"), "2", "law for u, in [[phases]] 2"),
        (("require", 0, "during"), [0, 6], "[[require]] 1"),
        (("require", 0, "during"), [1, 5], "[[require]] 1"),
        (("require", 0), {"reaches": "room >= 0", "by": 5}, "[[require]] 1"),
        (("require", 1, "by"), "inf", "[[require]] 2"),
        (("require", 1, "reaches"), "abs(v) <= 0.1 or x < 2", "[[require]] 2"),
        (("require", 1, "reaches"), "v <= 0.1 and x < 2", "[[require]] 2"),
        (("require",), PROVED["require"][:2], "3 of the certificate, which the problem does not"),
    ],
)
def test_each_edit_is_noticed_on_either_side(path, value, place):
    assert place in difference(own := edited(PROVED, path, value), PROVED)
    assert difference(PROVED, own)


def test_a_condition_is_compared_with_the_parameters_of_each_phase():
    tables = {"states": ["x"], "dynamics": ["-x"], "parameters": {"top": 3}}
    tables["phases"] = [{"duration": 1, "parameters": {"top": 2}}]
    named, typed = (tables | {"require": {"always": f"x <= {top}"}} for top in ("top", 3))
    assert difference(named, typed) == "[[require]] 1"


def test_spelling_order_and_names_play_no_part():
    own = PROVED | {
        "states": ["v", "x"],
        "parameters": {"tc": {"min": 0, "max": 1}, "a": {"min": 0, "max": 1}, "c": 4},
        "definitions": {},
        "dynamics": {"x": "v", "v": "u + c/2*(1 - x) + (1 if 2 > t and v < x/2 else 0)"},
        "controller": PROVED["controller"] | {"limits": {"u": [-3, 3]}},
        "phases": [
            {"duration": "tc", "parameters": {"c": 2}},
            {"until": "not x < 1", "law": {"u": 1}},
        ],
        "require": [
            {"converges": True},
            {"name": "slow", "reaches": "2 > x && -0.1 ≤ v ≤ 0.1", "by": "3^2"},
            {"always": "x <= 3", "during": ["-inf", 5]},
        ],
    }
    assert difference(own, PROVED) is None


def test_a_steady_state_is_compared_by_its_loop_and_by_which_equilibrium_it_is():
    assert difference(edited(WELLS, ("start", "steady_state"), {"r": "4/2", "b": 0}), WELLS) is None
    for start in (
        {"steady_state": {"r": "2 + 1e-20"}},
        {"steady_state": {"r": 2}, "steady_state_within": {"x": [-1.42, -1.41]}},
        {"x": 0},
    ):
        assert difference(WELLS, WELLS | {"start": start}) == "[start] steady_state"
    assert difference(edited(WELLS, ("start", "x"), 0.1), WELLS) == "[start] x"


def test_with_no_equilibrium_the_point_that_starts_default_to_is_compared():
    tables = {"states": ["x", "y"], "dynamics": ["1", "x"], "start": {"x": [0, 1]}}
    tables["require"] = {"reaches": "y >= 2"}
    assert difference(tables | {"equilibrium": {"y": 1}}, tables) == "[equilibrium]"


def test_a_key_whose_meaning_is_not_compared_has_to_agree_as_text(monkeypatch):
    monkeypatch.setitem(compared_statement._COMPARED, "start", ())
    assert difference(PROVED, PROVED) is None
    assert difference(edited(PROVED, ("start", "t"), [0, "2/2"]), PROVED) == "[start] t"
    assert "written alike" in difference(edited(PROVED, ("definitions", "room"), "3 - x"), PROVED)


def test_memory_and_quanta_are_compared():
    controller = {"period": 0.1, "law": "-x - I", "quantum": {"x": 0.02}}
    controller["memory"] = {"I": {"start": "x/2", "next": "I + 0.1*x"}}
    tables = {"states": ["x"], "inputs": ["u"], "dynamics": ["u"], "controller": controller}
    for path, value, place in [
        (("memory", "I", "start"), "0.5*x", None),
        (("memory", "I", "start"), "x/3", "the start of the memory I"),
        (("memory", "I", "next"), "I + 0.2*x", "[controller], in the law for"),
        (("quantum", "x"), 0.01, "[controller] noise.x"),
    ]:
        found = difference(edited(tables, ("controller", *path), value), tables)
        assert found.startswith(place) if place else found is None
    noisy = controller | {"quantum": {}, "noise": {"x": 0.01}}
    assert difference(tables | {"controller": noisy}, tables) == "[controller] quantum"
