"""The compiled parts of the search through boxes, against closed forms and brute force."""

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import roa_cert as rc
from roa_cert.core.rules.tree import FIRST_LEAF, OUTSIDE, Tree, children, passes_by_bisection
from roa_cert.search.level.interval import relaxation
from roa_cert.search.level.interval.reach import Contacts


def forms_on_a_line(centres, halves, level, edge):
    """Return the exact matrices of V = x^2 - level and G = edge^2 - x^2 on centre + half d."""
    square = np.array([[centres**2, centres * halves], [centres * halves, halves**2]])
    corner = np.array([[1.0, 0], [0, 0]])[:, :, None]
    return np.array([square - level * corner, 0 * square, edge**2 * corner - square, 0 * square])


def test_the_multipliers_find_the_level_at_which_a_box_fails():
    centres = np.linspace(0.8, 1.2, 37)
    best = relaxation.solve(forms_on_a_line(centres, 0.3 + 0 * centres, 1.5, 1.0), np.arange(37))
    shortfall = best.mu.sum(axis=0)  # x = 1 fails, so it is at least 1.5 - 1
    assert np.all(shortfall >= 0.5) and np.all(shortfall < 1.5)
    best = relaxation.solve(forms_on_a_line(centres, 0.3 + 0 * centres, 0.999, 1.0), np.arange(37))
    assert np.all(best.mu.sum(axis=0) <= 0)


def test_a_box_gets_the_same_multipliers_whatever_shares_its_batch():
    rng = np.random.default_rng(0)
    forms = forms_on_a_line(rng.uniform(0, 2, 50), rng.uniform(0.01, 1, 50), 1.2, 1.0)
    forms[..., 7] = np.nan
    together = relaxation.solve(forms, np.arange(50))
    for box in range(50):
        alone = relaxation.solve(forms, np.array([box]))
        np.testing.assert_array_equal(alone.mu[:, 0], together.mu[:, box])


@pytest.mark.parametrize("seed", range(3))
def test_the_reached_leaves_are_those_that_brute_force_joins_to_the_equilibrium(seed):
    rng, codes = np.random.default_rng(seed), []
    centre, half = np.zeros((1, 3)), np.ones((1, 3))
    for share in [1, 1, 1, 0.8, 0.8, 0.8, 0.8, 0.8, 0]:  # of each layer, that is split
        is_split, axes = rng.random(len(half)) < share, rng.integers(0, 3, len(half))
        codes += np.where(is_split, axes, OUTSIDE).tolist()
        centre, half, _ = children(centre[is_split], half[is_split], axes[is_split], 0)
    tree = Tree.from_codes(np.array(codes, np.uint8), 0, 3)
    low = rng.random(len(codes)) * tree.centre.any(axis=1)
    contacts = Contacts(tree, low, 0.9)
    meet = (abs(tree.centre - tree.centre[:, None]) <= tree.half + tree.half[:, None]).all(axis=2)
    for level in (0.05, 0.15, 0.3, 0.9):
        inside = (tree.code >= FIRST_LEAF) & (low < level)
        labels = connected_components(meet & inside & inside[:, None])[1]
        own = labels[inside & ~tree.centre.any(axis=1)]
        np.testing.assert_array_equal(contacts.reached(level), labels == own)


def test_a_large_tree_for_a_quartic_V_is_the_same_on_any_number_of_threads(tmp_path):
    # V is a rising function of |x|^2, so the level fails first at x = (1, 0, ...), where V = 2.
    size = "(a^2 + b^2 + c^2 + d^2 + e^2)"
    dynamics = {"a": "-a + a^2"} | {name: f"-2*{name}" for name in "bcde"}
    problem = rc.Problem(list(dynamics), dynamics, lyapunov={"V": f"{size} + {size}^2"})
    one, three = (rc.certify(problem, "interval", threads=threads) for threads in (1, 3))
    assert 1.999 < one.proved_level == three.proved_level < 2 and len(one.evidence.codes) > 16_000
    np.testing.assert_array_equal(one.evidence.multipliers, three.evidence.multipliers)
    one.save(tmp_path / "quartic.json")
    assert rc.check(tmp_path / "quartic.json", fast=True).valid


def test_bisection_covers_the_cube_and_gives_up_on_a_point_that_never_passes():
    passed, cube = [], (np.zeros((1, 2)), np.ones((1, 2)))

    def is_small(centre, half):
        passes = half[:, 0] <= np.where(centre[:, 0] > 0, 1 / 8, 1 / 2)
        passed.extend(zip(centre[passes, 0], half[passes, 1]))
        return passes

    def misses_a_third(centre, half):
        return np.abs(centre[:, 0] - 1 / 3) > half[:, 0]

    first_axis = np.array([True, False])
    assert passes_by_bisection(is_small, *cube, 100, 1e-3, first_axis)
    assert sorted(passed) == [(x / 8, 1) for x in (-4, 1, 3, 5, 7)]
    assert not passes_by_bisection(is_small, *cube, 2, 1e-3, first_axis)
    assert not passes_by_bisection(misses_a_third, *cube, 1000, 1e-9, first_axis)
    assert not passes_by_bisection(lambda *_: None, *cube, 100, 1e-3)
