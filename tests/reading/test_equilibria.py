"""An equilibrium may be rough, given in part or left out."""

import math
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import roa_cert as rc
from roa_cert.core.model.feedback import Plant
from roa_cert.numerics.newton import Zeros
from roa_cert.reading.identities import missing_identity
from roa_cert.reading.nearest import nearest
from roa_cert.reading.problem import from_spec
from roa_cert.reading.spec import normalise

LQR = {"inputs": ["u"], "controller": {"lqr": {"Q": 1, "R": 1}}}
PENDULUM = ["y", "u - 0.1*y - 9.81*sin(x)"]
TANKS = ["u - sqrt(x)", "sqrt(x) - 2*sqrt(y)"]
THREE = ["-(x - 1)*(x - 2)*(x - 3)"]
CIRCLE = ["y*z", "-x*z", "-x - 0.5*z"]


def problem(dynamics, **tables):
    return from_spec({"states": list("xyz")[: len(dynamics)], "dynamics": dynamics} | tables)


@pytest.mark.parametrize(
    ("dynamics", "tables", "expected"),
    [
        (["y", "9 - y - 10*sin(x)"], {}, [math.asin(0.9), 0]),
        (["(x - 1)*(5 - x)"], {}, [5]),  # the stable one, though 1 is nearer
        (["x - 5"], {}, [5]),
        (THREE, {}, [1]),
        (THREE, {"domain": {"x": [2.5, 9]}}, [3]),
        (["-x*log(x/7)"], {}, [7]),
        (["1e7 - x", "1e-13*x - y"], {}, [1e7, 1e-6]),
        (["1 - 3*x + 3*x^2 - x^3"], {}, [1]),
        (["x/2 + 1/x"], {"time": "discrete"}, [math.sqrt(2)]),
        (THREE, {"equilibrium": [2.2]}, [2]),  # the nearest, though it is unstable
        ([*THREE, "10*x - y"], {"equilibrium": {"x": 2.1}}, [2, 20]),
        (CIRCLE, {"constraints": ["x^2 + y^2 = 1"]}, [0, 1, 0]),
        (
            ["y*z", "-x*z", "0.3 - x - z"],
            {"constraints": ["x^2 + y^2 = 1"], "equilibrium": [0.3, 0.9, 0]},
            [0.3, math.sqrt(0.91), 0],
        ),
    ],
)
def test_the_equilibrium_is_found_and_its_statement_reads_back(dynamics, tables, expected):
    found = problem(dynamics, **tables)
    np.testing.assert_allclose(found.equilibrium, expected, rtol=1e-14, atol=1e-30)
    again = from_spec(tomllib.loads(found.statement.text()))
    assert again.system == found.system


def test_the_others_are_listed():
    assert problem(THREE).notes == (
        "the equilibrium was found at [1] and enclosed",
        "[equilibrium] can name another: [3] (stable), [2]",
    )


@pytest.mark.parametrize(
    ("dynamics", "given", "state", "force"),
    [
        (PENDULUM, {"x": "pi/4"}, [math.pi / 4, 0], 9.81 / math.sqrt(2)),
        (PENDULUM, {"u": 3}, [math.asin(3 / 9.81), 0], 3),
        (["y", "u - 9.81"], {}, [0, 0], 9.81),
        (["y", "1/u - x"], {"x": 2}, [2, 0], 0.5),
        (TANKS, {"y": 1}, [4, 1], 2),
        (TANKS, {"u": 1}, [1, 0.25], 1),
    ],
)
def test_an_lqr_is_designed_where_the_plant_rests(dynamics, given, state, force):
    found = problem(dynamics, equilibrium=given, **LQR)
    exact = problem(dynamics, equilibrium=dict(zip("xyu", [*state, force])), **LQR)
    np.testing.assert_allclose([*found.equilibrium, *found.equilibrium_input], [*state, force])
    np.testing.assert_allclose(found.K, exact.K)
    assert from_spec(tomllib.loads(found.statement.text())).system == found.system


def test_a_gain_acts_about_a_rough_point_as_typed():
    gain = {"inputs": ["u"], "controller": {"gain": 3}}
    found = problem(["x - 2 + u"], equilibrium=[2.1], **gain)  # x - 2 = 3 (x - 2.1)
    assert found.equilibrium[0] == pytest.approx(2.15)


@pytest.mark.parametrize(
    ("dynamics", "tables", "reason"),
    [
        (THREE, {"equilibrium": [5]}, r"\[-24\]; the nearest equilibria are \[3\] \(stable\), \[2"),
        (["1 + x^2"], {}, "found no equilibrium"),
        (["exp(-x)"], {}, "found no equilibrium"),
        (THREE, {"domain": {"x": [4, 9]}}, r"found no equilibrium in \[domain\]"),
        (["-(x - 1)*(x - 1.1)"], {"equilibrium": [1.05]}, "give more digits"),
        (["1 + y - x", "x - y - 1"], {"equilibrium": [2, 1.01]}, r'\["x \+ y = 3.01"\]'),
        (["1 + y - x", "x - y - 1"], {}, r"conserve x \+ y"),
        (
            PENDULUM,
            {
                "inputs": ["u"],
                "equilibrium": {"x": "pi/2"},
                "controller": {"gain": [1, 1], "limits": {"u": [-2, 2]}},
            },
            "needs u = 9.81, which is beyond",
        ),
    ],
)
def test_refusals_say_what_was_found(dynamics, tables, reason):
    with pytest.raises(rc.ProblemError, match=reason):
        problem(dynamics, **tables)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sets(st.integers(9000, 11000), min_size=2, max_size=4), st.integers(9500, 10500))
def test_a_rough_point_never_passes_a_nearer_equilibrium(roots, start):
    typed = start + 0.25
    rate = "*".join(f"(x - {root / 10000})" for root in roots)
    found = problem([rate, "x - y"], equilibrium=[typed / 10000] * 2)
    assert found.equilibrium[0] * 10000 == pytest.approx(min(roots, key=lambda r: abs(r - typed)))


def plant(dynamics, **tables):
    states = list("xyz")[: len(dynamics)]
    return Plant(normalise({"states": states, "dynamics": dynamics} | tables))


def test_exclusion_finds_a_pair_that_no_start_would_hit():
    narrow = plant(["1.1 - x - 0.2*exp(-((x - 1.02)/1e-6)^2)"])
    found = nearest(Zeros(narrow.f, narrow.scope.x), np.array([1.0]), np.array([0.15]))
    assert found.point[0] == pytest.approx(1.02 - 1e-6 * math.sqrt(math.log(2.5)), abs=1e-10)


@pytest.mark.parametrize(
    ("dynamics", "tables", "identities"),
    [
        (CIRCLE, {}, '["x^2 + y^2 = 5"]'),
        (CIRCLE, {"constraints": ["x^2 + y^2 = 5"]}, None),
        (["y^2 - x*u", "0.4*(x*u - y^2)"], LQR, '["x + 2.5*y = 6"]'),
        (["z - x*y", "z - x*y", "x*y - z"], {}, '["x + z = 4", "y + z = 5"]'),
        (["(x + y)/2", "(x + y)/2"], {"time": "discrete"}, '["x + y = 3"]'),
        (["y - x", "x - y + u"], LQR, None),
        (["y - x", "x - y - 1e-14*y"], {}, None),
        (["y - x", "a*(x - y)"], {"parameters": {"a": {"min": 0.5, "max": 1.5}}}, None),
        (["y - 2", "1 - x"], {}, None),  # its energy has no slope at (1, 2)
    ],
)
def test_a_missing_identity_is_named(dynamics, tables, identities):
    model = plant(dynamics, **tables)
    clause = missing_identity(model, model.point(dict(zip(model.states, "123")), "the point"))
    assert (clause and clause.split("add constraints = ")[1]) == identities


def test_a_range_that_moves_the_equilibrium_leaves_the_nominal_one():
    problem = rc.Problem(["x"], ["a - x"], parameters={"a": {"min": 1, "max": 2}})
    assert (problem.equilibrium.tolist(), problem.system.rests) == ([1.5], False)
