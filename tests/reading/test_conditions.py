"""Conditions, branches and tables, in each notation, have the value that Python gives them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import roa_cert as rc
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.model.scope import Scope
from roa_cert.reading.names import Names
from roa_cert.reading.notation import respell, respelled
from roa_cert.reading.spec import normalise

AT = {"x": 0.5, "y": -1.25}  # dyadic, so that Python is exact on the edge of a comparison too
BRANCH, OR, AND, NOT, COMPARISON, SUM, PRODUCT, ATOM = range(8)
N, C = "number", "condition"

# Each row has how tightly it binds, its operands, Python's spelling, and other spellings.
ROWS = {
    N: [
        *((ATOM, (), text) for text in ("x", "y", "0.5", "2", "0")),
        (SUM, ((N, SUM), (N, PRODUCT)), "{} - {}"),
        (PRODUCT, ((N, PRODUCT), (C, ATOM)), "{}*{}"),
        (ATOM, ((N, BRANCH),), "abs({})", "|{}|"),
        (ATOM, ((N, BRANCH), (N, BRANCH)), "max({}, {})", "np.maximum({}, {})"),
        (BRANCH, ((N, OR), (C, OR), (N, BRANCH)), "{} if {} else {}", "if({1}, {0}, {2})"),
        (ATOM, ((C, OR), (N, BRANCH), (N, BRANCH)), "np.where({}, {}, {})[()]", "If[{}, {}, {}]"),
        (ATOM, ((N, BRANCH),), "np.heaviside({}, 0.5)", "heaviside({})"),
        (ATOM, ((N, BRANCH),), "np.heaviside({}, 0.25)"),
        (ATOM, ((N, SUM),), "({0} - np.clip({0}, -0.5, 0.5))", "deadzone({}, 0.5)"),
        (
            ATOM,
            ((N, BRANCH), (N, SUM)),
            "np.interp({}, [-1, 0, 2], (3, {}, -1))",
            "interp({}, [-1,0,2], [3, {}, -1])",
        ),
    ],
    C: [
        (COMPARISON, (), "x > y"),
        (COMPARISON, ((N, SUM),) * 2, "{} < {}", "{}<{}"),
        (COMPARISON, ((N, SUM),) * 2, "{} >= {}", "{} ≥ {}"),
        (COMPARISON, ((N, SUM),) * 3, "{} <= {} < {}", "{} ≤ {} < {}"),
        (AND, ((C, AND), (C, NOT)), "{} and {}", "{}&&{}"),
        (OR, ((C, OR), (C, AND)), "{} or {}", "{} || {}"),
        (NOT, ((C, NOT),), "not {}", "~({})", "!({})"),
        (ATOM, ((C, ATOM),) * 3, "({} | {} & {})"),
    ],
}


@st.composite
def texts(draw, kind=N, least=BRANCH, depth=3):
    """Draw Python's text and another, each with as few brackets as Python needs."""
    rows = [row for row in ROWS[kind] if bool(row[1]) == (depth > 0)]
    binds, operands, *forms = draw(st.sampled_from(rows))
    parts = [draw(texts(*each, draw(st.integers(0, depth - 1)))) for each in operands]
    pair = forms[0], draw(st.sampled_from(forms))
    pair = (form.format(*(part[k] for part in parts)) for k, form in enumerate(pair))
    return [f"({text})" if binds < least else text for text in pair]


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.one_of(texts(N), texts(C)))
def test_the_value_is_pythons(pair):
    expected = float(eval(pair[0], {"np": np}, AT))
    scope = Scope({"states": [], "parameters": {k: str(v) for k, v in AT.items()}})
    for text in pair:
        read = respell(text.replace("[()]", ""), names := Names({"states": list(AT)}))
        assert approximate(scope.constant(read, text)) == expected
        assert respell(read, names) == read


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("if(x == 1, 0, 1)", "'==' at column 6 tests for equality"),
        ("x != 1", "'!=' at column 3 tests for equality"),
        ("x > 0 & y < 1", "two ways"),
        ("not (x > 0) | (y < 1)", "two ways"),
        ("(x > 0) | (y < 1) and (x < 1)", "two ways"),
        ("~x > 0", "two ways"),
        ("x if y > 0", "'else' is missing at column 11"),
        ("x if y > 0 else", "a value is missing"),
        ("x else y", "'if' is missing"),
        ("np.interp(x, [-2 -1], [1 -2])", "put commas"),
        ("np.interp(x, [0, 1], [2, 3], left=0)", "two lists"),
        ("interp(x, y, y)", "two lists"),
    ],
)
def test_what_has_no_one_meaning_is_refused(text, reason):
    with pytest.raises(rc.ProblemError, match=reason):
        respell(text, Names({"states": list(AT)}))


@pytest.mark.parametrize(
    "name", ["t", "not", "and", "or", "if", "else", "interp", "deadzone", "heaviside", "where"]
)
def test_a_name_of_the_files_own_wins(name):
    signal = name if name == "t" else f"{name}(t)"
    problem = rc.Problem([name], [f"-{signal} + {name}*|{name}|² - ({name})"])
    assert problem.f([0.5]) == pytest.approx([-0.875])
    assert problem.statement.specification is None


def test_a_right_side_alone_may_hold_a_comparison():
    problem = rc.Problem(["x", "y"], ["-x if y >= 1 else -2*x", "-y*(1 + (x<-1))"])
    assert problem.f([[-2, 2], [1, 0.5]]).tolist() == [[2, -4], [-2, -0.5]]


def test_requirements_phases_and_starts_are_respelt():
    table = "interp(t, [0, 1], [2, 5])"
    spec = {
        "states": ["x"],
        "dynamics": {"x''": f"-x(t) - x' + {table}"},
        "start": {"x'": [0, 1], "t": [0, 1]},
        "phases": [{"until": "|x'| ≤ 1 || not (t < 2)"}],
        "require": [{"name": "|x| == 1?", "always": "dx/dt < 3 and (x(t) > -t)"}],
    }
    read = respelled(normalise(spec))
    assert read["dynamics"]["x_dot"] == f"-x - x_dot + {table}"
    assert read["start"] == {"x_dot": ["0", "1"], "t": ["0", "1"]}
    assert read["phases"] == [{"until": "abs(x_dot) <= 1 or not (t < 2)"}]
    assert read["require"] == [{"name": "|x| == 1?", "always": "x_dot < 3 and (x > -t)"}]
