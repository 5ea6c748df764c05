"""Arrays of balls in double precision, for the kernel. `arb_balls` has the same interface.

A ball that is not finite means "unknown": its lower end is -inf and its upper end inf.
Each operation here is exact, or is one of the kernel's.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from flint import arb

from roa_cert.core.arithmetic import kernel
from roa_cert.core.arithmetic.elementary import EPS, TINY
from roa_cert.core.arithmetic.program import Gather, Program, Values, apply
from roa_cert.core.arithmetic.quotient_balls import enclose_quotient
from roa_cert.core.arrays import Array

__all__ = ["Balls", "Gather"]


@dataclass(eq=False, repr=False)
class Balls:
    """The sets {mid + t * rad : |t| <= 1}. The last axis runs over a batch of boxes."""

    mid: Array
    rad: Array

    @staticmethod
    def program(function: Callable[..., Any]) -> Callable[..., Any]:
        """Return a quick stand-in for a function of arrays and balls; see `program`."""
        return Program(function)

    @classmethod
    def around(cls, mid: Any, rad: Any = 0.0) -> Self:
        mid, rad = (x if isinstance(x, Values) else np.asarray(x, dtype=float) for x in (mid, rad))
        if mid.shape != rad.shape:
            shape = np.broadcast_shapes(mid.shape, rad.shape)
            mid, rad = (x if x.shape == shape else np.broadcast_to(x, shape) for x in (mid, rad))
        return cls(mid, rad)

    @classmethod
    def column(cls, values: Sequence[arb]) -> Self:
        """Convert Arb balls to an array of shape (len(values), 1)."""
        mid = np.array([float(v.mid()) for v in values]).reshape(-1, 1)
        rad = np.array([float(v.rad()) for v in values]).reshape(-1, 1)
        # Each conversion is off by at most one unit in the last place.
        return cls(mid, (rad + EPS * np.abs(mid)) * (1 + 8 * EPS) + TINY)

    @classmethod
    def stack(cls, parts: Sequence[Self]) -> Self:
        mid = np.concatenate([part.mid for part in parts])
        return cls(mid, np.concatenate([part.rad for part in parts]))

    @classmethod
    def where(cls, is_first: Array, first: Self, second: Self) -> Self:
        return cls(
            np.where(is_first, first.mid, second.mid), np.where(is_first, first.rad, second.rad)
        )

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.mid[index], self.rad[index])

    def __neg__(self) -> Self:
        return type(self)(-self.mid, self.rad)

    def __add__(self, other: Self) -> Self:
        return type(self)(*apply(kernel.SUM, self.mid, self.rad, other.mid, other.rad))

    def __sub__(self, other: Self) -> Self:
        return self + -other

    def __mul__(self, other: Self) -> Self:
        return type(self)(*apply(kernel.PRODUCTS, self.mid, self.rad, other.mid, other.rad))

    def reciprocal(self) -> Self:
        return self.function("recip")

    def function(self, op: str) -> Self:
        if op in kernel.FUNCTIONS:
            return type(self)(*apply(kernel.FUNCTIONS[op], self.mid, self.rad))
        return enclose_quotient(op, self)

    def centres(self) -> Self:
        return self.around(self.mid)

    def radii(self) -> Self:
        return self.around(self.rad)

    def sizes(self) -> Array:
        return apply(kernel.SIZE, self.mid, self.rad)

    def swept(self, rows: Array | None = None) -> Self:
        """Multiply by [-1, 1]: every row, or those in a mask."""
        if rows is None:
            return self.around(0.0, self.sizes())
        order = np.argsort(np.argsort(rows, kind="stable"))
        return self.stack([self[~rows], self[rows].swept()])[order]

    def upper(self) -> Array:
        return apply(kernel.UPPER, self.mid, self.rad)

    def lower(self) -> Array:
        return -(-self).upper()

    def gather(self, plan: Gather) -> Self:
        return type(self)(*apply(kernel.SUM, self.mid, self.rad, plan=plan))

    def total(self) -> Self:
        """Add up all rows, giving shape (1, ...)."""
        return self.gather(Gather(np.zeros(len(self.mid), dtype=np.intp), 1))

    def products(self, other: Self, left: Array, right: Array, plan: Gather) -> Self:
        """Return (self[left] * other[right]).gather(plan), with less work."""
        a, b = self[left], other[right]
        return type(self)(*apply(kernel.PRODUCTS, a.mid, a.rad, b.mid, b.rad, plan=plan))

    def swept_products(self, other: Self, left: Array, right: Array, plan: Gather) -> Self:
        """Return (self[left] * other[right]).swept().gather(plan), with less work."""
        sizes = self.sizes()[left], other.sizes()[right]
        return self.around(0.0, apply(kernel.SIZE_PRODUCTS, *sizes, plan=plan))

    def as_matrix(
        self, rows: Array, columns: Array, shape: tuple[int, int]
    ) -> Callable[[Self], Self]:
        """Return multiplication by the matrix that has this column's balls at distinct places."""
        plan, table = Gather(rows, shape[0]), np.hstack([self.mid, self.rad])

        def multiply(x: Self) -> Self:
            x = x[columns]
            return type(self)(*apply(kernel.LINEAR, x.mid, x.rad, plan=plan, table=table))

        return multiply
