"""What `enlarge` promises when it cannot do better, is stopped, or is asked for too much."""

import itertools
import math
import time
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import roa_cert as rc
from roa_cert.search.enlargement import continuation, record
from roa_cert.search.enlargement.ascent import Ascent

VAN_DER_POL = rc.load("van-der-pol")
OWN_AREA = 6.4748
NO_LIMIT = math.inf


def test_a_V_that_cannot_be_beaten_is_kept():
    problem = rc.load("cubic")
    result = rc.enlarge(problem, 4, NO_LIMIT)
    assert result.problem is problem and result.proved_level == pytest.approx(1, rel=1e-4)
    assert "the problem's own" in result.message


def test_a_larger_V_of_a_higher_degree_is_kept():
    quartic = rc.enlarge(rc.Problem(["x"], ["-x*(1 - x)*(1 + x/5)"]), 4, NO_LIMIT)
    again = rc.enlarge(quartic.problem, 2, NO_LIMIT)
    assert again.problem is quartic.problem and again.volume == quartic.volume > 4


def test_a_global_proof_is_kept():
    problem = rc.Problem(["x"], ["-x"])
    result = rc.enlarge(problem, 4, NO_LIMIT)
    assert result.status == "global" and result.problem is problem


def test_a_linear_system_with_a_refuted_V_gets_a_global_one():
    problem = rc.Problem(["x", "y"], ["y", "-x - y"], lyapunov={"V": "x^2 + 4*y^2"})
    assert rc.certify(problem).status == "refuted"  # V' = -6 x y - 8 y^2
    assert rc.enlarge(problem, 4, NO_LIMIT).status == "global"


def test_an_unstable_equilibrium_stays_refuted():
    result = rc.enlarge(rc.Problem(["x"], ["x - x^3"]), 4, NO_LIMIT)
    assert result.status == "refuted" and "unstable" in result.message


def test_ranges_that_no_ellipsoid_suits_stay_refuted():
    stiffness = {"k": {"min": 0.2, "max": 5}}
    problem = rc.Problem(["x", "y"], ["y", "-k*x - y/10"], parameters=stiffness)
    result = rc.enlarge(problem, 2, NO_LIMIT)
    assert result.status == "refuted" and "no other V" in result.message


def test_a_python_model_is_enlarged_as_its_file_is():
    def reversed_van_der_pol(x):
        return np.array([-x[1], x[0] - (1 - x[0] ** 2) * x[1]])

    result = rc.enlarge(rc.from_function(reversed_van_der_pol, ["x1", "x2"]), 2, NO_LIMIT)
    assert result.volume == pytest.approx(6.63, abs=0.01)


@pytest.mark.parametrize(
    "error, words",
    [
        (KeyboardInterrupt, "interrupted"),
        (TimeoutError, "time was short"),
        (np.linalg.LinAlgError, "stopped early"),
    ],
)
@pytest.mark.parametrize("failing_degree, area", [(2, OWN_AREA), (4, 6.63)])
def test_a_stopped_search_gives_the_best_so_far(error, words, failing_degree, area, monkeypatch):
    grow = Ascent.grow

    def grow_or_stop(self, degree, seconds):
        if degree == failing_degree:
            raise error
        return grow(self, degree, seconds)

    monkeypatch.setattr(Ascent, "grow", grow_or_stop)
    result = rc.enlarge(VAN_DER_POL, 6, NO_LIMIT)
    assert result.volume == pytest.approx(area, abs=0.01) and words in result.message
    assert result.interrupted == (error is KeyboardInterrupt)


def test_ctrl_c_in_a_proof_ends_the_run(monkeypatch):
    proofs = []

    def interrupted_the_second_time(problem, **options):
        proofs.append(replace(rc.certify(problem, **options), interrupted=len(proofs) == 1))
        return proofs[-1]

    monkeypatch.setattr(record, "certify", interrupted_the_second_time)
    result = rc.enlarge(VAN_DER_POL, 6, NO_LIMIT)
    assert len(proofs) == 2 and result.interrupted and result.volume > OWN_AREA


@pytest.mark.parametrize("limit", [1, 3])
def test_the_time_limit_is_kept(limit, monkeypatch):
    # This clock moves when it is read, so the run is the same on every machine.
    ticks = itertools.count()
    monkeypatch.setattr(time, "monotonic", lambda: next(ticks) / 200)
    result = rc.enlarge(VAN_DER_POL, 20, limit)
    assert result.seconds < limit + 0.2 and result.volume >= OWN_AREA
    assert "time was short" in result.message


def test_the_problems_own_V_gets_the_time_that_is_left(monkeypatch):
    own, calls = rc.certify(VAN_DER_POL), itertools.count()
    cut_short = replace(own, proved_level=0.1, limited_by="budget", seconds=250)
    monkeypatch.setattr(record, "certify", lambda *_, **__: own if next(calls) else cut_short)
    monkeypatch.setattr(continuation, "find_start", lambda *_: None)
    assert rc.enlarge(VAN_DER_POL, 2, 1000).proved_level == own.proved_level


def test_a_failure_that_only_the_prover_finds_is_fed_back(monkeypatch):
    grow, rounds = Ascent.grow, itertools.count()

    def overgrow_at_first(self, degree, seconds):
        in_time = grow(self, degree, seconds)
        if next(rounds) == 0:
            self.candidate = replace(self.candidate, frame=self.candidate.frame * [[1.3], [1]])
        return in_time

    monkeypatch.setattr(Ascent, "grow", overgrow_at_first)
    assert rc.enlarge(VAN_DER_POL, 2, NO_LIMIT).volume == pytest.approx(6.63, abs=0.01)
    assert next(rounds) == 2


@pytest.mark.parametrize("degree", [0, 1, 3, -2, 22, 10**30, 4.0, "4", None, True])
def test_a_bad_degree_is_refused(degree):
    with pytest.raises(rc.ProblemError, match="even integer from 2 to 20"):
        rc.enlarge(VAN_DER_POL, degree)


@pytest.mark.parametrize(
    "arguments, words",
    [
        ({"time_limit": 0}, "time limit"),
        ({"time_limit": math.nan}, "time limit"),
        ({"time_limit": "60"}, "time limit"),
        ({"tol": 0}, "tol"),
        ({"tol": None}, "tol"),
        ({"problem": "van-der-pol"}, "takes a Problem"),
        ({"problem": rc.load("ten-state"), "degree": 4}, "990 coefficients.*use degree 2"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(rc.ProblemError, match=words):
        rc.enlarge(**{"problem": VAN_DER_POL} | arguments)


def test_the_comparison_of_degrees(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    options = "--problems van-der-pol --degrees 2 --side 60 --starts 1 --time-limit 3600"
    import_module("compare_degrees").main(["--out", str(tmp_path), *options.split()])
    lines = (tmp_path / "compare_degrees.md").read_text("utf-8").splitlines()
    rows = {tuple(cells[:2]): cells[2:] for cells in (s.strip("| ").split(" | ") for s in lines)}
    area, basin, _, strays, _ = rows["van-der-pol", "degree 2"]
    assert (area, strays) == ("6.63", "0") and float(basin) == pytest.approx(13.72, abs=0.15)
    assert float(rows["none", "enlarged"][3]) < float(rows["none", "lqr"][3])  # switch times
    assert (tmp_path / "compare_degrees.png").stat().st_size > 1000
