"""The search for V behind `basin`: global proofs, the aims, and what a stopped search keeps."""

import math
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import roa_cert as rc
from roa_cert.numerics.budget import Budget
from roa_cert.search.enlargement import global_V
from roa_cert.search.enlargement.ascent import Ascent
from roa_cert.search.enlargement.best_level import best_level
from roa_cert.search.enlargement.candidate import Candidate
from roa_cert.search.enlargement.objectives import Inscribed, WithinBox

EXPERIMENTS = Path(__file__).parents[2] / "experiments"


@pytest.mark.parametrize("name", ["models/sostools-demo", "basins/compressor", "basins/degenerate"])
def test_a_global_V_is_found(name, tmp_path):
    result = rc.basin(rc.load(EXPERIMENTS / f"{name}.toml"), time_limit=40)
    result.save(tmp_path / "global.json")
    assert result.status == rc.check(tmp_path / "global.json").status == "global"


def test_terms_cancel_exactly_in_any_units():
    # Only 3 x^2 / 2 + y^4 / 4 and its like will do; here x is in thousandths, about x = 7.
    problem = rc.Problem(
        ["x", "y"], ["1000*y^3 - 2e-6*(x - 7)^3", "-0.003*(x - 7) - y^3"], equilibrium={"x": 7}
    )
    found = next(global_V.proposals(problem, global_V.numerators(problem), Budget()))
    x = np.random.default_rng(0).normal(size=(500, 2)) * np.geomspace(0.01, 100, 500)[:, None]
    states = x * [1000, 1] + [7, 0]
    assert np.all(found.V(states) > 0) and np.all(found.decrease(states) < 0)


def test_no_global_V_is_proposed_for_a_bounded_basin():
    problem = rc.load("van-der-pol")
    assert not list(global_V.proposals(problem, global_V.numerators(problem), Budget()))


@pytest.mark.parametrize("dynamics", ["-x + x^3", "-x*(1 - x)*(2 - x)"], ids=["escapes", "rests"])
def test_a_start_that_fails_spares_the_global_search(dynamics, monkeypatch):
    monkeypatch.setattr(global_V, "proposals", lambda *_: pytest.fail("an SDP was posed"))
    assert best_level(rc.Problem(["x"], [dynamics]), Budget()).contains([0.95])


def test_a_loop_with_no_quadratic_V_gets_a_local_one():
    problem = rc.Problem(["x", "y"], ["y^3 - 2*x^3 + x^5", "-3*x - y^3"], start={"x": [0, 0.01]})
    assert rc.certify(problem, time_limit=20).status == "refuted"
    result = best_level(problem, Budget())
    assert result.status == "certified" and result.contains([0.1, 0.1])


def test_the_sizes_of_an_ellipse():
    ellipse = Candidate.ellipsoid(np.diag([1 / 9, 1 / 4]))
    assert Inscribed(np.diag([2.0, 1])).radius(ellipse) == pytest.approx(1.5)
    quadrant = WithinBox(np.full(2, -1e-3), np.full(2, np.inf)).size(ellipse)
    area = 6 * math.pi
    assert 2 * quadrant == pytest.approx(
        0.97 * math.log(area / 4) + 0.03 * math.log(area), abs=0.02
    )


def test_the_level_reaches_for_the_start():
    # The basin is x y < 1, so there is room along either axis, but not along both.
    hahn = rc.Problem(["x", "y"], ["-x + 2*x^2*y", "-y"], start={"x": [0, 20], "y": [0, 0.01]})
    assert best_level(hahn, Budget()).contains([19.9, 0.0099])


def test_a_V_of_many_terms_serves_as_a_goal():
    V = " + ".join(["x^2 + y^2", *(f"(x + 2*y)^{k}/1e{k}" for k in range(3, 9)), "(x^2 + y^2)^4"])
    problem = rc.Problem(
        ["x", "y"], ["-x + x^3", "-y"], lyapunov={"V": V}, start={"x": [0, 0.1], "y": [2, 2.1]}
    )
    assert rc.verify(problem).status == "certified"


def test_ctrl_c_keeps_the_best_so_far(monkeypatch):
    grow = Ascent.grow

    def grow_or_stop(self, degree, seconds):
        if degree == 4:
            raise KeyboardInterrupt
        return grow(self, degree, seconds)

    monkeypatch.setattr(Ascent, "grow", grow_or_stop)
    result = rc.basin(rc.load("van-der-pol"), [1, 1], math.inf)
    assert result.interrupted and "interrupted" in result.message
    assert 1.4 < result.shape_level < 2.35  # the limit cycle comes that near


@pytest.mark.parametrize(
    "path, is_little",
    [("basins/reactor", True), ("basins/light-damping", True), ("basins/van-der-pol", False)],
)
def test_certify_points_to_basin_when_it_proves_little(path, is_little):
    message = rc.certify(rc.load(EXPERIMENTS / f"{path}.toml")).message
    assert ("roa-cert basin" in message) == is_little


def test_the_comparison_of_regions(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXPERIMENTS)
    script = import_module("compare_regions")
    starts = np.random.default_rng(0).uniform(0, 3, (200, 2))
    hahn = rc.Problem(["x", "y"], ["-x + 2*x^2*y", "-y"])
    assert np.array_equal(script.converges(hahn, starts), starts.prod(axis=1) < 1)
    options = "reactor --time-limit 20 --starts 100 --side 10 --fast --out"
    assert script.main([*options.split(), str(tmp_path)]) == 0
    assert (tmp_path / "compare_regions.md").read_text("utf-8").count("| 0 | passes") == 1
    assert (tmp_path / "compare_regions.png").stat().st_size > 1000
