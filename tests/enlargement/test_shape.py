"""`basin --shape`: the rule, its finders and its certificates, against closed forms."""

import copy
import json
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lemmas import lemma
from threadpoolctl import threadpool_limits

import roa_cert as rc
from roa_cert.answers.reached import Reached
from roa_cert.cli import main
from roa_cert.core.errors import NotProved
from roa_cert.core.rules.reach import shape as rule
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.starts import Reach
from roa_cert.numerics.budget import Budget
from roa_cert.search.enlargement import sos_ascent
from roa_cert.search.enlargement.objectives import Inscribed
from roa_cert.search.enlargement.start import find_start
from roa_cert.search.flowpipes import setting, shapes
from roa_cert.search.flowpipes.paver import Paver
from roa_cert.search.flowpipes.workers import WorkerPool

# The basin is x y < 1, so the largest disc in it has x^2 + y^2 = 2.
HAHN = rc.Problem(["x", "y"], ["-x + 2*x^2*y", "-y"])
DECAY = rc.Problem(["x", "y"], ["-x", "-y"])


@pytest.fixture(autouse=True)
def on_one_thread():
    with threadpool_limits(1):  # as in `basin`; small matrices are far slower on several
        yield


def level_of(V):
    return rc.certify(DECAY.replace(lyapunov={"V": V}, domain={"x": [-9, 9]}), level=1)


def paved(rounds):
    level = rc.certify(HAHN.replace(lyapunov={"V": "x^2 + 16*y^2"}))
    shell = shapes.shell_round(level, np.eye(2), 1, Budget())
    solver, T = setting.solver_for(level, shell.window)
    with WorkerPool(solver, 1) as workers, np.errstate(all="ignore"):
        paver = Paver(workers, shell.window, 3, 20, builds=True)
        paver.worth = shell.worth
        for _ in range(rounds):
            paver.advance(Budget())
    return level, Reach("basin", T, paver.paving())


@pytest.mark.parametrize(
    "evidence, N, low, high",
    [
        (lambda: (level_of("x^2 + x*y + y^2"), None), [[1, 0], [0, 1]], 0.66666, 2 / 3),
        (lambda: (level_of("x^2 + y^2"), None), [[2, 1], [1, 2]], 0.99999, 1),
        (lambda: (level_of("(x^2 + y^2)/2 + x^4/2"), None), [[1, 0], [0, 1]], 0.998, 1),
        (lambda: paved(18), [[1, 0], [0, 1]], 1.5, 2),
    ],
    ids=["quadratic", "matrix", "quartic", "cells"],
)
def test_the_largest_ellipsoid_is_claimed_and_no_larger(evidence, N, low, high, tmp_path):
    (level, reach), path = evidence(), tmp_path / "shape.json"
    shape = shapes.inscribed(level, np.array(N, dtype=float), reach and reach.paving)
    assert low < shape.level <= high
    Reached.of(level, reach, shape=shape).save(path)
    printed = rc.check(path, fast=True).claim.split("N (x - x_eq) <= ")[1].split(",")[0]
    assert float(printed) == shape.level >= Fraction(printed)
    assert rc.load_result(path).shape_level == shape.level
    content, wider = json.loads(path.read_text()), 1.001 * high
    stretched = (shape.T * math.sqrt(wider / shape.level)).tolist()
    for change in (
        {"level": wider},
        {"level": wider, "T": stretched},
        {"level": None},
        {"N": (shape.N * shape.level / wider).tolist()},
        {"N": [[1e9, 0], [0, -1]]},
        {"N": [[1e9, 1], [0, 1e9]]},
        {"N": [1, 1]},
    ):
        own = lemma(edited := copy.deepcopy(content), "shape")
        for key, value in change.items():
            own["evidence" if key == "T" else "claim"][key] = value
        path.write_text(json.dumps(edited))
        assert not rc.check(path, fast=True), change


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_the_bound_on_a_cell_is_below_every_value(seed):
    rng = np.random.default_rng(seed)
    root, window = rng.normal(size=(3, 3)), Window(rng.normal(size=3), rng.uniform(1, 3, 3))
    N, centre, half = root @ root.T, rng.uniform(-1, 1, (9, 3)), 0.5 ** rng.integers(1, 9, (9, 3))
    u = np.clip(rng.normal(size=(300, 9, 3)), -1, 1)
    z = window.mid + window.half * (centre + half * u)
    assert np.all(rule.least_on_cells(N, window, centre, half) <= ((z @ N) * z).sum(axis=2) + 1e-12)


def test_a_global_proof_holds_every_ellipsoid_behind_the_invariant_faces(tmp_path):
    rc.basin(DECAY, [1, 1]).save(tmp_path / "all.json")
    assert rc.load_result(tmp_path / "all.json").shape_level == math.inf
    result = rc.basin(DECAY.replace(domain={"x": [-2, math.inf]}), [3, 1], 20)
    assert 11.9 < result.shape_level <= 12 and "[domain]" in result.message
    with pytest.raises(NotProved, match="leaves the domain"):
        wider = replace(result.shape, level=12.001)
        rule.check_shape(result.problem.statement, math.inf, None, wider)


def test_sums_of_squares_grow_a_V_with_its_multiplier():
    problem, N = rc.Problem(["x", "y"], ["-x + x^3", "x - y"]), np.diag([1, 1 / 9])
    start = find_start(problem, Budget())
    aim = Inscribed(shapes.axes_of(N))
    ascent = sos_ascent.SosAscent(problem.system, start.conditions, start.candidate, aim)
    *_, candidate = ascent.grow(2, Budget())
    result = sos_ascent.proved(problem, candidate, Budget())
    assert 0.97 < shapes.inscribed(result, N).level < 1  # the basin is |x| < 1


def test_the_command_reports_the_shape_level(capsys):
    assert main(["basin", "cubic", "--shape", "4", "--json"]) == 0
    assert 3.95 < json.loads(capsys.readouterr().out)["shape_level"] <= 4  # the basin is 2 +- 1
    assert rc.basin(DECAY).to_dict()["shape_level"] is None


@pytest.mark.parametrize(
    "shape, words",
    [
        ([1], "a number for each state .x, y."),
        (np.ones((2, 3)), "it has 2 by 3"),
        ([1, 0], "entry for y must be positive"),
        ([math.nan, 1], "entry for x must be positive"),
        ([1, math.inf], "entry for y"),
        ([[1, 2], [2, 1]], "positive definite"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        ([[1, math.nan], [math.nan, 1]], "finite"),
        ([[1, 0], [1]], "matrix of numbers"),
        (["1", "1"], "matrix of numbers"),
        ([True, True], "matrix of numbers"),
        ([10**400, 1], "matrix of numbers"),
        (30, "a number for each state"),
    ],
)
def test_a_bad_shape_is_refused(shape, words):
    with pytest.raises(rc.ProblemError, match=words):
        rc.basin(DECAY, shape)
