"""The search for the best level at one Taylor order and one richness of the bases."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np
from flint import fmpq_mat

from roa_cert.core.arithmetic.taylor import TooLarge
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions.effort import limited_time
from roa_cert.core.rules.lyapunov.conditions import Windows
from roa_cert.core.rules.lyapunov.frame import Frame
from roa_cert.core.rules.lyapunov.squares import Square, Squares, conditions_of
from roa_cert.numerics.budget import Budget
from roa_cert.search.level.floats import FloatConditions, inverse_root
from roa_cert.search.level.outline import outline
from roa_cert.search.level.sos.decompose import GRACE, Decomposer
from roa_cert.search.level.structure import Structure

_MAX_TRIALS = 40
_QUICK_STATES, _CORNER = 40, 32
_GROWTH = 4.5  # about the power of the size with which the time of an exact inverse grows


@dataclass
class Trials:
    """Tries levels, and keeps the highest that passed and the lowest that did not."""

    in_floats: FloatConditions
    structure: Structure
    decomposer: Decomposer
    order: int
    groups: list[tuple[list[int], FloatConditions | Array]]  # states, and their V or its matrix
    witness: Array | None = None  # as an offset
    windows: Windows = ()
    unmixed: int = 0  # the first so many states are only scaled, as whitening would couple them
    low: float = 0.0
    high: float = math.inf
    evidence: Squares | None = None
    obstacle: str = ""
    model_fails: bool = False  # whether `high` fails for the Taylor model itself
    _hardest: int = 0  # the condition that failed last, which is tried first
    _spare_low: float = math.nan
    _spare_high: float = math.nan

    def attempt(self, level: float, accuracy: float, T: Array | None = None) -> bool:
        graded, spare = self.structure.graded, math.inf
        proofs: dict[int, tuple[Square, ...]] = {}
        try:
            T = self.coordinates(level) if T is None else T
            if level < math.inf:
                self._require_time_to_invert(T)
            with limited_time(self.decomposer.time_left() + GRACE):
                conditions = conditions_of(
                    self.in_floats.system, level, T, graded, self.order, self.windows
                )
            probes = self._probes(T, level)
            for index in sorted(range(len(conditions)), key=lambda k: k != self._hardest):
                found = self.decomposer(index, conditions[index], accuracy, probes)
                spare = min(found.spare, spare)
                if found.proof is None:
                    self.high, self._spare_high = level, found.spare
                    self.model_fails, self._hardest = found.is_false, index
                    return False
                proofs[index] = found.proof
        except TooLarge:
            raise
        except NotProved as reason:
            self.high, self._spare_high, self.obstacle = level, math.nan, str(reason)
            return False
        self.low, self._spare_low = level, spare
        self.evidence = Squares(
            T, graded, self.order, tuple(map(proofs.__getitem__, sorted(proofs))), self.windows
        )
        return True

    def _require_time_to_invert(self, T: Array) -> None:
        """The core inverts V's matrix exactly, in one step that nothing can stop. Time a corner."""
        if self.in_floats.system.P is None or self.in_floats.n <= _QUICK_STATES:
            return
        rows, timer = Frame(self.in_floats.system, T).metric().tolist()[:_CORNER], Budget()
        with contextlib.suppress(ZeroDivisionError):
            fmpq_mat([row[:_CORNER] for row in rows]).inv()
        seconds = timer.spent * (self.in_floats.n / _CORNER) ** _GROWTH
        if seconds > self.decomposer.time_left() / 2 + GRACE:
            raise TooLarge("with so dense a V, sums of squares need a higher time limit")

    def narrow(self, top: float, floor: float, share: float, tol: float) -> None:
        """Close in on the best level, to `tol` or to a `share` of its distance from `top`.

        Levels up to `floor` are of no interest.
        """
        last = None
        for count in range(_MAX_TRIALS):
            low, high = max(self.low, floor), self.high
            wanted = max(tol * high, share * (top - high))
            if high - low <= wanted or high < 1e-12 * top or not self.decomposer.time_left():
                return
            if self._spare_low > 0 > self._spare_high and self._spare_low < math.inf:
                step = self._spare_low / (self._spare_low - self._spare_high)
                level = self.low + step * (high - self.low)
            else:
                level = (low + high) / 2 if low else high * 0.5 ** (1 + count)
            level = min(max(level, low + wanted / 2), high - wanted / 2)
            passed = self.attempt(level, accuracy_for(max(wanted, (high - low) / 30) / high))
            if passed is last:  # the Illinois rule keeps regula falsi from stalling at one end
                self._spare_high /= 1 + passed
                self._spare_low /= 2 - passed
            last = passed

    def _probes(self, T: Array, level: float) -> Array:
        """Return the points of the region's edge in line with the witness, in w."""
        if self.witness is None or level == math.inf:
            return np.zeros((0, self.in_floats.n))
        directions = np.array([self.witness, -self.witness])
        points = directions * self.in_floats.exit_radii(directions, level)[:, None] * (1 - 1e-9)
        return np.linalg.solve(T, np.nan_to_num(points, posinf=0.0, neginf=0.0).T).T

    def coordinates(self, level: float) -> Array:
        """Return a triangular T that puts the region in the unit cube.

        The states that are expanded depend on the first w alone, so only those are expanded.
        """
        order, T = self.structure.order, np.zeros((self.in_floats.n,) * 2)
        for states, V in self.groups:
            places = np.array([order.index(i) for i in states])
            T[np.ix_(*[np.sort(places)] * 2)] = _enclosing(V, level, np.argsort(places))
        if k := self.unmixed:
            extents = np.diag(np.linalg.norm(T[:k], axis=1))
            T[k:, :k] = T[k:, :k] @ np.linalg.solve(T[:k, :k], extents)
            T[:k, :k] = extents
        return T[np.argsort(order)]


def _enclosing(V: FloatConditions | Array, level: float, order: Array) -> Array:
    """Return a lower triangular map of the unit ball that covers V <= level, in this order."""
    if isinstance(V, FloatConditions) and V.system.P is None:
        points = outline(V, level)[:, order]
        T = np.linalg.cholesky(points.T @ points)
        return np.asarray(T * (1.2 * np.linalg.norm(np.linalg.solve(T, points.T), axis=0).max()))
    P = V.hessian_of_V / 2 if isinstance(V, FloatConditions) else V
    if (root := inverse_root(P[np.ix_(order[::-1], order[::-1])])) is None:
        raise NotProved("V is too badly conditioned for floating point")
    return root[::-1, ::-1] * math.sqrt(level * (1 + 1e-5))


def accuracy_for(relative_gap: float) -> float:
    return float(np.clip(1e-4 * relative_gap, 1e-10, 1e-6))
