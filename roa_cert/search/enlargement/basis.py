"""The monomials that V is made of."""

from itertools import combinations_with_replacement

import numpy as np

from roa_cert.core.arrays import Array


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
        self._steps = [(place[word[:-1]], word[-1]) for word in words[self.n :]]
        powers = np.array([np.bincount(word, minlength=self.n) for word in words])
        is_kept = (powers.sum(axis=1) >= 2) & ~np.any(powers @ flips.T % 2, axis=1)
        self._kept = np.flatnonzero(is_kept)
        self.powers: Array = powers[is_kept]
        self.degrees: Array = self.powers.sum(axis=1)

    def __len__(self) -> int:
        return len(self.powers)

    def values(self, y: Array) -> Array:
        table = np.empty((self.n + len(self._steps), len(y)), dtype=y.dtype)
        table[: self.n] = y.T
        for row, (parent, variable) in enumerate(self._steps, self.n):
            np.multiply(table[parent], table[variable], out=table[row])
        return table[self._kept]

    def rates(self, y: Array, velocity: Array) -> Array:
        """Differentiate along `velocity`, by a complex step, which cancels no digits."""
        step = 1e-20 / (np.linalg.norm(velocity, axis=1) + 1e-200)
        return self.values(y + 1j * (step[:, None] * velocity)).imag / step
