"""The monomials that V is made of."""

from itertools import combinations_with_replacement

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.search.enlargement.loops import sum_monomials

_WIDTH = 64  # points at once, so that their monomials stay in the cache


class Basis:
    """The monomials of degree 2 to `degree` that no row of `flips` changes.

    A row of `flips` marks states whose signs can be changed together without changing the
    problem. Points are rows; a table of monomials has one row per monomial.
    """

    def __init__(self, degree: int, flips: Array) -> None:
        self.degree, self.flips, self.n = degree, flips, flips.shape[1]
        words = [
            word
            for length in range(1, degree + 1)
            for word in combinations_with_replacement(range(self.n), length)
        ]
        place = {word: i for i, word in enumerate(words)}
        steps = [(place[word[:-1]], word[-1], len(word)) for word in words[self.n :]]
        self._steps = np.array(steps, dtype=np.uint32)
        powers = np.array([np.bincount(word, minlength=self.n) for word in words])
        is_kept = (powers.sum(axis=1) >= 2) & ~np.any(powers @ flips.T % 2, axis=1)
        self._kept = np.flatnonzero(is_kept)
        self.powers: Array = powers[is_kept]
        self.degrees: Array = self.powers.sum(axis=1)

    def __len__(self) -> int:
        return len(self.powers)

    def values(self, y: Array) -> Array:
        table = np.empty((self.n + len(self._steps), len(y)))
        table[: self.n] = y.T
        for row, (parent, variable, _) in enumerate(self._steps.tolist(), self.n):
            np.multiply(table[parent], table[variable], out=table[row])
        return table[self._kept]

    def parts(self, coefficients: Array, y: Array, velocity: Array | None = None) -> Array:
        """Return a polynomial's homogeneous parts, a row to a degree; or else their rates."""
        points = np.empty((1 + (velocity is not None), self.n, len(y)))
        points[0] = y.T
        if velocity is not None:
            points[1] = velocity.T
        weights = np.zeros(len(self._steps))
        weights[self._kept - self.n] = coefficients
        work = np.empty((len(points), self.n + len(self._steps), _WIDTH))
        parts = np.zeros((self.degree + 1, len(y)))
        sum_monomials(self._steps, weights, points, work, parts)
        return parts

    def rates(self, y: Array, velocity: Array) -> Array:
        """Differentiate each monomial along `velocity`."""
        value, rate = np.empty((2, self.n + len(self._steps), len(y)))
        value[: self.n], rate[: self.n] = y.T, velocity.T
        for row, (parent, variable, _) in enumerate(self._steps.tolist(), self.n):
            value[row] = value[parent] * value[variable]
            rate[row] = rate[parent] * value[variable] + value[parent] * rate[variable]
        return rate[self._kept]
