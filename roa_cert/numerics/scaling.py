"""Typical sizes of a loop's variables, and of its time."""

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.model.loop import Loop
from roa_cert.core.rules.reach.flowpipes import StepAdvice
from roa_cert.numerics.evaluate import Evaluator, Jacobian
from roa_cert.numerics.lattice import lattice


def advice_for(loop: Loop, extents: Array, near: Array | float = 0.0) -> StepAdvice:
    """Return a size for each variable, and a short step, for motions `near` these states."""
    n, m, names = len(extents), len(loop.variables), loop.variables + loop.parameters + loop.signals
    points = np.zeros((33, len(names)))
    points[:, :n] = near + np.vstack([np.zeros(n), 0.3 * extents * lattice(32, n)])
    scales = np.r_[extents, np.ones(m - n + len(loop.parameters))]
    if loop.is_sampled:  # the first jump takes the sample; a later one only moves the buffer
        sizes = np.abs(Evaluator(loop.jumps[0].values[n:], names)(points))
        scales[n:m] = np.fmax(3 * np.nanmax(sizes), 1e-9)
    slopes = Jacobian(loop.dynamics.values[:n], loop.states, names).finite(points)
    rates = np.abs(np.linalg.eigvals(slopes)).max(axis=1)
    return StepAdvice(np.clip(scales, 1e-300, 1e300), float(0.15 / (np.median(rates) or 1.0)))
