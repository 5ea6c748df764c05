"""What the search for V makes large: the volume, the part of a box, or a given ellipsoid.

A size is the logarithm of a length, so that a gain means the same in any number of states.
"""

import math

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.search.enlargement.candidate import Candidate, even_directions, lengths, unit
from roa_cert.search.enlargement.peaks import local_maxima, stencil_size

_SHARPNESS = 12  # of the box's faces
# The weight of the volume beside the objective: motions leave the box, and need a target.
_VOLUME_WEIGHT = 0.03
_CONTACTS, _TIGHTEST = 400, 500


class Volume:
    def size(self, candidate: Candidate) -> float:
        return candidate.log_volume / candidate.basis.n

    def shares(self, candidate: Candidate) -> Array:
        """Return the derivative of the size by the logarithm of each boundary point's radius."""
        return candidate.shares

    def contacts(self, candidate: Candidate) -> tuple[Array, Array]:
        """If the size is a least radius: the boundary points that may set it, and their room."""
        return np.zeros((0, candidate.basis.n)), np.zeros(0)


class WithinBox(Volume):
    """The volume between offsets `low` < 0 and `high` > 0."""

    def __init__(self, low: Array, high: Array) -> None:
        self._low, self._high = low, high

    def _cones(self, candidate: Candidate) -> tuple[Array, Array]:
        """Return the share of each cone's volume that is in the box, and how freely that grows."""
        z = candidate.boundary @ candidate.frame.T
        freedom = 1 / (1 + np.maximum(z / self._low, z / self._high).max(axis=1) ** _SHARPNESS)
        return candidate.shares * freedom ** (candidate.basis.n / _SHARPNESS), freedom

    def size(self, candidate: Candidate) -> float:
        inside = np.log(self._cones(candidate)[0].sum()) / candidate.basis.n
        return float(super().size(candidate) + (1 - _VOLUME_WEIGHT) * inside)

    def shares(self, candidate: Candidate) -> Array:
        cones, freedom = self._cones(candidate)
        inside = cones * freedom / cones.sum()
        return np.asarray((1 - _VOLUME_WEIGHT) * inside + _VOLUME_WEIGHT * candidate.shares)


class Inscribed(Volume):
    """The radius of the largest ball of w in the region, where z = T w."""

    def __init__(self, T: Array) -> None:
        self.T, self._contacts = T, np.zeros((0, len(T)))

    def _boundary(self, candidate: Candidate, w: Array) -> tuple[Array, Array]:
        """Return the boundary points in these directions, and the logarithms of their |w|."""
        y = unit(w) @ (candidate.inverse_frame @ self.T).T
        radii = candidate.radii(unit(y)) / lengths(y)
        return radii[:, None] * y, np.log(np.fmin(radii, np.inf))

    def _nearest_points(self, candidate: Candidate) -> tuple[Array, Array]:
        """Find the places where the boundary is nearest, and remember them for later calls."""
        n, back = len(self.T), np.linalg.solve(self.T, candidate.frame)
        if candidate.basis.degree == 2:
            exact = np.linalg.svd(back @ candidate.rounding)[0].T
            self._contacts = np.vstack([exact, self._contacts])
        even = even_directions(n)
        w = np.vstack([self._contacts, even, even @ back.T])
        logs = self._boundary(candidate, w)[1]
        count = int(np.clip(1500 // stencil_size(n), 2, 40))
        # The best of each group, as the best of all would crowd round one place.
        groups = logs[: len(w) // count * count].reshape(-1, count)
        starts = unit(w[groups.argmin(axis=0) * count + np.arange(count)])

        def nearness(trials: Array) -> Array:
            return -self._boundary(candidate, trials.reshape(-1, n))[1].reshape(len(trials), -1)

        peaks = local_maxima(nearness, starts, rounds=3 + min(n, 5))
        self._contacts = np.vstack([peaks, self._contacts])[:_CONTACTS]
        return self._boundary(candidate, np.vstack([peaks, w]))

    def radius(self, candidate: Candidate) -> float:
        return math.exp(self._nearest_points(candidate)[1].min())

    def size(self, candidate: Candidate) -> float:
        return math.log(self.radius(candidate))

    def shares(self, candidate: Candidate) -> Array:
        return 0.1 * _VOLUME_WEIGHT * candidate.shares

    def contacts(self, candidate: Candidate) -> tuple[Array, Array]:
        boundary, logs = self._nearest_points(candidate)
        order = np.argsort(logs)[: np.isfinite(logs).sum()]
        # The tightest, and ever fewer of the others.
        rows = order[np.unique(np.geomspace(60, len(order) + 59, _TIGHTEST).astype(int) - 60)]
        return boundary[rows], logs[rows] - logs[rows[0]]
