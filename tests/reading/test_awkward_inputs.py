"""The files in tests/data/inputs that are bad input, and other mistakes of the same kinds."""

from pathlib import Path

import numpy as np
import pytest

import roa_cert as rc

INPUTS = Path(__file__).parents[1] / "data" / "inputs"


@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        ("not-an-equilibrium", ["not an equilibrium", "[-22, -3]"]),
        ("not-stabilisable", ["the input cannot stabilise the plant"]),
        ("wrong-size-q", ["2 x 2", "3 entries"]),
        ("unknown-name", ["[dynamics] x2", "'dampng'", "did you mean 'damping'"]),
        ("special-function", ["'besselj'", "sin cos tan"]),
        ("missing-star", ["'2x1'", "column 2", "did you mean '2*x1'"]),
        ("circular-definitions", ["cycle", "a -> b", "b -> a"]),
        ("code-in-expression", ["unknown function 'len'"]),
        ("huge-power", ["limit of 100"]),
        ("misspelt-key", ["'limit'", "did you mean 'limits'"]),
    ],
)
def test_a_bad_file_gets_one_line_with_the_cause(name, phrases, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(rc.ProblemError) as caught:
        rc.load(INPUTS / f"{name}.toml")
    [message] = str(caught.value).splitlines()
    assert [phrase for phrase in [f"{name}.toml", *phrases] if phrase not in message] == []
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["irrational-equilibrium", "rounded-equilibrium"])
def test_the_true_equilibrium_is_found(name):
    expected = np.array([2, 2 / 3]) / np.sqrt(3)
    np.testing.assert_allclose(rc.load(INPUTS / f"{name}.toml").equilibrium, expected, rtol=1e-15)


def test_dynamics_follow_the_order_of_the_states():
    assert rc.load(INPUTS / "dynamics-out-of-order.toml").f([2, 3]).tolist() == [-3, 11]


def test_names_that_sympy_reserves_are_the_users():
    assert rc.load(INPUTS / "reserved-names.toml").f([2, 3]).tolist() == [6, -6]


PLANT = {"inputs": ["u"], "dynamics": ["y", "x + u"]}


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"states": []}, "states is missing"),
        ({"states": "x, y"}, "list of names"),
        ({"states": ["x", "x"]}, "already in states"),
        ({"states": ["x", "sin"]}, "built in"),
        ({"states": ["x", "y z"]}, "not a name"),
        ({"parameters": {"\N{MICRO SIGN}": 1, "μ": 2}}, "already in parameters"),
        ({"dynamics": {"x": "-x"}}, "no entry for the state 'y'"),
        ({"dynamics": ["-x"]}, "1 entries for 2 states"),
        ({"dynamics": ["-x", "besselj(0, y)"]}, "'besselj'.*sin cos tan.*min max clip"),
        ({"dynamics": ["-x", True]}, "not True"),
        ({"dynamics": ["-x", "-y/x"]}, "at the equilibrium, a denominator"),
        ({"dynamics": ["-x", "-sqrt(y)"]}, "edge of its domain"),
        ({"angles": ["z"]}, "angles: unknown key 'z'"),
        ({"time": "sampled"}, "continuous"),
        ({"name": 3}, "text in quotes"),
        ({"parameters": {"a": "x"}}, "cannot depend on a state"),
        ({"parameters": {"a": float("nan")}}, "not a finite number"),
        ({"parameters": {"a": {"min": 1}}}, "both min and max"),
        ({"parameters": {"a": {"min": 2, "max": 1}}}, "min is above max"),
        ({"parameters": {"a": {"min": 1, "max": 2, "nominal": 3}}}, "nominal is outside"),
        ({"parameters": {"a": {"min": 1, "max": 2, "nomnal": 3}}}, "did you mean 'nominal'"),
        ({"domain": {"x": [1, 2]}}, "not inside"),
        ({"domain": {"x": [1, -1]}}, "lower bound must be below"),
        ({"domain": {"x": 1}}, r"expected \[low, high\]"),
        ({"lyapunov": {"V": "x^2", "P": 1}}, "not both"),
        ({"lyapunov": {"P": [[1, 1], [0, 1]]}}, "symmetric"),
        ({"lyapunov": {"P": [[1, 0], [1]]}}, "must be 2 x 2"),
        ({"lyapunov": {"time": "discrete"}}, "belongs at the top"),
        ({"controller": {"gain": [1, 1]}}, "needs inputs"),
        (PLANT, r"needs a \[controller\]"),
        (
            PLANT | {"controller": {"gain": [2, 1], "law": "-x"}},
            "one of lqr, gain, law, network, pid and linear",
        ),
        (PLANT | {"controller": {"gain": [1, 2, 3]}}, "must be 1 x 2"),
        (PLANT | {"controller": {"law": {"u": "-u"}}}, "cannot depend on an input"),
        (PLANT | {"controller": {"lqr": {"Q": 1}}}, "both Q and R"),
        (PLANT | {"controller": {"lqr": {"Q": 1, "R": 0}}}, "R must be positive"),
        (PLANT | {"controller": {"lqr": {"Q": [1, -1], "R": 1}}}, "Q must be positive"),
    ],
)
def test_mistakes_in_the_tables(changes, reason):
    with pytest.raises(rc.ProblemError, match=reason):
        rc.Problem(**{"states": ["x", "y"], "dynamics": ["-x", "-y"]} | changes)
