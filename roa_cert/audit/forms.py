"""Enclosures of second order: Taylor models with their remainder in the coefficients.

A form encloses a function on the cube |d_i| <= 1: at each d, its value is c + g'd + d'Hd for some
coefficients within the balls. Terms of higher degree widen g or H, so the error is of third order
in the size of a box. In an *anchored* space, c holds the value at d = 0, and the other terms
enclose the difference from it. So if the value at 0 is known to be 0, c may be dropped.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement, permutations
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
        """A program's value as a form. Raises `Undefined` unless it is finite."""
        form = value if isinstance(value, Form) else self.constant(value)
        _ = form.range
        return form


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
        """The range of d'Hd. A square lies in [0, 1], so half of its term's size is spared."""
        space, H = self.space, self.H
        if H is space.no_H:
            return ZERO
        halves = [H[i, i].mid() / 2 for i in range(space.m)]
        size = (space.row * H * space.column)[0, 0].abs_upper()
        return sum(halves) + UNIT * (size - sum(map(abs, halves)))

    @cached_property
    def range(self) -> arb:
        own = self.c + self.linear + self.quadratic
        if not (own.is_finite() and self._known.is_finite()):
            raise Undefined("a value may be infinite")
        return own.intersection(self._known)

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
        # A product of a linear and a quadratic term has to keep one of them, and take the other's
        # range. Keeping the linear one is tighter, but in an anchored space g has to stay as it is.
        g, H = self.g * other.c + other.g * self.c, self.g * other.g.transpose()
        for a, b, quartic in ((self, other, other.quadratic), (other, self, ZERO)):
            if a.H is not none and self.space.anchored:
                H += a.H * (b.c + b.linear + quartic)
            elif a.H is not none:
                g, H = g + b.g * a.quadratic, H + a.H * (b.c + quartic)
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


def inner(left: Sequence[Form], right: Sequence[Form], half: Sequence[float]) -> Form:
    """The sum of products, in a space that is not anchored. Its cubic terms may cancel first.

    Each of those loses the factor whose axis has the least `half`. That tends to be 1 in size at
    the worst point, so its range costs the least.
    """
    space = left[0].space
    c, g, H, cubic = ZERO, space.no_g, space.no_H, [space.no_H] * space.m
    for a, b in zip(left, right, strict=True):
        c, g = c + a.c * b.c, g + a.g * b.c + b.g * a.c
        H = H + a.g * b.g.transpose() + a.H * (b.c + b.quadratic) + b.H * a.c
        for first, second in ((a, b), (b, a)):
            if second.H is not space.no_H:  # The cubic terms are the sum of d_j d'C_j d.
                cubic = [C + second.H * k for C, k in zip(cubic, first.g.entries())]
    terms = [C.tolist() for C in cubic]
    for i, j, k in combinations_with_replacement(sorted(range(space.m), key=half.__getitem__), 3):
        size = sum(terms[x][y][z] for x, y, z in set(permutations((i, j, k))))
        if i == j:
            g[k, 0] += (size + size * UNIT) / 2
        else:
            H[j, k] += size * UNIT
    return Form(space, c, g, H)
