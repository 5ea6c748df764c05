"""The monomials that V is made of."""

from collections.abc import Iterable
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from roa_cert.core.arithmetic.compiling import compiled
from roa_cert.core.arrays import Array

_WIDTH = 64  # points at once, so that their monomials stay in the cache


class Basis:
    """The monomials of degree 2 to `degree` that no row of `symmetries` changes.

    A row of `symmetries` marks states whose signs can be changed together without changing the
    problem. Points are rows; a table of monomials has one row per monomial.
    """

    def __init__(self, n: int, degree: int, symmetries: Array | None = None) -> None:
        self.n, self.degree = n, degree
        self.symmetries = np.zeros((1, n), dtype=int) if symmetries is None else symmetries
        words = [
            word
            for length in range(1, degree + 1)
            for word in combinations_with_replacement(range(self.n), length)
        ]
        place = {word: i for i, word in enumerate(words)}
        self._steps = np.array([(place[w[:-1]], w[-1]) for w in words[self.n :]], dtype=np.uint32)
        powers = np.array([np.bincount(word, minlength=self.n) for word in words[self.n :]])
        self._kept = np.flatnonzero(~np.any(powers @ self.symmetries.T % 2, axis=1))
        self.powers: Array = powers[self._kept]
        self.degrees: Array = self.powers.sum(axis=1)
        # The pairs of states whose product every symmetry keeps.
        self.coupled = np.all(self.symmetries[:, :, None] == self.symmetries[:, None], axis=0)

    def __len__(self) -> int:
        return len(self.powers)

    def values(self, y: Array, velocity: Array | None = None) -> Array:
        """Return the monomials, or their rates along `velocity`."""
        return self.sums(np.arange(len(self)), 1.0, y, velocity)

    def sums(self, rows: Array, weights: Array | float, y: Array, velocity: Array | None) -> Array:
        """Add each weighted monomial, or its rate, to its row of a table."""
        points = np.array([y.T] if velocity is None else [y.T, velocity.T], dtype=float, order="C")
        places, factors = np.zeros(len(self._steps), dtype=np.uint32), np.zeros(len(self._steps))
        places[self._kept], factors[self._kept] = rows, weights
        work = np.empty((len(points), self.n + len(self._steps), _WIDTH))
        table = np.zeros((rows[-1] + 1, len(y)))
        _sum_monomials(self._steps, places, factors, points, work, table)
        return table


def quadratic_form(terms: Iterable[tuple[Any, Array]], n: int) -> Array:
    """Return the matrix of the terms of degree 2. A term is a coefficient and its powers."""
    P = np.zeros((n, n))
    for coefficient, powers in terms:
        if powers.sum() == 2:
            P[tuple(np.repeat(np.arange(n), powers))] = coefficient
    return (P + P.T) / 2


@compiled
def _sum_monomials(
    steps: Array, rows: Array, weights: Array, points: Array, work: Array, out: Array
) -> None:
    """Add each weighted monomial to its row of `out`; or its rate, if there are velocities.

    `points` has a layer of states, and perhaps one of velocities. The first monomials are the
    states; each further one has a row (an earlier monomial, a state) in `steps`. Points are
    columns, so that each inner loop is a vector one.
    """
    layers, n, width = points.shape[0], points.shape[1], work.shape[2]
    value, top = work[0], work[layers - 1]
    start = 0
    while start < points.shape[2]:
        count = points.shape[2] - start
        count = width if count > width else count
        for layer in range(layers):
            for i in range(n):
                for j in range(count):
                    work[layer, i, j] = points[layer, i, np.uint64(start + j)]
        for k in range(steps.shape[0]):
            row, a, b, place, weight = n + k, steps[k, 0], steps[k, 1], rows[k], weights[k]
            for j in range(count):
                value[row, j] = value[a, j] * value[b, j]
            if layers > 1:
                for j in range(count):
                    top[row, j] = top[a, j] * value[b, j] + value[a, j] * top[b, j]
            if weight != 0:
                for j in range(count):
                    out[place, np.uint64(start + j)] += weight * top[row, j]
        start += count
