"""Products of matrices of balls, by BLAS with an a priori bound on its rounding.

In any order, a sum of k products of doubles is off by at most k u / (1 - k u) times the sum of
their sizes, and by k underflows (Higham, "Accuracy and stability of numerical algorithms", 3.1).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from flint import arb, arb_mat

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array

_ROUNDING, _UNDERFLOW = 2.0**-51, 2.0**-400  # for each term, with room for the bound's own errors


def as_balls(matrix: arb_mat) -> Balls:
    column, shape = Balls.column(matrix.entries()), (matrix.nrows(), matrix.ncols())
    return Balls(column.mid.reshape(shape), column.rad.reshape(shape) + _UNDERFLOW)


def side_by_side(parts: Sequence[Balls]) -> Balls:
    return Balls(np.hstack([a.mid for a in parts]), np.hstack([a.rad for a in parts]))


def product(a: Balls, b: Balls) -> Balls:
    terms, size = len(b.mid) + 4, np.abs(a.mid)
    rad = (a.rad + terms * _ROUNDING * size) @ np.abs(b.mid) + (size + a.rad) @ b.rad
    return Balls(a.mid @ b.mid, rad * (1 + terms * _ROUNDING) + terms * _UNDERFLOW)


def row_sums(a: Balls) -> Array:
    """Bound the sum of the sizes in each row."""
    terms = a.mid.shape[1] + 4
    return np.asarray((np.abs(a.mid) + a.rad).sum(axis=1) * (1 + terms * _ROUNDING))


@dataclass(frozen=True)
class Affine:
    """v -> A v + G e, for e in a unit cube."""

    A: arb_mat
    G: Balls

    def then(self, later: "Affine") -> "Affine":
        moved = product(as_balls(later.A), self.G)
        return Affine(later.A * self.A, side_by_side([moved, later.G]))

    def flow(self, h: arb) -> "Affine":
        """Take this map as the rate of v, and return a step of length h."""
        half, n = (self.A * (h / 2)).exp(), self.A.nrows()
        sizes = arb_mat(n, n, [a.abs_upper() for a in self.A.entries()])
        second = row_sums(product(as_balls(self.A * self.A), self.G))
        rest = product(
            as_balls((sizes * (h / 2)).exp() * (h**3 / 24)), Balls.around(second[:, None])
        )
        terms = [product(as_balls(half * a), self.G) for a in (h, self.A * (h * h / 4))]
        terms.append(product(as_balls(half), box_generators(row_sums(rest))))
        return Affine(half * half, side_by_side(terms))


def box_generators(sizes: Array) -> Balls:
    """Return generators for a box. The sides that are all but 0 share one, as its radii."""
    is_large = sizes > 2.0**-300
    own = Balls.around(np.diag(sizes)[:, is_large])
    return side_by_side([own, Balls.around(0.0, np.where(is_large, 0.0, sizes)[:, None])])
