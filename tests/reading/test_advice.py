"""A sign that is not "=" is refused, and what an error of reading advises can be done."""

import re
from pathlib import Path

import pytest

import roa_cert as rc

FAULTS = Path(__file__).parents[1] / "data" / "faults"
LQR = {"inputs": ["u"], "controller": {"lqr": {"Q": 1, "R": 1}}}


def refusal(*args, **tables):
    with pytest.raises(rc.ProblemError) as caught:
        rc.Problem(*args, **tables)
    return str(caught.value)


def test_an_update_is_not_read_as_a_next_value():
    with pytest.raises(rc.ProblemError, match=r"\[dynamics\]: 'x \+= 0.1\*v' has '\+='"):
        rc.load(FAULTS / "plus-equals.toml")


@pytest.mark.parametrize(
    "sign",
    ["+=", "-=", "*=", "/=", "^=", "**=", ".*=", ":=", "<=", ">=", "!=", "=>", "<-", "←", "+ ="],
)
def test_only_an_equals_sign_makes_an_equation_or_a_constraint(sign):
    for time in ("discrete", "continuous"):
        assert repr(sign) in refusal(["x"], [f"x {sign} x/2"], time=time)
    assert repr(sign) in refusal(["a", "b"], ["b - a", "a - b"], constraints=[f"a + b {sign} 0"])


@pytest.mark.parametrize("dynamics", ["x+=x/2", {"x +": "x/2"}, ["x\t+\t=x/2"]])
def test_an_update_is_refused_however_it_is_spaced(dynamics):
    assert "for an update" in refusal(["x"], dynamics, time="discrete")


@pytest.mark.parametrize("line", ["x+ = x/2", "x^+=x/2", "x⁺=x/2", "x(k+1)==x/2", "\nx = x/2\n"])
def test_a_next_value_is_read(line):
    assert rc.Problem(["x"], line, time="discrete").f([4]).tolist() == [2]


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_both_spellings_offered_for_an_update_are_read(time):
    first, second = re.findall("'([^']*)' for", refusal(["x"], ["x -= x/4"], time=time))
    assert rc.Problem(["x"], [first], time=time).f([4]).tolist() == [1]
    assert rc.Problem(["x"], [second], time="discrete").f([4]).tolist() == [3]


def test_a_word_that_is_two_derivatives_is_refused():
    dynamics = {"x'''": "-x - xddot", "xd''": "-xd"}
    assert "'xddot' at column 6 can be read in two ways" in refusal(["x", "x'", "xd"], dynamics)


def test_a_letter_of_latex_is_not_read_as_a_line_break(tmp_path):
    path = tmp_path / "p.toml"
    text = 'name = "\\nu"\nstates = ["u"]  # "\\nu"\n[parameters]\nnu = 2\n[dynamics]\nu = "-%su"\n'
    path.write_text(text % "\\nu*")
    with pytest.raises(rc.ProblemError, match=r"line 6: .*two ways"):
        rc.load(path)
    path.write_text(text % "nu*")
    assert rc.load(path).f([1]).tolist() == [-2]


@pytest.mark.parametrize("text", ["-2x", "-2 sin(x)", "-2(x)", "-x(1 + x)", "-1_000*x", "-x kg"])
def test_a_product_is_suggested_only_if_it_can_be_read(text):
    hint = re.search("missing in '(.*?)'.*did you mean '(.*)'", refusal(["x"], [text]))
    assert bool(hint) == ("_" not in text and "kg" not in text)
    if hint:
        rc.Problem(["x"], [text.replace(hint[1], hint[2])])


@pytest.mark.parametrize(
    "problem",
    [
        {"states": ["a", "b"], "dynamics": ["1 - a*b", "a*b - 1"]},
        {"states": ["a", "b"], "dynamics": ["b - a", "a - b"], "equilibrium": [1, 2]},
        {"states": ["a", "b"], "dynamics": ["b^2 - 2*a", "2*a - b^2"], "equilibrium": [1, "pi"]},
        {
            "states": ["a", "b"],
            "dynamics": ["a/2 + b/3", "a/2 + 2*b/3"],
            "equilibrium": [1, 5],
            "time": "discrete",
        },
        {"states": ["s", "c", "w"], "dynamics": ["c*w", "-s*w", "u - s"], "equilibrium": {"c": 1}}
        | LQR,
    ],
)
def test_the_advised_constraint_leads_to_a_problem_that_is_read(problem):
    message = refusal(**problem)
    problem = problem | {"constraints": re.findall(r'add constraints = \["(.*)"\]', message)}
    assert problem["constraints"]
    if "[equilibrium] is not an equilibrium" in message:
        point = re.search(r"set \[equilibrium\] to \[(.*?)\]", message)[1]
        problem["equilibrium"] = point.split(", ")
    rc.Problem(**problem)


@pytest.mark.parametrize("tables", [{}, {"domain": {"x": [0.5, 9]}}])
def test_each_equilibrium_that_an_error_lists_is_accepted(tables):
    problem = {"states": ["x"], "dynamics": ["(x^2 - 2)*(3 - x)"], **tables}
    points = re.findall(r"\[([-\d.]+)\]", refusal(**problem, equilibrium=[7]).split("nearest")[1])
    assert len(points) == 3 - len(tables)
    for point in points:
        found = rc.Problem(**problem, equilibrium=[point]).equilibrium
        assert found == pytest.approx([float(point)], rel=1e-5)


def test_a_domain_without_an_equilibrium_is_mended_as_advised():
    message = refusal(["x"], ["-x"], domain={"x": [1, 2]})
    assert "widen it to hold 0" in message and "[equilibrium]" not in message
    rc.Problem(["x"], ["-x"], domain={"x": [-1, 2]})
    assert "add an [equilibrium]" in refusal(["x"], ["x + u"], domain={"x": [1, 2]}, **LQR)
    rc.Problem(["x"], ["x + u"], domain={"x": [1, 2]}, equilibrium=[1.5], **LQR)


def test_a_sampled_loop_is_not_told_to_become_a_map():
    tables = {"inputs": ["u"], "controller": {"gain": 1, "period": 0.1}}
    message = refusal(["x"], {"x(k+1)": "u"}, **tables)
    assert "discrete" not in message
    rc.Problem(["x"], {re.search('write "(.*)"', message)[1]: "u"}, **tables)
