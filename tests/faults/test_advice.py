"""Advice names only what the command and the file have, and following it is never refused."""

import re
from functools import cache

import pytest

import roa_cert as rc
from roa_cert.cli import report
from roa_cert.cli.arguments import build_parser
from roa_cert.search.advice import Advice, joined
from roa_cert.search.compare import compare_methods

COMMANDS = "certify", "compare", "enlarge", "plot", "sweep", "basin", "verify"
CUBIC = rc.Problem(["x"], ["-x + x^3"])
NAMES = [f"x{i}" for i in range(32)]
PROBLEMS = {
    "bare": CUBIC,
    "with tables": CUBIC.replace(
        lyapunov={"V": "x^2"}, domain={"x": [-0.5, 0.5]}, equilibrium={"x": 0}
    ),
    "constrained": rc.Problem(["x", "y"], ["-x + x^3", "-x + x^3"]).replace(constraints=["x = y"]),
    "too large to enlarge": rc.Problem(NAMES, [f"-{x} + {x}^3" for x in NAMES]),
}
OPTIONS = {
    "--level": "--level",
    "leave it out": "--level",
    "tolerance": "--tol",
    "time limit": "--time-limit",
    "method": "--method",
}


@cache
def options_of(command):
    return build_parser()._subparsers._group_actions[0].choices[command]._option_string_actions


def assert_can_be_followed(text, problem, command):
    for words, option in OPTIONS.items():
        assert words not in text or option in options_of(command), text
    for table in re.findall(r"\[([a-z]+)\]", text):
        assert table in problem.spec, text
    for verb in re.findall(r"`roa-cert (\w+)`", text):
        assert verb != command and getattr(rc, verb)(problem, time_limit=1e-3).status
    if "leave out [lyapunov]" in text:
        assert rc.certify(problem.replace(lyapunov={})).proved_level


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("command", COMMANDS)
def test_all_advice_fits_the_command_and_the_file(command, name):
    problem = PROBLEMS[name]
    # That the basin is much larger is only ever found for a loop without constraints.
    steps = [step for step in Advice if step != Advice.BASIN or name == "bare"]
    assert_can_be_followed(joined(problem, steps, command), problem, command)


def test_advice_is_given_where_it_can_be_followed():
    problem = PROBLEMS["with tables"]
    result = rc.certify(problem)
    assert "widen [domain]" in result.message and "`roa-cert enlarge`" in result.message
    assert rc.certify(problem.replace(domain={"x": [-0.8, 0.8]})).proved_level > 0.63
    assert "enlarge" not in rc.certify(PROBLEMS["constrained"], tol=0.1).message


@pytest.mark.parametrize("verb", ["certify", "enlarge", "basin", "verify"])
@pytest.mark.parametrize("rate", ["x^3", "0*x", "x"])
def test_a_run_that_proves_nothing_gives_advice_that_can_be_followed(verb, rate):
    problem = rc.Problem(["x"], [rate]).replace(start={"x": [0.1, 0.2]})
    result = getattr(rc, verb)(problem, time_limit=1e3)
    assert result.proved_level is None and result.limited_by != "budget"
    assert_can_be_followed(result.message, problem, verb)
    assert "(," not in report.result_text(result)


def test_compare_names_no_option_of_certify():
    sampled = rc.Problem(["x"], ["-x + 0.1*sign(x)"])
    for problem in (sampled, rc.load("globally-stable")):
        for result in compare_methods(problem, 0.1, 1e3).values():
            assert "--level" not in result.message and "default method" not in result.message
            assert "leave out the method" not in result.message


def test_the_budget_is_the_limit_only_when_it_has_ended():
    problem = rc.Problem(["x"], ["-tanh(x)"])
    with_time, without = (rc.certify(problem, time_limit=limit) for limit in (1e3, 1e-9))
    assert (with_time.status, with_time.limited_by) == ("certified", None)
    assert "time" not in with_time.message and "--level" in with_time.message
    assert rc.certify(problem, level=2 * with_time.proved_level).status == "certified"
    assert without.limited_by == "budget" and "tolerance" not in without.message


def test_a_sweep_names_no_option_of_certify(tmp_path):
    problem = rc.Problem(["x"], ["-a*tanh(x)"], parameters={"a": 1})
    [row] = rc.sweep(problem, {"a": [1]}, tmp_path / "table.csv", jobs=1)
    assert row["status"] == "certified" and "--level" not in row["message"]


def test_starts_beyond_an_invariant_face_do_not_make_the_basin_seem_larger():
    result = rc.certify(rc.Problem(["x"], ["-x + x^2"]).replace(domain={"x": [0, "inf"]}))
    assert result.contains([0.99]) and "basin" not in result.message


def test_a_fixed_start_leaves_no_trace_of_its_padding():
    problem = rc.Problem(["x", "y"], ["-x + x^3", "-y"]).replace(start={"x": [0, 0.999]})
    result = rc.verify(problem, time_limit=1e3)
    assert result.status == "certified" and not re.search(r"e-\d\d", report.result_text(result))
