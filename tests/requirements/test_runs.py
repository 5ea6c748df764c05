"""Bad input, time limits and Ctrl-C, for problems with requirements."""

import json
import pickle

import pytest
from scalar_problems import CONVERGES, MAP, always, push, reaches, scalar, settles

import roa_cert as rc
from roa_cert.search.requirements.run import RequirementsRun

FINE = always("x <= 3")
# The tables beside x' = u with u = -x, and words of the error.
BAD = [
    ({"require": [always("x")]}, "no condition"),
    ({"require": [always("x == 1")]}, "compare with"),
    ({"require": [always("y < 1")]}, "y"),
    ({"require": [always("x <")]}, "[[require]] 1"),
    ({"require": [always(True)]}, "always"),
    ({"require": [always(["x < 1"])]}, "always"),
    ({"require": [FINE, always("x < 1", 2, 1)]}, "[[require]] 2: the window is empty"),
    ({"require": [always("x < 1", 1.2, 1.8)]} | MAP, "no whole step"),
    ({"require": [always("x < 1", -2, -1)]}, "over before"),
    ({"require": [always("x < 1", "inf", "inf")]}, "during"),
    ({"require": [always("x < 1", 0, "x")]}, "during"),
    ({"require": [always("x < 1", 0, float("nan"))]}, "during"),
    ({"require": [always("x < 1", 0, [1])]}, "during"),
    ({"require": [FINE | {"during": 5}]}, "[from, to]"),
    ({"require": [FINE | {"by": 5}]}, "takes during"),
    ({"require": [FINE | {"reaches": "x < 1"}]}, "exactly one"),
    ({"require": [FINE | {"name": ["a"]}]}, "name"),
    ({"require": [FINE | {"name": "a"}] * 2}, "two have the name"),
    ({"require": [FINE | {"durring": [0, 1]}]}, "during"),
    ({"require": [reaches("x < 1", -1)]}, "over before"),
    ({"require": [reaches("x < 1", [0, 1])]}, "by"),
    ({"require": [reaches("x < 1", True)]}, "by"),
    ({"require": [{"converges": False}]}, "converges = true"),
    ({"require": [{}]}, "exactly one"),
    ({"require": ["x < 1"]}, "[[require]]"),
    ({"require": 3}, "require"),
    ({"phases": [push(1)]}, "needs one end"),
    ({"phases": [push(1, duration=1, until="x > 1")]}, "needs one end"),
    ({"phases": [push(1, duration=-1)]}, "negative"),
    ({"phases": [push(1, duration="inf")]}, "duration"),
    ({"phases": [push(1, duration="x")]}, "duration"),
    ({"phases": [push(1, duration=[0, 1])]}, "duration"),
    ({"phases": [push(1, until="x")]}, "no condition"),
    ({"phases": [push(1, until=1)]}, "until"),
    ({"phases": [{"duration": 1, "law": {"v": "1"}}]}, "law"),
    ({"phases": [{"duration": 1, "law": 1}]}, "law"),
    ({"phases": [{"duration": 1, "parameters": {"k": 1}}]}, "parameters"),
    ({"phases": [{"duration": 1, "parameters": [1]}]}, "parameters"),
    ({"phases": [1]}, "[[phases]]"),
    ({"start": {"x": 1, "t": [1, 0]}}, "[start] t"),
    ({"start": {"x": 1, "t": [0, "inf"]}}, "[start] t"),
    ({"start": {"x": 1, "t": 0.5}} | MAP, "whole step"),
    ({"start": {"x": "t"}}, "[start] x"),
    ({"start": {"steady_state": 1}}, "steady_state"),
    ({"start": {"steady_state": {"k": 1}}}, "steady_state"),
]


@pytest.mark.parametrize(("tables", "words"), BAD, ids=str)
def test_bad_input_gets_an_error_that_names_it(tables, words):
    given = {"states": ["x"], "inputs": ["u"], "dynamics": ["u"], "start": {"x": 1}}
    with pytest.raises(rc.ProblemError) as caught:
        rc.Problem(controller={"law": {"u": "-x/2"}}, **given | tables)
    assert words in str(caught.value)


def with_and_without_an_equilibrium():
    yield scalar("-x", [1, 2], FINE, settles("x <= 0.5"), CONVERGES, always("x <= 1", 0, 1))
    yield scalar("1", [1, 2], always("x <= 4", 0, 1), reaches("x >= 3"))


def assert_nothing_is_proved(result):
    assert result.status != "certified" and result.limited_by == "budget"
    assert all(row["status"] != "certified" for row in result.requirements)
    assert not result.contains([1.5])
    assert pickle.loads(pickle.dumps(result)).to_dict() == json.loads(json.dumps(result.to_dict()))


@pytest.mark.parametrize("command", [rc.verify, rc.basin])
def test_with_no_time_nothing_is_proved(command):
    for problem in with_and_without_an_equilibrium():
        result = command(problem, time_limit=1e-6, threads=1)
        assert_nothing_is_proved(result)
        assert "raise the time limit" in result.message


@pytest.mark.parametrize("command", [rc.verify, rc.basin])
@pytest.mark.parametrize("step", ["survey", "choose_ending", "pave"])
def test_ctrl_c_at_any_step_gives_a_result(command, step, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(RequirementsRun, step, stop)
    for problem in with_and_without_an_equilibrium():
        assert (result := command(problem, threads=1)).interrupted
        assert_nothing_is_proved(result)
