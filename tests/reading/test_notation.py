"""Other people's notations: each means what it means where it comes from, or is refused."""

import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import roa_cert as rc
from roa_cert.core.errors import suggestion
from roa_cert.reading.notation import respell, respelled

A, B = 0.3, 0.7


def problem(text, states=("x1", "x2"), **tables):
    """Put `text` in a definition, where it needs no equilibrium."""
    rates = [f"-{state}" for state in states]
    return rc.Problem([*states, "z"], [*rates, "-z"], definitions={"w": text}, **tables)


def value(text, states=("x1", "x2"), **tables):
    spelt = problem(text, states, **tables).statement.tables["definitions"]["w"]
    at = {states[0]: A, states[1]: B} | tables.get("parameters", {})
    return rc.Problem(["z"], ["w - z"], parameters=at | {"w": spelt}, equilibrium=["w"]).f([0])[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*e^x1*x2", 2 * math.exp(A) * B),
        ("E^-x1^2 + e^{x2} + pow(e, x1)", math.exp(-A * A) + math.exp(B) + math.exp(A)),
        ("e^sin(x1)^2/x2", math.exp(math.sin(A) ** 2) / B),
        ("np.e**x1*np.pi + math.e + Pi", math.exp(A) * math.pi + math.e + math.pi),
        ("1/log10(x1)^2 + log2(x2) + ln(x1)", math.log10(A) ** -2 + math.log2(B) + math.log(A)),
        ("Log[2, x1] + 3*math.log(x2, 3)", math.log2(A) + 3 * math.log(B, 3)),
        ("pow(-x1 + 1, 1 + 1)^3 + np.square(x1 - x2)", (1 - A) ** 6 + (A - B) ** 2),
        ("Sin[x1]^2 + ArcTan[x2] + arccos(x1)", math.sin(A) ** 2 + math.atan(B) + math.acos(A)),
        ("ArcTan[-x1, x2] + 2*np.arctan2(-x1, x2)", math.atan2(B, -A) + 2 * math.atan2(-A, B)),
        ("1/sec(x1) + csc(x2)^2 + cot(x1)", math.cos(A) + math.sin(B) ** -2 + 1 / math.tan(A)),
        ("sech(x1) + csch(x2) + coth(x1)", 1 / math.cosh(A) + 1 / math.sinh(B) + 1 / math.tanh(A)),
        ("asinh(-x1) + acosh(1 + x2)", math.asinh(-A) + math.acosh(1 + B)),
        ("atanh(x1 - x2) + hypot(x1, -x2)", math.atanh(A - B) + math.hypot(A, B)),
        ("log1p(x1) + 2*expm1(x2)", math.log1p(A) + 2 * math.expm1(B)),
        ("sind(x1 + 1) + np.rad2deg(x2)", math.sin(math.radians(A + 1)) + math.degrees(B)),
        ("np.maximum(x1, x2) + np.clip(x2, 0, x1) + sat(9*x1)", B + A + 1),
        ("max([x1, x2]) + Min[{x1, x2}] + Clip[x2, {0, x1}]", B + 2 * A),
        ("sgn(x1) + 2*Sign[x1 - x2] + 4*np.sign(x2)", 3),
        ("np.sinc(x1) + Sinc[x2]", np.sinc(A) + math.sin(B) / B),
        ("|x1 - |x1 - 2*x2||*|x2|", abs(A - abs(A - 2 * B)) * B),
        ("√x1 + √(x1 + x2)*2 + √3/2", math.sqrt(A) + 2 + math.sqrt(3) / 2),
        ("x(1).^2.*x(2)./x1 + 1./x2;", A * B + 1 / B),
        ("x[2] - 2*x[[1]] + x_2*x₁ + x_{1}", B - A + A * B),
        ("x1(t)*[x2[t] + {x1 - 1}*2]", A * (B + 2 * (A - 1))),
        ("1⁄2*x1 + x2²⁄2 + 2×10⁻¹ + 2.^x1 + 2.**2.**x2", A / 2 + B * B / 2 + 0.2 + 2**A + 2**2**B),
        ("cos²(x1) + sin^2(x2)", math.cos(A) ** 2 + math.sin(B) ** 2),
    ],
)
def test_a_notation_has_its_own_value(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-13)


def test_an_index_is_the_number_in_the_name():
    assert value("x[1] + 10*x[0]", ("x0", "x1")) == pytest.approx(B + 10 * A)
    assert value("x[1]", ("x1", "x2")) == A


def test_a_name_of_the_users_wins():
    parameters = {"e": 2, "Pi": 3, "ln": 5, "x_1": 7}
    expected = 2**A + 15 + math.e
    assert value("e^x1 + Pi + ln + x_1 + np.e", parameters=parameters) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "tables", "reason"),
    [
        ("sinc(x1)", {}, r"two ways.*sin\(x\)/x.*sin\(pi\*x\)/\(pi\*x\)"),
        ("log(x1, 2)", {}, "base first or last"),
        ("sin^-1(x1)", {}, "two ways"),
        ("x1.^2.^3", {}, "two ways"),
        ("2.^1.^x1", {}, "column 4 can be read in two ways"),
        ("x1^2.^3", {}, "two ways"),
        ("2.^x1^2", {}, "two ways"),
        ("x1³⁻¹", {}, "column 3 can be read in two ways"),
        ("x1² ³", {}, "two ways"),
        ("(2 + x1)^1⁄2", {}, r"two ways; write \(1/2\)"),
        ("x1^-1⁄2", {}, "two ways"),
        ("x1/1⁄2", {}, "two ways"),
        ("1⁄2^x1", {}, "two ways"),
        ("√1⁄2", {}, "two ways"),
        ("x1/2×10⁻³", {}, "two ways"),
        ("0.1–0.2", {}, "two ways"),
        ("LOG(2 + x1)", {}, r"ln\(x\) or log10"),
        ("ATAN2(x1, 1)", {}, "y first or last"),
        ("aᵇ", {"parameters": {"a": 2, "b": 3, "ab": 5}}, "two ways"),
        ("√x1*x2", {}, "two ways"),
        ("np.max(x1, 0)", {}, "axis"),
        ("x[0] + x[1]", {}, "from 0 or from 1"),
        ("x[0] + x[1]", {"parameters": {"x0": 1}}, "from 0 or from 1"),
        ("x(1) + x(2)", {"states": ["x0", "x1"]}, "from 0 or from 1"),
        ("x(1)", {"states": ["x2", "x1"]}, "by its number or by its place"),
        ("x(2)", {"states": ["x", "x2"]}, r"x\*2"),
        ("x(1)", {"states": ["p", "q"]}, "one of p, q"),
        ("Max[x1, 0,5]", {}, "one number or as two at column 9"),
        ("Log[2,5]", {}, "one number or as two"),
        ("np.clip(x1,0,5,1)", {}, "one number or as two"),
        ("max(ln(x1), 0,5)", {}, "one number or as two at column 13"),
        ("ln(0·5)", {}, "0.5 or 0\\*5"),
        ("np.sin(x(1)) + 2x2", {}, "'2x2' at column 16"),
        ("x(1)2", {}, "operator is missing"),
        ("ln(x1]", {}, r"'\)' is missing at column 6"),
        ("x1(1 - x2)", {}, r"did you mean 'x1\*\('"),
        ("ln(x1)", {"parameters": {"ln": 1}}, "ln is not a function"),
        ("x1(t - 1)", {}, "another time"),
        ("a(t)", {"parameters": {"a": 1}}, "varies with time"),
        ("2*e", {"parameters": {"Ea": 1}}, r"write exp\(1\)"),
        ("x1'", {}, "derivative or a transpose"),
        ("np.cbrt(x1)", {}, "unknown function 'cbrt' at column 1"),
        ("asinh(" * 40 + "x1" + ")" * 40, {}, "limit"),
        ("sin(" * 2000 + "x1" + ")" * 2000, {}, "limit"),
    ],
    ids=lambda argument: str(argument)[:20],
)
def test_what_has_two_meanings_or_none_is_refused(text, tables, reason):
    with pytest.raises(rc.ProblemError, match=reason):
        problem(text, **tables)


def test_each_reading_is_said_once():
    [note] = problem("ln(2 + x(1)) + ln(2 + x(2))").notes
    assert note == "read x(1) as x1, ln(x) as log(x)"
    assert problem("log(2 + x1)·x2²").notes == ()


@pytest.mark.parametrize(
    ("states", "dynamics", "shown"),
    [
        (["x"], {"x''": "-x - 3*x'"}, ("x", "x'")),
        (["x", "x'"], {"x''(t)": "-x(t) - 3*x'(t)"}, ("x", "x'")),
        (["x", "x'"], ["x'", "-x - 3*x'"], ("x", "x'")),
        (["x"], {"d²x/dt²": "-x - 3*dx/dt"}, ("x", "x'")),
        (["x"], {"ẍ": "-x - 3*ẋ"}, ("x", "x'")),
        (["x", "xdot"], {"xddot": "-x - 3*xdot"}, ("x", "xdot")),
        (["x", "v"], {"dx/dt": "v", "v_dot": "-x - 3*v"}, ("x", "v")),
        (["x", "v"], ["v' = -x - 3*v", "x' = v"], ("x", "v")),
        (["x1", "x2"], {"dx(1)": "x(2)", "xdot2": "-x(1) - 3*x(2)"}, ("x1", "x2")),
    ],
)
def test_one_oscillator_in_many_hands(states, dynamics, shown):
    read = rc.Problem(states, dynamics).replace(name="again")
    assert read.states == shown
    assert read.f([2, 5]).tolist() == [5, -17]


def test_a_third_order_equation_beside_a_name_that_is_taken():
    read = rc.Problem(
        ["x", "y"],
        {"x'''": "-x - x_dot*x' - 3*x''", "y": "x' - y"},
        parameters={"x_dot": 2},
        domain={"x'": [-1, 1]},
    )
    assert read.states == ("x", "x'", "x''", "y")
    assert read.f([1, 10, 100, 7]).tolist() == [10, 100, -321, 3]


def test_primes_need_no_quotes_and_the_statement_reads_back(tmp_path):
    path = tmp_path / "p.toml"
    path.write_text("states = ['x']\n[dynamics]\nx'' = \"-Sin[x] - x'\"\n")
    text = rc.load(path).statement.text()
    path.write_text(text)
    assert (rc.load(path).statement.text(), rc.load(path).notes) == (text, ())


@pytest.mark.parametrize(
    ("states", "dynamics", "time", "reason"),
    [
        (["x"], {"x": "-x", "x'": "-2*x"}, "continuous", "second equation"),
        (["x", "x'"], {"x'": "-x"}, "continuous", "keep one"),
        (["x", "v"], {"x": "v", "x''": "-x"}, "continuous", "keep one"),
        (["x", "x'", "x''"], {"x": "x'", "x''": "-x"}, "continuous", "keep one"),
        (["x"], {"x(k+1)": "x/2"}, "continuous", "next value"),
        (["x"], {"x'": "x/2"}, "discrete", "is a derivative"),
        (["x"], {"x" + "'" * 120: "-x"}, "continuous", "limit"),
    ],
)
def test_left_sides_that_conflict_are_refused(states, dynamics, time, reason):
    with pytest.raises(rc.ProblemError, match=reason):
        rc.Problem(states, dynamics, time=time)


def test_both_sides_of_a_constraint_are_respelt():
    spec = {"states": ["x1", "x2"], "constraints": ["x(1).^2 == 1 - x₂²", "x1=x2"]}
    assert respelled(spec)["constraints"] == ["x1^2 = 1 - x₂^2", "x1=x2"]


@pytest.mark.parametrize(
    ("word", "known", "is_slip"),
    [
        ("omgea", "omega", True),
        ("dampng", "damping", True),
        ("G", "g", True),
        ("sgn", "sin", False),
        ("e", "Ea", False),
        ("beta", "zeta", False),
        ("theta3", "theta1", False),
    ],
)
def test_only_a_likely_slip_gets_a_suggestion(word, known, is_slip):
    assert bool(suggestion(word, [known])) == is_slip


CANONICAL = st.recursive(
    st.sampled_from(["x", "y1", "pi", "2.", ".5", "1e-3", "7"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            ["{}+{}", "{} * {}", "{}**-{}", "( {} )/{}", "log({})^{}", "max({}, {})", "sign({})-{}"]
        ),
        inner,
        inner,
    ),
    max_leaves=8,
)
SCRAPS = "x1 x e np . ( ) [ ] { } | √ ^ .^ - , 2 ' ; ² t ln pow max sin Clip / dt"


@settings(derandomize=True, deadline=None, max_examples=150)
@given(CANONICAL)
def test_the_cores_own_grammar_is_left_as_it_is(text):
    assert respell(text) == text


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.sampled_from([*SCRAPS.split(), " "]), max_size=9).map("".join))
def test_any_text_is_refused_in_words_or_settles_at_once(text):
    spec = {"states": ["x1", "x2"], "definitions": {"w": text}}
    once = None
    with contextlib.suppress(rc.ProblemError):
        once = respelled(spec)
    assert once is None or respelled(once) == once
