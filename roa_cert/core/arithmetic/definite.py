"""Tests for positive definiteness: exact for rational matrices, enclosed for balls."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from flint import arb, arb_mat, fmpq_mat

from roa_cert.core.arithmetic.arb_balls import ArbBalls
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.expressions.exact import precision, to_fmpq


def rational_matrix(rows: Sequence[Sequence[Fraction | float]] | Array) -> fmpq_mat:
    return fmpq_mat([[to_fmpq(entry) for entry in row] for row in rows])


def is_semidefinite(matrix: fmpq_mat, strictly: bool = False) -> bool:
    """Decide exactly whether a symmetric matrix is positive (semi)definite, by elimination."""
    with precision():  # elimination in rationals is slow for a large matrix
        if matrix.nrows() > 16 and is_clearly_definite(arb_mat(matrix)):
            return True
    rows = matrix.tolist()
    while rows:
        pivot, *top = rows[0]
        if pivot < 0 or (pivot == 0 and (strictly or any(top))):
            return False
        ratios = [row[0] / pivot if row[0] else 0 for row in rows[1:]]
        rows = [[a - r * b for a, b in zip(row[1:], top)] for r, row in zip(ratios, rows[1:])]
    return True


def is_clearly_definite(matrix: arb_mat) -> bool:
    """A symmetric S is positive definite if some W'SW has a dominant diagonal. Floats guess W."""
    guess = np.array([[float(entry.mid()) for entry in row] for row in matrix.tolist()])
    try:
        with np.errstate(all="ignore"):
            scale = np.diag(guess) ** -0.5
            root = np.linalg.cholesky(guess * scale * scale[:, None])
            W = arb_mat((scale[:, None] * np.linalg.inv(root).T).tolist())
    except np.linalg.LinAlgError:
        return False
    rows = (W.transpose() * matrix * W).tolist()
    return all(row[i] > sum(map(abs, row[:i] + row[i + 1 :])) for i, row in enumerate(rows))


def enclosed_inverse(matrix: fmpq_mat) -> arb_mat:
    """Enclose the inverse. The exact one takes many seconds for a dense matrix of 100 rows."""
    with precision():
        if (n := matrix.nrows()) > 16:
            inverse = arb_mat(matrix).solve(arb_mat(np.eye(n).tolist()), nonstop=True)
            if all(inverse[i, i].rel_accuracy_bits() > 64 for i in range(n)):
                return inverse
        return arb_mat(matrix.inv())


def are_definite(matrices: Balls, size: int) -> Array:
    """Tell, per box, whether every symmetric matrix in balls of shape (size, size, boxes) is."""
    positive = matrices[0, 0].lower() > 0
    for _ in range(size - 1):
        ratios = matrices[1:, :1] * matrices[:1, :1].reciprocal()
        matrices = matrices[1:, 1:] - ratios * matrices[:1, 1:]
        positive &= matrices[0, 0].lower() > 0
    return positive


def is_definite(rows: Sequence[Sequence[arb]]) -> bool:
    """Tell whether a symmetric matrix of Arb balls is proved positive definite."""
    with precision(), np.errstate(all="ignore"):
        return bool(are_definite(ArbBalls(np.array(rows, dtype=object)[:, :, None]), len(rows))[0])
