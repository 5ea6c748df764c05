"""Enclosures of second order: Taylor models with their remainder in the coefficients.

A form encloses a function on the cube |d_i| <= 1: at each d, its value is c + g'd + d'Hd for some
coefficients within the balls. Terms of higher degree go into H, so the error is of third order in
the size of a box. In an *anchored* space, c holds the value at d = 0, and the other terms enclose
the difference from that value. So if the value at 0 is known to be 0, c may be dropped.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from flint import arb, arb_mat

from .balls import KINKS, UNIT, ZERO, Undefined, between, enclose, slope, taylor


class Space:
    """The forms in m variables."""

    def __init__(self, m: int, anchored: bool = False):
        self.m, self.anchored = m, anchored
        self.column, self.row = arb_mat(m, 1, [UNIT] * m), arb_mat(1, m, [UNIT] * m)
        self.no_g, self.no_H = arb_mat(m, 1), arb_mat(m, m)

    def constant(self, c: arb) -> "Form":
        return Form(self, c, self.no_g, self.no_H, c)

    def affine(self, c: Any, coefficients: Sequence[Any]) -> "Form":
        return Form(self, arb(c), arb_mat(self.m, 1, list(coefficients)), self.no_H)

    def form(self, value: "Form | arb") -> "Form":
        return value if isinstance(value, Form) else self.constant(value)


class Form:
    """An enclosure. `known` is a ball that holds all its values, if there is one at hand."""

    def __init__(self, space: Space, c: arb, g: arb_mat, H: arb_mat, known: arb = None):
        self.space, self.c, self.g, self.H = space, c, g, H
        self._known = self.c + self.linear + self.quadratic if known is None else known

    @cached_property
    def linear(self) -> arb:
        """The range of g'd."""
        return (self.space.row * self.g)[0, 0]

    @cached_property
    def quadratic(self) -> arb:
        """The range of d'Hd."""
        space = self.space
        return ZERO if self.H is space.no_H else (space.row * self.H * space.column)[0, 0]

    @cached_property
    def range(self) -> arb:
        own = self.c + self.linear + self.quadratic
        if not (own.is_finite() and self._known.is_finite()):
            raise Undefined("a value may be infinite")
        return own.intersection(self._known)

    def finite(self) -> "Form":
        """Itself; it raises `Undefined` if a coefficient is not finite."""
        self.range.is_finite()
        return self

    def without_constant(self) -> "Form":
        assert self.space.anchored
        return Form(self.space, ZERO, self.g, self.H)

    def __add__(self, other: Any) -> "Form":
        if not isinstance(other, Form):
            return Form(self.space, self.c + other, self.g, self.H, self._known + other)
        none = self.space.no_H
        H = other.H if self.H is none else self.H if other.H is none else self.H + other.H
        return Form(self.space, self.c + other.c, self.g + other.g, H, self._known + other._known)

    def __mul__(self, other: Any) -> "Form":
        none = self.space.no_H
        if not isinstance(other, Form):
            H = none if self.H is none else self.H * other
            return Form(self.space, self.c * other, self.g * other, H, self._known * other)
        # With a = a1 + d'Ad and b = b1 + d'Bd, where a1 and b1 are affine:
        # ab = a1 b1 + b d'Ad + a1 d'Bd.
        H = self.g * other.g.transpose()
        if self.H is not none:
            H += self.H * other.range
        if other.H is not none:
            H += other.H * (self.c + self.linear)
        g = self.g * other.c + other.g * self.c
        return Form(self.space, self.c * other.c, g, H, self.range * other.range)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Form":
        return self * -1

    def __sub__(self, other: Any) -> "Form":
        return self + -other

    def __rsub__(self, other: Any) -> "Form":
        return -self + other

    def apply(self, op: str, p: Any = None) -> "Form":
        x, space = self.range, self.space
        values = enclose(op, x, p)
        if op in KINKS and not x.contains(0):
            return (
                space.constant(values) if op == "sign" or values.is_zero() else self * slope(op, x)
            )
        if op in ("abs", "relu") and not space.anchored and x.rad() > 0:
            # The function lies above a line through 0 that is parallel to its chord, and it is
            # convex, so the gap is largest at an end.
            low, high = x.lower(), x.upper()
            tilt = ((enclose(op, high) - enclose(op, low)) / (high - low)).mid()
            tilt = tilt.min(arb(1)).max(arb(-1 if op == "abs" else 0))
            gap = (enclose(op, low) - tilt * low).max(enclose(op, high) - tilt * high)
            line = self * tilt + between(0, gap)
            return Form(space, line.c, line.g, line.H, values)
        try:
            return self._expanded(op, p, values)
        except Undefined:
            if space.anchored:
                raise
            return space.constant(values)

    def _expanded(self, op: str, p: Any, values: arb) -> "Form":
        """f(c + e) = f(c) + f'(c) e + t e^2, where Taylor's theorem gives two bounds on t."""
        hull, e = self.range.union(self.c), self.linear + self.quadratic
        if op in KINKS:
            s = slope(op, hull)
            return Form(self.space, enclose(op, self.c), self.g * s, self.H * s, values)
        at, over = taylor(op, self.c, 3, p), taylor(op, hull, 4, p)
        t = over[2].intersection(at[2] + over[3] * e)
        H = (self.g * t) * self.g.transpose()
        if self.H is not self.space.no_H:  # e^2 = (g'd)^2 + (g'd + e) d'Hd.
            H += self.H * (at[1] + t * (self.linear + e))
        return Form(self.space, at[0], self.g * at[1], H, values)
