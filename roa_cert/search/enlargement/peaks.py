"""Local maxima of a function, from many starts at once."""

from collections.abc import Callable

import numpy as np

from roa_cert.core.arrays import Array

_LENGTHS = np.array([2, 1, 0.4, 0.1])


def stencil_size(dimension: int) -> int:
    return dimension * (dimension + 3) // 2 + len(_LENGTHS)


def local_maxima(function: Callable[[Array], Array], starts: Array, rounds: int) -> Array:
    """Move each start uphill. `function` maps (starts, trials, dimension) to (starts, trials).

    Newton's method on finite differences: a stiff system fails on thin ridges, which random
    samples miss and gradient steps only cross. At a kink it falls back on the best point tried.
    """
    count, dimension = starts.shape
    axes = np.eye(dimension)
    i, j = np.triu_indices(dimension, 1)
    stencil = np.vstack([np.zeros(dimension), axes, -axes, axes[i] + axes[j]])
    points, width = starts, np.full((count, 1), 3e-3)
    for _ in range(rounds):
        near = points[:, None] + width[:, None] * stencil
        values = function(near)
        rises = np.nan_to_num(values[:, 1:] - values[:, :1], posinf=0, neginf=0)
        ahead, behind, across = np.split(rises, [dimension, 2 * dimension], axis=1)
        hessian = (ahead + behind)[:, :, None] * axes
        hessian[:, j, i] = across - ahead[:, i] - ahead[:, j]
        curvatures, vectors = np.linalg.eigh(hessian)
        slopes = np.einsum("kij,ki->kj", vectors, (ahead - behind) / 2)
        # Curvatures count by size, so that a saddle repels; no step exceeds 0.3 along an axis.
        damping = np.abs(curvatures) + np.abs(slopes) * width / 0.3 + 1e-13
        step = width * np.einsum("kij,kj->ki", vectors, slopes / damping)
        far = points[:, None] + _LENGTHS[:, None] * step[:, None]
        best = np.hstack([values, function(far)]).argmax(axis=1)
        moved = np.hstack([near, far])[np.arange(count), best]
        distance = np.linalg.norm(moved - points, axis=1, keepdims=True)
        points, width = moved, np.clip(distance / 4, width / 8, 3e-3).clip(1e-6)
    return points
