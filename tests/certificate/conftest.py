import json
from functools import cache

import pytest

import roa_cert as rc

PROBLEMS = {
    # c* = 1, from the lower limit with a = 1.
    "saturated": {
        "states": ["x", "y"],
        "inputs": ["u"],
        "parameters": {"a": {"min": 0.5, "max": 1}},
        "dynamics": {"x": "a*x + u", "y": "-5*y"},
        "controller": {"gain": [[2, 0]], "limits": {"u": [-1, 2]}},
        "lyapunov": {"V": "x^2 + y^2"},
    },
    "quartic": {"states": ["x"], "dynamics": ["-sin(x) + x^3"], "lyapunov": {"V": "x^2 + x^4"}},
    "singular": {"states": ["x"], "dynamics": ["-x^3 + x^5"], "lyapunov": {"V": "x^2"}},
    "map": {"states": ["x"], "dynamics": ["x/2 + x^2"], "time": "discrete"},
    "refined": {"states": ["x"], "dynamics": ["2 - x^2"], "equilibrium": [1.414]},
    "global": {"states": ["x"], "dynamics": ["-2*x + sin(x)"], "lyapunov": {"V": "x^2"}},
}


@pytest.fixture(scope="session")
def certified():
    @cache
    def certify(name, method):
        return rc.certify(rc.Problem(**PROBLEMS[name]), method, tol=1e-2, threads=1)

    return certify


@pytest.fixture
def content(certified, tmp_path):
    """Give the JSON of a valid certificate, to be edited."""

    def load(name, method):
        certified(name, method).save(tmp_path / "valid.json")
        return json.loads((tmp_path / "valid.json").read_text())

    return load


@pytest.fixture
def check(tmp_path):
    def run(content, **options):
        (tmp_path / "edited.json").write_text(json.dumps(content))
        return rc.check(tmp_path / "edited.json", **options)

    return run
