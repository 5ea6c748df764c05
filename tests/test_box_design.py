import cvxpy
import numpy as np
import pytest
from ellipsoids import proved, random_form

import roa_cert as rc
from roa_cert import check_box, largest_box


@pytest.mark.parametrize("diagonal", [[4], [1, 4], [1e-8, 1, 1e8], [1, 2, 3, 4, 5, 6]])
def test_in_an_upright_ellipsoid_each_axis_gets_an_equal_share(diagonal):
    expected = np.sqrt(3 / (len(diagonal) * np.array(diagonal)))
    assert largest_box(proved(np.diag(diagonal), 3.0)) == pytest.approx(expected, rel=1e-3)


def test_a_tilted_ellipse():
    assert largest_box(proved([[2, -1], [-1, 2]], 6.0)) == pytest.approx([1, 1], rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_box_fits_and_no_nearby_shape_is_larger(seed):
    rng = np.random.default_rng(seed)
    result = proved(random_form(rng, 4), 5.0)
    best = largest_box(result)
    assert check_box(result, best).contained
    for shape in best * rng.uniform(0.8, 1.2, (20, 4)):
        assert np.prod(check_box(result, shape).scale * shape) <= np.prod(best) * (1 + 1e-6)


def test_lower_bounds_are_met_exactly():
    result = proved(np.eye(2), 25.0)
    box = largest_box(result, at_least=[4, 0])
    assert box[0] >= 4 and check_box(result, box).contained
    assert box == pytest.approx([4, 3], rel=1e-6)


def test_lower_bounds_that_only_just_fit_are_the_answer():
    assert largest_box(proved(np.eye(2), 25.0), at_least=[4, 3]).tolist() == [4, 3]


def test_a_level_can_only_shrink_the_box():
    result = proved([[1]], 4.0)
    assert largest_box(result, level=1) == pytest.approx([1])
    assert largest_box(result, level=100) == pytest.approx([2])


@pytest.mark.parametrize(
    ("result", "at_least", "cause"),
    [
        (proved(np.eye(2), 1.0), [1, 1], "lower bounds do not fit"),
        (proved(np.eye(2), None, "estimate"), None, "proves no region"),
        (proved(np.eye(2), None, "global"), None, "give a level"),
        (proved(np.eye(13), 1.0), None, "limited to 12 states"),
    ],
)
def test_what_has_no_answer_is_refused(result, at_least, cause):
    with pytest.raises(rc.ProblemError, match=cause):
        largest_box(result, at_least)


def test_the_solver_is_not_trusted(monkeypatch):
    def overshoot(program, **_):
        program.variables()[0].value = np.array([0.8, 0.8])

    monkeypatch.setattr(cvxpy.Problem, "solve", overshoot)
    box = largest_box(proved(np.eye(2), 1.0))
    assert 0.5 < box @ box <= 1


def test_a_solver_that_fails_is_named(monkeypatch):
    def fail(*_, **__):
        raise cvxpy.SolverError

    monkeypatch.setattr(cvxpy.Problem, "solve", fail)
    with pytest.raises(rc.SolverError, match="Clarabel"):
        largest_box(proved(np.eye(2), 1.0))
