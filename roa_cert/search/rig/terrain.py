"""The landscape of a loop that is not ideal, and its lowest band of levels on which V falls."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.statement.system import System
from roa_cert.reading.numeric import at_nominal, evaluator
from roa_cert.reading.stepping import as_map, without_hold
from roa_cert.search.landscape import Landscape, unit_directions
from roa_cert.search.minimiser import minimise

_RADII = 2.0 ** np.arange(-30, 30, 0.5)
_RAYS, _MOST_GAPS = 600, 40
_GAP, _WIDE_GAP = 1.01, 1.15  # the rays leave gaps of their own, so wide ones are tried first


class Terrain(Landscape):
    """Its `system` is the loop without a hold, which is good enough to choose directions by.

    A state at which V does not decrease counts as failing only if H is above `floor`.
    """

    def __init__(self, system: System) -> None:
        super().__init__(without_hold(system))
        self.floor, self._has_steps, self._map = 0.0, system.has_steps, as_map(system)
        own = self._map
        self._all = evaluator(own, [own.V, own.change, *(-g.value for g in own.guards), *own.walls])
        self.first_wall = 1 + len(own.guards)
        self.__dict__["pieces"] = []  # a maximum is polished as a whole

    def _counted(self, V: Array, measures: Array) -> tuple[Array, Array]:
        if self.floor:
            D = measures[..., 0]
            excess = (V + D * self._has_steps) / self.floor - 1
            measures[..., 0] = np.minimum(D, 1e6 * excess * (np.abs(D) + 1e-12 * V))
        return V, measures

    def values(self, points: Array) -> tuple[Array, Array]:
        return self._counted(*super().values(points))

    def beyond_noise(self, points: Array, side: int = 1) -> tuple[Array, Array]:
        return self._counted(*super().beyond_noise(points, side))

    def heights(self, points: Array) -> tuple[Array, Array]:
        """Return H and D, as `rules.band` has them."""
        V, measures = Landscape.values(self, points)
        return V + measures[..., 0] * self._has_steps, measures[..., 0]

    @cached_property
    def slopes(self) -> Array:
        """The nominal linearisation of the flow or the map, by central differences."""
        f, steps = evaluator(self._map, self._map.f), 1e-6 * self.whitening.T
        change = f(at_nominal(self._map, steps)) - f(at_nominal(self._map, -steps))
        return np.nan_to_num(change.T @ self.unwhitening / 2e-6, posinf=0, neginf=0)

    def weakest(self) -> Array:
        """Return the direction in which V falls the least, next to the equilibrium."""
        A = self.unwhitening @ self.slopes @ self.whitening
        form = A.T @ A if self._has_steps else A + A.T
        return self.whitening @ np.linalg.eigh(np.nan_to_num(form, posinf=0, neginf=0))[1][:, -1]

    def climb(self, start: Array, cap: float) -> tuple[float, Array]:
        """Raise H from a state at which V does not decrease, up to about `cap`. Return both."""
        n, size, u = self.n, len(start), self.unwhitening @ start[: self.n]
        basis, first = np.eye(size), float(self.heights(start)[0])
        basis[:n, :n] = self.whitening.T * (radius := float(np.linalg.norm(u)))

        def rows(y: Array) -> Array:
            H, D = self.heights(y @ basis)
            limits = [(cap - H) / first] if cap < math.inf else []
            return np.array([-H / first, D / first, *limits, *(1 - y[:, n:].T), *(1 + y[:, n:].T)])

        point = minimise(rows, np.r_[u / radius, start[n:]], 100 + 10 * size) @ basis
        point[n:] = np.clip(point[n:], -1, 1)
        trials = np.tile(point, (30, 1))
        trials[:, :n] *= 1 - np.r_[0, np.geomspace(1e-9, 0.5, 29)][:, None]
        H, D = self.heights(trials := np.vstack([self.clipped(trials), start]))
        k = int(np.where(np.r_[D[:-1] >= 0, True], np.nan_to_num(H), -np.inf).argmax())
        return float(H[k]), trials[k]


class Survey:
    """Failing states on many rays, each with the signals at a corner."""

    def __init__(self, land: Terrain, seed: int) -> None:
        rng, n, self._land = np.random.default_rng(seed), land.n, land
        directions = np.resize(unit_directions(n, _RAYS, rng) @ land.whitening.T, (_RAYS, n))
        directions[-100:] = land.weakest() * rng.choice([-1, 1], (100, 1))
        radii = _RADII * 2 ** rng.uniform(0, 0.5, (_RAYS, 1))
        q = np.repeat(land.parameter_samples(_RAYS, rng)[:, None], len(_RADII), axis=1)
        points = land.clipped(np.concatenate([radii[..., None] * directions[:, None], q], axis=2))
        V, measures = Landscape.beyond_noise(land, points)
        in_view = np.logical_and.accumulate(0.99 * np.fmax.accumulate(V, axis=1) <= V, axis=1) & (
            V > 0
        )
        is_blocked = in_view & np.any(measures[..., 1:] > 0, axis=2)
        self.wall = float(V[is_blocked].min(initial=math.inf))
        rises = in_view & (measures[..., 0] > 0) & (self.wall > V)
        self.top = min(self.wall, float(np.where(in_view & np.isfinite(V), V, 0).max(axis=1).min()))
        self.is_calm_at_rest = not rises[:, :16].any()
        order = np.argsort(V[rises], kind="stable")
        self._points, self._levels = points[rises][order], V[rises][order]

    def bands(self) -> Iterator[tuple[float, float, Array | None]]:
        """Yield the ends of each band, the lowest first, and the state that sets the inner one."""
        land, levels = self._land, np.r_[self._levels, self.top]
        if self.is_calm_at_rest:
            yield 0.0, float(levels.min()), None
        heights = np.maximum.accumulate(np.nan_to_num(land.heights(self._points)[0], nan=np.inf))
        ratios = levels[1:] / heights
        yield from self._in_gaps(np.flatnonzero(ratios > _WIDE_GAP)[:_MOST_GAPS], levels, heights)
        thin = np.flatnonzero((ratios > _GAP) & (ratios <= _WIDE_GAP))
        yield from self._in_gaps(np.sort(thin[np.argsort(-ratios[thin])[:8]]), levels, heights)

    def _in_gaps(
        self, gaps: Array, levels: Array, heights: Array
    ) -> Iterator[tuple[float, float, Array | None]]:
        land, inner, best = self._land, 0.0, None
        for k in gaps:
            outer = float(levels[k + 1])
            starts = [*([] if best is None else [best]), *self._points[max(k - 5, 0) : k + 1][::-1]]
            for start in starts:
                if inner * _GAP < outer and (found := land.climb(start, 1.05 * outer))[0] > inner:
                    inner, best = found
            if (inner := max(inner, float(heights[k]))) * _GAP < outer:
                yield inner, outer, best
