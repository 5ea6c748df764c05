"""A polynomial V whose region {V <= 1} is star-shaped, and so is one radius per direction."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import gamma, pi

import numpy as np

from roa_cert.core.arithmetic.compiling import compiled
from roa_cert.core.arrays import Array
from roa_cert.search.enlargement.basis import Basis

_RADII = np.geomspace(
    0.03, 30, 96
)  # where an boundary is looked for, in a frame that makes it near 1


def lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def unit(vectors: Array) -> Array:
    return vectors / lengths(vectors)[..., None]


@cache
def even_directions(n: int) -> Array:
    """Return unit vectors for averaging over the sphere."""
    if n == 1:
        return np.tile([[1.0], [-1.0]], (64, 1))  # repeated, to outnumber the monomials
    if n == 2:
        angles = np.linspace(0, 2 * pi, 720, endpoint=False)
        return np.column_stack([np.cos(angles), np.sin(angles)])
    u = unit(np.random.default_rng(0).normal(size=(3000, n)))
    for _ in range(6):  # with equal second moments, a ball's averages have no sampling error
        u = unit(u @ np.linalg.inv(np.linalg.cholesky(u.T @ u)).T)
    return np.vstack([u, -u])


@dataclass(frozen=True)
class Candidate:
    """V(z) = coefficients . basis(y), in coordinates y with z = frame @ y."""

    basis: Basis
    frame: Array  # lower triangular
    coefficients: Array

    @staticmethod
    def ellipsoid(P: Array, symmetries: Array | None = None) -> Candidate:
        basis = Basis(len(P), 2, symmetries)
        frame = np.linalg.cholesky(np.linalg.inv(P * basis.coupled))
        return Candidate(basis, frame, (basis.powers.max(axis=1) == 2).astype(float))

    def along(self, u: Array, velocity: Array | None = None) -> Array:
        """Return V(r u) as polynomials in r: row d holds the part of degree d, or else its rate."""
        return self.basis.sums(self.basis.degrees, self.coefficients, u, velocity)

    def radii(self, u: Array) -> Array:
        return first_crossing(self.along(u))

    @cached_property
    def inverse_frame(self) -> Array:
        return np.linalg.inv(self.frame)

    @cached_property
    def boundary(self) -> Array:
        """Points with V = 1, one for each of the even directions."""
        u = even_directions(self.basis.n)
        return self.radii(u)[:, None] * u

    @cached_property
    def shares(self) -> Array:
        """Each boundary point's share of the volume."""
        cones = lengths(self.boundary) ** self.basis.n
        return cones / cones.sum()

    @cached_property
    def log_volume(self) -> float:
        n = self.basis.n
        ball = pi ** (n / 2) / gamma(n / 2 + 1)
        mean = np.mean(lengths(self.boundary) ** n)
        return float(np.log(ball * mean) + np.log(np.diag(self.frame)).sum())

    @cached_property
    def rounding(self) -> Array:
        """The triangular change of y that would make the region most like the unit ball."""
        moments = self.basis.n * (self.boundary.T * self.shares) @ self.boundary
        return np.linalg.cholesky(moments * self.basis.coupled)

    def rounded(self, slack: float = 0.0) -> Candidate:
        """Change coordinates, if the region has drifted from the unit ball by more than `slack`."""
        drift = np.abs(self.rounding - np.eye(self.basis.n)).max()
        return self.in_frame(self.frame @ self.rounding) if drift > slack else self

    def stretch(self, boundary: Array, least_slope: float = -np.inf) -> Array:
        """Differentiate the logarithm of each boundary point's radius by the coefficients.

        V = 1 on the boundary, so a change dV there moves it by d(log r) = -dV / (r dV/dr).
        """
        values = self.basis.values(boundary)
        slopes = (self.coefficients * self.basis.degrees) @ values
        return np.asarray(-values / np.maximum(slopes, least_slope))

    def moved(self, change: Array) -> Candidate:
        return replace(self, coefficients=self.coefficients + change)

    def with_degree(self, degree: int) -> Candidate:
        basis = Basis(self.basis.n, degree, self.basis.symmetries)
        padding = (0, len(basis) - len(self.basis))
        return Candidate(basis, self.frame, np.pad(self.coefficients, padding))

    def in_frame(self, frame: Array) -> Candidate:
        """Return the same V in other coordinates; each homogeneous part is fitted exactly."""
        u = even_directions(self.basis.n)[: 4 * len(self.basis) + 720]
        parts = self.along(u @ np.linalg.solve(self.frame, frame).T)
        table, coefficients = self.basis.values(u), np.zeros(len(self.basis))
        for degree in np.unique(self.basis.degrees):
            own = self.basis.degrees == degree
            coefficients[own] = np.linalg.lstsq(table[own].T, parts[degree])[0]
        return Candidate(self.basis, frame, coefficients)


def radial_slope(polynomials: Array, r: Array, times: int = 1) -> Array:
    """Apply r d/dr so many times."""
    weighted = polynomials * np.arange(len(polynomials))[:, None] ** times
    return np.asarray(np.polynomial.polynomial.polyval(r, weighted, tensor=False))


def first_crossing(polynomials: Array) -> Array:
    """Return the least r at which each polynomial reaches 1, or NaN if none is in sight."""
    if len(polynomials) == 3:
        return 1 / np.sqrt(polynomials[2])
    crossings = np.empty(polynomials.shape[1])
    for start in range(0, len(crossings), 512):  # to stay in the cache
        some = np.ascontiguousarray(polynomials[:, start : start + 512])
        work = np.empty((5, some.shape[1]))
        _find_crossings(some, _RADII, work)
        crossings[start : start + 512] = work[0]
    return crossings


@compiled
def _find_crossings(polynomials: Array, radii: Array, work: Array) -> None:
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
