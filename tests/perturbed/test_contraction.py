"""Levels from one linear enclosure of a period, against closed forms and simulation."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import roa_cert as rc
from roa_cert.core.errors import NotProved
from roa_cert.core.rules.lyapunov.contraction import Contraction, check_contraction
from roa_cert.numerics.budget import Budget
from roa_cert.search.level.perturbed.contraction import contracting_level

PINNED = Path(__file__).parents[1] / "data/certificates/v3-contraction.json"


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.floats(0.01, 0.06), st.floats(0.07, 0.6), st.floats(0.3, 0.8))
def test_a_map_keeps_to_its_fixed_points(inner, outer, share):
    """Under the largest push, x/2 + x^2 + 0.01 has the fixed points 0.0209 and 0.4791."""
    problem = rc.Problem(
        states=["x"],
        time="discrete",
        dynamics={"x": "x/2 + x^2 + d"},
        disturbances={"d": [-0.01, 0.01]},
        lyapunov={"V": "x^2"},
    )
    system = replace(problem.statement.full, inner=inner**2)
    try:
        check_contraction(system, outer**2, Contraction((1.0,), share))
    except NotProved:
        assert not (inner > 0.045 and outer < 0.09 and 0.45 < share < 0.6)
    else:
        assert inner > 0.0208 and outer < 0.4792


def test_both_levels_of_a_held_pendulum_hold_in_simulation():
    problem = rc.Problem(
        states=["x", "v"],
        inputs=["u"],
        dynamics={"x": "v", "v": "sin(x) + u + d"},
        disturbances={"d": [-0.02, 0.02]},
        controller={"law": {"u": "-4*x - 3*v"}, "period": 0.1, "limits": {"u": [-1, 1]}},
    )
    result = contracting_level(problem, Budget())
    assert result.proved_level >= 4 * result.inner_level
    turn = np.linspace(0, 2 * np.pi, 200)
    rim = np.linalg.solve(np.linalg.cholesky(result.P).T, [np.cos(turn), np.sin(turn)])
    for level in (result.inner_level, result.proved_level):
        for push in (-0.02, 0.02):
            z = level**0.5 * rim
            u = np.clip(-4 * z[0] - 3 * z[1], -1, 1)
            for _ in range(500):
                z = z + 2e-4 * np.array([z[1], np.sin(z[0]) + u + push])
                assert np.all(np.abs(z).max(axis=1) < result.evidence.box)
            assert np.einsum("ik,ij,jk->k", z, result.P, z).max() < level


CHANGES = {
    "a level that saturates": ("claim", {"level": 1e4}, "box"),
    "too low an inner level": ("claim", {"inner_level": 0.01}, "not shown to fall"),
    "too small a box": ("evidence", {"box": [0.01, 0.01]}, "box"),
    "a share above 1": ("evidence", {"share": 1.5}, "out of range"),
}


@pytest.mark.parametrize("name", [*CHANGES, "a narrow domain"])
def test_a_tampered_file_is_refused(name, tmp_path):
    content = json.loads(PINNED.read_text())
    part, change, reason = CHANGES.get(name, ("claim", {}, "domain"))
    content["lemmas"][0][part].update(change)
    if not change:
        content["problem"]["domain"] = {"x": ["-0.05", "1"]}
    (path := tmp_path / "edited.json").write_text(json.dumps(content))
    verdict = rc.check(path, fast=True)
    assert not verdict.valid and reason in verdict.message
