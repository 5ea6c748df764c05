"""Sums of squares over all monomials of some degrees, for `interior` to solve."""

import math
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np
from flint import fmpq_mpoly
from scipy.linalg import lu_factor

from roa_cert.core.arrays import Array
from roa_cert.core.expressions.polynomial import coefficients
from roa_cert.core.rules.lyapunov.conditions import Condition
from roa_cert.core.rules.lyapunov.squares import MAX_BLOCK, Square, proves
from roa_cert.numerics.budget import Budget
from roa_cert.search.level.sos.interior import Identity, iterates

MAX_POINTS = 3100


def fits(n: int, degree: int) -> bool:
    half = (degree + 1) // 2
    return math.comb(n + 2 * half, n) <= MAX_POINTS and math.comb(n + half, n) <= MAX_BLOCK


def exponents(n: int, low: int, high: int) -> Array:
    words = (w for k in range(low, high + 1) for w in combinations_with_replacement(range(n), k))
    return np.array([[word.count(i) for i in range(n)] for word in words])


def monomials(y: Array, powers: Array) -> Array:
    """Return a row for each point, and a column for each monomial."""
    table = y.T[:, None] ** np.arange(powers.max() + 1)[:, None]
    values = table[0, powers[:, 0]]
    for own, column in zip(table[1:], powers.T[1:]):
        values *= own[column]
    return values.T


def _weights(powers: Array) -> Array:
    """With these, the monomials of each degree k have squares that add up to |y|^2k."""
    counts = [math.factorial(sum(p)) // math.prod(map(math.factorial, p)) for p in powers.tolist()]
    return np.sqrt(np.array(counts, dtype=float))


class Grid:
    """Points that determine a polynomial with terms of degree 2 low to 2 high."""

    def __init__(self, n: int, low: int, high: int) -> None:
        self.low, self.high, powers = low, high, exponents(n, 2 * low, 2 * high)
        drawn = np.random.default_rng(0).normal(size=(2 * len(powers) + 50, n + 1))
        y = drawn[:, 1:] / (0.15 + np.abs(drawn[:, :1]))
        sizes = ((y**2).sum(axis=1, keepdims=True) ** np.arange(low, high + 1)).sum(axis=1)
        order = np.arange(len(y))  # pivoting picks the points that tell the monomials apart best
        for row, pivot in enumerate(lu_factor(monomials(y, powers) / sizes[:, None])[1]):
            order[[row, pivot]] = order[[pivot, row]]
        self.y, self.sizes = y[order[: len(powers)]], sizes[order[: len(powers)]]

    def identity(
        self, constant: Array, slopes: Array, *factors: tuple[Array, int], margin: float = 0.0
    ) -> Identity:
        """Ask that constant + slopes x is a sum of squares, plus one times each factor.

        A factor has its values and half its degree. The first Gram matrix keeps above `margin`.
        """
        squares = []
        for values, half in [(np.ones(len(self.y)), 0), *factors]:
            powers = exponents(self.y.shape[1], self.low, self.high - half)
            squares.append((values / self.sizes, monomials(self.y, powers) * _weights(powers)))
        return Identity(constant / self.sizes - margin, slopes / self.sizes[:, None], squares)


grid = lru_cache(maxsize=16)(Grid)


def decompose(condition: Condition, radius: float, budget: Budget) -> tuple[Square, ...] | None:
    """Return a proof that the core accepts, if one is found. What matters is at |w| = 1/radius."""
    p, n = condition.polynomial, condition.polynomial.context().nvars()
    halves = [(int(g.total_degree()) + 1) // 2 for g in condition.constraints]
    low = int(condition.spares_origin)
    high = max((int(p.total_degree()) + 1) // 2, max(halves, default=0) + low)
    if not fits(n, 2 * high):
        return None
    points = grid(n, low, high)

    def scaled(polynomial: fmpq_mpoly, sizes: Array | float) -> tuple[Array, float]:
        terms = coefficients(polynomial)
        values = monomials(points.y / radius, np.array([*terms])) @ [*map(float, terms.values())]
        size = float(np.median(np.abs(values / sizes)))
        return values / size, size

    (values, size), reach = scaled(p, points.sizes), 1 + (points.y**2).sum(axis=1)
    sides = [scaled(g, reach**half) for g, half in zip(condition.constraints, halves)]
    factors = [(side[0], half) for side, half in zip(sides, halves)]
    identity = points.identity(values, -points.sizes[:, None], *factors)
    for (margin,), grams, gap, error in iterates([identity], -np.ones(1), budget):
        if error < 1e-6 and margin + gap < 1e-9:
            break
        if error > 1e-7 or margin < gap / 2:
            continue
        proof = []
        for k, (gram, half, unit) in enumerate(zip(grams, [0, *halves], [(0, 1.0), *sides])):
            powers = exponents(n, low, high - half)
            degrees = powers.sum(axis=1)
            if k == 0:  # in the cube, the lowest terms keep their margin to outweigh the errors
                gram = gram + margin * np.diag(degrees > (low if condition.in_cube else -1))
            rows = _weights(powers) * radius**degrees * math.sqrt(size / unit[1])
            levels, vectors = np.linalg.eigh(gram)
            root = rows[:, None] * vectors * np.sqrt(np.maximum(levels, 0))
            proof.append(Square((k - 1,)[:k], tuple(map(tuple, powers.tolist())), _short(root)))
        if proves(tuple(proof), condition, n):
            return tuple(proof)
        if gap < 0.02 * margin:
            break
    return None


def _short(root: Array) -> Array:
    """Round to a common power of 2, which keeps the exact check quick."""
    unit = 2.0 ** (np.frexp(np.abs(root).max())[1] - 50)
    return np.asarray(np.round(root / unit) * unit)
