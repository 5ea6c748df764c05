import itertools
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from ellipsoids import proved, random_form

import roa_cert as rc
from roa_cert.containment import check_box, check_state, extents, rayleigh_ritz

DISC = np.eye(2)


@pytest.fixture(scope="module")
def cart_pole():
    return rc.certify(rc.load("cart-pole"))


def exact_value(P, z):
    z = [Fraction(entry) for entry in z]
    return sum(int(p) * a * b for row, a in zip(P, z) for p, b in zip(row, z))


@pytest.mark.parametrize(
    ("widths", "ritz", "vertex", "fits"),
    [((0.4, 0.3, 0.1, 0.5), 65.995, 16.308, True), ((0.4, 0.3, 0.15, 0.6), 81.847, 22.462, False)],
)
def test_the_cart_poles_boxes(cart_pole, widths, ritz, vertex, fits):
    box = check_box(cart_pole, widths)
    assert box.rayleigh_ritz.bound == pytest.approx(ritz, abs=5e-4)
    assert box.vertex.bound == pytest.approx(vertex, abs=5e-4)
    assert not box.rayleigh_ritz.contained
    assert box.contained is box.vertex.contained is fits
    assert cart_pole.problem.V(cart_pole.equilibrium + box.worst_vertex) == pytest.approx(
        box.vertex.bound
    )


def test_a_level_that_was_not_proved_cannot_admit_a_box(cart_pole):
    widths = (0.4, 0.3, 0.15, 0.6)
    assert check_box(replace(cart_pole, proved_level=25.85), widths).contained
    assert not check_box(cart_pole, widths, level=25.85).contained


def test_the_cart_poles_extents(cart_pole):
    assert extents(cart_pole) == pytest.approx([2.044, 3.964, 1.316, 7.784], abs=1e-3)


@pytest.mark.parametrize("turns", [-50, -1, 0, 1, 7])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_states_angle_is_wrapped(cart_pole, turns, side):
    top = math.pi + turns * math.tau
    near = check_state(cart_pole, [0, 0, top + side * 0.1, 0])
    assert near.contained
    assert near.bound == pytest.approx(0.01 * cart_pole.P[2][2])
    assert not check_state(cart_pole, [0, 0, top + side, 0]).contained


def test_only_angles_are_wrapped(cart_pole):
    assert not check_state(cart_pole, [math.tau, 0, math.pi, 0]).contained


@pytest.mark.parametrize("size", range(1, 8))
def test_the_vertex_test_agrees_with_trying_every_vertex(size):
    rng = np.random.default_rng(size)
    P, widths = random_form(rng, size), rng.integers(0, 64, size) / 16
    vertices = [widths * signs for signs in itertools.product((1, -1), repeat=size)]
    largest = max(exact_value(P, vertex) for vertex in vertices)
    box = check_box(proved(P, 1.0), widths)
    assert box.vertex.bound == largest == exact_value(P, box.worst_vertex)
    assert box.rayleigh_ritz.bound >= largest
    assert box.rayleigh_ritz.bound == pytest.approx(np.linalg.eigvalsh(P)[-1] * widths @ widths)


def test_the_boundary_is_decided_to_the_last_bit():
    assert check_box(proved(DISC, 25.0), [3, 4]).contained
    assert check_state(proved(DISC, 25.0), [3, -4]).contained
    assert not check_box(proved(DISC, math.nextafter(25, 0)), [3, 4]).contained
    assert not check_state(proved(DISC, math.nextafter(25, 0)), [3, 4]).contained


def test_an_excess_that_floats_would_lose_is_seen():
    result, widths = proved(DISC, 1.0), np.array([1, 1e-9])
    assert widths @ widths == 1
    assert not check_box(result, widths).contained
    assert not rayleigh_ritz(result, widths).contained
    assert not check_state(result, widths).contained


@pytest.mark.parametrize("seed", range(10))
def test_the_largest_scale_fits_and_is_tight(seed):
    rng = np.random.default_rng(seed)
    result, widths = proved(random_form(rng, 3), 10 ** rng.uniform(-8, 8)), rng.uniform(size=3)
    scale = check_box(result, widths).scale
    assert check_box(result, scale * widths).contained
    assert not check_box(result, scale * widths * (1 + 1e-13)).contained


def test_extents_are_rounded_up():
    extent = extents(proved([[3]], 1.0))[0]
    assert 3 * Fraction(extent) ** 2 >= 1 > 3 * Fraction(math.nextafter(extent, 0)) ** 2


@pytest.mark.parametrize("status", ["estimate", "refuted", "inconclusive"])
def test_without_a_proof_nothing_is_contained(status):
    result = proved(DISC, None, status)
    box = check_box(result, [0, 0])
    assert not (box.contained or box.rayleigh_ritz.contained or box.scale)
    assert not check_state(result, [0, 0]).contained
    with pytest.raises(rc.ProblemError, match=status):
        extents(result)


def test_a_global_result_contains_everything():
    result = proved(DISC, None, "global")
    box = check_box(result, [1e100, 1e100])
    assert box.contained and box.scale == math.inf
    assert extents(result).tolist() == [math.inf, math.inf]
    assert not check_box(result, [2, 2], level=7).contained


@pytest.mark.parametrize("widths", [[1], [1, -1], [1, math.nan], [1, math.inf], "wide", [[1, 1]]])
def test_a_bad_box_is_refused(widths):
    with pytest.raises(rc.ProblemError, match="the box"):
        check_box(proved(DISC, 1.0), widths)


@pytest.mark.parametrize("level", [0, -1, math.nan, "1"])
def test_a_bad_level_is_refused(level):
    with pytest.raises(rc.ProblemError, match="the level"):
        check_box(proved(DISC, 1.0), [1, 1], level=level)


@pytest.mark.parametrize("test", [check_box, check_state, rayleigh_ritz, rc.largest_box])
def test_a_problem_is_no_result(test):
    with pytest.raises(rc.ProblemError, match="rc.certify"):
        test(proved(DISC, 1.0).problem, [1, 1])


def test_a_region_that_is_no_ellipsoid_is_refused():
    result = proved(DISC, 1.0)
    result.problem = result.problem.replace(lyapunov={"V": "x0^2 + x1^2 + x1^4"})
    with pytest.raises(rc.ProblemError, match="contains_box"):
        check_box(result, [0.1, 0.1])


def test_rayleigh_ritz_serves_where_there_are_too_many_vertices():
    result = proved(np.eye(21), 22.0)
    with pytest.raises(rc.ProblemError, match="rayleigh_ritz"):
        check_box(result, np.ones(21))
    assert rayleigh_ritz(result, np.ones(21)).contained
