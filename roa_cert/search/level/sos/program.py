"""Poses sum-of-squares programs, in the one form that both solvers take:

    constant + slopes x = sum of weight * m' G m,   with every Gram matrix G >= 0.

An identity of polynomials can be read in two ways. By `Coefficients` its equations are sparse,
which suits `conic`. At the points of a `Grid` each has rank one in G, which suits `interior`.
"""

import math
import operator
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor

from roa_cert.core.arrays import Array
from roa_cert.core.expressions.effort import spend
from roa_cert.core.expressions.polynomial import Monomial
from roa_cert.core.rules.lyapunov.squares import MAX_BLOCK

_MAX_POINTS = 3100

Polynomial = dict[Monomial, float]
Weights = dict[tuple[int, ...], Polynomial]  # products of constraints, by their factors


class Block(NamedTuple):
    factors: tuple[int, ...]  # the constraints whose product is its weight
    basis: tuple[Monomial, ...]  # m


class Identity(NamedTuple):
    """Each array has a row for each equation."""

    constant: Array
    slopes: Array
    squares: Sequence[Any]  # for each G: the map from its entries, or the values of weight and m


def plus(a: Monomial, b: Monomial) -> Monomial:
    return tuple(map(operator.add, a, b))


def exponents(n: int, low: int, high: int) -> Array:
    """Return the monomials of degree `low` to `high` as rows, the lowest first."""
    words = (w for k in range(low, high + 1) for w in combinations_with_replacement(range(n), k))
    return np.array([[word.count(i) for i in range(n)] for word in words])


def _table(y: Array, powers: Array) -> Array:
    """Return a row for each point, and a column for each monomial."""
    table = y.T[:, None] ** np.arange(powers.max() + 1)[:, None]
    values = table[0, powers[:, 0]]
    for own, column in zip(table[1:], powers.T[1:]):
        values *= own[column]
    return values.T


def values_at(y: Array, p: Mapping[Monomial, Any]) -> Array:
    """Evaluate at rows y. Any further variables of p are 0."""
    powers = np.array([*p])
    y = np.pad(y, ((0, 0), (0, powers.shape[1] - y.shape[1])))
    return _table(y, powers) @ np.array([*map(float, p.values())])


class Coefficients:
    """An equation for each monomial that the blocks can make."""

    def __init__(self, blocks: list[Block], weights: Weights) -> None:
        rows: dict[Monomial, int] = {}
        entries = []
        for factors, basis in blocks:
            spend(1)
            products, weight = [plus(a, b) for a in basis for b in basis], weights[factors]
            places = {
                product: [rows.setdefault(plus(product, m), len(rows)) for m in weight]
                for product in dict.fromkeys(products)
            }
            values = np.tile(list(weight.values()), len(products))
            targets = np.array([places[product] for product in products]).ravel()
            entries.append((values, targets, len(weight) * np.arange(len(products) + 1)))
        self.rows = rows
        self.maps = [sparse.csc_array(e, shape=(len(rows), len(e[2]) - 1)) for e in entries]

    def of(self, p: Mapping[Monomial, Any]) -> Array:
        return np.array([float(p.get(monomial, 0)) for monomial in self.rows])


class Grid:
    """An equation at each of as many points as determine a polynomial of degree 2 low to 2 high."""

    def __init__(self, n: int, low: int, high: int) -> None:
        self.low, self.high, powers = low, high, exponents(n, 2 * low, 2 * high)
        drawn = np.random.default_rng(0).normal(size=(2 * len(powers) + 50, n + 1))
        y = drawn[:, 1:] / (0.15 + np.abs(drawn[:, :1]))
        sizes = ((y**2).sum(axis=1, keepdims=True) ** np.arange(low, high + 1)).sum(axis=1)
        order = np.arange(len(y))  # pivoting picks the points that tell the monomials apart best
        for row, pivot in enumerate(lu_factor(_table(y, powers) / sizes[:, None])[1]):
            order[[row, pivot]] = order[[pivot, row]]
        self.y, self.sizes = y[order[: len(powers)]], sizes[order[: len(powers)]]

    def basis(self, half: int) -> tuple[Array, Array]:
        """Return the monomials of a square whose weight has degree 2 half, and their scales.

        So scaled, the monomials of each degree k have squares that add up to |y|^2k.
        """
        powers = exponents(self.y.shape[1], self.low, self.high - half)
        counts = [math.factorial(sum(p)) / math.prod(map(math.factorial, p)) for p in powers]
        return powers, np.sqrt(counts)

    def identity(
        self, constant: Array | float, slopes: Array, *weights: tuple[Array, int], margin: float = 0
    ) -> Identity:
        """Ask that constant + slopes x is a sum of squares, plus one times each weight.

        A weight has its values and half its degree. The first Gram matrix keeps above `margin`.
        """
        squares = []
        for values, half in [(1.0, 0), *weights]:
            powers, scales = self.basis(half)
            squares.append((values / self.sizes, _table(self.y, powers) * scales))
        return Identity(constant / self.sizes - margin, slopes / self.sizes[:, None], squares)


grid = lru_cache(maxsize=16)(Grid)


def fits_a_grid(n: int, degree: int) -> bool:
    half = (degree + 1) // 2
    return math.comb(n + 2 * half, n) <= _MAX_POINTS and math.comb(n + half, n) <= MAX_BLOCK
