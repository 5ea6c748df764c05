"""The geometry of a proved region: membership, extent, volume and boxes inside it."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from roa_cert.answers.boxes import vertex_maximum
from roa_cert.core.arithmetic import forms
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.tape import Tape
from roa_cert.core.arrays import Array
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import precision
from roa_cert.core.model.statement import Statement
from roa_cert.core.model.system import System
from roa_cert.core.rules.lyapunov import membership
from roa_cert.core.rules.lyapunov.contraction import Contraction
from roa_cert.core.rules.lyapunov.cover import Cover
from roa_cert.core.rules.lyapunov.slices import Slices
from roa_cert.core.rules.lyapunov.slopes import Slopes
from roa_cert.core.rules.lyapunov.squares import Squares
from roa_cert.core.rules.lyapunov.units import Unit, states_in, units_of
from roa_cert.core.rules.tree import UNREACHED, passes_by_bisection
from roa_cert.numerics.evaluate import Evaluator, invariant_box, to_float
from roa_cert.numerics.lattice import even_steps

Evidence = Cover | Squares | Slopes | Slices | Contraction
_REPLICATES = 8
_SAMPLES = 20_000
_MAX_BOXES = 200_000
_DESCENT_STEPS = 200


class Region(ABC):
    """A part of V <= level, whose membership and bounds are proved."""

    _is_in_floats = False

    def __init__(self, system: System, level: float) -> None:
        self.system, self.level = system, level

    @cached_property
    def _heights(self) -> membership.Heights:
        return membership.Heights(self.system)

    def holds(self, states: Array, turns: Array) -> Array:
        """Test rows of states, with so many whole turns taken off."""
        z = membership.offsets(self.system, states, turns)
        inside = membership.behind_faces(self.system, z, states, turns)
        near, z = membership.near_constraints(self.system, states, z)
        is_rough = self._is_in_floats and self.level < math.inf
        return inside & near & (self._seems_to_contain(z.mid.T) if is_rough else self.contains(z))

    def in_floats(self) -> "Region":
        """Return a copy whose `holds` is quick and no proof, for estimates from many samples."""
        rough = copy.copy(self)
        rough._is_in_floats = True
        return rough

    @abstractmethod
    def _seems_to_contain(self, z: Array) -> Array:
        """Test rows of offsets in floats."""

    def _seems_behind_faces(self, z: Array) -> Array:
        return np.all(Evaluator(self.system.invariant_faces, self.system.z)(z) <= 0, axis=-1)

    def _sampled_volume(
        self, low: Array, high: Array, T: Array, is_inside: Callable[[Array], Array]
    ) -> tuple[float, float]:
        """Estimate the volume on randomly shifted lattices; the error is four standard errors."""
        n = len(low)
        lattice = np.arange(_SAMPLES)[:, None] * even_steps(n)
        shares = [
            is_inside(low + (high - low) * ((lattice + shift) % 1)).mean()
            for shift in np.random.default_rng(0).random((_REPLICATES, n))
        ]
        whole = abs(np.linalg.det(T)) * np.prod(high - low)
        spread = np.std(shares, ddof=1) / math.sqrt(_REPLICATES) + 0.25 / _SAMPLES / _REPLICATES
        return float(whole * np.mean(shares)), float(4 * whole * spread)

    def contains(self, z: Balls) -> Array:
        """Test offsets of shape (n, count). A point within rounding of the edge is outside."""
        if self.level == math.inf:
            return np.asarray(np.isfinite(z.mid).all(axis=0))
        return self._heights(z) <= self.level

    @abstractmethod
    def bounds(self) -> tuple[Array, Array]:
        """Return the lowest and highest corner of a box of states round the region."""

    @abstractmethod
    def volume(self) -> tuple[float, float]:
        """Return the volume and its error."""


class Ellipsoid(Region):
    """All of V <= level, for a quadratic V; all of space if the level is infinite."""

    @cached_property
    def _P(self) -> Array:
        return np.array([[to_float(entry) for entry in row] for row in self.system.P or []])

    def _seems_to_contain(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(((z @ self._P) * z).sum(axis=1) <= self.level)

    def bounds(self) -> tuple[Array, Array]:
        if self.level == math.inf:
            return np.full(self.system.n, -np.inf), np.full(self.system.n, np.inf)
        reach = membership.reach_of_ellipsoid(self.system, self.level)
        return membership.as_states(self.system, [-r for r in reach], reach)

    def volume(self) -> tuple[float, float]:
        n = self.system.n
        if self.system.invariant_faces:
            reach = np.sqrt(self.level * np.diag(np.linalg.inv(self._P)))
            low, high = invariant_box(self.system)
            return self._sampled_volume(
                np.maximum(-reach, low), np.minimum(reach, high), np.eye(n), self._seems_to_contain
            )
        log_ball = n / 2 * math.log(math.pi * self.level) - math.lgamma(n / 2 + 1)
        with np.errstate(over="ignore"):
            return float(np.exp(log_ball - np.linalg.slogdet(self._P)[1] / 2)), 0.0

    def contains_box(self, half_widths: Array) -> bool:
        assert self.system.P is not None
        return vertex_maximum(self.system.P, half_widths)[0] <= self.level


class Sublevel(Region):
    """All of V <= level, for a V that is not quadratic. It lies in T times the unit cube."""

    def __init__(self, system: System, level: float, T: Array) -> None:
        super().__init__(system, level)
        self._T, self._V = T, Evaluator([system.V], system.z)

    def _boxes(self) -> tuple[Array, Array]:
        """Return the centres and half-widths, in w, of boxes that cover the region."""
        return np.zeros((1, self.system.n)), np.ones((1, self.system.n))

    def bounds(self) -> tuple[Array, Array]:
        return membership.as_states(
            self.system, *membership.reach_of_boxes(self._T, *self._boxes())
        )

    def _seems_to_contain(self, z: Array) -> Array:
        w = np.linalg.solve(self._T, z.T).T
        inside = np.abs(w).max(axis=1) <= 1
        inside[inside] = self._seems_inside(w[inside])
        return np.asarray(inside)

    def _seems_inside(self, w: Array) -> Array:
        z = w @ self._T.T
        return (self._V(z)[:, 0] <= self.level) & self._seems_behind_faces(z)

    def volume(self) -> tuple[float, float]:
        centre, half = self._boxes()
        low, high = (centre - half).min(axis=0), (centre + half).max(axis=0)
        n = len(low)
        if n <= 4 or not np.all((low < 0) & (high > 0)):
            return self._sampled_volume(low, high, self._T, self._seems_inside)

        def weighted(w: Array) -> Array:
            """The region fills little of its box, so each sample is drawn towards x*."""
            reach = np.maximum(w / low, w / high).max(axis=1)
            return np.asarray(2 * reach**n * self._seems_inside(w * reach[:, None]))

        return self._sampled_volume(low, high, self._T, weighted)

    def contains_box(self, half_widths: Array) -> bool:
        """Prove V <= level on the box, by branch and bound. Being connected, it is then inside."""
        tape = Tape([-self.system.V], self.system.z, Balls)
        widths, cube = np.nextafter(half_widths, np.inf), Sublevel._boxes(self)

        def is_below(centre: Array, half: Array) -> Array | None:
            # The blur covers the rounding of the centres.
            form = tape((centre * widths).T, (half * widths).T, 2.0**-51 * widths[:, None])[0]
            is_above = np.any(-form.centre.upper() > self.level)
            return None if is_above else -forms.lower_bound(form) <= self.level

        with precision(64), np.errstate(all="ignore"):
            return passes_by_bisection(is_below, *cube, _MAX_BOXES, 2.0**-44, half_widths > 0)


class Component(Sublevel):
    """The part of V <= level that lies in a cover's proved boxes."""

    def __init__(self, system: System, level: float, cover: Cover) -> None:
        super().__init__(system, level, cover.T)
        self._tree = cover.tree(system)

    def _boxes(self) -> tuple[Array, Array]:
        return membership.proved_boxes(self._tree)

    def contains(self, z: Balls) -> Array:
        inside = super().contains(z)
        inside[inside] = membership.in_proved_leaves(z[:, inside], self._T, self._tree)
        if self.system.discrete or not self.system.is_ideal:
            inside[inside] = self._is_joined(z[:, inside])
        return inside

    def _is_joined(self, z: Balls) -> Array:
        """Walk down V until x* is in plain view, proving V <= level on each step."""
        joined, rows = np.zeros(z.mid.shape[1], dtype=bool), np.arange(z.mid.shape[1])
        for count in range(_DESCENT_STEPS):
            if count % 4 == 0:
                sees = self._heights.stay_below(z.around(0 * z.mid), z, self.level)
                joined[rows[sees]] = True
                rows, z = rows[~sees], z[:, ~sees]
            if not len(rows):
                break
            step = z.around(self._downhill(z.mid.T).T)
            goes_on = np.any(step.mid != z.mid, axis=0)
            goes_on &= membership.behind_faces(self.system, step)
            goes_on[goes_on] = self._heights.stay_below(z[:, goes_on], step[:, goes_on], self.level)
            rows, z = rows[goes_on], step[:, goes_on]
        return joined

    def _downhill(self, z: Array) -> Array:
        slopes = Evaluator(self.system.gradient, self.system.z)(z) @ self._T
        way = slopes @ self._T.T / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300)
        trials = z - np.r_[0, np.geomspace(1e-4, 0.2, 16)][:, None, None] * way
        falls = np.diff(self._V(trials)[..., 0], axis=0) < 0
        return trials[np.cumprod(falls, axis=0).sum(axis=0), np.arange(len(z))]

    def _seems_inside(self, w: Array) -> Array:
        inside = super()._seems_inside(w)
        rows = np.flatnonzero(inside)
        points = np.hstack([np.zeros((len(rows), self._tree.n_q)), w[rows]])
        inside[rows[self._tree.touching(points, points, self._tree.code == UNREACHED)[0]]] = False
        # Only what x* does not see may be another part.
        if self.system.discrete or not self.system.is_ideal:
            z = w[inside] @ self._T.T
            hidden = (
                self._V(np.linspace(0, 1, 17)[:, None, None] * z).max(axis=0)[:, 0] > self.level
            )
            inside[np.flatnonzero(inside)[hidden]] = self._is_joined(Balls.around(z[hidden].T))
        return inside


class Product(Sublevel):
    """All of V <= level for a maximum of units: the product of their own regions."""

    def __init__(self, system: System, level: float, T: Array, units: list[Unit]) -> None:
        super().__init__(system, level, T)
        self._factors: list[tuple[list[int], Ellipsoid | Sublevel]] = []
        for unit in units:
            states, rows = list(unit.states), T[list(unit.states)]
            names = dict(zip((system.z[i] for i in states), system.z))
            invariant_faces = (e for e in system.invariant_faces if states_in([e]) <= set(states))
            alone = replace(unit.alone, invariant_faces=tuple(substitute(invariant_faces, names)))
            if alone.P is None:
                self._factors.append((states, Sublevel(alone, level, rows[:, rows.any(axis=0)])))
            else:
                self._factors.append((states, Ellipsoid(alone, level)))

    def contains(self, z: Balls) -> Array:
        return np.all([factor.contains(z[states]) for states, factor in self._factors], axis=0)

    def bounds(self) -> tuple[Array, Array]:
        corners = np.zeros((2, self.system.n))
        for states, factor in self._factors:
            corners[:, states] = factor.bounds()
        return corners[0], corners[1]

    def volume(self) -> tuple[float, float]:
        parts = [factor.volume() for _, factor in self._factors]
        volume = math.prod(size for size, _ in parts)
        return volume, math.prod(size + error for size, error in parts) - volume

    def contains_box(self, half_widths: Array) -> bool:
        return all(factor.contains_box(half_widths[states]) for states, factor in self._factors)


def region_of(statement: Statement, level: float, evidence: Evidence | None) -> Region:
    system = statement.system
    if system.P is not None or level == math.inf or evidence is None:
        return Ellipsoid(system, level)
    if isinstance(evidence, Cover):
        return Component(statement.full, level, evidence)
    assert isinstance(evidence, Squares)
    if units := units_of(system):
        return Product(system, level, evidence.T, units)
    return Sublevel(system, level, evidence.T)
