"""The linear algebra of `relaxation`, on lanes. Entry (i, j) of a matrix is row i * size + j."""

import numpy as np

from roa_cert.core.arithmetic.compiling import inner
from roa_cert.core.arithmetic.lanes import Lanes, if_less, lanes, load, sqrt, store
from roa_cert.core.arrays import Array


@inner
def _dot(a: Array, first: int, b: Array, second: int, count: int) -> Lanes:
    total = lanes(0.0)
    for j in range(count):
        total += load(a, first + j) * load(b, second + j)
    return total


@inner
def _factor(M: Array, size: int, rows: int) -> None:
    """Cholesky's method on the first `size` columns. The diagonal ends up inverted, or NaN."""
    for j in range(size):
        pivot = load(M, j * size + j) - _dot(M, j * size, M, j * size, j)
        pivot = 1.0 / sqrt(if_less(0.0, pivot, pivot, np.nan))
        store(M, j * size + j, pivot)
        for i in range(j + 1, rows):
            entry = load(M, i * size + j) - _dot(M, i * size, M, j * size, j)
            store(M, i * size + j, entry * pivot)


@inner
def invert(W: Array, spare: Array, size: int) -> None:
    """Invert positive definite matrices in place; any other gets a NaN as its first entry."""
    _factor(W, size, size)
    for j in range(size):  # row j of `spare` becomes column j of the factor's inverse
        at = j * size + j
        store(spare, at, load(W, at))
        for i in range(j + 1, size):
            entry = _dot(W, i * size + j, spare, at, i - j) * load(W, i * size + i)
            store(spare, j * size + i, -entry)
    for i in range(size):
        for j in range(i + 1):
            entry = _dot(spare, i * size + i, spare, j * size + i, size - i)
            store(W, i * size + j, entry)
            store(W, j * size + i, entry)


@inner
def newton_step(W: Array, A: Array, x: Array, WA: Array, system: Array, size: int) -> None:
    """Move x = (mu, k) down the barrier. W is the matrix's inverse, and A its slope in k."""
    wide = size + 1
    last, right = size * wide, wide * wide  # the rows of k, and of the right-hand side
    traces = right + wide
    pull, trace, curvature = 1.0 / load(x, wide), lanes(0.0), lanes(0.0)
    for i in range(size):
        for j in range(size):
            store(WA, i * size + j, _dot(W, i * size, A, j * size, size))
        store(system, last + i, _dot(WA, i * size, W, i * size, size))
        for j in range(i + 1):
            entry, product = load(W, i * size + j), load(WA, i * size + j) * load(WA, j * size + i)
            store(system, i * wide + j, entry * entry)
            curvature += product if i == j else product + product
        trace += load(WA, i * size + i)
        store(system, traces + i, load(W, i * size + i))
        store(system, right + i, load(W, i * size + i) - pull)
    store(system, last + size, curvature)
    store(system, traces + size, trace)
    store(system, right + size, trace)
    for i in range(1, wide):  # all but mu_0 must stay positive
        inverse = 1.0 / load(x, i)
        store(system, i * wide + i, load(system, i * wide + i) + inverse * inverse)
        store(system, right + i, load(system, right + i) + inverse)
    _factor(system, wide, wide + 1)
    decrement = rest = _dot(system, right, system, right, wide)
    least = lanes(np.inf)
    for i in range(size, -1, -1):
        step = load(system, right + i) * load(system, i * wide + i)
        store(system, right + i, step)
        for j in range(i):
            store(system, right + j, load(system, right + j) - step * load(system, i * wide + j))
        if i > 0:
            ratio = step / load(x, i)
            rest, least = rest - ratio * ratio, if_less(ratio, least, ratio, least)
    # The mean and variance of the eigenvalues of W dM bound the least (Wolkowicz and Styan 1980).
    mean = _dot(system, right, system, traces, wide) * (1 / size)
    variance = rest * (1 / size) - mean * mean
    lowest = mean - sqrt(if_less(variance, 0.0, 0.0, variance) * (size - 1.0))
    damping = 0.4 - if_less(lowest, least, lowest, least)
    share = 1.0 / if_less(damping, 1.0, 1.0, damping)
    for i in range(wide):
        store(x, i, load(x, i) + share * load(system, right + i))
    store(x, wide + 1, decrement)
