"""The monomials that V is made of."""

from collections.abc import Iterable
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.search.enlargement.loops import sum_monomials

_WIDTH = 64  # points at once, so that their monomials stay in the cache


class Basis:
    """The monomials of degree 2 to `degree` that no row of `symmetries` changes.

    A row of `symmetries` marks states whose signs can be changed together without changing the
    problem. Points are rows; a table of monomials has one row per monomial.
    """

    def __init__(self, degree: int, symmetries: Array) -> None:
        self.degree, self.symmetries, self.n = degree, symmetries, symmetries.shape[1]
        words = [
            word
            for length in range(1, degree + 1)
            for word in combinations_with_replacement(range(self.n), length)
        ]
        place = {word: i for i, word in enumerate(words)}
        self._steps = np.array([(place[w[:-1]], w[-1]) for w in words[self.n :]], dtype=np.uint32)
        powers = np.array([np.bincount(word, minlength=self.n) for word in words[self.n :]])
        self._kept = np.flatnonzero(~np.any(powers @ symmetries.T % 2, axis=1))
        self.powers: Array = powers[self._kept]
        self.degrees: Array = self.powers.sum(axis=1)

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
        sum_monomials(self._steps, places, factors, points, work, table)
        return table


def quadratic_form(terms: Iterable[tuple[Any, Array]], n: int) -> Array:
    """Return the matrix of the terms of degree 2. A term is a coefficient and its powers."""
    P = np.zeros((n, n))
    for coefficient, powers in terms:
        if powers.sum() == 2:
            P[tuple(np.repeat(np.arange(n), powers))] = coefficient
    return (P + P.T) / 2
