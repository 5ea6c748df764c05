"""Finds the annuli between two levels on which V seems to fall, from many rays."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.search.level.floats import FloatConditions
from roa_cert.search.level.perturbed.floats import PerturbedFloatConditions

_RADII = 2.0 ** np.arange(-30, 30, 0.5)
_RAYS, _MOST_GAPS = 600, 40
_GAP, _WIDE_GAP = 1.01, 1.15  # the rays leave gaps of their own, so wide ones are tried first


class Annulus(NamedTuple):
    inner: float
    outer: float
    point: Array | None  # the state that sets the inner level


class RaySample:
    """Failing states on many rays, each with the signals at a corner."""

    def __init__(self, in_floats: PerturbedFloatConditions, seed: int) -> None:
        rng, n, self.in_floats = np.random.default_rng(seed), in_floats.n, in_floats
        directions = np.resize(in_floats.directions(_RAYS, rng), (_RAYS, n))
        directions[-100:] = in_floats.weakest() * rng.choice([-1, 1], (100, 1))
        radii = _RADII * 2 ** rng.uniform(0, 0.5, (_RAYS, 1))
        q = np.repeat(in_floats.parameter_samples(_RAYS, rng)[:, None], len(_RADII), axis=1)
        rays = np.concatenate([radii[..., None] * directions[:, None], q], axis=2)
        points = in_floats.clipped(rays)
        V, measures = FloatConditions.beyond_noise(in_floats, points)
        is_rising = 0.99 * np.fmax.accumulate(V, axis=1) <= V
        in_view = np.logical_and.accumulate(is_rising, axis=1) & (V > 0)
        is_blocked = in_view & np.any(measures[..., 1:] > 0, axis=2)
        self.blocked_at = float(V[is_blocked].min(initial=math.inf))
        rises = in_view & (measures[..., 0] > 0) & (self.blocked_at > V)
        peaks = np.where(in_view & np.isfinite(V), V, 0).max(axis=1)
        is_free = np.all(points[:, -1] == rays[:, -1], axis=1)  # of an invariant face
        self.top = min(self.blocked_at, float(peaks[is_free].min(initial=peaks.max())))
        self.is_calm_at_rest = not rises[:, :16].any()
        order = np.argsort(V[rises], kind="stable")
        self._points, self._levels = points[rises][order], V[rises][order]

    def annuli(self) -> Iterator[Annulus]:
        """Yield those with wide gaps, the lowest first; then those with thin ones."""
        in_floats, levels = self.in_floats, np.r_[self._levels, self.top]
        if self.is_calm_at_rest:
            yield Annulus(0.0, float(levels.min()), None)
        heights = np.nan_to_num(in_floats.heights(self._points)[0], nan=np.inf)
        heights = np.maximum.accumulate(heights)
        ratios = levels[1:] / heights
        yield from self._in_gaps(np.flatnonzero(ratios > _WIDE_GAP)[:_MOST_GAPS], levels, heights)
        thin = np.flatnonzero((ratios > _GAP) & (ratios <= _WIDE_GAP))
        yield from self._in_gaps(np.sort(thin[np.argsort(-ratios[thin])[:8]]), levels, heights)

    def _in_gaps(self, gaps: Array, levels: Array, heights: Array) -> Iterator[Annulus]:
        in_floats, inner, best = self.in_floats, 0.0, None
        for k in gaps:
            outer = float(levels[k + 1])
            starts = [*([] if best is None else [best]), *self._points[max(k - 5, 0) : k + 1][::-1]]
            for start in starts:
                if inner * _GAP < outer:
                    height, point = in_floats.climb(start, 1.05 * outer)
                    inner, best = (height, point) if height > inner else (inner, best)
            if (inner := max(inner, float(heights[k]))) * _GAP < outer:
                yield Annulus(inner, outer, best)
