"""A dense interior-point solver for the search's steps.

The rows are dense and far outnumber the unknowns. Normal equations by BLAS suit that shape;
general sparse solvers do not.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from roa_cert.core.arrays import Array
from roa_cert.numerics.budget import Budget


def solve(curvature: Array, cost: Array, A: Array, b: Array, budget: Budget) -> tuple[Array, Array]:
    """Minimise sum(curvature x^2)/2 + cost . x with A x <= b; return x and the multipliers.

    Mehrotra's predictor and corrector. On a breakdown or when the time is up, the last iterate is
    returned: the caller judges a step by trying it.
    """
    x = np.zeros(len(cost))
    slack = np.maximum(b, 0) + 0.1
    dual = 0.1 / slack
    for _ in range(40):
        unbalanced, excess = curvature * x + cost + A.T @ dual, A @ x + slack - b
        gap = slack @ dual
        if max(gap, np.abs(excess).max(), np.abs(unbalanced).max()) < 1e-5:
            break
        if not budget.left:
            break
        weighted = A * np.sqrt(dual / slack)[:, None]
        try:
            factor = cho_factor(weighted.T @ weighted + np.diag(curvature))
        except ValueError:  # numpy's LinAlgError is one
            break
        target = np.zeros(len(b))
        for is_predictor in (True, False):
            pull = (target + dual * excess) / slack - dual
            dx = cho_solve(factor, -unbalanced - A.T @ pull, check_finite=False)
            dslack = -excess - A @ dx
            ddual = (target - dual * dslack) / slack - dual
            length = 1 / max(1, -(dslack / slack).min() / 0.99, -(ddual / dual).min() / 0.99)
            if is_predictor:
                reached = (slack + length * dslack) @ (dual + length * ddual)
                target = (reached / gap) ** 3 * gap / len(b) - length * dslack * ddual
        x, slack, dual = x + length * dx, slack + length * dslack, dual + length * ddual
    return x, dual
