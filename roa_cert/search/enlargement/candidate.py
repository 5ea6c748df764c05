"""A polynomial V whose region {V <= 1} is star-shaped, and so is one radius per direction."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import gamma, pi

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.search.enlargement.basis import Basis

_RADII = np.geomspace(0.03, 30, 96)  # where an edge is looked for, in a frame that makes it near 1


def unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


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
    def ellipsoid(P: Array, flips: Array) -> Candidate:
        basis = Basis(2, flips)
        frame = np.linalg.cholesky(np.linalg.inv(P * _coupled(flips)))
        return Candidate(basis, frame, (basis.powers.max(axis=1) == 2).astype(float))

    def along(self, u: Array) -> Array:
        """Return V(r u) as polynomials in r: row d holds the coefficients of r^d."""
        by_degree = self.basis.degrees == np.arange(self.basis.degree + 1)[:, None]
        return (by_degree * self.coefficients) @ self.basis.values(u)

    def radii(self, u: Array) -> Array:
        return first_crossing(self.along(u))

    @cached_property
    def edge(self) -> Array:
        """Points with V = 1, one for each of the even directions."""
        u = even_directions(self.basis.n)
        return self.radii(u)[:, None] * u

    @cached_property
    def shares(self) -> Array:
        """Each edge point's share of the volume."""
        cones = np.linalg.norm(self.edge, axis=1) ** self.basis.n
        return cones / cones.sum()

    @cached_property
    def log_volume(self) -> float:
        n = self.basis.n
        ball = pi ** (n / 2) / gamma(n / 2 + 1)
        mean = np.mean(np.linalg.norm(self.edge, axis=1) ** n)
        return float(np.log(ball * mean) + np.log(np.diag(self.frame)).sum())

    @cached_property
    def rounding(self) -> Array:
        """The triangular change of y that would make the region most like the unit ball."""
        moments = self.basis.n * (self.edge.T * self.shares) @ self.edge
        return np.linalg.cholesky(moments * _coupled(self.basis.flips))

    def moved(self, change: Array) -> Candidate:
        return replace(self, coefficients=self.coefficients + change)

    def with_degree(self, degree: int) -> Candidate:
        basis = Basis(degree, self.basis.flips)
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


def _coupled(flips: Array) -> Array:
    """Mark the pairs of states whose product every flip keeps."""
    return np.all(flips[:, :, None] == flips[:, None, :], axis=0)


def horner(polynomials: Array, r: Array) -> Array:
    total = np.zeros_like(r)
    for row in polynomials[::-1]:
        total *= r
        total += row
    return total


def radial_slope(polynomials: Array, r: Array) -> Array:
    """Return r dV/dr."""
    return horner(polynomials * np.arange(len(polynomials))[:, None], r)


def first_crossing(polynomials: Array) -> Array:
    """Return the least r at which each polynomial reaches 1, or NaN if none is in sight."""
    if len(polynomials) == 3:
        return polynomials[2] ** -0.5
    is_outside = polynomials.T @ _RADII ** np.arange(len(polynomials))[:, None] >= 1
    first = is_outside.argmax(axis=1)
    low, high = _RADII[first - 1], _RADII[first]
    slopes = polynomials * np.arange(len(polynomials))[:, None]
    r = (low + high) / 2
    for _ in range(5):
        excess = horner(polynomials, r) - 1
        low, high = np.where(excess < 0, r, low), np.where(excess < 0, high, r)
        newton = r - r * excess / horner(slopes, r)
        r = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
    return np.where(first > 0, r, np.nan)
