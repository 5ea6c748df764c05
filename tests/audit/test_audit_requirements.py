"""The second checker on timed statements. Each true claim, from a closed form, has a false one."""

import base64
import itertools
import json
import math
import random
import zlib
from pathlib import Path
from types import SimpleNamespace

import pytest
from flint import ctx
from hypothesis import given, settings
from hypothesis import strategies as st

from roa_cert.audit import audit
from roa_cert.audit.checker import RULES
from roa_cert.audit.expressions import number
from roa_cert.audit.loop import Loop
from roa_cert.audit.parser import parse
from roa_cert.audit.reading import Lemma
from roa_cert.audit.verdict import Clock, Fails, Unconfirmed

ONE_CELL = base64.b64encode(zlib.compress(bytes([252]))).decode()
OK, FAILS = "confirmed", "fails"


@pytest.fixture(autouse=True)
def seed():
    random.seed(1)


def loop(rate, *require, **tables):
    return {"states": ["x"], "dynamics": {"x": rate}, "require": list(require), **tables}


def status(problem, lemma):
    try:
        with ctx.workprec(128):
            RULES[lemma.rule](Loop(problem), lemma, Clock(60))
    except Unconfirmed as error:
        return error.status
    return OK


def met(problem, bound, x=(1, 1), t=(0, 0), level=None, bounds=None, **advice):
    """Checks the claim for one cell. It takes the level 1 of V = x^2 for granted."""
    claim = {"met": [[0, bound]], "tree": ONE_CELL, "bounds": bounds, "verb": "verify"}
    claim |= {"mid": [sum(x) / 2, sum(t) / 2], "half": [(b - a) / 2 for a, b in (x, t)]}
    ending = level and {"level": level, "turns": [], "T": [[1.0]], **advice}
    uses = [Lemma("boxes", [], {"level": 1, "inner_level": 0}, {})] if level else []
    problem = problem | ({"lyapunov": {"P": "1"}} if level else {})
    return status(problem, Lemma("requirements", uses, claim, {"scales": [1, 1], "ending": ending}))


def broken(problem, x, time, requirement=0, q=(), signals=()):
    claim = {"requirement": requirement, "start": [x, 0], "time": time}
    claim |= {"q": list(q), "signals": list(signals)}
    evidence = {"flowpipes": [{"duration": 2, "scales": [1, 1], "other": None}]}
    return status(problem, Lemma("violations", [], {"broken": [claim]}, evidence))


def always(text, first, last):
    return {"always": text, "during": [str(first), str(last)]}


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(-4, 4), st.integers(-4, 4))
def test_conditions_and_tables_mean_what_python_says(a, b):
    cases = {
        "a < b or not a <= 1 and b >= 0": a < b or not a <= 1 and b >= 0,
        "2*(-1 <= a < b) - (not (a > 0 or b > 0))": 2 * (-1 <= a < b) - (not (a > 0 or b > 0)),
        "if(a > b, a^2, -b)": a**2 if a > b else -b,
        "interp(a, [-2, 0, 2], [b, 4, 0])": 4 - 2 * min(a, 2)
        if a > 0
        else 4 + (b - 4) * min(-a, 2) / 2,
    }
    for text, value in cases.items():
        assert parse(text, {"a": number(a), "b": number(b)}.get).ball() == value, text


@pytest.mark.parametrize("text", ["a and 1", "not a", "if(a, 1, 2)", "interp(a, [1, 0], [0, 1])"])
def test_bad_conditions_and_tables_are_refused(text):
    with pytest.raises(Fails):
        parse(text, {"a": number(1)}.get)


def test_a_raised_slack_and_a_widened_window_fail():
    slack = 1 - 2 * math.exp(-1)  # x = 2 exp(-t) is the highest motion.
    for first, bound, expected in [(1, 0.99, OK), (1, 1.02, FAILS), (0.97, 0.99, FAILS)]:
        assert met(loop("-x", always("x <= 1", first, 2)), bound * slack, (1, 2)) == expected
    for last, expected in [(1.09, OK), (1.11, FAILS)]:  # exp(1.1) is 3.004.
        assert met(loop("x", always("x <= 3", 0, last)), 0) == expected


def test_a_lowered_time_fails():
    problem = loop("1 + x^2", {"reaches": "x >= 1", "by": "0.8"})  # tan(t) is 1 at 0.7854.
    assert [met(problem, by, (0, 0.2)) for by in (0.79, 0.78, 0.81)] == [OK, FAILS, FAILS]


def test_times_are_values_of_t():
    problem = loop("t", always("x <= 5", 3, 3), start={"t": ["1", "2"]})  # x(3) = (9 - t0^2)/2.
    assert [met(problem, slack, (0, 0), (1, 2)) for slack in (0.9, 1.1)] == [OK, FAILS]


def test_a_branch_in_time():
    problem = loop("if(t < 1, 1, -1) + interp(t, [0, 1], [0, 1])", always("x <= 2", 0, 3))
    assert [met(problem, slack, (0, 0)) for slack in (0.49, 0.51)] == [OK, FAILS]


def test_endless_requirements():
    settles = loop("-x", {"settles": "abs(x) <= 0.1", "by": "5"})  # That takes log(10) = 2.303.
    assert [met(settles, by, level=0.005) for by in (2.31, 2.29)] == [OK, FAILS]
    assert met(settles, 2.31, level=0.005, surprise=1) == FAILS
    assert met(loop("-x", {"settles": "x < 0.1"}), None, level=1, final=[[0, {}]]) == "not covered"
    assert met(settles, 2.31, level=2) == FAILS
    for text, expected in [("x >= -0.2", OK), ("x >= 0.01", FAILS), ("t < 3 or x < 0.2", OK)]:
        assert met(loop("-x", {"always": text}), 0, level=0.01) == expected
    assert met(loop("-x", {"always": "t < 30"}), 0, level=0.01) == FAILS


def test_bounds_up_to_the_arrival():
    problem = loop("-x", {"converges": True}, start={"x": "2"})
    true = {"time": 0.7, "low": [0.9, -1], "high": [2.1, 1], "top": 1}  # log(2) is 0.693.
    for change, expected in [({}, OK), ({"time": 0.68}, FAILS), ({"low": [1.1, -1]}, FAILS)]:
        assert met(problem, None, (2, 2), level=1, bounds=true | change) == expected


@pytest.mark.parametrize(
    "end, longer",
    [
        ({"duration": "0.5"}, {"duration": "0.52"}),
        ({"duration": "d"}, {"duration": "d + 0.02"}),
        ({"until": "x >= 1.6487"}, {"until": "x >= 1.68"}),
    ],
)
def test_a_changed_phase_fails(end, longer):
    """x grows to at most exp(0.5), and is back at 1 by t = 1."""
    parameters = {"a": "-1", "rate": "a", "d": {"min": "0", "max": "0.5"}}
    for phase, expected in [(end, OK), (longer, FAILS)]:
        phases = [phase | {"parameters": {"a": "1"}}]
        problem = loop("rate*x", always("x <= 1.02", 1, 1.2), parameters=parameters, phases=phases)
        assert met(problem, 0) == expected


def test_a_phase_that_ends_at_once_meets_nothing():
    """From x >= 0 the input is never 2."""
    tables = {"inputs": ["u"], "controller": {"law": {"u": "0"}}}
    tables["phases"] = [{"until": "x >= 0", "law": {"u": "2"}}]
    problem = loop("u", {"reaches": "u >= 1", "by": "1"}, **tables)
    assert [met(problem, 1, x) for x in [(-2, -1), (-1, 1)]] == [OK, FAILS]


def test_a_phase_that_never_ends_does_not_converge():
    phases = [{"until": "x <= -1"}]
    assert met(loop("-x", {"converges": True}, phases=phases), None, level=1) == FAILS


@pytest.mark.parametrize("delay, value", [({}, 0.375), ({"delay": "0.25"}, 0.5)])
def test_between_samples(delay, value):
    """With no delay x(0.5) is 0.5, and then falls at that rate. With it, x falls from 0.25 on."""
    controller = {"law": {"u": "-x"}, "period": "0.5", **delay}
    problem = loop("u", always("x <= 1", 0.75, 0.75), inputs=["u"], controller=controller)
    problem["lyapunov"] = {"P": "1"}
    assert [met(problem, 1 - value + more) for more in (-0.01, 0.01)] == [OK, FAILS]


def test_the_ending_counts_between_samples():
    """At a sample u x is -1.5 x^2. Just before the next it is 0.75 x^2, up to 0.75 on the level."""
    tables = {"inputs": ["u"], "controller": {"law": {"u": "-1.5*x"}, "period": "1"}}
    for limit, expected in [(0.8, OK), (0.7, FAILS)]:
        problem = loop("u", {"always": f"u*x <= {limit}"}, **tables)
        assert met(problem, 0, (0.5, 0.99), level=1) == expected


def test_a_map_with_a_phase():
    phases = [{"duration": "1.5", "parameters": {"a": "2"}}]  # x is 1, 2, 4, 2, 1.
    tables = {"time": "discrete", "parameters": {"a": "0.5"}, "phases": phases}
    assert [met(loop("a*x", always("x <= 5", 0, 4), **tables), s) for s in (1, 1.1)] == [OK, FAILS]


@pytest.mark.parametrize(
    "tables, y",
    [
        ({"start": {"x": "r"}}, 0),
        ({"memory": {"x": "r"}}, 0),
        ({"start": {"steady_state": {"a": "r"}, "steady_state_within": {"x": ["0.9", "2.1"]}}}, 0),
        ({"start": {"steady_state": {"a": "2"}, "steady_state_within": {"x": ["1", "3"]}}}, 2),
    ],
)
def test_starts_that_depend_on_ranges(tables, y):
    parameters = {"a": "0", "r": {"min": "1", "max": "2"}}
    problem = loop("a - x", always("x <= 3", 0, 1), parameters=parameters, **tables)
    assert [met(problem, slack, (y, y)) for slack in (0.99, 1.02)] == [OK, FAILS]


def test_the_domain_holds_until_the_last_requirement_is_met():
    for high, expected in [("2.1", OK), ("1.9", FAILS)]:
        problem = loop("1", {"reaches": "x >= 2"}, domain={"x": ["0", high]})
        assert met(problem, None) == expected


def test_a_moved_witness_fails():
    problem = loop("x", always("x <= 2", 0, 1), start={"x": ["0", "1"]})
    cases = [(1, 0.7, OK), (1, 0.69, FAILS), (0.99, 0.7, FAILS), (1.1, 1, FAILS), (1, 1.1, FAILS)]
    assert [broken(problem, x, time) for x, time, _ in cases] == [case[2] for case in cases]


def test_violations_of_reaches_and_of_the_domain():
    tables = {"start": {"x": ["0", "1"]}, "disturbances": {"w": ["0", "2"]}}
    problem = loop("w", {"reaches": "x >= 2", "by": "1"}, domain={"x": ["0", "1.5"]}, **tables)
    assert [broken(problem, 0.5, None, signals=[s]) for s in (0.4, 0.6)] == [OK, FAILS]
    found = [broken(problem, 1, time, None, signals=[0]) for time in (0.4, 0.6, 1.2)]
    assert found == [FAILS, OK, FAILS]


@pytest.mark.parametrize("key, expected", [("noise", OK), ("quantum", "not covered")])
def test_a_violation_cannot_choose_the_rounding(key, expected):
    controller = {"law": {"u": "-x"}, key: {"x": "1"}}
    problem = loop("u", always("x >= -0.1", 0, 1), inputs=["u"], controller=controller)
    assert broken(problem, 0, 1, signals=[1]) == expected


@pytest.mark.parametrize("rule", ["paving", "escape", "shape", "other_equilibrium", "surprise"])
def test_the_untimed_rules_are_refused(rule):
    data = {"format": "roa-cert certificate", "version": 3, "equilibrium_radius": None}
    data["problem"] = loop("-x", {"converges": True}, lyapunov={"P": "1"})
    data["lemmas"] = [{"rule": rule, "uses": [], "claim": {}, "evidence": {}}]
    (finding,) = audit(data).findings
    assert (
        "does not have the rule" if rule == "surprise" else "not for a statement"
    ) in finding.why


def test_boxes_are_halved_on_other_cores(monkeypatch):
    """The clock leaps a second at each reading, so that all boxes go to the workers."""
    monkeypatch.setattr(Clock, "left", lambda self: 1.0)
    leaping = SimpleNamespace(monotonic=itertools.count().__next__)
    monkeypatch.setattr("roa_cert.audit.verdict.time", leaping)
    # The motion from 0.5 is tan(0.9 + atan(0.5)) = 4.758 at the end.
    assert met(loop("1 + x^2", always("x <= 5", 0, 0.9)), 0.2, (0, 0.5)) == OK


@pytest.mark.parametrize("name", ["requirements", "violations"])
def test_pinned_certificates_are_confirmed(name):
    path = Path(__file__).parents[1] / "data" / "certificates" / f"v3-{name}.json"
    assert audit(json.loads(path.read_text())).status == OK
