import itertools

import numpy as np
import pytest

import roa_cert as rc
from roa_cert.sweeps.grid import axes_of, spec_at

PENDULUM = rc.load("pendulum").spec


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ("0.1:0.4:4", (0.1, 0.2, 0.3, 0.4)),
        ("0.3 : −0.1 : 5", (0.3, 0.2, 0.1, 0, -0.1)),
        ("0.01:10:4:log", (0.01, 0.1, 1, 10)),
        ("2:2:1", (2,)),
        ("1, pi/2, 1e3, 1.0", (1, np.pi / 2, 1000)),
        (np.arange(3), (0, 1, 2)),
        (np.float64(0.1), (0.1,)),
    ],
)
def test_values(given, values):
    assert axes_of(PENDULUM, {"m": given})[0].values == values


@pytest.mark.parametrize(
    ("Q", "name", "expected"),
    [
        ([10, 1], "Q", "7.0"),
        ([10, 1], "Q.omega", ["10", "7.0"]),
        ([10, 1], "Q[0]", ["7.0", "1"]),
        (3, "lqr.Q[theta]", ["7.0", "3"]),
        ([[3, 1], [1, 2]], "Q.omega", [["3", "1"], ["1", "7.0"]]),
    ],
)
def test_weights(Q, name, expected):
    spec = rc.load("pendulum").replace(controller={"lqr": {"Q": Q, "R": 1}}).spec
    changed = spec_at(spec, axes_of(spec, {name: 7}), (7.0,))
    assert changed["controller"]["lqr"] == {"Q": expected, "R": "1"}
    assert "7.0" not in repr(spec)


def test_parameters_named_like_a_weight_or_a_column():
    spec = PENDULUM | {"parameters": {"R": "1", "gap": "1"}}
    axes = axes_of(spec, {"R": 2, "lqr.R": 3, "gap": 4})
    assert [axis.column for axis in axes] == ["R", "lqr.R", "parameters.gap"]
    changed = spec_at(spec, axes, (2.0, 3.0, 4.0))
    assert changed["parameters"] == {"R": "2.0", "gap": "4.0"}
    assert changed["controller"]["lqr"]["R"] == "3.0"


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"vary": {}}, "must map names to values"),
        ({"vary": {"mass": 1}}, "vary 'mass'.*expected m, l, b, g, Q, Q.theta"),
        ({"vary": {"Q.omga": 1}}, "did you mean 'Q.omega'"),
        ({"vary": {"Q": 1, "Q.theta": 2}}, "already varied, as Q"),
        ({"vary": {"m": "1:2"}}, "expected A:B:N"),
        ({"vary": {"m": "1:2:0.1"}}, "the number of values"),
        ({"vary": {"m": "1:2:1"}}, "a count, not a step"),
        ({"vary": {"m": "0:2:3:log"}}, "must be positive"),
        ({"vary": {"m": "0,5:2:3"}}, "decimal with a point"),
        ({"vary": {"m": "open('x')"}}, "unknown function"),
        ({"vary": {"m": [1, np.nan]}}, "not a finite number"),
        ({"vary": {"m": []}}, "from 1 to 100,000"),
        ({"vary": {"m": itertools.count()}}, "from 1 to 100,000"),
        ({"vary": {"m": "1:2:400", "l": "1:2:400"}}, "160,000 points"),
        ({"problem": rc.load("cubic")}, r"no \[controller\] lqr"),
        ({"problem": "pendulum"}, "needs a problem"),
        ({"method": "best"}, "method"),
        ({"tol": 0}, "tol"),
        ({"time_limit": np.nan}, "time.limit"),
        ({"jobs": 0}, "1 or more"),
        ({"jobs": 2, "scheduler": "here"}, "local cores"),
        ({"out": "missing/t.csv"}, "does not exist"),
        ({"plot": "t.bmp"}, "must end in"),
        ({"out": "t.png", "plot": "t.png"}, "both the table and the heat map"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(
    arguments, reason, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(rc.ProblemError, match=reason):
        rc.sweep(**{"problem": rc.load("pendulum"), "vary": {"R": 1}, "out": "t.csv"} | arguments)
    assert not any(tmp_path.iterdir())
