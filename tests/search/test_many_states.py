"""The rules that use structure, against closed forms, simulation, and claims that are too large."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from bank import DATA, assert_brackets
from hypothesis import given, settings
from hypothesis import strategies as st

import roa_cert as rc
from roa_cert.core.arithmetic.arb_balls import ArbBalls
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.errors import NotProved
from roa_cert.core.rules.lyapunov.frame import Frame
from roa_cert.core.rules.lyapunov.slices import SliceTests, check_slices
from roa_cert.core.rules.lyapunov.slopes import Slopes, check_slopes
from roa_cert.core.rules.lyapunov.squares import check_squares
from roa_cert.core.rules.lyapunov.units import units_of
from roa_cert.core.rules.tree import OUTSIDE, UNREACHED
from roa_cert.numerics.budget import Budget
from roa_cert.search.level import slices, slopes
from roa_cert.search.level.bracket import Bracket
from roa_cert.search.level.floats import FloatConditions
from roa_cert.search.level.sos.network import Network
from roa_cert.search.level.structure import structure_of

seeded = settings(max_examples=5, deadline=None, derandomize=True, database=None)
DISC, SQUARE = "x^2 + y^2", "max(x^2, y^2)"


def plane(x, y, V, **tables):
    return rc.Problem(["x", "y"], [x, y], lyapunov={"V": V}, **tables)


def by(method, problem, level=None):
    """Run one finder with no witness to hold it back, so that only its rule can refuse."""
    system = problem.system
    bracket = Bracket(system, 1e-4, Budget(), level)
    in_floats, structure = FloatConditions(system), structure_of(system)
    with np.errstate(all="ignore"):
        if method == "slopes":
            slopes.prove(bracket)
        elif method == "slices":
            slices.prove(bracket, in_floats, structure)
        else:
            Network(bracket, in_floats, structure).prove(5)
    return bracket


# Each has c* = 1, for another reason.
FAULTS = {
    "growth": ("-x + x^3", "-y", {}),
    "one side": ("-x - x^2", "-y", {}),
    "sine": ("-sin(pi*x)", "-y", {}),
    "range": ("-x + a*x^3", "-y", {"parameters": {"a": {"min": -3, "max": 1}}}),
    "lower limit": ("x + clip(-2*x, -1, 3)", "-y", {}),
    "upper limit": ("x + min(-2*x, 1)", "-y", {}),
    "uncertain limit": ("x + max(-2*x, -a)", "-y", {"parameters": {"a": {"min": 1, "max": 9}}}),
    "constraint": ("-x", "-y", {"domain": {"y": [-5, 1]}}),
    "cancelled pole": ("-x + x*(y - 1)/(y - 1)/20", "-y", {}),
    "map": ("x/2 + x^2/2", "y/2", {"time": "discrete"}),
}


@pytest.mark.parametrize(
    ("method", "fault"),
    [
        (method, fault)
        for method in ("slopes", "slices", "units")
        for fault in FAULTS
        if (method, fault) not in [("slices", "map"), ("units", "uncertain limit")]
    ],
)
def test_a_rule_proves_a_true_level_and_refuses_a_false_one(method, fault):
    x, y, tables = FAULTS[fault]
    problem = plane(x, y, SQUARE if method == "units" else DISC, **tables)
    true = {"slopes": 0.2, "slices": 0.9, "units": 0.5}[method]
    assert by(method, problem, true).proved == true
    try:
        proved = by(method, problem, 1.02).proved
    except NotProved:
        proved = 0
    assert proved == 0


@seeded
@given(st.integers(0, 2**32))
@pytest.mark.parametrize("method", ["slopes", "slices", "units"])
def test_V_falls_at_sampled_states_of_a_proved_level(method, seed):
    rng = np.random.default_rng(seed)
    a, b, c, d, e = rng.uniform(-1, 1, 5).round(2)
    low, high = rng.uniform(0.1, 0.6, 2).round(2)
    x = f"({a})*x/2 + ({b})*y/3 + ({c})*x*y + clip(-2*x, -{low}, {high})"
    problem = plane(x, f"-y + ({d})*x^2 + ({e})*y*sin(x)", SQUARE if method == "units" else DISC)
    level = next(c for c in 2 * 0.3 ** np.arange(8) if by(method, problem, float(c)).proved)
    x, y = rng.uniform(-1, 1, (2, 20_000)) * math.sqrt(level)
    own_x = x * (a * x / 2 + b * y / 3 + c * x * y + np.clip(-2 * x, -low, high))
    own_y = y * (-y + d * x**2 + e * y * np.sin(x))
    if method == "units":
        assert np.where(x**2 > y**2, own_x, own_y).max() < 0
    else:
        assert (own_x + own_y)[x**2 + y**2 <= level].max() < 0


@seeded
@given(st.integers(0, 2**32))
def test_no_multipliers_prove_a_slice_that_holds_a_failing_state(seed):
    # x = 1.5 fails, since the input is held at -1.
    problem, rng = plane("x + clip(-2*x, -1, 1) + x*y^2", "-y", DISC), np.random.default_rng(seed)
    tests = SliceTests(Frame(problem.system, 2 * np.eye(2)), 4.0, 2, Balls)
    centre, half = (
        np.tile([[0.75, 0], [0, 0]], (100, 1)),
        np.tile([[0.01, 0.01], [1, 0.01]], (100, 1)),
    )
    multipliers = 10 ** rng.uniform(-3, 2, (200, sum(tests.counts)))
    free = sum(tests.counts[:2])
    multipliers[:, :free] = rng.uniform(-1.2, 1.2, (200, free)) * (rng.random((200, free)) < 0.5)
    multipliers[:100, free:] *= np.where(rng.random(multipliers[:100, free:].shape) < 0.1, -1, 1)
    assert not tests.decreases(centre, half, multipliers).any()


def test_slices_serve_a_limited_loop_of_six_states():
    # x fails first, at 1.
    names = ["x", *(f"y{i}" for i in range(5))]
    rates = ["x + clip(-2*x, -1, 1)", *(f"-{y} + {y}*sin(x)/2" for y in names[1:])]
    system = rc.Problem(names, rates, lyapunov={"V": "+".join(f"{x}^2" for x in names)}).system
    bracket, structure = Bracket(system, 0.05, Budget(), ceiling=1.0), structure_of(system)
    assert slices.suits(bracket, structure)
    slices.prove(bracket, FloatConditions(system), structure)
    assert 0.95 <= bracket.proved < 1


def test_slices_keep_each_h_within_its_limits():
    # With h = v the limit would have no effect. Its sector is false beyond it.
    problem = plane("x + clip(-2*x, -1, 1)", "-y", DISC)
    verdicts = []
    for reach in (0.49, 2.0):
        tests = SliceTests(Frame(problem.system, reach * np.eye(2)), reach**2 * 0.999, 1, Balls)
        h = [0, float(tests.limits[0].slopes[0]), 0, 0, 0, 1000] if tests.limits else [0, 0]
        multipliers = np.array([[*[0] * (tests.size - 1), *h, 1e-6, 1, 1e-6, 1, *[1] * tests.size]])
        verdicts.append(
            (len(tests.limits), *tests.decreases(np.zeros((1, 1)), np.ones((1, 1)), multipliers))
        )
    assert verdicts == [(0, True), (1, False)]


def test_slices_refuse_evidence_that_leaves_part_of_the_region_out():
    problem = plane("-x + x^3", "-y", DISC)
    found = by("slices", problem, 0.9).evidence
    check_slices(problem.system, 0.9, found, ArbBalls)
    for code, reason in ((OUTSIDE, "called outside"), (UNREACHED, "claims nothing")):
        empty = replace(found, codes=np.array([code], np.uint8), multipliers=found.multipliers[:0])
        with pytest.raises(NotProved, match=reason):
            check_slices(problem.system, 0.9, empty, Balls)
    with pytest.raises(NotProved, match="unit ball"):
        check_slices(problem.system, 1.1, found, Balls)
    with pytest.raises(NotProved, match="continuous time"):
        check_slices(plane("-3*x", "-3*y", DISC, time="discrete").system, 0.9, found, Balls)


def test_no_weight_lets_slopes_prove_a_false_level():
    system = plane("-x + x^3", "-y", DISC).system
    for t in (-1e3, -1.0, 0.0, *10.0 ** np.arange(-4, 5)):
        with pytest.raises(NotProved):
            check_slopes(system, 1.01, Slopes((t, 0.0)))


def test_a_dense_loop_of_many_states_gets_a_level_in_no_time():
    names = [f"x{i}" for i in range(26)]
    rates = [f"-{x} + ({' + '.join(names)})^2/26" for x in names]
    V = " + ".join(f"{x}^2" for x in names)  # it first fails at (1/26, ...)
    result = rc.certify(rc.Problem(names, rates, lyapunov={"V": V}), time_limit=1e-3)
    assert 0.05 / 26 < result.proved_level <= 1 / 26


@pytest.mark.parametrize(
    "V", ["max(x^2, x^2 + y^2)", "max(x^2, y^2) + x^2", "max(x^2, sin(y)^2)", "-max(-x^2, -y^2)"]
)
def test_only_a_maximum_of_separate_polynomials_has_units(V):
    assert not units_of(plane("-x", "-y", V).system)


def test_a_unit_is_held_to_the_whole_level_of_its_driver():
    # Alone, each unit converges from anywhere. Together they rest at (1, 1).
    problem = plane("-x + y^2", "-y + x^2", SQUARE)
    assert_brackets(rc.certify(problem, "sos", tol=1e-2), 1.0, gap=1e-2)
    assert not by("units", problem, 1.01).proved


def test_a_unit_of_a_map_may_rise_while_the_maximum_falls():
    problem = plane("y^2", "x/2", SQUARE, time="discrete")
    assert by("units", problem, 0.98).proved
    assert not by("units", problem, 1.01).proved


def test_a_unit_with_a_second_well_is_not_counted_in():
    # The level 0.5 of this V has a second part round x = 2, which does not converge.
    problem = plane("-x*(x - 1)*(x - 2)", "-y", "max(x^2*(x - 2)^2 + x^2/100, y^2)")
    assert not by("units", problem, 0.5).proved


def test_units_refuse_coordinates_that_mix_them():
    problem = plane("-x + y^2", "-y + x^2", SQUARE)
    found = by("units", problem, 0.9).evidence
    with pytest.raises(NotProved, match="mix the units"):
        check_squares(problem.system, 0.9, replace(found, T=found.T + 1e-3))


def test_the_region_of_units_is_their_product():
    # The units' states are interleaved, and the equilibrium is not at 0.
    dynamics = {"a": "1 - a + (b - 2)^2/9", "b": "2 - b", "c": "-c", "d": "-d"}
    V = "max((a - 1)^2 + 4*c^2, (b - 2)^2/9, d^4 + 3*d^2)"
    problem = rc.Problem(list(dynamics), dynamics, equilibrium=[1, 2, 0, 0], lyapunov={"V": V})
    result, d = rc.certify(problem, "sos", level=0.64), math.sqrt((math.sqrt(11.56) - 3) / 2)
    assert result.volume == pytest.approx(math.pi * 0.8 * 0.4 * 4.8 * 2 * d, rel=1e-3)
    low, high = result.bounds()
    assert np.allclose([low[:3], high[:3]], [[0.2, -0.4, -0.4], [1.8, 4.4, 0.4]])
    assert low[3] <= -d and high[3] >= d
    z = np.random.default_rng(0).uniform(-1, 1, (2000, 4)) * [1, 3, 0.5, 0.6]
    inside = (z[:, 0] ** 2 + 4 * z[:, 2] ** 2 < 0.64) & (abs(z[:, 1]) < 2.4) & (abs(z[:, 3]) < d)
    assert np.array_equal(result.contains(z + [1, 2, 0, 0]), inside)
    assert result.contains_box([0.56, 2.39, 0.28, 0.44])
    assert not result.contains_box([0.57, 2.39, 0.285, 0.44])


def test_the_weakest_unit_of_a_network_sets_its_level(tmp_path):
    # Each unit is a' = -k a + a^3 with a = x + y, beside b' = -b with b = x - y.
    dynamics, V = {}, []
    for i, k in enumerate([3, 4, 5, 2, 6, 7, 8]):
        a, b = f"(x{i} + y{i})", f"(x{i} - y{i})"
        dynamics |= {f"x{i}": f"(-{k}*{a} + {a}^3 - {b})/2", f"y{i}": f"(-{k}*{a} + {a}^3 + {b})/2"}
        V.append(f"{a}^2 + 2*{b}^2")
    problem = rc.Problem(list(dynamics), dynamics, lyapunov={"V": " + ".join(V)})
    result = rc.certify(problem, tol=1e-2, time_limit=600)
    assert_brackets(result, 2.0, gap=1e-2)
    assert result.evidence.windows
    result.save(tmp_path / "network.json")
    assert rc.load_result(tmp_path / "network.json").proved_level == result.proved_level


@pytest.mark.parametrize("method", ["slopes", "slices", "units"])
def test_new_evidence_is_saved_checked_and_loaded(method, tmp_path):
    problem = plane("x + clip(-2*x, -1, 3) + x*y/4", "-y", SQUARE if method == "units" else DISC)
    evidence, path = by(method, problem, 0.25).evidence, tmp_path / "proof.json"
    rc.Result(problem, "certified", 0.25, evidence=evidence).save(path)
    assert rc.check(path).valid
    assert rc.load_result(path).contains([[0.49, 0], [0.51, 0]]).tolist() == [True, False]


def _scaled(content):
    content["claim"] |= {"proved_level": 4 * content["claim"]["proved_level"]}
    if "T" in content["evidence"]:
        content["evidence"]["T"] = (2 * np.array(content["evidence"]["T"])).tolist()


def _unstable(content):
    content["problem"]["dynamics"]["y"] = "y"


def _extra_key(content):
    content["evidence"]["trusted"] = True


def _global(content):
    content["claim"] |= {"proved_level": None, "status": "global"}


@pytest.mark.parametrize("kind", ["slopes", "slices", "units", "windows"])
@pytest.mark.parametrize("tamper", [_scaled, _unstable, _extra_key, _global])
def test_a_tampered_certificate_fails(kind, tamper, tmp_path):
    content = json.loads((DATA / "certificates" / f"v2-{kind}.json").read_text())
    tamper(content)
    (tmp_path / "edited.json").write_text(json.dumps(content))
    assert not rc.check(tmp_path / "edited.json").valid


@pytest.mark.parametrize(
    ("kind", "key", "value"),
    [
        *(("slopes", "weights", value) for value in ([], [1, "1"], None)),
        *(("slices", "cut", value) for value in (0, 3, 1.0)),
        *(("slices", "width", value) for value in (0, 7, 10**9)),
        *(("windows", "windows", value) for value in ([[0, 0]], [[9]], [[]], "all")),
        ("units", "windows", [[0]]),
    ],
)
def test_malformed_evidence_fails_cleanly(kind, key, value, tmp_path):
    content = json.loads((DATA / "certificates" / f"v2-{kind}.json").read_text())
    content["evidence"][key] = value
    (tmp_path / "edited.json").write_text(json.dumps(content))
    assert not rc.check(tmp_path / "edited.json").valid
