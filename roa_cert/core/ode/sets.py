"""Sets of states: a linear image of the start's box, plus an ellipsoid that gathers all errors.

A linear map takes an ellipsoid to an ellipsoid, so the errors do not wrap as boxes would. In
trials, boxes turned with the flow (Lohner's QR method) came out two to ten times as wide.
"""

from dataclasses import dataclass

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.tube_models import Tube, added, bound, dot, extent, number, root, rows
from roa_cert.core.arrays import Array


@dataclass(frozen=True)
class Sets:
    """centre + generators @ u + slack * v, with v in a unit cube.

    The last entries of u, one for each state, lie in a unit ball, and the others in a unit cube.
    """

    centre: Array  # shape (states, batch)
    generators: Array  # shape (states, columns, batch)
    slack: Array

    def hull(self) -> Array:
        return added(self.slack, hull_of(abs(self.generators)))

    def tube(self) -> Tube:
        return Tube(number(self.centre[:, None]), self.generators, self.slack, self.hull())


def columns(matrix: Array) -> list[Array]:
    return rows(np.swapaxes(matrix, 0, 1))


def hull_of(sizes: Array) -> Array:
    """Bound each row of a matrix with these sizes times u."""
    return extent(np.swapaxes(sizes, 0, 1), len(sizes))


def times_matrix(matrix: Array, x: Balls) -> Balls:
    """Multiply the rows of x by a matrix of constants."""
    i, j = np.nonzero(matrix)
    return number(matrix[i, j][:, None]).as_matrix(i, j, (len(matrix), matrix.shape[1]))(x)


def _cholesky(Q: Array, scale: Array) -> Array:
    """Return about a triangular L with L L' = Q; Q may be singular."""
    found = []
    for k in range(len(Q)):
        pivot = root(np.maximum(Q[0, 0], 0.0) + 2.0**-46 * scale[k] * scale[k])
        column = Q[1:, 0] / pivot
        found.append(np.concatenate([np.zeros((k, 1)), pivot[None], column]))
        Q = Q[1:, 1:] - column[:, None] * column
    return np.stack(found, axis=1)


def gathered(centre: Balls, generators: Balls, forcing: Balls, box: Array) -> Sets:
    """Enclose centre + generators @ u + forcing @ e + box * v, for e and v in unit cubes.

    A sum of ellipsoids with the shapes Q_k lies in that of Q = sum Q_k / p_k, if sum p_k <= 1
    (Cauchy-Schwarz). Segments are ellipsoids too. These p_k make the least trace in the set's own
    units. Floats factor Q as L L' + R; as R <= diag(r), the rest lies in a box of sides sqrt(r).
    """
    size = len(box)
    old = generators.mid[:, -size:]
    box = added(box, centre.rad, *columns(generators.rad), *columns(forcing.rad))
    lengths = root(bound(*((c, c) for c in columns(abs(old)))))
    scale = added(lengths, box, *columns(abs(forcing.mid)))

    def weight(column: Array) -> Array:
        return root(bound(*((share, share) for share in rows(abs(column) / scale))))

    weights = [weight(lengths), *map(weight, columns(forcing.mid))]
    shares = added(box / scale, 2.0**-60)
    whole = number(added(*weights, *rows(shares)))
    factors = [(whole * number(w).reciprocal()).upper() for w in weights]
    parts = [*((factors[0], c) for c in columns(old)), *zip(factors[1:], columns(forcing.mid))]
    i, j = np.tril_indices(size)
    mirror = np.zeros((size, size), dtype=np.intp)
    mirror[i, j] = mirror[j, i] = np.arange(len(i))
    own = bound((box, bound((box, (whole * number(shares).reciprocal()).upper()))))
    diagonal = np.concatenate([own, np.zeros((1, 1))])[np.where(i == j, i, -1)]
    Q = dot(*(((number(k) * number(c))[i], number(c[j])) for k, c in parts)) + number(diagonal)
    L = _cholesky(Q.mid[mirror], scale)
    R = (Q - dot(*((number(c[i]), number(c[j])) for c in columns(L)))).sizes()[mirror]
    inverse = number(scale).reciprocal().upper()
    rest = root(bound((bound(*zip(columns(R), rows(inverse))), scale)))
    return Sets(centre.mid, np.concatenate([generators.mid[:, :-size], L], axis=1), rest)
