"""`check --against` passes a certificate only for its own problem, and all of that [start]."""

from fractions import Fraction
from pathlib import Path

import pytest

import roa_cert as rc
from roa_cert.answers.same_problem import compare

PINNED = Path(__file__).parents[1] / "data" / "certificates"
LOOP = {
    "states": ["th", "w"],
    "inputs": ["u"],
    "angles": ["th"],
    "parameters": {"g": 2, "b": {"min": 0.1, "max": 0.2}, "k": {"min": 1, "max": 2}},
    "disturbances": {"d": [-0.01, 0.01]},
    "dynamics": {"th": "w", "w": "g*sin(th) - b*w + k*u/(2 + cos(th)) + d"},
    "controller": {
        "law": {"u": "-9*th - 4*w"},
        "limits": {"u": [-5, 5]},
        "period": 0.01,
        "noise": {"w": 0.001},
    },
    "domain": {"w": [-3, 3]},
    "start": {"th": [-0.1, 0.1]},
}


def difference(proved, **changes):
    tables = {
        key: proved.get(key, {}) | value if isinstance(value, dict) else value
        for key, value in changes.items()
    }
    return compare(rc.Problem(**proved | tables), rc.Problem(**proved).statement)[0]


@pytest.mark.parametrize(
    ("changes", "place"),
    [
        ({"parameters": {"g": "2 + 1e-30"}}, "[parameters] g"),
        ({"parameters": {"b": {"min": 0.1, "max": 0.21}}}, "[parameters] b"),
        ({"parameters": {"b": 0.15}}, "the number of parameter ranges"),
        ({"disturbances": {"d": [-0.02, 0.01]}}, "[disturbances] d"),
        ({"dynamics": {"th": "1.000000001*w"}}, "[dynamics] th"),
        ({"dynamics": {"th": "w*(w - 1)/(w - 1)"}}, "[dynamics], in where they are defined"),
        ({"controller": {"law": {"u": "-9*th - 4.0000000001*w"}}}, "law for u"),
        ({"controller": {"limits": {"u": [-5, 4]}}}, "[controller] limits.u"),
        ({"controller": {"period": 0.02}}, "[controller] period"),
        ({"controller": {"delay": 0.001}}, "[controller] delay"),
        ({"controller": {"noise": {"w": 0.002}}}, "[controller] noise.w"),
        ({"controller": {"noise": {"th": 0.001}}}, "[controller] noise.th"),
        ({"angles": []}, "angles"),
        ({"domain": {"u": [-9, 9]}}, "[domain] u"),
        ({"domain": {"w": [-2, 3]}}, "[domain] w"),
        ({"start": {"w": 0.1}}, "[start] w"),
        ({"start": None}, "[start], which only one of them has"),
    ],
)
def test_each_difference_is_named(changes, place):
    assert difference(LOOP, **changes).endswith(place)


def test_time_constraints_and_the_equilibrium_are_compared():
    assert difference({"states": ["x"], "dynamics": ["-x/2"]}, time="discrete") == "time"
    wells = {"states": ["x"], "dynamics": ["x - x^3"], "equilibrium": {"x": 1}}
    assert difference(wells, equilibrium={"x": -1}) == "[equilibrium]"
    wells = {"states": ["x"], "dynamics": ["2*sin(x) - x"], "equilibrium": {"x": 1.895}}
    assert difference(wells, equilibrium={"x": 1.8955}) is None
    assert difference(wells, equilibrium={"x": -1.895}) == "[equilibrium]"
    line = {"states": ["x", "y"], "dynamics": ["-x", "-y"], "constraints": ["x = y"]}
    assert difference(line, constraints=["2*y - 2*x = 0"]) is None
    assert difference(line, constraints=["x = 2*y"]) == "constraints"
    assert difference(line, constraints=None) == "constraints"


def test_a_file_with_no_equilibrium_takes_only_the_one_that_verify_chooses():
    wells = rc.Problem(["x"], ["x - x^3"], start={"x": [0.5, 2]})
    right, left = (wells.replace(equilibrium={"x": x}).statement for x in (1, -1))
    assert compare(wells, right) == (None, ", with the stable equilibrium that is chosen for it")
    assert compare(wells, left)[0] == "[equilibrium]"
    stable = rc.Problem(["x"], ["-x*(x - 1)*(x - 2)"], start={"x": [1.5, 3]})
    assert compare(stable, stable.replace(equilibrium={"x": 2}).statement)[0] == "[equilibrium]"


def test_names_order_spelling_and_V_do_not_matter():
    rate = "sin(th)*2 - w*b + 2*k*u/(4 + 2*cos(th)) + d"
    reordered = LOOP | {
        "name": "another",
        "states": ["w", "th"],
        "parameters": {"k": {"min": 1, "max": 2}, "b": {"min": "1/10", "max": 0.2}},
        "dynamics": {"th": "w", "w": rate},
        "lyapunov": {"V": "th^2 + w^2"},
        "start": {"th": [-0.1, 0.1], "w": 0},
    }
    assert compare(rc.Problem(**reordered), rc.Problem(**LOOP).statement)[0] is None
    first, renamed = rc.Problem(["x"], ["x^3 - x"]), rc.Problem(["y"], ["y*(y - 1)*(y + 1)"])
    assert compare(renamed, first.statement)[0] is None


@pytest.mark.parametrize(("factor", "is_accepted"), [("1 + 1e-13", True), ("1 + 1e-6", False)])
def test_only_a_computed_gain_may_differ_in_its_last_digits(factor, is_accepted):
    plant = {"states": ["x"], "inputs": ["u"], "dynamics": ["x + u"]}
    designed = rc.Problem(**plant, controller={"lqr": {"Q": 1, "R": 1}})
    gain = Fraction(designed.K[0, 0])
    proved = rc.Problem(**plant, controller={"gain": [f"({gain})*({factor})"]}).statement
    place, leeway = compare(designed, proved)
    assert (place is None) == is_accepted == ("last digits" in leeway)
    assert compare(rc.Problem(**plant, controller={"gain": [str(gain)]}), proved)[0]


@pytest.mark.parametrize(("corner", "is_inside"), [(0.69, True), (0.71, False)])
def test_a_level_passes_only_if_it_holds_all_of_the_start(corner, is_inside, tmp_path):
    """The level is the disc x^2 + y^2 <= 0.98, whose square has its corner at 0.7."""
    rates, start = ["-x + x^3", "-y"], {"x": [0.1, corner], "y": [-corner, 0]}
    problem = rc.Problem(["x", "y"], rates, lyapunov={"V": "x^2 + y^2"}, start=start)
    rc.certify(problem, level=0.98, threads=1).save(path := tmp_path / "c.json")
    alone, against = rc.check(path, fast=True), rc.check(path, fast=True, against=problem)
    assert alone and bool(against) == is_inside != alone.partial
    other = rc.check(path, fast=True, against=problem.replace(domain={"y": [-2, 2]}))
    assert not other and other.message.endswith("they differ in [domain] y.")


def test_flowpipes_pass_for_their_own_problem():
    path = PINNED / "v2-verify.json"
    verdict = rc.check(path, fast=True, against=rc.load_result(path).problem)
    assert verdict and "partial" not in verdict.message
    with pytest.raises(rc.ProblemError, match="against must be a problem"):
        rc.check(path, against="pendulum")


@pytest.mark.parametrize(("y", "passes"), [([-9, 9], True), ([3, 4], False)])
def test_on_constraints_only_their_states_count_and_there_must_be_some(y, passes, tmp_path):
    rates, start = ["-x + x^3", "-y + y^3"], {"x": [0, 0.5], "y": y}
    problem = rc.Problem(["x", "y"], rates, constraints=["x = y"], start=start)
    rc.certify(problem, tol=0.1, threads=1).save(tmp_path / "c.json")
    assert bool(rc.check(tmp_path / "c.json", fast=True, against=problem)) == passes
