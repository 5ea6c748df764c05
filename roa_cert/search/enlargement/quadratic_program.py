"""The quadratic programs of a step. Their rows are dense, and few of them are active."""

import numpy as np

from roa_cert.core.arrays import Array

_NEWTON_STEPS = 10
_ROUNDS, _ADDED_ROWS, _TOLERANCE = 4, 400, 2e-4


def constrained(
    curvature: Array, cost: Array, A: Array, b: Array, first: int
) -> tuple[Array, Array]:
    """Minimise sum(curvature x^2)/2 + cost . x with A x <= b; return x and the multipliers.

    It is a problem of least distance, whose dual is one of non-negative least squares (Lawson and
    Hanson, 1974, chapter 23). The `first` rows are posed, and then those that x breaks. On a
    breakdown the last x is returned: the caller judges a step by trying it.
    """
    from scipy.optimize import nnls  # it is slow to load, and most commands do without

    x, dual, rows, free = 0 * cost, 0 * b, np.arange(len(b))[:first], -cost / curvature
    for _ in range(_ROUNDS):
        scaled, violation = A[rows] / np.sqrt(curvature), A[rows] @ free - b[rows]
        sizes = np.linalg.norm(scaled, axis=1)
        distance = max((violation / sizes).max(), 1e-9)
        try:
            weights, residual = nnls(
                np.c_[scaled, violation / distance].T / sizes, np.r_[0 * cost, 1]
            )
        except (ValueError, RuntimeError):
            break
        dual[rows] = distance * weights / (sizes * residual**2)
        x = free - dual @ A / curvature
        over = A @ x - b
        if over.max() < _TOLERANCE:
            break
        rows = np.union1d(rows, np.argsort(-over)[:_ADDED_ROWS])
    return x, dual


def penalised(metric: Array, slope: Array, columns: Array, violation: Array) -> Array:
    """Minimise x' metric x / 2 - slope x + |max(violation + x columns, 0)|^2 / 2 (Newton)."""
    x, shares = np.zeros(len(slope)), 0.6 ** np.arange(14)
    for _ in range(_NEWTON_STEPS):
        active, smooth = columns[:, violation > 0], metric @ x - slope
        hessian, gradient = metric + active @ active.T, smooth + active @ violation[violation > 0]
        units = np.diag(hessian) ** -0.5
        scaled = hessian * units * units[:, None] + 1e-12 * np.eye(len(x))
        step = -units * np.linalg.solve(scaled, units * gradient)
        trials = violation + shares[:, None] * (step @ columns)
        costs = 2 * shares * (smooth @ step) + shares**2 * (step @ metric @ step)
        best = np.argmin(costs + (np.maximum(trials, 0) ** 2).sum(axis=1))
        x, violation = x + shares[best] * step, trials[best]
        if -gradient @ step < 1e-4:
            break
    return x
