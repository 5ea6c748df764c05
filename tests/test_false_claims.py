"""Claims that go wrong between the user's words and the statement, or after the proof."""

import json
import math
from fractions import Fraction

import numpy as np
import pytest
from bank import DATA
from scipy.integrate import solve_ivp

import roa_cert as rc
from roa_cert.containment import check_state

FOLDER = DATA / "false-claims"
PENDULUM = {"states": ["th", "w"], "inputs": ["u"], "angles": ["th"]}


def claim(result, tmp_path):
    result.save(tmp_path / "c.json")
    verdict = rc.check(tmp_path / "c.json")
    assert verdict, verdict.message
    return verdict.claim


@pytest.mark.parametrize(
    "name, words",
    [
        ("no-equilibrium-at-all", "equilibrium"),
        ("range-in-trim", "depends on the range of a"),
        ("decimal-comma", "'0,5' can be read as one number or as two at column 19"),
        ("middle-dot", "'0·5' at column 6"),
    ],
)
def test_the_file_is_refused_and_so_is_its_released_certificate(name, words):
    with pytest.raises(rc.ProblemError, match=words):
        rc.load(FOLDER / f"{name}.toml")
    verdict = rc.check(FOLDER / f"v1-{name}.json")
    assert not verdict and words in verdict.message


@pytest.mark.parametrize("text", ["max(x, 0,5)", "max(1,000, x)", "max(x^2,5, x)", "2⋅3", "x²^3"])
def test_a_number_with_two_readings_is_refused(text):
    with pytest.raises(rc.ProblemError, match=r"\[dynamics\] x: .*column"):
        rc.Problem(["x"], [f"-x + x^2*{text}"])


@pytest.mark.parametrize(
    "text, value",
    [("clip(x,0,5)", 5), ("max(0,5*x)", 35), ("min(x, 0, 5)", 0), ("1.5·2", 3), ("2 · 3", 6)],
)
def test_a_number_with_one_reading_is_read(text, value):
    assert rc.Problem(["x"], [f"-x + x^2*{text}"]).f([7])[0] == -7 + 49 * value


@pytest.mark.parametrize("typed, nearest", [(100.48, 100), (100.52, 101), (99.55, 100), (99.4, 99)])
def test_a_rough_equilibrium_goes_to_the_nearest(typed, nearest):
    problem = rc.load(FOLDER / "nearest-equilibrium.toml").replace(equilibrium=[typed])
    assert problem.equilibrium.tolist() == [nearest]


def test_a_plant_that_is_not_periodic_is_not_wrapped():
    result, turned = rc.certify(rc.load(FOLDER / "torsion-spring.toml")), [2 * math.pi, 0]
    assert result.contains([0, 0]) and not result.contains(turned)
    assert not check_state(result, turned).contained
    assert result.problem.offset(turned).tolist() == turned
    assert "not proved periodic in th" in result.message


@pytest.mark.parametrize("term", ["sin(th/2)", "sin(1.0000001*th)", "0*log(9 - th)"])
def test_what_only_looks_periodic_is_not_wrapped(term):
    problem = rc.Problem(["th"], [f"-sin(th) - {term}"], angles=["th"])
    assert not rc.certify(problem, tol=0.1).contains([2 * math.pi])


def test_the_controller_sees_the_wrapped_angle(tmp_path):
    problem = rc.Problem(
        dynamics=["w", "u - w - 4*sin(th)"], controller={"law": {"u": "-0.3*th"}}, **PENDULUM
    )
    result, start = rc.certify(problem, tol=0.01), [2 * math.pi + 0.2, 0]
    assert result.contains(start) and "wrapped" in claim(result, tmp_path)
    assert problem.f(start) == pytest.approx([0, -0.06 - 4 * math.sin(0.2)])
    end = solve_ivp(lambda t, x: problem.f(x), (0, 40), start, rtol=1e-8).y[:, -1]
    assert end == pytest.approx([2 * math.pi, 0], abs=1e-4)


def test_a_map_carries_its_turns():
    problem = rc.Problem(
        ["th"], ["th + u"], inputs=["u"], angles=["th"], time="discrete", controller={"gain": 0.5}
    )
    assert problem.f([4 * math.pi + 1]) == pytest.approx([4 * math.pi + 0.5])


def test_the_region_stops_where_a_wrapped_law_jumps():
    def certify(law):
        problem = rc.Problem(
            ["th"], ["u"], inputs=["u"], angles=["th"], controller={"law": law}, lyapunov="th^2"
        )
        return rc.certify(problem)

    result = certify("-th")
    assert 0.999 * math.pi**2 < result.proved_level < math.pi**2 and "jumps" in result.message
    assert "jumps" not in certify("-sin(th)").message


def test_the_reported_gain_and_input_are_the_proved_law():
    problem = rc.Problem(
        ["th", "w"],
        ["w", "u - 0.1*w - 9.81*sin(th)"],
        inputs=["u"],
        equilibrium={"th": 3.14},
        controller={"gain": [[10.5, 3]], "limits": {"u": [-2, 2]}},
    )
    answer = rc.certify(problem, tol=0.01).to_dict()
    (trim,), centre, K = answer["equilibrium_input"], answer["equilibrium"], np.array(answer["K"])
    assert trim == pytest.approx(9.81 * math.sin(centre[0]), abs=1e-12)
    x = np.array([3.1, 0.02])
    assert trim - (K @ (x - centre))[0] == pytest.approx(-10.5 * (3.1 - 3.14) - 0.06, abs=1e-12)


def test_reported_numbers_cannot_be_edited():
    problem = rc.load("pendulum")
    before = problem.K.copy(), problem.equilibrium.copy()
    problem.K[:] = problem.equilibrium[:] = 0
    assert np.array_equal(problem.K, before[0]) and np.array_equal(problem.equilibrium, before[1])


@pytest.mark.parametrize("flow", ["Q*abs(Q)^0.852", "Q*sqrt(abs(Q))", "Q*abs(Q)^1.5"])
def test_a_power_is_proved_where_its_base_is_zero(flow, tmp_path):
    problem = rc.Problem(["Q"], [f"1 - {flow}"], equilibrium=[1], lyapunov="(Q - 1)^2")
    assert "V <= 4.0" in claim(rc.certify(problem, level=4), tmp_path)


def test_a_power_of_a_negative_base_still_caps_the_level():
    problem = rc.Problem(["Q"], ["1 - Q^0.852"], equilibrium=[1], lyapunov="(Q - 1)^2")
    assert rc.certify(problem, level=1.001).status == "refuted"


def test_the_released_bound_at_a_base_of_zero_is_not_accepted():
    assert "witness" in rc.check(FOLDER / "v1-power.json").message


def test_the_printed_claim_determines_the_problem(tmp_path):
    def loop(inputs):
        tables = {"controller": {"gain": [[0, 0.5], [1, 0]]}, "lyapunov": "x^2 + y^2"}
        return rc.certify(rc.Problem(["x", "y"], ["-x + a", "-y + b"], inputs=inputs, **tables))

    assert claim(loop(["a", "b"]), tmp_path) != claim(loop(["b", "a"]), tmp_path)
    hidden = rc.Problem(["x"], ["-x + x^3"], lyapunov="x^2\n*100\r    ", name="a\n[b]\x1b")
    text = claim(rc.certify(hidden, level=90), tmp_path)
    assert 'V = "x^2 *100' in text and all(line.isprintable() for line in text.split("\n"))


def test_bounds_hold_a_thin_ellipsoid():
    V = "(x - y)^2 + 1e-12*(x + y)^2"
    result = rc.certify(rc.Problem(["x", "y"], ["-x", "-y"], lyapunov=V, domain={"x": [-1, 1]}))
    exact_square = Fraction(result.proved_level) * (1 + 10**12) / 4
    assert exact_square <= Fraction(result.bounds()[1][0]) ** 2 <= exact_square * (1 + 1e-14)


def test_membership_is_exact_at_the_edge():
    problem = rc.Problem(["x"], ["0.1 - x"], equilibrium=[0.1], lyapunov="(x - 0.1)^2")
    states = 0.4 + 2.0**-54 * np.arange(-400, 5)
    inside = rc.certify(problem, level=0.09).contains(states)
    truth = [(Fraction(x) - Fraction(1, 10)) ** 2 <= Fraction(0.09) for x in states]
    assert inside[0] and not np.any(inside & ~np.array(truth))


def test_another_part_of_a_maps_sublevel_set_is_not_inside():
    # V has a second well near 2, and this map takes all of it to lower values of V.
    V = "x^2*((x - 2)^2 + 0.05)"
    result = rc.certify(rc.Problem(["x"], ["x/100"], time="discrete", lyapunov=V), level=0.9)
    assert result.contains([0.6, 1, 2]).tolist() == [True, False, False]


def test_integers_of_thousands_of_digits_are_saved_checked_and_spelled(tmp_path):
    problem = rc.Problem(["x"], ["-x + x^3"], lyapunov={"P": [["(1 + 1e-400)^12"]]})
    result = rc.certify(problem, tol=0.01)
    assert claim(result, tmp_path)
    V = json.loads(json.dumps(result.to_dict()))["V"]
    assert problem.replace(lyapunov=V).exact_P == [[(1 + Fraction(1, 10**400)) ** 12]]
