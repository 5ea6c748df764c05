import itertools
from fractions import Fraction

import numpy as np
import pytest
from enclosures import seeded
from flint import arb, fmpq_mat
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from roa_cert.core.arithmetic.arb_balls import ArbBalls
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.definite import (
    are_definite,
    is_definite,
    is_semidefinite,
    rational_matrix,
)

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
ROOTS = arrays(int, st.tuples(st.just(3), st.integers(1, 4)), elements=st.integers(-3, 3))


def principal_minors(M):
    subsets = (s for k in (1, 2, 3) for s in itertools.combinations(range(3), k))
    return [fmpq_mat(M[np.ix_(s, s)].tolist()).det() for s in subsets]


@seeded(100)
@given(ROOTS, arrays(int, 3, elements=st.integers(-1, 1)))
def test_elimination_agrees_with_the_principal_minors(root, shift):
    M = root @ root.T + np.diag(shift)
    least = min(principal_minors(M))
    assert is_semidefinite(fmpq_mat(M.tolist())) == (least >= 0)
    assert is_semidefinite(fmpq_mat(M.tolist()), strictly=True) == (least > 0)


@pytest.mark.parametrize("sign", [-1, 0, 1])
def test_the_exact_test_sees_what_floats_cannot(sign):
    M = rational_matrix([[1, 1], [1, 1 + Fraction(sign, 10**60)]])
    assert (is_semidefinite(M), is_semidefinite(M, strictly=True)) == (sign >= 0, sign > 0)


@pytest.mark.parametrize("kind", [Balls, ArbBalls])
@seeded(60)
@given(ROOTS, st.sampled_from([0.0, 2.0**-30, 0.125, 0.5]))
def test_balls_are_called_definite_only_if_every_vertex_is(kind, root, radius):
    M = (root @ root.T).astype(float)
    claimed = are_definite(kind.around(M[:, :, None], radius), 3)[0]
    # Rohn (1994): the vertices M - radius s s', with s in {-1, 1}^n, decide it.
    vertices = (M - radius * np.outer(s, s) for s in itertools.product([-1, 1], repeat=3))
    truth = all(is_semidefinite(rational_matrix(v), strictly=True) for v in vertices)
    assert claimed == truth if radius < 1e-6 else truth or not claimed


@pytest.mark.parametrize(
    "off, truth", [(arb(0, 0.9), True), (arb(0, 1), False), (arb.nan(), False)]
)
def test_arb_matrices(off, truth):
    assert is_definite([[arb(1), off], [off, arb(1)]]) == truth
