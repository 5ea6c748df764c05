"""Levels that are known in closed form, and certificates that claim more."""

import json
import math
from functools import partial

import numpy as np
import pytest
from lemmas import level_lemma, without

import roa_cert as rc
from roa_cert.core.rules.lyapunov.final_bounds import FinalBounds

H = 0.25
GROWTH = math.expm1(H)  # under x' = x + u, a period adds this much of x + u to x


def line(f, law=None, domain=None, **tables):
    keys = {key: tables.pop(key) for key in ("period", "delay", "noise", "limits") if key in tables}
    tables |= {"inputs": ["u"], "controller": {"law": law, **keys}} if law else {}
    return rc.Problem(["x"], [f], domain=domain, **{"lyapunov": "x^2"} | tables)


def roots(*coefficients):
    return sorted(x**2 for x in np.roots(coefficients).real if x > 0)


ONE, PUSH = {"u": [-1, 1]}, {"d": [-0.1, 0.1]}
LEVELS = {
    "a push": (line("-x + x^3 + d", disturbances=PUSH), *roots(1, 0, -1, 0.1)),
    "a push to one side": (
        line("-x + x^3 + d", disturbances={"d": [0, 0.3]}),
        *roots(1, 0, -1, 0.3),
    ),
    "a push that vanishes": (line("-x + d*x + x^3", disturbances=PUSH), 0, 0.9),
    "a load": (
        line("-x + x^3 + a", parameters={"a": {"min": -0.2, "max": 0.2}}),
        *roots(1, 0, -1, 0.2),
    ),
    "noise": (line("x + u", "-3*x", limits=ONE, noise={"x": 0.1}), 0.15**2, 1),
    "noise under a curved law": (
        line("u", "-tanh(x)", noise={"x": 0.3}, domain={"x": [-2, 2]}),
        0.09,
        4,
    ),
    "friction that sticks": (line("-x + x^3 + 0.1*sign(x)"), *roots(1, 0, -1, 0.1)),
    "a map": (line("x/2 + x^2 + d/4", time="discrete", disturbances=PUSH), *roots(1, -0.5, 0.025)),
    # V falls wherever |x| > 0.1/(1 - 0.5), whichever way the map flips x.
    "a map that flips": (
        line("-x/2 + d", time="discrete", disturbances=PUSH, domain={"x": [-1, 1]}),
        0.04,
        1,
    ),
    "a hold": (line("x + u", "-2*x", limits=ONE, period=H), 0, 1),
    "a hold and a push": (
        line("x + u + d", "-2*x", limits=ONE, period=H, disturbances=PUSH),
        0.01,
        0.81,
    ),
    "a hold and noise": (line("x + u", "-3*x", limits=ONE, period=H, noise={"x": 0.1}), 0.15**2, 1),
    # From x = 0 the relay throws the state further out than any at which V rises.
    "a sampled relay": (line("x + u", "-sign(x)", period=H), GROWTH**2, 1),
    "a hold that overshoots": (line("u", "-x - x^3", period=H), 0, 2 / H - 1),
    "a hold and a range": (
        line("a*x + u", "-3*x", limits=ONE, period=0.1, parameters={"a": {"min": 1, "max": 2}}),
        0,
        0.25,
    ),
    "a V of degree 4": (line("x^3 + u", "-x", period=0.1, lyapunov="x^2 + x^4"), 0, 2),
}


def edited(result, tmp_path, edit):
    result.save(path := tmp_path / "proof.json")
    edit(content := json.loads(path.read_text()))
    path.write_text(json.dumps(content))
    return rc.check(path, fast=True)


def claiming(change, content):
    """The other lemmas are taken out, so that the level's own proof has to fail."""
    without(content, "upper_bound", "final_bounds", "ultimate_bounds")
    level_lemma(content)["claim"].update(change)


@pytest.mark.parametrize("name", LEVELS)
def test_levels_known_in_closed_form(name, tmp_path):
    problem, inner, outer = LEVELS[name]
    result = rc.certify(problem, tol=2e-3)
    assert 0.99 * outer <= result.proved_level <= outer <= result.upper_bound * (1 + 1e-12)
    assert inner <= result.inner_level <= 1.06 * inner
    if inner:
        final = result.certificate().need(FinalBounds)
        assert np.sqrt(inner) <= min(-final.low[0], final.high[0])
        room = 0.1 * H / 2 * bool(problem.period)  # for a push that switches within a period
        assert max(-final.low[0], final.high[0]) <= 1.1 * np.sqrt(inner) + room
    verdict = edited(result, tmp_path, lambda _: None)
    assert (verdict.valid, verdict.inner_level) == (True, result.inner_level)
    assert ("ends in V <=" in verdict.claim) == bool(inner) != ("converges" in verdict.claim)
    false = [
        {"level": 1.002 * outer},
        *[{"inner_level": 0.998 * inner}, {"inner_level": 0}] * bool(inner),
    ]
    for change in false:
        assert not edited(result, tmp_path, partial(claiming, change))


@pytest.mark.parametrize(
    ("problem", "inner"),
    [
        (line("d - x", disturbances={"d": [-1, 1]}), 1),
        (line("1e-6*(d - x)", disturbances={"d": [-1, 1]}), 1),
        (line("d + x/2", time="discrete", disturbances={"d": [-1, 1]}), 4),
        (line("d - x", disturbances={"d": [0, 1]}, domain={"x": [0, 3]}), 1),
    ],
    ids=["flow", "slow flow", "map", "on a face"],
)
def test_an_inner_level_that_no_failing_state_ends(problem, inner):
    result = rc.certify(problem, tol=0.01)
    assert inner <= result.inner_level <= 1.02 * inner and result.proved_level >= 9


def test_a_relay_ends_as_near_as_one_likes():
    result = rc.certify(line("x^3 - sign(x)"))
    assert 0.999 < result.proved_level < 1
    assert 0 < result.inner_level < 1e-9


def test_errors_in_several_states_add_up_under_one_gain():
    problem = rc.Problem(
        ["x", "y"],
        ["u", "-y"],
        inputs=["u"],
        controller={"gain": [2, -1], "noise": {"x": "pi/100", "y": 0.04}},
        lyapunov="x^2 + y^2",
        domain={"x": [-1, 1]},
    )
    # V'/2 = -z'Mz + e x is largest for e = 2 pi/100 + 0.04, and is 0 on an ellipse through x*.
    turn = np.linspace(0, np.pi, 100_000)
    x, y = np.cos(turn), np.sin(turn)
    inner = ((0.02 * np.pi + 0.04) * x / (2 * x**2 - x * y + y**2)) ** 2
    assert inner.max() <= rc.certify(problem).inner_level <= 1.01 * inner.max()


def hump(load="", **tables):
    """x swings out and is back by the next sample, so the samples never show how far it goes."""
    return rc.Problem(
        ["x", "y"],
        ["5*y - 3*x + 0*u", f"-3*y{load}"],
        inputs=["u"],
        controller={"law": "-y", "period": 1},
        lyapunov="9*x^2 + y^2",
        **tables,
    )


T = np.linspace(0, 1, 1000)
SWING = (np.exp(-3 * T) * np.hypot(1 / 3, 5 * T)).max()  # the largest x from V = 1


def test_the_domain_holds_between_samples():
    result = rc.certify(hump(domain={"x": [-1, 1]}), tol=0.15)
    assert 0.7 < result.proved_level * SWING**2 <= 1
    assert (result.limited_by, "between two samples" in result.message) == ("domain", True)


def test_the_final_bounds_hold_between_samples():
    result = rc.certify(hump(" + a", parameters={"a": {"min": -1, "max": 1}}), level=1e3, tol=0.04)
    final = result.certificate().need(FinalBounds)
    assert final.high[0] >= SWING * math.sqrt(result.inner_level)


def test_an_inner_level_belongs_to_the_asked_one():
    problem = LEVELS["a push"][0]
    assert rc.certify(problem, level=0.5).inner_level == pytest.approx(
        LEVELS["a push"][1], rel=0.01
    )
    assert rc.certify(problem, level=0.9).status == "refuted"
    low = rc.certify(problem, level=0.005)
    assert (low.status, "too low" in low.message) == ("inconclusive", True)


def test_lasalle_is_not_used_on_a_loop_that_varies_in_time(tmp_path):
    tables = {"lyapunov": "x^2 + y^2", "domain": {"x": [-1, 1]}}
    plane = ["x", "y"], ["y", "-x - (1 + d)*y"]
    assert rc.certify(rc.Problem(*plane, disturbances=PUSH, **tables)).proved_level is None
    result = rc.certify(rc.Problem(*plane, parameters={"d": {"min": -0.1, "max": 0.1}}, **tables))

    def vary(content):
        content["problem"]["disturbances"] = {"d": ["-0.1", "0.1"]}
        del content["problem"]["parameters"]
        level_lemma(content)["evidence"]["ranges"] = [["disturbance", "d"]]

    assert "varies in time" in edited(result, tmp_path, vary).message


@pytest.mark.parametrize("method", ["interval", "sos"])
@pytest.mark.parametrize("key", [{"period": "3"}, {"noise": {"x": "0.1"}}])
def test_the_proof_of_an_ideal_loop_does_not_pass_for_another(method, key, tmp_path):
    result = rc.certify(line("x^3 + u", "-x"), method, tol=0.01)
    assert not edited(result, tmp_path, lambda c: c["problem"]["controller"].update(key))


def test_a_delay_that_makes_the_loop_unstable_gets_no_proof():
    # With a delay of one period, x' = -k x is stable exactly while k period < 1.
    def run(k):
        return rc.certify(line("u", f"-{k}*x", period=1, delay=1, domain={"x": [-1, 1]}), tol=0.02)

    assert (run(0.8).inner_level, run(1.05).proved_level) == (0, None)
    assert "shorten the period or the delay" in run(1.05).message


def test_constraints_combine_with_a_hold_and_a_push():
    problem = rc.Problem(
        ["s", "c"],
        ["c*(u + d)", "-s*(u + d)"],
        inputs=["u"],
        constraints="s^2 + c^2 = 1",
        equilibrium={"c": 1},
        controller={"law": "-s", "period": 0.1},
        disturbances=PUSH,
        lyapunov={"P": 1},
    )
    result, edge = (
        rc.certify(problem, tol=0.04, level=0.5),
        math.sqrt(1 - 0.1**2),
    )  # the angle rests at s = d
    assert 2 - 2 * edge <= result.inner_level < 1.5 * (2 - 2 * edge)
    assert result.contains([0.6, 0.8]) and not result.contains([0.5, 0.8])


def test_a_failure_at_the_outer_end_does_not_rule_an_inner_level_out():
    problem = rc.Problem(
        ["x", "v"],
        ["v", "u + d"],
        inputs=["u"],
        controller={"gain": [1, 1.5], "period": 0.2},
        disturbances={"d": [-0.02, 0.02]},
        domain={"x": [-1, 1], "v": [-1, 1]},
        lyapunov={"P": [[1.004088, 0.00873444], [0.00873444, 1.004088]]},
    )
    result = rc.certify(problem, tol=0.05)
    assert 0 < result.inner_level < 0.9 < result.proved_level < 1.0041  # the edge of the square
