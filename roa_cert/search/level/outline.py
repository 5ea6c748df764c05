"""The rough shape and size of V's sublevel sets, in floating point."""

import math
from collections.abc import Iterator

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.numerics.evaluate import at_nominal, evaluator, slopes_at_origin
from roa_cert.search.level.floats import FloatConditions, inverse_root, unit_directions

_RADII = 2.0 ** np.array([-12, -4, 0, 2, 4, 7, 10, 14, 20])  # in the states' units
_NEARLY_GONE = 1e-5


def outline(in_floats: FloatConditions, level: float) -> Array:
    """Return points on the edge of the region, or raise NotProved if it seems unbounded."""
    rng, shape = np.random.default_rng(0), in_floats.whitening
    for _ in range(3):
        directions = unit_directions(in_floats.n, 64 * in_floats.n, rng) @ shape.T
        points = directions * in_floats.exit_radii(directions, level)[:, None]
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


def _next_to_logarithms(in_floats: FloatConditions) -> float:
    """Return the level at which a logarithm's argument has all but vanished.

    Higher ones cost ever more boxes, and add next to nothing on that side.
    """
    if not in_floats.logarithms:
        return math.inf
    system, arguments = in_floats.system, evaluator(in_floats.system, in_floats.logarithms)
    at_rest = arguments(at_nominal(system, np.zeros(in_floats.n)))
    slopes = slopes_at_origin(system, in_floats.logarithms)
    steps = (_NEARLY_GONE - 1) * at_rest / (slopes**2).sum(axis=1)
    points = at_nominal(system, np.nan_to_num(steps[:, None] * slopes, posinf=0, neginf=0))
    V, is_gone = in_floats.V(points), arguments(points).diagonal() < 2 * _NEARLY_GONE * at_rest
    return float(V[is_gone & (V > 0)].min(initial=math.inf))


def rising_levels(in_floats: FloatConditions) -> Iterator[float]:
    """Yield the levels of ever larger regions, to try when no upper bound is in sight."""
    directions = in_floats.directions(256)
    last, top, highest = 0.0, 0.0, _next_to_logarithms(in_floats)
    for radius in _RADII:
        steps = np.linspace(0, radius, 65)[:, None, None] * directions
        V = in_floats.V_of_offsets(steps)
        top = max(top, float(V.max(axis=0).min()))
        if top < 1e6 * in_floats.noise_of_V:  # as where V is a difference of large logarithms
            continue
        if highest < 0.9 * top:
            yield highest
            return
        if 1.2 * last < 0.9 * top < math.inf:
            yield (last := 0.9 * top)
    if 0.9 * top != last and top < math.inf:  # V levels off, so creep up to its plateau
        yield from (0.99 * top, 0.9999 * top)
