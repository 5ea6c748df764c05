"""The rough shape and size of V's sublevel sets, in floating point."""

import math
from collections.abc import Iterator

import numpy as np

from roa_cert.errors import NotProved
from roa_cert.methods.landscape import Landscape, inverse_root, unit_directions
from roa_cert.model.numeric import Array

_RADII = 2.0 ** np.array([-12, -4, 0, 2, 4, 7, 10, 14, 20])  # in the states' units


def outline(land: Landscape, level: float) -> Array:
    """Return points on the edge of the region, or raise NotProved if it seems unbounded."""
    rng, shape = np.random.default_rng(0), land.whitening
    for _ in range(3):
        directions = unit_directions(land.n, 64 * land.n, rng) @ shape.T
        points = directions * land.exit_radii(directions, level)[:, None]
        leaves = np.isfinite(points).all(axis=1)
        points = points[leaves]  # a few rays may have missed a thin ridge
        if leaves.mean() < 0.6:
            raise NotProved("the region is not bounded")
        shape = shape_of(points)
    return points


def shape_of(points: Array) -> Array:
    scale = np.abs(points).max(axis=0)
    root = inverse_root((points / scale).T @ (points / scale) / len(points))
    return np.diag(scale) if root is None else scale[:, None] * np.linalg.inv(root).T


def ladder(land: Landscape) -> Iterator[float]:
    """Yield the levels of ever larger regions, to try when no upper bound is in sight."""
    directions = unit_directions(land.n, 256, np.random.default_rng(0)) @ land.whitening.T
    last = 0.0
    for radius in _RADII:
        steps = np.linspace(0, radius, 33)[:, None, None] * directions
        level = 0.9 * float(land.V(land.system.at_nominal(steps)).max(axis=0).min())
        if 1.001 * last < level < math.inf:
            yield (last := level)
