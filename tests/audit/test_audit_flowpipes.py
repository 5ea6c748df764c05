"""The second checker's rules about flowpipes: each true claim has a false one next to it."""

import base64
import json
import math
import random
import zlib
from array import array
from pathlib import Path

import pytest
from flint import ctx

from roa_cert.audit import audit
from roa_cert.audit.checker import RULES
from roa_cert.audit.loop import Loop
from roa_cert.audit.reading import Lemma
from roa_cert.audit.verdict import Clock, Fails, NotCovered, OutOfTime
from roa_cert.audit.version2 import lemmas_of

CERTIFICATES = Path(__file__).parents[1] / "data" / "certificates"
PROVED, OPEN = 252, 254


@pytest.fixture(autouse=True)
def seed():
    random.seed(1)


def pinned(name):
    return json.loads((CERTIFICATES / f"v2-{name}.json").read_text())


def packed(values, typecode="B"):
    return base64.b64encode(zlib.compress(array(typecode, values).tobytes())).decode()


def statement(dynamics, **tables):
    return {"states": list(dynamics), "dynamics": dynamics, "lyapunov": {"P": "1"}, **tables}


def check(problem, lemma, clock=None):
    with ctx.workprec(128):
        return RULES[lemma.rule](Loop(problem), lemma, clock or Clock())


def pave(problem, window, level=1, bounds=None, tree=(PROVED,), ranks=(1,), clock=None):
    """Checks a paving alone, and takes its level for granted."""
    n = len(window)
    claim = {"mid": [(a + b) / 2 for a, b in window], "half": [(b - a) / 2 for a, b in window]}
    claim |= {"tree": packed(tree), "bounds": bounds, "verb": "verify"}
    evidence = {"ranks": packed(ranks, "H"), "durations": packed([1] * len(ranks), "f")}
    evidence["T"] = [[float(i == j) for j in range(n)] for i in range(n)]
    used = Lemma("boxes", [], {"level": level, "inner_level": 0}, {})
    return check(problem, Lemma("paving", [used], claim, evidence), clock)


@pytest.mark.parametrize("name", ["basin", "verify", "verify-sampled", "hold"])
def test_pinned_certificates_are_confirmed(name):
    assert audit(pinned(name)).status == "confirmed"


@pytest.mark.parametrize(
    ("name", "path", "value", "why"),
    [
        ("verify", "reach.course.time", 0.25, "in time"),
        ("verify", "reach.course.high", [-0.5, 10.9], "bounds on omega"),
        ("verify", "reach.course.top", 0.01, "in time|bounds"),
        ("verify", "reach.paving.half", [0.16, 3.0], "bounds"),
        ("verify", "reach.paving.half", [0.14, 1.01], "all of .start. in theta"),
        ("verify", "reach.paving.ranks", packed([1], "H"), "one rank for each"),
        ("verify-sampled", "reach.course.time", 0.28, "in time"),
        ("verify-sampled", "problem.parameters.b", "0.5", "bounds|in time"),
        ("basin", "reach.paving.mid", [6.0, 6.0], "breaks off"),
        ("basin", "problem.dynamics.x", "-x + 2*x^2*y + max(x - 1, 0)^3", "breaks off"),
    ],
)
def test_a_changed_certificate_fails(name, path, value, why):
    table = data = pinned(name)
    *keys, last = path.split(".")
    for key in keys:
        table = table[key]
    table[last] = value
    lemma = lemmas_of(data)[-1]
    with pytest.raises(Fails, match=why):
        check(data["problem"], lemma)


DECAY = statement({"x": "-x"}, start={"x": ["2", "4"]})
BOUNDS = {"time": 1.39, "low": [0.49], "high": [4.01], "top": 1}  # It takes log 4 = 1.386.


def test_bounds_next_to_the_true_ones_are_confirmed():
    assert "all of [start], and keep" in pave(DECAY, [(2, 4)], bounds=BOUNDS)


@pytest.mark.parametrize(
    "change",
    [
        {"time": 1.38},
        {"top": 0.98},
        {"high": [3.99]},
        {"low": [1.01]},
        {"low": None, "high": None},
        {"time": -1},
    ],
)
def test_bounds_just_beyond_the_true_ones_fail(change):
    with pytest.raises(Fails):
        pave(DECAY, [(2, 4)], bounds=BOUNDS | change)


def test_bounds_need_every_cell_and_a_start_within_the_domain():
    with pytest.raises(Fails, match="no open cell"):
        pave(DECAY, [(2, 4)], bounds=BOUNDS, tree=(0, PROVED, OPEN))
    with pytest.raises(Fails, match="does not lie in"):
        pave(DECAY | {"domain": {"x": ["-inf", "3"]}}, [(2, 4)], bounds=BOUNDS)


def test_a_map_counts_steps_and_its_bounds_need_no_slack():
    halving = statement({"x": "x/2"}, time="discrete", start={"x": ["2", "7"]})
    bounds = {"time": 3, "low": [0.25], "high": [7], "top": 1}
    pave(halving, [(2, 7)], bounds=bounds)
    with pytest.raises(Fails, match="in time"):
        pave(halving, [(2, 7)], bounds=bounds | {"time": 2.9})


@pytest.mark.parametrize("ranks", [(1, 1), (1, 2), (2, 1), (0, 0)])
def test_no_ranks_let_cells_prove_each_other(ranks):
    swap = statement({"x": "x/2 + clip(x - 1, 0, 1)*(6 - x)"}, time="discrete")
    # From 2 on the map is 6 - x/2, which turns [3, 5] over onto itself.
    with pytest.raises(Fails, match="does not arrive"):
        pave(swap, [(3, 5)], tree=(0, PROVED, PROVED), ranks=ranks)


def test_cells_that_land_in_lower_ranks_are_confirmed_in_a_fair_share():
    class TwoCells(Clock):
        def map(self, function, items):
            yield from map(function, items[:2])
            raise OutOfTime

    cells = {"tree": (0, 0, 0, PROVED, PROVED, PROVED, PROVED), "ranks": (1, 2, 3, 4)}
    assert pave(DECAY, [(0, 8)], **cells).startswith("4 cells")
    with pytest.raises(OutOfTime, match=r"2 of 4 cells \(50%\)"):
        pave(DECAY, [(0, 8)], clock=TwoCells(), **cells)


def test_an_open_cell_is_no_target():
    two_wells = statement({"x": "-x*(x - 2)*(x - 4)/8"})
    with pytest.raises(Fails):
        pave(two_wells, [(3, 7)], tree=(0, OPEN, PROVED))


def test_every_value_of_a_range_counts():
    def cubic(high):
        return statement({"x": "-x + p*x^3"}, parameters={"p": {"min": "0", "max": high}})

    pave(cubic("0.2"), [(1.5, 2)])
    with pytest.raises(Fails):
        pave(cubic("0.3"), [(1.5, 2)])


def test_another_part_of_the_level_is_not_K():
    wells = statement({"x": "-x*(x - 2)*(x - 4)/8"}, lyapunov={"V": "x^2*(x - 4)^2"})
    pave(wells, [(0.5, 1.5)])
    with pytest.raises(Fails):
        pave(wells, [(3.9, 4.1)])


def test_only_an_angle_may_arrive_whole_turns_away():
    pendulum, window = statement({"x": "-sin(x)"}), [(4, 5)]
    pave(pendulum | {"angles": ["x"]}, window)
    with pytest.raises(Fails):
        pave(pendulum, window)


@pytest.mark.parametrize("name", ["y", "u"])
def test_the_domain_holds_between_the_steps(name):
    """y = 3 t exp(-t). Limits do not hide the law's value from [domain]."""
    peak = 3 / math.e
    controller = {"law": {"u": "y"}, "limits": {"u": ["-1", "1"]}}
    loop = statement({"x": "-x", "y": "x - y"}, inputs=["u"], controller=controller)
    pave(loop | {"domain": {name: ["-inf", f"{peak + 0.01}"]}}, [(2.9, 3), (0, 0)], 0.5)
    with pytest.raises(Fails, match="leaves"):
        pave(loop | {"domain": {name: ["-inf", f"{peak - 0.01}"]}}, [(2.9, 3), (0, 0)], 0.5)


@pytest.mark.parametrize(("rate", "true"), [("-x*y", True), ("y/9 - x", True), ("-y/99", False)])
def test_a_cell_may_touch_a_face_that_is_not_crossed(rate, true):
    loop = statement({"x": rate, "y": "-y"}, domain={"x": ["0", "inf"]})
    if true:
        pave(loop, [(-0.1, 0.2), (2, 3)])
    else:
        with pytest.raises(Fails, match="leaves"):
            pave(loop, [(-0.1, 0.2), (2, 3)])


def test_the_domain_sees_an_angle_wrapped():
    loop = statement({"x": "y", "y": "-y - sin(x)/9"}, angles=["x"])
    window = [(2 * math.pi + 0.5, 2 * math.pi + 0.6), (1.2, 1.3)]
    pave(loop | {"domain": {"x": ["-2", "2"]}}, window, 3)
    with pytest.raises(Fails, match="leaves"):
        pave(loop | {"domain": {"x": ["-2", "0.7"]}}, window, 1)


def test_only_states_on_the_constraints_count():
    loop = statement({"x": "-x*(x - 2)*(x - 4)/8", "y": "-y*(y - 2)*(y - 4)/8"})
    loop["domain"] = {"y": ["-inf", "3"]}
    pave(loop | {"constraints": ["x = y"]}, [(1, 1.5), (1, 3)])
    with pytest.raises(Fails):
        pave(loop | {"constraints": ["x = y"]}, [(1, 3), (2.9, 3)])


WELLS = statement(
    {"x": "-x*(x - p)*(x - 4)/8"},
    parameters={"p": {"min": "1", "max": "3"}},
    start={"x": ["1", "2.5"]},
)
ADVICE = {"duration": 5.0, "scales": [1.0], "step": 0.1}


def test_an_escape_needs_a_start_a_range_and_a_bound_that_allow_it():
    def escape(state=2.5, q=0.0, high="3.5"):
        lemma = Lemma("escape", [], {"state": [state], "q": [q]}, ADVICE)
        return check(WELLS | {"domain": {"x": ["-inf", high]}}, lemma)

    assert "leaves [domain]" in escape()
    assert "leaves [domain]" in escape(q=1.0, high="2.4999999999999999999")
    for change in ({"state": 1.9}, {"state": 2.6}, {"q": 1.0}, {"q": -1.5}, {"high": "4.001"}):
        with pytest.raises(Fails):
            escape(**change)


def test_another_equilibrium_needs_its_own_level_and_a_flowpipe_into_it():
    def other(problem=WELLS, state=2.5, q=(0.0,), there="4", level=0.25):
        boxes = {"T": [[1.01 * math.sqrt(level)]], "tree": packed([PROVED])}
        boxes |= {"multipliers": packed([0, 0, 1], "d"), "near_origin": None}
        claim = {"level": level, "inner_level": 0}
        proof = [{"rule": "boxes", "uses": [], "claim": claim, "evidence": boxes}]
        second = {"equilibrium": {"x": there}, "equilibrium_radius": None, "lemmas": proof}
        evidence = ADVICE | second | {"lyapunov": {"P": "1"}}
        start = {"state": [state], "q": list(q)}
        return check(problem, Lemma("other_equilibrium", [], start, evidence))

    assert "another equilibrium" in other()
    for change in ({"q": (1.0,)}, {"level": 5}, {"there": "3.9"}, {"state": 1.5, "there": "0"}):
        with pytest.raises(Fails):
            other(**change)
    pendulum = statement({"x": "-sin(x)"}, start={"x": "5"})
    other(pendulum, 5.0, (), "2*pi")
    with pytest.raises(Fails, match="itself"):
        other(pendulum | {"angles": ["x"]}, 5.0, (), "2*pi")
    trimmed = WELLS | {"inputs": ["u"], "controller": {"gain": "0", "about": {"u": "p - 2"}}}
    trimmed["dynamics"] = {"x": "-x*(x - p)*(x - 4)/8 + u"}
    with pytest.raises(NotCovered, match="nominal"):
        other(trimmed, q=(-0.5,))
