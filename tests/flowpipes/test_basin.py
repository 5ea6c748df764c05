import json

import numpy as np
import pytest

import roa_cert as rc
from roa_cert.answers.reached import Reached
from roa_cert.answers.windows import start_window
from roa_cert.cli import main
from roa_cert.core.rules.reach.starts import Reach
from roa_cert.numerics.budget import Budget
from roa_cert.search.flowpipes import setting
from roa_cert.search.flowpipes.paver import Paver
from roa_cert.search.flowpipes.workers import WorkerPool

# The basin of the origin is exactly x y < 1 (Hahn), which no level of a polynomial V comes near.
HAHN = rc.Problem(["x", "y"], ["-x + 2*x^2*y", "-y"], start={"x": [0, 4], "y": [0, 4]})
SHARE = (1 + np.log(16)) / 16


def paved(problem, rounds, threads):
    """A fixed number of rounds, so that the outcome does not depend on the machine."""
    level, window = rc.certify(problem, tol=0.02), start_window(problem)
    solver, T = setting.solver_for(level, window)
    with WorkerPool(solver, threads) as workers, np.errstate(all="ignore"):
        paver = Paver(workers, window, 3, 20, builds=True)
        for _ in range(rounds):
            paver.advance(Budget())
    return Reached.of(level, Reach("basin", T, paver.paving()))


@pytest.fixture(scope="module")
def hahn(tmp_path_factory):
    path = tmp_path_factory.mktemp("basin") / "hahn.json"
    paved(HAHN, 30, 2).save(path)
    return path


def test_cells_fill_a_basin_that_is_known(hahn):
    result, x = rc.load_result(hahn), np.random.default_rng(0).uniform(-1, 5, (100_000, 2))
    inside = result.contains(x)
    assert result.reach.paving.ranks.max() > 1  # some flowpipes end in cells
    assert 0.93 * SHARE < result.start_share <= SHARE
    assert np.all(x[inside].prod(axis=1) < 1)
    assert inside.mean() * 36 == pytest.approx(result.volume, rel=0.15)
    low, high = result.bounds()
    assert np.all(low <= x[inside]) and np.all(x[inside] <= high)


def test_the_cells_do_not_depend_on_the_threads():
    one, two = (paved(HAHN, 12, threads).reach.paving for threads in (1, 2))
    assert len(one.durations) and np.array_equal(one.codes, two.codes)
    assert np.array_equal(one.durations, two.durations) and np.array_equal(one.ranks, two.ranks)


def test_a_cell_counts_only_if_it_converges_for_every_parameter():
    ranges = {"a": {"min": 1.5, "max": 2}}
    problem = HAHN.replace(dynamics=["-x + a*x^2*y", "-y"], parameters=ranges)
    result, x = paved(problem, 22, 2), np.random.default_rng(0).uniform(0, 4, (20_000, 2))
    assert result.start_share > 0.6 * SHARE and np.all(x[result.contains(x)].prod(axis=1) < 1)


def test_the_command_chooses_a_window_and_labels_its_estimate(capsys):
    assert main(["basin", "cubic", "--time-limit", "20"]) == 0
    text = capsys.readouterr().out
    assert "window" in text and "(an estimate)" in text
    assert main(["basin", "cubic", "--time-limit", "20", "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    ((low, high),) = answer["window"]
    assert low < 1 and high > 3 and answer["start_share"] is None
    assert answer["simulated_share"] == pytest.approx(2 / (high - low), abs=0.01)
    assert answer["volume"] == pytest.approx(2, rel=0.01)


def test_an_unstable_loop_has_no_basin():
    result = rc.basin(rc.Problem(["x"], ["x"], start={"x": [-1, 1]}), time_limit=5)
    assert result.status in ("refuted", "inconclusive") and "unstable" in result.message
    assert not result.contains([0.1]) and result.start_share is None


def test_flowpipes_end_in_cells_a_whole_turn_away(tmp_path):
    problem = rc.load("pendulum").replace(start={"theta": [0, "2*pi"], "omega": [-20, 20]})
    paved(problem, 22, 2).save(tmp_path / "turns.json")
    result, rng = rc.load_result(tmp_path / "turns.json"), np.random.default_rng(0)
    x = rng.uniform([0, -20], [2 * np.pi, 20], (2000, 2))
    inside = result.contains(x)
    for _ in range(3000):
        x = x + 0.002 * problem.f(x + 0.001 * problem.f(x))
    converges = np.abs(problem.offset(x)).max(axis=1) < 0.01
    assert converges[inside].all() and inside.sum() > 0.7 * converges.sum()


def test_a_level_without_cells_has_its_share_of_the_starts():
    level = rc.certify(rc.load("cubic").replace(start={"x": [0, 4]}))
    assert 0.48 < Reached.of(level, None).start_share <= 0.5  # the basin is from 1 to 3
