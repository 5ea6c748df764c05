"""Taylor models over one time step (Berz and Makino).

A model is a polynomial in the time t in [0, 1], of degree 2 in variables d in [-1, 1]^m, and of
degree 1 in variables v = G e with e in a cube. It encloses a quantity if, for each (t, d, v), some
choice of coefficients from their balls gives that quantity's value. Terms of higher degree are
bounded, and widen the coefficients.

In an anchored basis, which has no v, the first term also encloses the value at d = 0, and the
others enclose the difference from it. So the first term may be dropped where that value is known to
be 0.
"""

from __future__ import annotations

from functools import cached_property
from math import comb

from flint import arb, arb_mat, arb_poly, fmpq

from .balls import UNIT, Undefined, between, enclose, taylor
from .forms import Form, Space

ORDER = 5  # The degree in time.
STEP = arb(0.5, 0.5)
ZERO = arb_poly([])


def cube(size: int) -> arb_mat:
    """The column of intervals [-1, 1]. A matrix times it bounds the image of the cube."""
    return arb_mat(size, 1, [UNIT] * size)


class Basis:
    """The monomials of a model, in order: 1, each d_i, each d_i d_j with i <= j, and each v_k."""

    def __init__(self, m: int, generators: arb_mat, anchored: bool = False) -> None:
        self.m, self.generators, self.anchored = m, generators, anchored
        self.pairs = [(i, j) for i in range(m) for j in range(i, m)]
        self.pair_ranges = [STEP if i == j else UNIT for i, j in self.pairs]
        self.first_v = 1 + m + len(self.pairs)
        self.size = self.first_v + generators.nrows()
        self.cube = cube(generators.ncols())

    def model(self, coefficients: list[arb]) -> Model:
        """The model that is constant in time, with these first coefficients."""
        rest = [ZERO] * (self.size - len(coefficients))
        return Model(self, [arb_poly([c]) for c in coefficients] + rest)

    def lift(self, value: Model | Form | arb) -> Model:
        if isinstance(value, Form):
            square = [value.H[i, j] + (value.H[j, i] if i != j else 0) for i, j in self.pairs]
            return self.model([value.c, *value.g.entries(), *square])
        return value if isinstance(value, Model) else self.model([value])

    def form(self, space: Space, coefficients: list[arb], slopes: list[arb]) -> Form:
        """The form with these terms in d, and these slopes in the space's further variables."""
        g, H = coefficients[1 : 1 + self.m] + slopes, arb_mat(space.m, space.m)
        for (i, j), c in zip(self.pairs, coefficients[1 + self.m :]):
            H[i, j] = H[j, i] = c if i == j else c / 2
        return Form(space, coefficients[0], arb_mat(space.m, 1, g), H)

    def v(self, k: int) -> Model:
        return self.model([arb(0)] * (self.first_v + k) + [arb(1)])


def shorten(p: arb_poly) -> arb_poly:
    """Fold the powers of t above ORDER into the last coefficient."""
    if p.degree() <= ORDER:
        return p
    return p.truncate(ORDER) + arb_poly([p.right_shift(ORDER)(STEP)]).left_shift(ORDER)


class Model:
    def __init__(self, basis: Basis, terms: list[arb_poly]) -> None:
        self.basis, self.terms = basis, terms

    def at(self, t: arb) -> list[arb]:
        return [p(t) for p in self.terms]

    @cached_property
    def ranges(self) -> tuple[arb, arb, arb, arb]:
        """The ranges of the terms of degree 0, 1 and 2 in d, and of those in v."""
        basis, values = self.basis, self.at(STEP)
        linear = sum((c * UNIT for c in values[1 : 1 + basis.m]), arb(0))
        square = sum((c * r for c, r in zip(values[1 + basis.m :], basis.pair_ranges)), arb(0))
        row = values[basis.first_v :]
        rest = (arb_mat([row]) * basis.generators * basis.cube)[0, 0] if row else arb(0)
        return values[0], linear, square, rest

    @property
    def range(self) -> arb:
        return sum(self.ranges, arb(0))

    def largest(self, side: int, t: arb) -> arb:
        """Bounds side times the model at the times t. Unlike a radius, it is exact if affine."""
        basis, values = self.basis, self.at(t)
        rest = sum((c * r for c, r in zip(values[1 + basis.m :], basis.pair_ranges)), values[0])
        errors = (arb_mat([values[basis.first_v :]]) * basis.generators).entries()
        return sum((a.abs_upper() for a in values[1 : 1 + basis.m] + errors), side * rest)

    def form(self, space: Space, t: arb) -> Form:
        """A form in the d that holds the model at the times t."""
        return self.basis.form(space, (self + self.ranges[3]).at(t), [])

    def midpoint(self) -> Model:
        """A polynomial next to this model, with exact coefficients and a degree below ORDER."""
        terms = [arb_poly([c.mid() for c in p.coeffs()[:ORDER]]) for p in self.terms]
        return Model(self.basis, terms)

    def without_constant(self) -> Model:
        return Model(self.basis, [ZERO, *self.terms[1:]])

    def __add__(self, other: Model | arb_poly | arb) -> Model:
        if isinstance(other, Model):
            return Model(self.basis, [p + q for p, q in zip(self.terms, other.terms)])
        return Model(self.basis, [self.terms[0] + other, *self.terms[1:]])

    def __sub__(self, other: Model | arb) -> Model:
        if isinstance(other, Model):
            return Model(self.basis, [p - q for p, q in zip(self.terms, other.terms)])
        return self + -other

    def __mul__(self, other: Model | arb_poly | arb) -> Model:
        basis, a = self.basis, self.terms
        if not isinstance(other, Model):
            return Model(basis, [shorten(p * other) for p in a])
        b, m = other.terms, basis.m
        (_, a1, a2, av), (_, b1, b2, bv) = self.ranges, other.ranges
        # The terms of degree 3 and 4 in d, a1 b2 + a2 (b1 + b2), widen those of degree 2.
        a0, b0 = a[0] + a1, b[0] + (b1 + b2)
        terms = [a[0] * b[0] + (av * (b1 + b2 + bv) + (a1 + a2) * bv)]
        terms += [a[0] * b[k] + b[0] * a[k] for k in range(1, 1 + m)]
        for k, (i, j) in enumerate(basis.pairs, 1 + m):
            product = a[1 + i] * b[1 + j] if i == j else a[1 + i] * b[1 + j] + a[1 + j] * b[1 + i]
            terms.append(product + a0 * b[k] + b0 * a[k])
        terms += [a[0] * b[k] + b[0] * a[k] for k in range(basis.first_v, basis.size)]
        return Model(basis, [shorten(p) for p in terms])

    __radd__ = __add__
    __rmul__ = __mul__

    def apply(self, op: str, p: fmpq | None = None) -> Model:
        """A function of the model. Raises Undefined unless it is defined on all of it."""
        if op == "pow" and p == 2:
            return self * self
        if op in ("abs", "relu", "sign"):
            return self._kink(op)
        # Taylor's theorem about the first term a(t), with Lagrange's remainder of degree 3. Its
        # coefficients g0, g1, g2 are functions of a(t), and are expanded about a(0) in their turn.
        offset, centre = self.without_constant(), self.terms[0](arb(0)).mid()
        inner = taylor(op, centre, ORDER + 2, p)
        outer = taylor(op, self.ranges[0].union(centre), ORDER + 3, p)
        rows = [[*inner[j : j + ORDER], outer[j + ORDER]] for j in range(3)]
        series = [[comb(k + j, j) * c for k, c in enumerate(row)] for j, row in enumerate(rows)]
        g0, g1, g2 = (shorten(arb_poly(row)(self.terms[0] - centre)) for row in series)
        g3 = taylor(op, self.range.union(self.ranges[0]), 4, p)[3]
        return offset * g1 + offset * offset * (g2 + g3 * offset.range) + g0

    def _kink(self, op: str) -> Model:
        span = self.range
        if op == "sign":
            if self.basis.anchored and span.contains(0):
                raise Undefined("a sign may switch next to the equilibrium")
            return self.basis.lift(arb(1) if span > 0 else arb(-1) if span < 0 else UNIT)
        left = arb(-1 if op == "abs" else 0)  # The slope to the left of the kink.
        if span >= 0 or span <= 0:
            return self if span >= 0 else self * left
        if self.basis.anchored or not span.is_finite():
            return self.without_constant() * between(left, arb(1)) + enclose(
                op, self.ranges[0], None
            )
        # For k in [0, 1], max(a, 0) - k a is not negative, and is largest at an end of the range.
        low, high = span.lower(), span.upper()
        k = arb(min(max(float(high / (high - low)), 0.0), 1.0))
        gap = between(arb(0), (high * (1 - k)).max(-low * k))
        return self * (left + (1 - left) * k) + (1 - left) * gap
