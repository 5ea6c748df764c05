"""The geometry of a proved region: membership, extent, volume and boxes inside it."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from roa_cert.core.arithmetic import forms
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.tape import Tape
from roa_cert.core.arrays import Array
from roa_cert.core.certificate.claim import Evidence
from roa_cert.core.expressions.exact import precision
from roa_cert.core.rules.cover import Cover
from roa_cert.core.rules.tree import DECREASES, NEAR_ORIGIN
from roa_cert.core.statement.system import System
from roa_cert.reading.numeric import at_nominal, evaluator, to_float

_REPLICATES = 8
_SAMPLES = 20_000
_MAX_BOXES = 200_000
_ORBIT_STEPS = 5000


class Region(ABC):
    """A part of V <= level, in offsets from the equilibrium."""

    def __init__(self, system: System, level: float) -> None:
        self.system, self.level = system, level
        self._V = evaluator(system, [system.V])

    def contains(self, z: Array) -> Array:
        """Test offsets of shape (count, n). A point within rounding of the edge is outside."""
        if self.level == math.inf:
            return np.asarray(np.isfinite(z).all(axis=1))
        V, noise = self._V.with_noise(at_nominal(self.system, z))
        return (V + 4 * noise)[:, 0] <= self.level

    @abstractmethod
    def bounds(self) -> tuple[Array, Array]:
        """Return the lowest and highest corner of a box round the region."""

    @abstractmethod
    def volume(self) -> tuple[float, float]:
        """Return the volume and its error."""


class Ellipsoid(Region):
    """All of V <= level, for a quadratic V; all of space if the level is infinite."""

    @cached_property
    def _P(self) -> Array:
        return np.array([[to_float(entry) for entry in row] for row in self.system.P or []])

    def bounds(self) -> tuple[Array, Array]:
        if self.level == math.inf:
            return np.full(self.system.n, -np.inf), np.full(self.system.n, np.inf)
        scale = np.diag(self._P) ** -0.5
        inverse = np.linalg.inv(self._P * np.outer(scale, scale))
        extents = scale * np.sqrt(self.level * np.diag(inverse))
        return -extents, extents

    def volume(self) -> tuple[float, float]:
        n = self.system.n
        log_ball = n / 2 * math.log(math.pi * self.level) - math.lgamma(n / 2 + 1)
        with np.errstate(over="ignore"):
            return float(np.exp(log_ball - np.linalg.slogdet(self._P)[1] / 2)), 0.0


class Sublevel(Region):
    """All of V <= level, for a V that is not quadratic. It lies in T times the unit cube."""

    def __init__(self, system: System, level: float, T: Array) -> None:
        super().__init__(system, level)
        self._T = T

    def _corners(self) -> tuple[Array, Array]:
        return -np.ones(self.system.n), np.ones(self.system.n)

    def bounds(self) -> tuple[Array, Array]:
        extents = np.abs(self._T).sum(axis=1)
        return -extents, extents

    def volume(self) -> tuple[float, float]:
        """Estimate the volume on randomly shifted lattices; the error is four standard errors."""
        low, high = self._corners()
        n, ratio = len(low), 2.0
        for _ in range(50):  # Roberts's generalised golden ratio spreads the points evenly
            ratio = (1 + ratio) ** (1 / (n + 1))
        lattice = np.arange(_SAMPLES)[:, None] * ratio ** -np.arange(1.0, n + 1)
        shares = [
            self.contains((low + (high - low) * ((lattice + shift) % 1)) @ self._T.T).mean()
            for shift in np.random.default_rng(0).random((_REPLICATES, n))
        ]
        whole = abs(np.linalg.det(self._T)) * np.prod(high - low)
        spread = np.std(shares, ddof=1) / math.sqrt(_REPLICATES) + 0.25 / _SAMPLES / _REPLICATES
        return float(whole * np.mean(shares)), float(4 * whole * spread)

    def contains_box(self, half_widths: Array) -> bool:
        """Prove V <= level on the box, by branch and bound. Being connected, it is then inside."""
        tape = Tape([-self.system.V], self.system.z, Balls)
        centre, half = np.zeros((1, self.system.n)), np.ones((1, self.system.n))
        widths, budget = np.nextafter(half_widths, np.inf), _MAX_BOXES
        while 0 < len(centre) <= budget:
            budget -= len(centre)
            with precision(64), np.errstate(all="ignore"):
                # The blur covers the rounding of the centres.
                form = tape((centre * widths).T, (half * widths).T, 2.0**-51 * widths[:, None])[0]
                left = ~(-forms.lower_bound(form) <= self.level)
                if np.any(-form.centre.upper() > self.level) or half.max() < 2.0**-45:
                    return False
            centre, half = centre[left], half[left]
            step = np.eye(len(widths))[(half * (half_widths > 0)).argmax(axis=1)] * half / 2
            centre, half = np.vstack([centre - step, centre + step]), np.vstack([half - step] * 2)
        return not len(centre)


class Component(Sublevel):
    """The part of V <= level that lies in a cover's proved boxes."""

    def __init__(self, system: System, level: float, cover: Cover) -> None:
        super().__init__(system, level, cover.T)
        self._tree = cover.tree(system)
        self._proved = np.isin(self._tree.code, (DECREASES, NEAR_ORIGIN))

    def contains(self, z: Array) -> Array:
        # In continuous time no other part of V <= level can meet a proved box: it would be
        # covered by them, and V would decrease at its minimum. A map can jump out of such a part.
        inside = self._is_in_a_proved_box(z)
        if self.system.discrete:
            step = evaluator(self.system, self.system.f)
            rows, z = np.flatnonzero(inside), z[inside]
            for _ in range(_ORBIT_STEPS):
                points = at_nominal(self.system, z)
                undecided = self._V(points)[:, 0] > self._safe_level
                rows, z = rows[undecided], step(points[undecided])
                if not len(rows):
                    break
                stays = self._is_in_a_proved_box(z)
                inside[rows[~stays]] = False
                rows, z = rows[stays], z[stays]
            inside[rows] = False
        return inside

    @cached_property
    def _safe_level(self) -> float:
        """A level below which no other part of V <= level meets a proved box, by sampling."""
        low, high = self._corners()
        z = np.random.default_rng(0).uniform(low, high, (_SAMPLES, len(low))) @ self._T.T
        z = z[self._is_in_a_proved_box(z)]
        rays = self._V(at_nominal(self.system, np.linspace(0, 1, 17)[:, None, None] * z))[..., 0]
        hidden = rays.max(axis=0) > self.level  # points that x* does not see in a straight line
        return float(rays[-1, hidden].min() / 100) if hidden.any() else self.level

    def _is_in_a_proved_box(self, z: Array) -> Array:
        rows = np.flatnonzero(super().contains(z))
        w = np.linalg.solve(self._T, z[rows].T).T
        points = np.hstack([np.zeros((len(w), self._tree.n_q)), w])
        inside = np.zeros(len(z), dtype=bool)
        inside[rows[self._tree.touching(points, points, self._proved)[0]]] = True
        return inside

    def _corners(self) -> tuple[Array, Array]:
        centre, half = self._proved_boxes()
        return (centre - half).min(axis=0), (centre + half).max(axis=0)

    def _proved_boxes(self) -> tuple[Array, Array]:
        tree = self._tree
        return tree.centre[self._proved, tree.n_q :], tree.half[self._proved, tree.n_q :]

    def bounds(self) -> tuple[Array, Array]:
        centre, half = self._proved_boxes()
        centre, half = centre @ self._T.T, half @ np.abs(self._T).T
        return (centre - half).min(axis=0), (centre + half).max(axis=0)


def region_of(system: System, level: float, evidence: Evidence | None) -> Region:
    if system.P is not None or level == math.inf or evidence is None:
        return Ellipsoid(system, level)
    if isinstance(evidence, Cover):
        return Component(system, level, evidence)
    return Sublevel(system, level, evidence.T)
