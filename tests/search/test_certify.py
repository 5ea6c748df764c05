"""What `certify` promises whatever the problem: invariance, budgets and arguments."""

import math

import numpy as np
import pytest
from bank import DATA, EXPECTED, assert_brackets

import roa_cert as rc
from roa_cert.numerics.budget import Budget


def van_der_pol(scale="1", unit="1", V=None):
    x = f"(x/{unit})"
    V = V or f"1.5*{x}^2 - {x}*y + y^2"
    dynamics = [f"-y*{unit}", f"{x} + ({x}^2 - 1)*y"]
    return rc.Problem(["x", "y"], dynamics, lyapunov={"V": f"{scale}*({V})"})


@pytest.mark.parametrize("method", ["interval", "sos"])
@pytest.mark.parametrize(
    ("scale", "unit"), [("1e8", "1"), ("1e-8", "1"), ("1", "1e3"), ("1", "1e-3")]
)
def test_scales_and_units_change_the_answer_only_as_they_should(method, scale, unit):
    result = rc.certify(van_der_pol(scale, unit), method)
    assert_brackets(result, float(scale) * EXPECTED["van-der-pol"])
    assert result.volume == pytest.approx(float(unit) * 6.4754, rel=2e-4)


@pytest.mark.parametrize(("scale", "unit"), [("1e8", "1e-3"), ("1e-8", "1e3")])
def test_so_they_do_for_a_v_that_is_not_quadratic(scale, unit):
    V = "1.5*(x/{0})^2 - x/{0}*y + y^2 - (x/{0})^3*y/5 + y^4/20"
    plain = rc.certify(van_der_pol(V=V.format(1)))
    scaled = rc.certify(van_der_pol(scale, unit, V.format(unit)))
    assert_brackets(scaled, float(scale) * plain.upper_bound)


def test_the_result_does_not_depend_on_the_cores(tmp_path):
    for threads in (1, 3):
        rc.certify(rc.load("acrobot"), threads=threads, time_limit=600).save(
            tmp_path / f"{threads}"
        )
    assert (tmp_path / "1").read_bytes() == (tmp_path / "3").read_bytes()


@pytest.mark.parametrize("method", ["auto", "interval", "sos"])
def test_one_level_is_proved_or_refuted(method):
    problem = rc.load("cart-pole")
    assert rc.certify(problem, method, level=20).proved_level == 20
    refuted = rc.certify(problem, method, level=25.85)
    assert (refuted.status, refuted.proved_level) == ("refuted", None)
    assert problem.decrease(refuted.witness) > 0 and problem.V(refuted.witness) < 25.85


@pytest.mark.parametrize(
    ("level", "words"),
    [(0.99999999999, "Level 0.99999999999 holds"), (1, "Level 1 does not hold")],
)
def test_the_message_names_the_very_level_that_was_decided(level, words):
    assert rc.certify(rc.load("cubic"), level=level).message.startswith(words)


def test_the_best_level_itself_does_not_hold():
    assert rc.certify(rc.load("cubic"), level=1).status == "refuted"


def test_a_run_out_of_time_returns_what_it_has_proved(monkeypatch, tmp_path):
    def run_out_of_time(proved, upper):
        if proved and proved > 0.01:
            monkeypatch.setattr(Budget, "left", 0.0)

    result = rc.certify(rc.load("acrobot"), progress=run_out_of_time, time_limit=600)
    assert (result.status, result.limited_by) == ("certified", "budget")
    assert 0.01 < result.proved_level < 0.1 and "time ran out" in result.message
    result.save(tmp_path / "cert.json")
    assert rc.check(tmp_path / "cert.json", fast=True).valid


@pytest.mark.parametrize(("name", "method"), [("acrobot", "auto"), ("cart-pole", "sos")])
def test_ctrl_c_gives_the_best_bracket_so_far(name, method, tmp_path):
    seen = []

    def interrupt(proved, upper):
        if proved and not seen:
            seen.append(proved)
            raise KeyboardInterrupt

    result = rc.certify(rc.load(name), method, progress=interrupt, time_limit=600)
    assert (result.status, result.limited_by, result.interrupted) == ("certified", "budget", True)
    assert seen[0] <= result.proved_level < 0.99 * EXPECTED[name]
    result.save(tmp_path / "cert.json")
    assert rc.check(tmp_path / "cert.json", fast=True).valid


def test_the_plain_search_is_seeded_and_overshoots():
    problem = rc.load("cart-pole")
    levels = [rc.certify(problem, "radial", plain=True, seed=s).upper_bound for s in (0, 0, 1)]
    assert levels[0] == levels[1] != levels[2]
    assert min(levels) > 1.05 * EXPECTED["cart-pole"]


def uncertain_cart_pole(length):
    problem = rc.load("cart-pole")
    ranges = {"m": {"min": 0.09, "max": 0.11}, "l": {"min": 0.5 - length, "max": 0.5 + length}}
    return problem.replace(parameters=problem.spec["parameters"] | ranges)


def test_ranges_are_proved_at_once_and_the_worst_values_are_reported():
    result = rc.certify(uncertain_cart_pole(0.025))
    assert_brackets(result, 18.307, digits=1e-4)
    assert result.problem.decrease(result.witness, result.worst_parameters) > 0
    assert rc.certify(uncertain_cart_pole(0.05)).status == "refuted"


@pytest.mark.parametrize("method", ["interval", "sos"])
def test_the_worst_value_may_lie_inside_a_range(method):
    problem = rc.Problem(
        ["x"],
        ["-x + (2 - (a - 0.3)^2)*x^3"],
        parameters={"a": {"min": -1, "max": 1}},
        lyapunov={"V": "x^2"},
    )
    result = rc.certify(problem, method)
    assert_brackets(result, 0.5)
    assert result.worst_parameters["a"] == pytest.approx(0.3, abs=1e-3)


def test_a_thin_ridge_hides_another_part_of_the_sublevel_set():
    V = "0.1965*x1^2 + 0.0839*x1*x2 + 0.3967*x2^2 + 0.0205*x1^4 + 0.0171*x1^3*x2"
    V += " - 0.0495*x1^2*x2^2 - 0.0226*x1*x2^3 - 0.0364*x2^4"
    result = rc.certify(rc.load("damped-pendulum-boxed").replace(lyapunov={"V": V}))
    assert result.gap <= 1e-4 and result.proved_level == pytest.approx(1, abs=0.01)
    side, inequality = np.linspace(-2, 2, 200_001), np.full(200_001, 2.0)  # V is even
    lowest = result.problem.V(np.vstack([np.c_[side, inequality], np.c_[inequality, side]])).min()
    assert_brackets(result, lowest)
    assert result.problem.V([0, 3.5]) < 0 and not result.contains([0, 3.5])


def test_a_saddle_of_v_ends_the_region():
    V = "x^2*(x - 3)^2/4 + y^2"
    result = rc.certify(rc.Problem(["x", "y"], ["-x + 4*x^3/9", "-y"], lyapunov={"V": V}))
    assert_brackets(result, 81 / 64)
    assert result.contains([1.4, 0]) and not result.contains([3, 0])


def test_a_narrow_bump_that_the_rays_miss_is_found_by_the_boxes():
    dynamics = ["-x + 5*x*exp(-1e4*((x - 3)^2 + (y - 1)^2))", "-y"]
    result = rc.certify(rc.Problem(["x", "y"], dynamics, lyapunov={"V": "x^2 + y^2"}))
    assert result.gap <= 1e-4 and 9.9 < result.upper_bound < 10


def test_many_states_go_to_sparse_sums_of_squares():
    names = [f"x{i}" for i in range(9)]
    dynamics = [f"-{x} + {x}^3 + {y}/100" for x, y in zip(names, names[1:] + names[:1])]
    result = rc.certify(rc.Problem(names, dynamics), tol=0.2, time_limit=600)
    assert result.method == "sos" and result.gap <= 0.2


@pytest.mark.parametrize(
    ("name", "low", "high", "words"),
    [
        ("irrational-equilibrium", 0.24483, 0.2448630, ""),
        ("rounded-equilibrium", 0.24483, 0.2448630, "refined"),
        ("tangent", 0.99, 1, ""),
        ("no-linear-part", 0.99, 1, ""),
        ("pole", 0.99, 1, "pole"),
        ("kink", 0.4444, 4 / 9, ""),
        ("reserved-names", 0.9999, 1, ""),
        ("dynamics-out-of-order", 2.3042, 2.3044776, ""),
    ],
)
@pytest.mark.parametrize("method", ["auto", "sos"])
def test_awkward_inputs_that_have_a_region(name, low, high, words, method):
    result = rc.certify(rc.load(DATA / "inputs" / f"{name}.toml"), method)
    assert low <= result.proved_level <= high and words in result.message


def test_an_energy_is_proved_up_to_the_saddle():
    result = rc.certify(rc.load(DATA / "inputs" / "energy-as-v.toml"), tol=1e-3)
    assert 1.98 <= result.proved_level <= 2 <= result.upper_bound and "LaSalle" in result.message


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("unstable-equilibrium", "eigenvalue 1.236"),
        ("barely-unstable", "unstable"),
        ("v-off-centre", "no minimum at the equilibrium"),
        ("v-indefinite", "not positive definite"),
        ("half-stable", "V' is positive"),
        ("nothing-moves", "V' is 0"),
    ],
)
def test_awkward_inputs_that_have_none(name, words):
    result = rc.certify(rc.load(DATA / "inputs" / f"{name}.toml"))
    assert (result.status, result.proved_level) == ("refuted", None)
    assert all(part in result.message for part in words.split(".*"))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"method": "intervall"}, "did you mean 'interval'"),
        ({"tol": 0}, "tol"),
        ({"tol": "1e-3"}, "tol"),
        ({"time_limit": math.nan}, "time limit"),
        ({"level": -1}, "level"),
        ({"level": np.inf}, "level"),
        ({"order": 5}, "needs the method sos"),
        ({"method": "sos", "order": 2.5}, "order"),
        ({"method": "sos", "remainder": False}, "needs an order"),
        ({"plain": True}, "needs the method radial"),
        ({"seed": -1}, "seed"),
        ({"threads": 0}, "threads"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(rc.ProblemError, match=words):
        rc.certify(rc.load("cubic"), **arguments)


@pytest.mark.parametrize("f", ["-x + 2*abs(x)", "-max(x, 0)", "-x/(p - 0.3)^2"])
def test_a_failure_at_the_equilibrium_is_refuted_at_once(f):
    ranges = {"p": {"min": -1, "max": 1}} if "p" in f else {}
    result = rc.certify(rc.Problem(["x"], [f], parameters=ranges, lyapunov={"V": "x^2"}))
    assert (result.status, result.upper_bound) == ("refuted", 0)


def test_a_ridge_that_is_itself_the_witness_is_approached():
    assert_brackets(rc.certify(rc.Problem(["x"], ["-x"], lyapunov={"V": "x^2*(x - 2)^2"})), 1)


def test_a_level_that_fails_on_a_whole_sphere_is_handed_to_sums_of_squares():
    dynamics = [f"-{x}*(1 - x^2 - y^2 - z^2)" for x in "xyz"]
    result = rc.certify(rc.Problem(list("xyz"), dynamics), time_limit=600)
    assert_brackets(result, 0.5)


def test_a_v_that_is_undefined_next_to_its_region():
    problem = rc.Problem(
        ["x", "y"],
        ["x*(2 - x - y) + (x - 1)^3/9", "y*(x - y)"],
        equilibrium=[1, 1],
        lyapunov={"V": "x - 1 - log(x) + y - 1 - log(y)"},
    )
    result = rc.certify(problem, time_limit=600)
    assert result.gap <= 1e-4 and result.contains([0.1, 1]) and not result.contains([-0.1, 1])
    # V' = (x - 1)^4 / (9 x) - (x - 1)^2 - (y - 1)^2 first vanishes at y = 1, (x - 1)^2 = 9 x.
    x = (11 - math.sqrt(117)) / 2
    assert_brackets(result, x - 1 - math.log(x), digits=1e-12)


@pytest.mark.parametrize(
    ("term", "level"), [("abs(x)", 2), ("max(x - 1, 0)", 1), ("max(x - 1, 0)^2", 1)]
)
def test_a_kink_in_V_is_no_obstacle(term, level):
    result = rc.certify(rc.Problem(["x"], ["-x + x^3"], lyapunov={"V": f"x^2 + {term}"}))
    assert result.proved_level <= level <= result.upper_bound and result.gap <= 1e-4
