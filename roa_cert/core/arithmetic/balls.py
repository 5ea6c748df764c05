"""Arrays of balls, in floats with bounded rounding error. `arb_balls` has the same interface.

A ball that is not finite means "unknown": its lower end is -inf and its upper end inf.
The bounds assume IEEE 754 doubles that round to nearest, and no more.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from flint import arb

from roa_cert.core.arrays import Array
from roa_cert.core.expressions.exact import ball_function

EPS = 2.0**-52  # twice the relative error of one operation
# Covers every underflow, and is large enough that its own square is not subnormal (slow).
TINY = 2.0**-480


def _padded(radius: Array, operations: int = 8) -> Array:
    """Make up for the rounding in a non-negative result of so many chained operations."""
    return radius * (1 + operations * EPS) + TINY


class Gather:
    """A plan to add up rows: row k of the input goes to row `targets[k]` of `size` outputs."""

    def __init__(self, targets: Sequence[int] | Array, size: int) -> None:
        self.targets, self.size = np.asarray(targets, dtype=np.intp), size
        self.depth = int(np.bincount(self.targets, minlength=1).max())

        self._order = np.argsort(self.targets, kind="stable")
        self._filled, self._starts = np.unique(self.targets[self._order], return_index=True)

    def __call__(self, rows: Array) -> Array:
        sums = np.zeros((self.size, *rows.shape[1:]))
        if len(self._order):
            sums[self._filled] = np.add.reduceat(rows[self._order], self._starts, axis=0)
        return sums


class Balls:
    """The sets {mid + t * rad : |t| <= 1}. The last axis runs over a batch of boxes."""

    __slots__ = ("mid", "rad")

    def __init__(self, mid: Array, rad: Array) -> None:
        self.mid, self.rad = mid, rad

    @classmethod
    def around(cls, mid: Array | float, rad: Array | float = 0.0) -> Self:
        mid = np.asarray(mid, dtype=float)
        return cls(mid, np.zeros(mid.shape) + rad)

    @classmethod
    def column(cls, values: Sequence[arb]) -> Self:
        """Convert Arb balls to an array of shape (len(values), 1)."""
        mid = np.array([float(v.mid()) for v in values]).reshape(-1, 1)
        rad = np.array([float(v.rad()) for v in values]).reshape(-1, 1)
        # Each conversion is off by at most one unit in the last place.
        return cls(mid, _padded(rad + EPS * np.abs(mid)))

    @classmethod
    def stack(cls, parts: Sequence[Self]) -> Self:
        mid = np.concatenate([part.mid for part in parts])
        return cls(mid, np.concatenate([part.rad for part in parts]))

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.mid[index], self.rad[index])

    def __neg__(self) -> Self:
        return type(self)(-self.mid, self.rad)

    def __add__(self, other: Self) -> Self:
        mid = self.mid + other.mid
        return type(self)(mid, _padded(self.rad + other.rad + EPS * np.abs(mid)))

    def __sub__(self, other: Self) -> Self:
        return self + -other

    def __mul__(self, other: Self) -> Self:
        mid = self.mid * other.mid
        rad = np.abs(self.mid) * other.rad + self.rad * (np.abs(other.mid) + other.rad)
        return type(self)(mid, _padded(rad + EPS * np.abs(mid)))

    def reciprocal(self) -> Self:
        size = np.abs(self.mid)
        clearance = np.where(size > self.rad, size - self.rad, np.nan)
        return type(self)(1 / self.mid, _padded((self.rad / clearance + EPS) / size))

    def function(self, op: str) -> Self:
        """Apply a primitive through Arb: numpy's own functions promise no error bound."""
        if op == "recip":
            return self.reciprocal()
        # Boxes share most of their coordinates, so few of the arguments are distinct.
        known = np.isfinite(self.mid + self.rad)
        pairs = np.where(known, self.mid, 0.0) + 1j * np.where(known, self.rad, 0.0)
        distinct, index = np.unique(pairs, return_inverse=True)
        values = self.column([ball_function(op, arb(p.real, p.imag)) for p in distinct.tolist()])
        return type(self)(np.where(known, values.mid[index, 0], np.nan), values.rad[index, 0])

    def centres(self) -> Self:
        return self.around(self.mid)

    def radii(self) -> Self:
        return self.around(self.rad)

    def swept(self, rows: Array | None = None) -> Self:
        """Multiply by [-1, 1]: every row, or those in a mask."""
        wide = _padded(np.abs(self.mid) + self.rad)
        if rows is None:
            return type(self)(np.zeros(wide.shape), wide)
        mask = rows[:, None]
        return type(self)(np.where(mask, 0.0, self.mid), np.where(mask, wide, self.rad))

    def upper(self) -> Array:
        top = self.mid + _padded(self.rad + 2 * EPS * np.abs(self.mid))
        return np.where(np.isfinite(top), top, np.inf)

    def lower(self) -> Array:
        return -(-self).upper()

    def gather(self, plan: Gather) -> Self:
        # A sum of k floats, in any order, is off by at most k * EPS times the sum of their sizes.
        rad = plan(self.rad + plan.depth * EPS * np.abs(self.mid))
        return type(self)(plan(self.mid), _padded(rad, plan.depth + 8))

    def total(self) -> Self:
        """Add up all rows, giving shape (1, ...)."""
        count = len(self.mid)
        rad = (self.rad + count * EPS * np.abs(self.mid)).sum(axis=0, keepdims=True)
        return type(self)(self.mid.sum(axis=0, keepdims=True), _padded(rad, count + 8))

    def swept_products(self, other: Self, left: Array, right: Array, plan: Gather) -> Self:
        """Return (self[left] * other[right]).swept().gather(plan), with less work."""
        a, b = np.abs(self.mid) + self.rad, np.abs(other.mid) + other.rad
        rad = _padded(plan(a[left] * b[right]), plan.depth + 8)
        return type(self)(np.zeros(rad.shape), rad)

    def as_matrix(
        self, rows: Array, columns: Array, shape: tuple[int, int]
    ) -> Callable[[Self], Self]:
        """Return multiplication by the matrix that has this column's balls at distinct places."""
        depth = int(np.bincount(rows, minlength=1).max()) + 8
        mid, rad, plan = self.mid, self.rad, Gather(rows, shape[0])
        size, error = np.abs(mid) + rad, rad + depth * EPS * np.abs(mid)

        def multiply(x: Self) -> Self:
            x = x[columns]
            spread = plan(size * x.rad + error * np.abs(x.mid))
            return type(self)(plan(mid * x.mid), _padded(spread, 2 * depth))

        return multiply
