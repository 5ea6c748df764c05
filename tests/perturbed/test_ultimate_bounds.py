"""The box that the motions end in, against the least box of loops whose worst case is known."""

import json
from pathlib import Path

import numpy as np
import pytest
from flint import arb
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import roa_cert as rc
from roa_cert.core.arithmetic.affine import AffineForms
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.rules.lyapunov.impulse_response import FinalRanges, Horizon
from roa_cert.core.rules.requirements.settling import holds_on, late_condition
from roa_cert.numerics.ultimate_bounds import narrowing

DATA = Path(__file__).parents[1] / "data"
PINNED = DATA / "certificates/v3-ultimate-bounds.json"
QUICK = settings(max_examples=12, deadline=None, derandomize=True, database=None)


def mount(rate, **tables):
    tables = {"disturbances": {"d": [-1, 1]}} | tables
    return rc.Problem(states=["x", "v"], dynamics={"x": "v", "v": rate}, **tables)


def narrowed(problem, level, size):
    """The ranges from a level and a box that are taken to hold the motions."""
    system = problem.statement.full
    ranges = FinalRanges(system, level, [arb(0, size)] * len(problem.states))
    list(narrowing(ranges))
    return np.array([float(ranges[z].abs_upper()) for z in system.loop.states])


def least_swing(stiffness, damping):
    """The integral of the size of the impulse response of x'' + c x' + k x = d."""
    return 1 / np.tanh(np.pi * damping / 2 / np.sqrt(4 * stiffness - damping**2)) / stiffness


@QUICK
@given(st.integers(1, 400), st.floats(0.03, 0.9))
def test_a_shaken_mount_gets_its_least_bound(stiffness, ratio):
    damping = round(2 * ratio * stiffness**0.5, 3)
    found = narrowed(mount(f"-{stiffness}*x - {damping}*v + d"), 1e9, 1e3)
    assert 1 <= found[0] / least_swing(stiffness, damping) <= 1.03


@QUICK
@given(st.integers(0, 12), st.floats(0.01, 3), st.integers(1, 3))
def test_no_advice_gives_less_than_the_least_bound(doublings, step, rounds):
    system = mount("-4*x - v + d").statement.full
    ranges = FinalRanges(system, 1e9, [arb(0, 5)] * 2)
    for _ in range(rounds):
        ranges.narrow(Horizon(rounds, doublings, step))
    assert ranges[system.z[0]].contains(arb(0, least_swing(4, 1)))


@settings(QUICK, max_examples=8)
@given(st.sampled_from([0.1, 0.2, 0.3]), st.sampled_from([0, 0.5, 1]), st.integers(1, 3))
def test_a_held_loop_gets_its_least_bounds_between_the_samples(period, lag, gain):
    """The reference sums the response to each short push, and to each error of a sample."""
    law = {"law": {"u": f"-{gain}*x"}, "period": period, "delay": lag * period}
    problem = mount("u - 4*x - 2*v + d", inputs=["u"], controller=law | {"noise": {"x": 0.2}})
    count = 20
    flow = expm(np.array([[0, 1, 0, 0], [-4, -2, 1, 1], [0] * 4, [0] * 4]) * period / count)
    responses, sent, least = np.zeros((4, 1)), np.zeros(1), np.zeros(2)
    for k in range(count * round(16 / period)):
        responses, sent = np.pad(responses, ((0, 0), (0, 2))), np.pad(sent, (0, 2))
        if k % count == 0:
            responses[2] = sent
            sent = -gain * responses[0]
            sent[-1] = 0.2 * gain
        if k % count == lag * count:
            responses[2] = sent
        responses[3], responses[3, -2] = 0, 1
        responses = flow @ responses
        least = np.maximum(least, np.abs(responses[:2]).sum(axis=1))
    found = narrowed(problem, 1e6, 100)
    assert np.all(least <= found) and np.all(found <= 1.08 * least)


@QUICK
@given(st.floats(-3, 3), st.floats(0.01, 2), st.floats(-1, 1), st.floats(-1, 1))
def test_affine_forms_hold_their_expressions(centre, half, s, t):
    x, y = ex.variables("z", 2)
    kinked = ex.maximum(x - y, ex.apply("sin", x * y))
    roots = [kinked, x**3 * y**2, ex.apply("tanh", kinked) * x, (1 + y**2) ** -1, ex.sign(x) * y]
    roots += [ex.apply("exp", x) - x, ex.apply("sqrt", 6 + x)]
    point = {x: centre + half * s, y: half * t, ex.ONE: 1.0}
    found = AffineForms(roots, {x: arb(centre, half), y: arb(0, half)})
    for e in roots:
        value = approximate(substitute([e], {v: ex.const(point[v]) for v in (x, y)})[0])
        line = sum(c * point.get(key, arb(0, 1)) for key, c in found.forms[e].items())
        assert (line + arb(0, 1e-9)).contains(value)


def test_a_map_gets_its_least_box():
    result = rc.certify(rc.load(DATA / "controllers/tube.toml"), tol=0.05)
    A = np.array([[1, 0.2, -1], [0, 1, -0.2], [0, 0, 0.6]]) - np.outer([0, 0, 0.6], result.K)
    least = 5 * sum(np.abs(np.linalg.matrix_power(A, k)).sum(axis=1) for k in range(500))
    ratios = result.final_bounds * [-1, 1] / least[:, None]
    assert np.all((ratios >= 1) & (ratios <= 1.03))


def test_a_nonlinear_flow_holds_a_resonant_push_and_little_more(tmp_path):
    stiffness = {"k": {"min": 9.9, "max": 10.1}}
    result = rc.certify(mount("-k*sin(x) - v - v^3 + 0.2*d", parameters=stiffness), tol=0.05)
    x, v, k, seen = np.zeros(2), np.zeros(2), np.array([9.9, 10.1]), 0.0
    for _ in range(10_000):
        v += 0.002 * (-k * np.sin(x) - v - v**3 + np.copysign(0.2, v))
        x += 0.002 * v
        seen = max(seen, np.abs(x).max())
    assert seen <= result.final_bounds[0, 1] <= 1.25 * seen
    result.save(path := tmp_path / "mount.json")
    assert np.array_equal(rc.load_result(path).final_bounds, result.final_bounds)


def test_an_unknown_load_counts_as_a_constant():
    load = {"a": {"min": -1, "max": 1}}
    found = narrowed(mount("-4*x - 0.4*v + a", disturbances={}, parameters=load), 1e9, 10)
    assert 0.25 <= found[0] <= 0.2501 and found[1] < 1e-4


def test_a_settles_is_proved_on_the_final_set_and_gets_no_time(tmp_path):
    result = rc.verify(rc.load(DATA / "controllers/shaken-mount.toml"))
    assert (result.status, result.requirements[0]["time"]) == ("certified", None)
    result.save(path := tmp_path / "mount.json")
    assert rc.check(path, fast=True).valid and rc.audit(path, 60).status != "fails"
    text = path.read_text()
    assert least_swing(100, 2) > 0.0638
    edits = [("<= 0.07", "<= 0.0638", "not shown to hold"), ("[[0, null]]", "[[0, 99]]", "no time")]
    for old, new, reason in edits:
        path.write_text(text.replace(old, new))
        assert reason in rc.check(path, fast=True).message


@pytest.mark.parametrize(("margin", "holds"), [("u - 1.55", False), ("u - 1.45", True)])
def test_a_condition_sees_the_held_input_and_not_its_offset(margin, holds):
    """x' = u - 2 + d rests at u = 2, and a push of 0.5 is met by u = 1.5."""
    problem = rc.Problem(
        states=["x"],
        inputs=["u"],
        dynamics={"x": "u - 2 + d"},
        disturbances={"d": [-0.5, 0.5]},
        controller={"law": {"u": "2 - x"}, "period": 0.05},
        start={"x": [-1, 1]},
        require=[{"settles": f"{margin} > 0"}],
    )
    condition = late_condition(problem.statement, 0, {})
    ranges = FinalRanges(problem.statement.full, 1e3, [arb(0, 50)], condition.margins)
    list(narrowing(ranges))
    assert holds_on(condition, ranges) == holds


def verdicts(content, tmp_path):
    (path := tmp_path / "edited.json").write_text(json.dumps(content))
    return rc.check(path, fast=True), rc.audit(path, 60)


def test_both_checkers_confirm_the_pinned_file(tmp_path):
    verdict, audited = verdicts(json.loads(PINNED.read_text()), tmp_path)
    assert verdict.valid and audited.status == "confirmed"
    assert "From some later time on" in verdict.claim
    assert 1 <= rc.load_result(PINNED).final_bounds[0, 1] / least_swing(4, 1) <= 1.04


LEAST = least_swing(4, 1)
CHANGES = {
    "a high bound": ("claim", {"high": [0.999 * LEAST, 9]}, "ultimate bounds"),
    "a low bound": ("claim", {"low": [-0.999 * LEAST, -9]}, "ultimate bounds"),
    "a bound on one state": ("claim", {"low": [-9]}, "list of 2"),
    "too short a sum": ("evidence", {"doublings": 2}, "ultimate bounds"),
    "a huge step": ("evidence", {"step": 1e300}, "ultimate bounds"),
    "a step backwards": ("evidence", {"step": -0.02}, "positive"),
    "endless rounds": ("evidence", {"rounds": 10**9}, "rounds"),
}


@pytest.mark.parametrize("name", CHANGES)
def test_neither_checker_confirms_a_tampered_file(name, tmp_path):
    content, (part, change, reason) = json.loads(PINNED.read_text()), CHANGES[name]
    content["lemmas"][-1][part].update(change)
    verdict, audited = verdicts(content, tmp_path)
    assert not verdict.valid and reason in verdict.message
    assert audited.status != "confirmed"
