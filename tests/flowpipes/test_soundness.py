"""Problems on which flowpipes could claim too much. Each answer is known in closed form."""

import json
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest

import roa_cert as rc
from roa_cert.containment import check_state, extents
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.flowpipes import FlowpipeBounds
from roa_cert.core.rules.reach.paving import PROVED, Paving

CIRCLE = {"constraints": ["s^2 + c^2 = 1"], "equilibrium": {"c": 1}}
PENDULUM = ["s", "c", "w"], ["c*w", "-s*w", "-s - w"]


def verify(states, dynamics, **tables):
    return rc.verify(rc.Problem(states, dynamics, **tables), 20, threads=1)


def with_one_cell(result, mid, half):
    """Claim that a box lies in the level from the outset."""
    arrays = np.array([PROVED], np.uint8), np.ones(1), np.zeros((1, 0)), np.zeros(1)
    paving = Paving(Window(np.array([mid]), np.array([half])), *arrays, result.reach.paving.advice)
    return replace(result, reach=replace(result.reach, paving=paving, bounds=None))


def is_valid(result, folder):
    result.save(path := folder / "claim.json")
    return rc.check(path, fast=True).valid


@pytest.fixture(scope="module")
def slow():
    """x' = -x / (1 + x^2), with a level that the domain keeps at x^2 <= 1."""
    tables = {"lyapunov": {"V": "x^2"}, "domain": {"x": [-1, 5]}, "start": {"x": [-0.9, 3]}}
    return verify(["x"], ["-x/(1 + x^2)"], **tables)


def test_a_cell_across_the_seam_is_not_in_the_equilibriums_part(tmp_path):
    tables = {"angles": ["a"], "lyapunov": {"V": "1 - cos(2*a)"}, "start": {"a": [0.1, 0.2]}}
    result = verify(["a"], ["-sin(2*a)"], **tables)
    assert is_valid(with_one_cell(result, 2 * math.pi, 0.1), tmp_path)
    assert not is_valid(with_one_cell(result, math.pi, 0.1), tmp_path)  # pi attracts too


def test_a_turn_does_not_carry_a_start_round_an_invariant_face():
    tables = {"angles": ["a"], "domain": {"a": [0, "inf"]}, "start": {"a": [6.1, 6.2]}}
    result = verify(["a"], ["-sin(a)"], **tables)
    assert (result.status, result.limited_by) == ("refuted", "domain")


def test_the_bounds_hold_a_maps_last_jump():
    tables = {"time": "discrete", "angles": ["a"], "start": {"a": [0, 0.01], "w": [6.2, 6.3]}}
    result = verify(["a", "w"], ["a + w - 0.5*sin(a)", "0.01*w"], **tables)
    assert result.state_bounds[0, 1] >= 6.3 + 0.063


def test_the_bounds_follow_a_map_that_drops_its_turns():
    result = verify(["a"], ["0.5*sin(a)"], time="discrete", angles=["a"], start={"a": [6.2, 6.3]})
    assert result.state_bounds[0, 0] <= 0.5 * math.sin(6.2)


@pytest.mark.parametrize(
    ("rate", "domain", "share"), [("-x", [-1, 1], 1.5 / 4), ("-x - x^2", [0, "inf"], 3.5 / 4)]
)
def test_starts_beyond_the_domain_have_no_share(rate, domain, share):
    result = verify(["x"], [rate], domain={"x": domain}, start={"x": [-0.5, 3.5]})
    assert result.status != "certified"
    assert (result.start_share or 0) <= share + 1e-12
    assert not result.contains([[-0.4 if domain[0] == 0 else 1.1]]).any()


def test_a_claim_on_constraints_says_so(tmp_path):
    result = verify(*PENDULUM, **CIRCLE, start={"s": [0.1, 0.2], "c": [0.97, 1]})
    result.save(tmp_path / "c.json")
    assert "start on the constraints" in result.message
    assert "[start] on the constraints" in rc.check(tmp_path / "c.json", fast=True).claim


def test_starts_that_miss_the_constraints_are_refused():
    with pytest.raises(rc.ProblemError, match="satisfies the constraints"):
        verify(*PENDULUM, **CIRCLE, start={"s": [0.1, 0.2], "c": 1})


def test_the_share_is_of_start_and_of_no_other_box(tmp_path):
    result = verify(["x"], ["-x + 1e9*x^2"], start={"x": [1e-10, 2e-10]})
    moved = with_one_cell(result, -1e-10, 0.5e-10)
    assert is_valid(moved, tmp_path)
    assert (result.start_share, moved.start_share) == (1, None)


@pytest.mark.parametrize(
    "rate",
    [
        "-x + 3*x*exp(-1e12*(x - 2.123)^2)",  # a thin trap
        "-x + 1e-12*x/(x - 2)",  # a faint pole
        "-x*(1 - 0.6*(sign(x - 2) - sign(x - 2.000001)))",  # a thin band that holds the motion
    ],
)
def test_no_step_jumps_over_what_stops_the_motion(rate):
    result = rc.verify(rc.Problem(["x"], [rate], start={"x": [2.5, 3]}), 0.7, threads=1)
    assert result.status != "certified"
    assert not result.contains([2.75])


def test_tampered_bounds_or_cells_fail(slow, tmp_path):
    reach, bounds = slow.reach, slow.reach.bounds
    assert is_valid(slow, tmp_path)
    assert slow.arrival_time >= math.log(3) + 4  # the time from 3 to 1
    paving, beyond = reach.paving, Window(np.array([5.5]), np.array([1.0]))
    for changes in (
        {"bounds": replace(bounds, time=5.0)},
        {"bounds": replace(bounds, high=np.array([2.9]))},
        {"bounds": FlowpipeBounds(bounds.time, bounds.low, bounds.high, 0.1 * bounds.top)},
        {"paving": replace(paving, window=Window(paving.window.mid, 1.6 * paving.window.half))},
        {"paving": replace(paving, ranks=paving.ranks + 1, window=beyond), "bounds": None},
        {"paving": replace(paving, window=Window(paving.window.mid, 0.9 * paving.window.half))},
        {"T": 0 * reach.T},
    ):
        assert not is_valid(replace(slow, reach=replace(reach, **changes)), tmp_path), changes


def test_containment_agrees_with_the_whole_region(slow):
    assert check_state(slow, [2.5]).contained
    assert not check_state(slow, [3.5]).contained
    assert not rc.check_box(slow, [2]).contained
    for ask in (rc.largest_box, extents):
        with pytest.raises(rc.ProblemError, match="beyond its ellipsoid"):
            ask(slow)
    assert extents(slow, level=0.25) == pytest.approx([0.5])


def test_a_box_may_lie_in_the_cells():
    result = verify(["x"], ["-x + x^3/9"], lyapunov={"V": "x^2"}, start={"x": [-2, 2]})
    small = replace(result, proved_level=1.0)
    assert rc.check_box(small, [1.5]).contained
    assert not rc.check_box(small, [1.5], level=1.0).contained
    assert not small.contains_box([2.5])


def test_a_global_level_holds_every_box():
    result = verify(["x"], ["-x - x^3"], lyapunov={"V": "x^2 + x^4"}, start={"x": [1, 2]})
    assert result.contains_box([1e6])


def test_a_result_pickles(slow):
    before = json.dumps(slow.to_dict())  # this fills the caches
    copy = pickle.loads(pickle.dumps(slow))
    assert json.dumps(copy.to_dict()) == before
    assert copy.contains([[2.9], [3.1]]).tolist() == [True, False]
