"""The parts of the search, against answers in closed form."""

import math
from dataclasses import replace

import numpy as np
import pytest

import roa_cert as rc
from roa_cert.numerics.budget import Budget
from roa_cert.search.enlargement import quadratic_program
from roa_cert.search.enlargement.candidate import Candidate
from roa_cert.search.enlargement.conditions import DECREASE
from roa_cert.search.enlargement.dynamics import FloatDynamics
from roa_cert.search.enlargement.peaks import local_maxima
from roa_cert.search.enlargement.start import find_start


def bent(candidate, rng):
    quartic = candidate.with_degree(4)
    return quartic.moved(0.02 * rng.uniform(size=len(quartic.basis)))


@pytest.mark.parametrize("name", ["two-machine", "van-der-pol-discrete", "uncertain-cubic"])
def test_the_conditions_gradients_match_differences(name):
    rng = np.random.default_rng(0)
    conditions, ellipsoid, _ = find_start(rc.load(name), Budget())
    candidate, samples = bent(ellipsoid, rng), conditions.draw(50)
    samples = samples[samples[:, conditions.dynamics.n] > 0.01]
    # A margin for each site makes the decrease bind there.
    conditions = replace(
        conditions, margin=conditions.margin - conditions.violation(candidate, samples)[:, DECREASE]
    )
    change = rng.normal(size=len(candidate.basis))
    ahead, behind = (
        conditions.violation(candidate.moved(h * change), samples) for h in (1e-5, -1e-5)
    )
    slopes = conditions.gradients(candidate, samples) @ change
    assert slopes == pytest.approx((ahead - behind) / 2e-5, rel=1e-3, abs=1e-5)


def test_a_change_of_frame_keeps_V_and_the_volume():
    rng = np.random.default_rng(0)
    ellipse = Candidate.ellipsoid(np.array([[2.0, 1], [1, 3]]))
    assert math.exp(ellipse.log_volume) == pytest.approx(math.pi / math.sqrt(5))
    one = bent(ellipse, rng)
    other = one.in_frame(np.array([[0.5, 0], [0.3, 1]]))
    z = rng.normal(size=(2, 20))
    values = [each.along(np.linalg.solve(each.frame, z).T).sum(axis=0) for each in (one, other)]
    assert values[0] == pytest.approx(values[1])
    assert other.log_volume == pytest.approx(one.log_volume)


@pytest.mark.parametrize(
    "name, symmetries",
    [
        ("two-machine", [[0, 0]]),
        ("van-der-pol", [[0, 0], [1, 1]]),
        ("three-state", [[0, 0, 0], [0, 0, 1]]),
    ],
)
def test_sign_symmetries_are_found(name, symmetries):
    dynamics = FloatDynamics(rc.load(name))
    assert dynamics.symmetries(np.ones(dynamics.n), np.random.default_rng(0)).tolist() == symmetries


def test_the_quadratic_program_projects_onto_a_half_plane():
    # The point of x + y <= 1 that is nearest to (2, 1) is (1, 0), with the multiplier 1.
    A, b = np.array([[-1.0, 0], [1, 1]]), np.array([5.0, 1])
    x, dual = quadratic_program.constrained(np.ones(2), np.array([-2.0, -1]), A, b, first=1)
    assert [*x, *dual] == pytest.approx([1, 0, 0, 1], abs=1e-4)


def test_a_penalty_counts_only_beyond_its_bound():
    # x^2/2 - 3 x + max(x - 1, 0)^2/2 + max(-x, 0)^2/2 is least at x = 2.
    x = quadratic_program.penalised(
        np.eye(1), np.array([3.0]), np.array([[1.0, -1]]), np.array([-1.0, 0])
    )
    assert x == pytest.approx([2])


def test_the_top_of_a_thin_ridge_is_reached():
    def ridge(points):
        x, y = np.moveaxis(points, -1, 0)
        return -1e4 * (x - y) ** 2 - (x + y - 0.5) ** 2

    tops = local_maxima(ridge, np.array([[0.0, 0.1], [0.6, 0.5]]), rounds=8)
    assert tops == pytest.approx(0.25, abs=1e-3)
