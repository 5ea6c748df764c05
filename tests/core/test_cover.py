from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from enclosures import XY, parsed, seeded
from hypothesis import given
from hypothesis import strategies as st

import roa_cert as rc
from roa_cert.core.arithmetic.arb_balls import ArbBalls
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.rules.lyapunov.boxes import BoxTests
from roa_cert.core.rules.lyapunov.cover import Cover, check_cover
from roa_cert.core.rules.lyapunov.frame import Frame
from roa_cert.core.rules.lyapunov.singular import Neighbourhood, require_decrease_near_origin
from roa_cert.core.rules.tree import DECREASES, MIRRORED, NEAR_ORIGIN, OUTSIDE, UNREACHED, Tree

KINDS = pytest.mark.parametrize("kind", [Balls, ArbBalls])
D, M, N, OUT, U = DECREASES, MIRRORED, NEAR_ORIGIN, OUTSIDE, UNREACHED
QUARTIC = "x^2 + x^4"


def is_proof(f, V, level, codes, kind, leaf_multipliers=(1.0, 0.0, 1.0), near=None, **changes):
    """Check a cover of [-1, 1]. Code 0 cuts it at -1/2 and 1/2."""
    system = rc.Problem(["x"], [f], lyapunov={"V": V}, **changes).system
    # Reading takes V(x*) off V. The rule must not rely on that.
    system = replace(system, V=substitute([parsed(V)], {XY[0]: system.z[0]})[0])
    multipliers = np.tile(leaf_multipliers, (codes.count(D), 1))
    try:
        check_cover(
            system, level, Cover(np.eye(1), np.array(codes, np.uint8), multipliers, near), kind
        )
    except NotProved:
        return False
    return True


@KINDS
@pytest.mark.parametrize(
    "f, V, level, codes, truth",
    [
        ("-x", "x^2", 1.0, [D], True),
        ("-x", "x^2", 1.001, [D], False),  # the region leaves the root box
        ("-x", "x^2", 0.24, [0, OUT, D, OUT], True),
        ("-x", "x^2", 0.25, [0, OUT, D, OUT], False),
        ("-x", "x^2", 0.24, [0, OUT, OUT, OUT], False),
        ("-x", "x^2", 0.24, [0, U, D, OUT], False),
        ("-x", "x^2", 0.24, [0, OUT, N, OUT], False),
        ("-x", "x^2", 0.24, [0, OUT, D], False),
        ("-x", "x^2", 0.24, [0, OUT, D, OUT, OUT], False),
        ("-x", "x^2", 0.24, [1, OUT, D, OUT], False),
        ("-x + 5*x^3", "x^2", 0.24, [0, OUT, D, OUT], False),
        ("-x + 0*log(x + 0.4)", "x^2", 0.24, [0, OUT, D, OUT], False),
        ("-x", "x^2", 0.24, [0, M, D, OUT], True),
        ("-x", "x^2", 0.24, [0, M, D, M], False),
        ("-x", "x^2", 0.24, [0, OUT, M, OUT], False),
        ("-x", "x^2", 0.24, [M], False),
        ("-x + x^2/10", "x^2", 0.24, [0, M, D, OUT], False),
        ("-x + 0*log(x + 2)", "x^2", 0.24, [0, M, D, OUT], False),
        ("-x", QUARTIC, 0.1, [0, OUT, D, OUT], True),
        ("-x", QUARTIC, 0.1, [D], False),  # nothing shows that the region ends
        ("-x", QUARTIC, 0.1, [0, U, D, OUT], False),
        ("-x", QUARTIC, 0.1, [U], False),
        ("-x", QUARTIC, 0.1, [0, 0, D, OUT, U, OUT], True),
        ("-x", QUARTIC, 0.1, [0, 0, D, OUT, OUT, U], False),
        ("-x", QUARTIC + " + 0.01", 0.1, [0, OUT, D, OUT], False),
    ],
)
def test_covers_made_by_hand(kind, f, V, level, codes, truth):
    assert is_proof(f, V, level, codes, kind) == truth


@KINDS
@pytest.mark.parametrize("V", ["x^2", QUARTIC])
def test_a_cover_must_keep_inside_the_domain(kind, V):
    assert is_proof("-x", V, 0.1, [0, OUT, D, OUT], kind, domain={"x": [-0.6, 1]})
    assert not is_proof("-x", V, 0.1, [0, OUT, D, OUT], kind, domain={"x": [-0.3, 1]})


@KINDS
@pytest.mark.parametrize("f, k, truth", [("-x", 9.0, True), ("x", 9.0, False), ("x", -9.0, False)])
def test_a_negative_multiplier_proves_nothing(kind, f, k, truth):
    frame = Frame(rc.Problem(["x"], [f], lyapunov="x^2").system, np.eye(1))
    tests, one = BoxTests(frame, kind), np.ones(1)
    found = tests.enclose(np.array([[0.75]]), np.array([[0.125]]))
    assert tests.decreases(found, one, np.array([[k], [1.0], [1.0]]), one > 0)[0] == truth


@KINDS
def test_the_argument_at_the_equilibrium_covers_only_its_own_box(kind):
    near, f = Neighbourhood((1,), 1, 6), "-x^3 + 2*x^5"
    assert is_proof(f, "x^2", 0.24, [0, OUT, N, OUT], kind, near=near)
    assert not is_proof(f, "x^2", 1.0, [0, N, N, N], kind, near=near)
    assert not is_proof(f, "x^2", 1.0, [N], kind, near=Neighbourhood((1,), 0, 6))


@pytest.mark.parametrize(
    "dynamics, weights, truth",
    [
        (["-x^3", "-y"], (1, 2), True),
        (["-x^3", "-y"], (1, 1), False),
        (["-x^3 + 1.9*x*y", "-y"], (1, 2), True),
        (["-x^3 + 2*x*y", "-y"], (1, 2), False),  # V' = 0 on y = x^2
        (["-x^3 + 1e-30*x^2", "-y"], (1, 2), False),
        (["-(p + 1.5)*x^3", "-y"], (1, 2), True),
        (["-(p + 0.9)*x^3", "-y"], (1, 2), False),
        (["-x^3 + 2.1*p*x*y", "-y"], (1, 2), False),
        (["-x*abs(x)", "-y"], (2, 3), True),
        (["-x*max(x, 0)", "-y"], (2, 3), False),
    ],
)
def test_a_singular_linearisation(dynamics, weights, truth):
    ranges = {"p": {"min": -1, "max": 1}}
    problem = rc.Problem(["x", "y"], dynamics, parameters=ranges, lyapunov="x^2 + y^2")
    frame = Frame(problem.system, np.eye(2))
    try:
        require_decrease_near_origin(frame, Neighbourhood(weights, 3, 4), Balls)
    except NotProved:
        assert not truth
    else:
        assert truth


@seeded(30)
@given(st.lists(st.sampled_from([0, 1, 2, 0, 1, 2, OUTSIDE]), min_size=1, max_size=25))
def test_the_leaves_tile_the_cube_and_know_their_neighbours(drawn):
    for extra in range(80):  # add leaves until the tree is whole
        for codes in (drawn + [OUTSIDE] * extra, drawn[: max(len(drawn) - extra, 1)]):
            try:
                return assert_tiling(Tree.from_codes(np.array(codes, np.uint8), 1, 2))
            except NotProved:
                continue
    raise AssertionError("no tree was built")


def assert_tiling(tree):
    leaves = np.flatnonzero(tree.count == 0)
    centre, half = tree.centre[leaves], tree.half[leaves]
    assert sum(map(Fraction, half.prod(axis=1))) == 1 and np.all(np.abs(centre) + half <= 1)
    gaps = (np.abs(centre[:, None] - centre) - half[:, None] - half).max(axis=2)
    assert np.array_equal(gaps < 0, np.eye(len(leaves), dtype=bool))
    touching = {(leaves[i], leaves[j]) for i, j in zip(*np.nonzero(gaps <= 0))}
    assert set(zip(*tree.neighbours(leaves, tree.count == 0))) == touching
