"""What requirements, time and phases mean, on loops whose motions are known in closed form."""

from math import acos, e, exp, log, pi, sin

import numpy as np
import pytest
from scalar_problems import CONVERGES, MAP, always, push, reaches, scalar, settles

import roa_cert as rc

LIMITED, RANGE = {"limits": {"u": [-1, 1]}}, {"min": 1, "max": 2}


def slack(worst, share=0.3):
    return lambda row: row["status"] == "certified" and share * worst <= row["slack"] <= worst


def time(worst, room=0.25):
    return lambda row: row["status"] == "certified" and worst <= row["time"] <= (1 + room) * worst


def refuted(fails):
    """`fails` takes the witness's x, and the rest of the row."""
    return lambda row: row["status"] == "refuted" and fails(row["witness"][0], row["time"], row)


def certified(row):
    return row["status"] == "certified"


def inconclusive(row):
    return row["status"] == "inconclusive"


def case(f, start, *pairs, **tables):
    requirements, tests = zip(*pairs)
    return lambda: (scalar(f, start, *requirements, **tables), tests)


CASES = {
    "instants": case(
        "-x",
        [1, 2],
        (always("x <= 0.8", 1, 1), slack(0.8 - 2 / e)),
        (always("x <= 0.7", 1, 1), refuted(lambda x, t, _: t == 1 and x / e > 0.7)),
        (always("x <= 1.9", 0, 0), refuted(lambda x, t, _: t == 0 and x > 1.9)),
    ),
    "or, and, not": case(
        "-x",
        [1, 2],
        (always("x <= 2.1 or x <= 3", 0, 1), slack(1)),
        (always("not (x > 3 or x < 0)", 0, 1), slack(1 / e)),
        (reaches("x < 0.5 and t > 1"), time(log(4))),
    ),
    "a margin that grows with t": case(
        "-x", {"x": 0, "t": -0.5}, (always("t >= -1"), slack(0.5, 0))
    ),
    "a margin that takes over": case("-x", 0, (always("t > 0.1 or x <= 0.01"), slack(0.01))),
    "where a condition is not defined": case(
        "-1",
        1,
        (always("sqrt(x) <= 2", 0, 2), inconclusive),
        (always("not log(x) > 2", 0, 0.5), slack(2)),
    ),
    "a reaches that never comes": case(
        "-x",
        [1, 2],
        (reaches("x <= -1"), inconclusive),
        (settles("x <= 0.5"), time(log(4))),
        (settles("x >= 0.5", 1), refuted(lambda x, t, _: t >= 1 and x * exp(-t) < 0.5)),
    ),
    "a narrow set that is passed": case("-1", [1, 1.005], (reaches("abs(x) <= 0.01"), time(0.995))),
    "a branch in t at a sample": case(  # x is near 0.2, and the sample at 1 counts both ways
        "u",
        0,
        (settles("x <= 0.15"), time(1.149)),
        law="-5*x + if(t < 1, 1, 0)",
        controller={"period": 0.1},
    ),
    "a law that is not defined after its phase": case(
        "u",
        1,
        (reaches("x <= -1"), time(0.5 + 0.75**2 + 1)),
        law="-1",
        phases=[push("-sqrt(x)", duration=0.5)],
    ),
    "a map": case(
        "x/2",
        [1, 2],
        (reaches("x <= 0.3"), time(3, 0)),
        (settles("x <= 0.3", 3), time(3, 0)),
        (reaches("x <= 0.3", 2.5), refuted(lambda x, *_: x / 4 > 0.3)),
        (always("x <= 0.6", 1.5, 2.5), slack(0.1)),
        (always("x <= 0.6", 1, 2), refuted(lambda x, t, _: t == 1 and x / 2 > 0.6)),
        (always("x < 2", 0, 0), lambda row: not certified(row)),
        **MAP,
    ),
    "a limit that is touched": case(
        "u",
        [1, 2],
        (always("abs(u) <= 1"), slack(0)),
        (always("u > -1", 0, 1), lambda row: not certified(row)),
        law="-2*x",
        controller=LIMITED,
    ),
    "a limit that a held input touches": case(
        "u",
        [1, 2],
        (always("abs(u) <= 1"), slack(0)),
        law="-2*x",
        controller=LIMITED | {"period": 0.1},
    ),
    "a delay": case(
        "u",
        1,
        (always("x >= 0.99", 0, 0.3), slack(0.01)),
        (always("x >= 0.99", 0, 0.4), refuted(lambda x, t, _: t > 0.31)),
        law="-x",
        controller={"period": 0.2, "delay": 0.3},
    ),
    "a disturbance": case(
        "-x + d",
        [0, 0.1],
        (always("x <= 0.25"), slack(0.05)),
        (
            always("x <= 0.15"),
            refuted(lambda x, t, row: row["worst_parameters"]["d"] * (1 - e**-t) + x / e**t > 0.15),
        ),
        (CONVERGES, inconclusive),
        disturbances={"d": [-0.2, 0.2]},
    ),
    "noise": case(
        "u",
        [0, 0.1],
        (always("x <= 0.5"), slack(0.3)),
        (always("u <= 0.15", 0, 1), refuted(lambda *_: True)),
        law="-x",
        controller={"period": 0.1, "noise": {"x": 0.2}},
    ),
    "an angle that ends a turn away": case(
        "-sin(x)",
        [5, 7],
        (settles("abs(x) <= 0.1", 9), refuted(lambda x, t, _: t >= 9)),
        (settles("cos(x) >= 0.9"), time(log(np.tan(pi - 2.5) / np.tan(acos(0.9) / 2)))),
        (always("x <= 7.1"), slack(0.1)),
        angles=["x"],
    ),
    "an angle whose turns count": case(
        "-sin(x)", [5, 7], (settles("abs(x) <= 0.1"), inconclusive), angles=["x"]
    ),
    "another equilibrium": case(
        "-x*(x - 1)*(x - 2)",
        [0.5, 1.5],
        (CONVERGES, refuted(lambda x, *_: x > 1)),
        (always("x <= 2.5", 0, 1), certified),
        equilibrium={"x": 0},
    ),
    "a start on a face of the domain": case(
        "-x", [0, 3.5], (CONVERGES, certified), domain={"x": [-1, 3.5]}
    ),
    "a domain that is left later": case(
        "1", [0, 1], (reaches("x >= 3"), time(3)), domain={"x": [-1, 3.5]}
    ),
    "a phase that never ends": case(
        "-x",
        [1, 2],
        (CONVERGES, inconclusive),
        (reaches("x <= 0.5", 2), time(log(4))),
        phases=[{"until": "x <= -1"}],
    ),
    "phases that end at once": case(
        "k*u",
        [2, 3],
        (always("k >= 0 and u <= 0.5", 0, 1), slack(1)),
        law="-x",
        parameters={"k": 1},
        phases=[{"duration": 0, "parameters": {"k": -5}}, push(1, until="x >= 1")],
    ),
    "three phases": case(
        "u",
        [0, 0.1],
        (always("x <= 2.3"), slack(0.3)),
        (settles("abs(x) <= 0.1"), time(3 + log(10))),
        law="-x",
        phases=[push(1, until="x >= 1"), push(1, duration=1), push(-3, until="x <= -1")],
    ),
    "an until between two samples": case(
        "u",
        0,
        (always("x <= 1.6"), slack(0.1)),
        (always("x <= 1.4"), refuted(lambda x, t, _: 1.4 < t < 1.5 + 0.1 / 1.5)),
        law="-x",
        controller={"period": 0.5},
        phases=[push(1, until="x >= 1.1")],
    ),
    "an until at the time of a sample": case(
        "u",
        0,
        (always("x <= 1.05", 0, 2), slack(0.05)),
        law="-x",
        controller={"period": 0.1},
        phases=[push(1, until="t >= 1")],
    ),
    "a strict until at a step": case(
        "x + u",
        {"x": 0, "t": 1},
        (always("x <= 3.5", 0, 9), slack(0.5)),
        (reaches("x >= 2.5"), time(4, 0)),
        law="-x/2",
        phases=[push(1, until="t > 3")],
        **MAP,
    ),
    "a range of first times": case(
        "cos(t)",
        {"x": 0, "t": [0, 3]},
        (always("x >= -2.1", 0, 7), slack(0.1)),
        (
            always("x >= -1.9", 0, 7),
            refuted(lambda x, t, row: sin(t) - sin(row["start_time"]) < -1.9),
        ),
    ),
    "a duration that counts from the start": case(
        "u",
        {"x": 0, "t": [0, 3]},
        (always("x <= 1.1"), slack(0.1)),
        (settles("x <= 0.5"), time(4 + log(2))),
        law="-x",
        phases=[push(1, duration=1)],
    ),
    "a start that shares a range": case(
        "r - x", "r", (always("abs(x - r) <= 0.01", 0, 2), slack(0.01)), parameters={"r": RANGE}
    ),
    "a steady state that moves": case(  # x + x^3 = r, so x is 1 at most
        "b - x - x^3",
        {"steady_state": {"b": "r"}},
        (always("x <= 1.05"), slack(0.05)),
        (
            always("x <= 0.95"),
            refuted(lambda x, t, row: x + x**3 == pytest.approx(row["worst_parameters"]["r"])),
        ),
        parameters={"b": 0, "r": RANGE},
    ),
}


def checked(result, path):
    result.save(path)
    verdict = rc.check(path)
    assert verdict, verdict.message
    assert rc.load_result(path).requirements == result.requirements
    return result


@pytest.mark.parametrize("name", CASES)
def test_each_requirement_gets_its_true_answer(name, tmp_path):
    problem, tests = CASES[name]()
    result = rc.verify(problem, threads=1)
    for row, is_right in zip(result.requirements, tests, strict=True):
        assert is_right(row), (row, result.message)
    if not all(map(inconclusive, result.requirements)):
        checked(result, tmp_path / "proof.json")


@pytest.mark.parametrize("requirement", [always("x <= 9", 0, 3), reaches("x >= 4")])
def test_the_domain_is_refuted_while_a_requirement_is_open(requirement, tmp_path):
    result = rc.verify(scalar("1", [0, 1], requirement, domain={"x": [-1, 3.5]}), threads=1)
    assert (result.status, result.limited_by) == ("refuted", "domain")
    checked(result, tmp_path / "proof.json")
    assert rc.load_result(tmp_path / "proof.json").limited_by == "domain"


def test_a_requirement_on_constraints_is_about_their_states_alone(tmp_path):
    problem = rc.Problem(
        states=["c", "s"],
        dynamics=["s^2", "-s*c"],
        constraints=["c^2 + s^2 = 1"],
        equilibrium={"c": 1},
        start={"c": [0, 1], "s": [0.8, 0.9]},
        require=[always("c >= 0.3", 0, 0.2), always("s <= 0.85", 0, 0.2)],
    )
    low, high = checked(rc.verify(problem, threads=1), tmp_path / "proof.json").requirements
    assert slack(0.19**0.5 - 0.3)(low)
    assert np.hypot(*high["witness"]) == pytest.approx(1) and high["witness"][1] > 0.85


def test_phases_with_no_requirement_bound_the_time_and_the_states(tmp_path):
    problem = scalar(
        "u + d",
        [0, 0.1],
        law="-x",
        controller={"period": 0.1},
        disturbances={"d": [-0.1, 0.1]},
        phases=[push(1, duration=2)],
    )
    result = checked(rc.verify(problem, threads=1), tmp_path / "proof.json")
    ((low, high),) = result.state_bounds
    assert result.status == "certified" and result.requirements == []
    assert 2 <= result.arrival_time < 2.5 and low <= -0.1 and 2.3 <= high < 2.5


def test_a_level_is_about_the_loop_after_its_last_branch_in_t():
    result = rc.certify(scalar("-x + x^3 + if(t < 1, 3, 0)", None, lyapunov={"V": "x^2"}), tol=0.01)
    assert 0.98 < result.proved_level < 1
    with pytest.raises(rc.ProblemError):
        rc.certify(scalar("-x + sin(t)", None))


def test_a_basin_holds_just_the_starts_and_times_that_meet_the_requirements(tmp_path):
    # The least x is x0 - 1 - sin(t0).
    problem = scalar("cos(t)", {"x": [0, 1], "t": [0, 1]}, always("x >= -1", 0, 5))

    def enough(share):
        if share > 0.45:
            raise KeyboardInterrupt

    result = checked(rc.basin(problem, threads=1, progress=enough), tmp_path / "proof.json")
    x, t = np.random.default_rng(0).uniform(-0.1, 1.1, (2, 2000))
    inside = result.contains(x[:, None], t=t)
    assert np.all(x[inside] > np.sin(t[inside])) and np.all((t[inside] >= 0) & (x[inside] <= 1))
    assert 0.45 < result.start_share <= np.cos(1) and inside.mean() > 0.25


def test_a_basin_with_no_start_chooses_its_box():
    def enough(share):
        if share > 0.3:
            raise KeyboardInterrupt

    problem = scalar("-x + x^3", None, always("x <= 0.5"))
    result = rc.basin(problem, threads=1, progress=enough)
    (low,), (high,) = result.bounds()
    assert -1 < low < high < 0.5 and result.contains([0.0]) and not result.contains([0.6])
