"""Products of matrices of balls, by BLAS with an a priori bound on its rounding.

In any order, a sum of k products of doubles is off by at most k u / (1 - k u) times the sum of
their sizes, and by k underflows (Higham, "Accuracy and stability of numerical algorithms", 3.1).
"""

from collections.abc import Sequence

import numpy as np
from flint import arb_mat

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
