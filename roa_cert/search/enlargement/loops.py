"""The compiled loops of the search for V. Points are columns, so that each loop is a vector one."""

import numpy as np

from roa_cert.core.arithmetic.compiling import compiled
from roa_cert.core.arrays import Array


@compiled
def sum_monomials(
    steps: Array, rows: Array, weights: Array, points: Array, work: Array, out: Array
) -> None:
    """Add each weighted monomial to its row of `out`; or its rate, if there are velocities.

    `points` has a layer of states, and perhaps one of velocities. The first monomials are the
    states; each further one has a row (an earlier monomial, a state) in `steps`.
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


@compiled
def find_crossings(polynomials: Array, radii: Array, work: Array) -> None:
    """Put in work[0] the least r at which each column reaches 1, or NaN if it is not in `radii`."""
    r, low, high, value, slope = work[0], work[1], work[2], work[3], work[4]
    top, count = polynomials.shape[0] - 1, polynomials.shape[1]
    for j in range(count):
        low[j] = high[j] = np.nan
    below = np.nan
    for k in range(radii.shape[0]):
        radius, left = radii[k], 0
        for j in range(count):
            value[j] = polynomials[top, j]
        for d in range(top):
            for j in range(count):
                value[j] = value[j] * radius + polynomials[top - 1 - d, j]
        for j in range(count):
            is_first = (value[j] >= 1) & (high[j] != high[j])
            low[j] = below if is_first else low[j]
            high[j] = radius if is_first else high[j]
            left += high[j] != high[j]
        below = radius
        if left == 0:
            break
    for j in range(count):
        r[j] = (low[j] + high[j]) / 2
    for _ in range(5):  # Newton's method, kept between the two radii
        for j in range(count):
            value[j], slope[j] = polynomials[top, j], 0.0
        for d in range(top):
            for j in range(count):
                slope[j] = slope[j] * r[j] + value[j]
                value[j] = value[j] * r[j] + polynomials[top - 1 - d, j]
        for j in range(count):
            here = r[j]
            start, end = here if value[j] < 1 else low[j], high[j] if value[j] < 1 else here
            newton = here - (value[j] - 1) / slope[j]
            low[j], high[j] = start, end
            r[j] = newton if (start <= newton) & (newton <= end) else (start + end) / 2
