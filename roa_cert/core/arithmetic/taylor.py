"""Taylor models about w = 0, in exact rationals, with the remainder in the coefficients.

A model encloses e if, at each w in the box and for each q,

    e = sum over monomials of  c_a(w) w^a,  with |c_a(w) - mid_a| <= rad_a.

So the remainder vanishes at 0 as fast as the terms that it stands for. As with `forms`, the
constant coefficient is the true value at 0, and the linear ones follow the chain rule.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, reduce

from flint import arb, fmpq, fmpq_mpoly

from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import derivative, substitute
from roa_cert.core.expressions.effort import spend
from roa_cert.core.expressions.exact import dyadic, enclose, precision, to_fmpq, to_fraction
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.polynomial import Monomial, coefficients, ring

MAX_ORDER = 25
MAX_PAIRS = 3_000_000  # of terms, in one product
MAX_TERMS = 60_000
_PIECES = 16
_MAX_BITS = 8192  # nested functions would otherwise multiply the digits at each depth
_T = ex.var("t", 0)
_GLOBAL_SLOPES = {"sin": (-1, 1), "cos": (-1, 1), "tanh": (0, 1), "atan": (0, 1)}

Interval = tuple[fmpq, fmpq]


class TooLarge(NotProved):
    """A model or a program would exceed a size limit."""


@dataclass(frozen=True)
class Model:
    mid: fmpq_mpoly
    rad: fmpq_mpoly

    def __add__(self, other: "Model") -> "Model":
        return Model(self.mid + other.mid, self.rad + other.rad)

    def __mul__(self, other: "Model") -> "Model":
        if (len(self.mid) + len(self.rad)) * (len(other.mid) + len(other.rad)) > MAX_PAIRS:
            raise TooLarge(f"the expanded dynamics exceed the limit of {MAX_TERMS:,} terms")
        spend(1)
        rad = self.rad * other.rad
        for a, b in ((self, other), (other, self)):
            if not a.rad.is_zero():
                rad += a.rad * _absolute(b.mid)
        mid = self.mid * other.mid
        if len(mid) + len(rad) > MAX_TERMS:
            raise TooLarge(f"the expanded dynamics exceed the limit of {MAX_TERMS:,} terms")
        return Model(mid, rad)

    def scaled(self, factor: fmpq | int) -> "Model":
        return Model(self.mid * factor, self.rad * abs(factor))

    def terms(self) -> dict[Monomial, tuple[fmpq, fmpq]]:
        mid, rad, zero = coefficients(self.mid), coefficients(self.rad), fmpq(0)
        return {m: (mid.get(m, zero), rad.get(m, zero)) for m in mid | rad}

    def constant(self) -> tuple[fmpq, fmpq]:
        origin = (0,) * self.mid.context().nvars()
        return self.mid[origin], self.rad[origin]

    def without_constant(self) -> "Model":
        mid, rad = self.constant()
        return Model(self.mid - mid, self.rad - rad)


def _absolute(p: fmpq_mpoly) -> fmpq_mpoly:
    return p.context().from_dict({m: abs(c) for m, c in zip(p.monoms(), p.coeffs())})


def _ends(ball: arb) -> Interval:
    if not ball.is_finite() or not abs(ball) < arb(2) ** 2000:
        raise NotProved("a function is not bounded on the region's bounding box")
    with precision(80):
        if abs(ball) < arb(2) ** -2000 and not ball.is_zero():
            ball = arb(0, arb(2) ** -2000)
        return to_fmpq(dyadic(ball.lower())), to_fmpq(dyadic(ball.upper()))


def _shortened(mid: fmpq, rad: fmpq) -> tuple[fmpq, fmpq]:
    with precision():
        low, high = _ends(arb(mid) + arb(rad) * arb(0, 1))
    return (low + high) / 2, (high - low) / 2


@cache
def _coefficient(op: str, k: int) -> Expr:
    """Return op's k-th derivative over k!, as a function of t."""
    return ex.apply(op, _T) if k == 0 else derivative([_coefficient(op, k - 1)], _T)[0] / k


class TaylorAlgebra:
    """Builds models on a box round 0, or on all of space if `box` is None.

    Only the `graded` variables count towards a term's degree. Terms above `order` + 1 are
    folded into the coefficients of that degree.
    """

    def __init__(
        self,
        variables: Sequence[Expr],
        box: Sequence[Interval] | None,
        order: int,
        graded: Collection[int],
    ) -> None:
        self.box, self.order, self.graded = box, order, sorted(graded)
        self.ring = ring(len(variables))
        zero = self.ring.constant(0)
        self._models = {v: Model(g, zero) for v, g in zip(variables, self.ring.gens())}

    def between(self, low: fmpq | int, high: fmpq | int) -> Model:
        mid, rad = fmpq(low + high) / 2, fmpq(high - low) / 2
        return Model(self.ring.constant(mid), self.ring.constant(rad))

    def __call__(self, roots: Sequence[Expr]) -> list[Model]:
        models = self._models
        order = ex.in_order(roots, leaves=models)
        powers = {e: found for e in order if (found := ex.as_smooth_power(e))}
        for e in ex.in_order(roots, leaves=[*models, *powers]) if powers else order:
            if e not in models:
                models[e] = self._power(e, *powers[e]) if e in powers else self._model(e, models)
        return [models[root] for root in roots]

    def _model(self, e: Expr, models: Mapping[Expr, Model]) -> Model:
        args = [models[arg] for arg in e.args]
        if not e.variables:
            return self._number(e)
        if e.op == "var":
            return self.between(-1, 1)  # a parameter's range
        if e.op == "sum":
            parts = (a.scaled(to_fmpq(c)) for c, a in zip(e.data[1], args))
            return sum(parts, self._number(ex.const(e.data[0])))
        if e.op == "mul":
            factors = [a for a, power in zip(args, e.data) for _ in range(power)]
            return reduce(lambda a, b: self.truncate(a * b), factors)
        if e.op == "max":
            return self._maximum(*args)
        if e.op == "unit":
            return self.between(-1, 1)
        if e.op == "sign":
            low, high = self.range(args[0]) if self.box else (-1, 1)
            return self.between(1 if low > 0 else -1, -1 if high < 0 else 1)
        return self._compose(e.op, args[0])

    def _power(self, e: Expr, base: Expr, p: Fraction) -> Model:
        """Where the base starts from 0, a^p is a whole power of a times a bounded root of it."""
        a, whole = self([base])[0], math.ceil(p) - 1
        if self.box is None or any(a.constant()):
            return self._compose("exp", self(e.args)[0])
        top = ex.real_power(ex.const(to_fraction(self.range(a)[1])), p - whole)
        root = self.between(0, _ends(enclose([top])[0])[1])
        return reduce(lambda a, b: self.truncate(a * b), [a] * whole, root)

    def _number(self, e: Expr) -> Model:
        if e.op == "const":
            return self.between(to_fmpq(e.data), to_fmpq(e.data))
        return self.between(*_ends(enclose([e])[0]))

    def _monomial_range(self, monomial: Sequence[int]) -> Interval:
        assert self.box is not None
        spend(1)
        low = high = fmpq(1)
        for (a, b), power in zip(self.box, monomial):
            if power:
                ends = [x * y for x in (low, high) for y in (a**power, b**power, 0)]
                low, high = min(ends), max(ends)
        return low, high

    def range(self, a: Model) -> Interval:
        low = high = fmpq(0)
        for monomial, (mid, rad) in a.terms().items():
            ends = [c * x for c in (mid - rad, mid + rad) for x in self._monomial_range(monomial)]
            low, high = low + min(ends), high + max(ends)
        return low, high

    def degree(self, monomial: Monomial) -> int:
        return sum(monomial[i] for i in self.graded)

    def truncate(self, a: Model) -> Model:
        if self.box is None or max(a.mid.total_degree(), a.rad.total_degree()) <= self.order + 1:
            return a
        mids: dict[Monomial, fmpq] = {}
        rads: dict[Monomial, fmpq] = {}
        for monomial, (mid, rad) in a.terms().items():
            if (excess := self.degree(monomial) - self.order - 1) > 0:
                kept = list(monomial)
                while excess:  # squares go first: their range is half as wide
                    i = max(self.graded, key=kept.__getitem__)
                    step = min(2, excess, kept[i])
                    kept[i], excess = kept[i] - step, excess - step
                low, high = self._monomial_range([p - k for p, k in zip(monomial, kept)])
                rad = abs(mid) * (high - low) / 2 + rad * max(-low, high)
                monomial, mid = tuple(kept), mid * (low + high) / 2
            if max(mid.height_bits(), rad.height_bits()) > _MAX_BITS:
                mid, rad = _shortened(mid, rad)
            mids[monomial] = mids.get(monomial, 0) + mid
            rads[monomial] = rads.get(monomial, 0) + rad
        return Model(self.ring.from_dict(mids), self.ring.from_dict(rads))

    def _maximum(self, a: Model, b: Model) -> Model:
        gap = a + b.scaled(-1)
        if self.box is not None:
            low, high = self.range(gap)
            if low >= 0 or high <= 0:
                return a if low >= 0 else b
        (a0, a_rad), (b0, b_rad) = a.constant(), b.constant()
        at_zero = self.between(max(a0 - a_rad, b0 - b_rad), max(a0 + a_rad, b0 + b_rad))
        return at_zero + b.without_constant() + self.between(0, 1) * gap.without_constant()

    def _compose(self, op: str, a: Model) -> Model:
        (mid, rad), t = a.constant(), a.without_constant()
        centre = ex.const(to_fraction(mid))
        with precision():
            ball = arb(mid) + arb(rad) * arb(0, 1)
        if self.box is None:
            if op not in _GLOBAL_SLOPES:
                raise NotProved(f"{op} has no bounded slope")
            order, series = 0, self.between(*_GLOBAL_SLOPES[op])
        else:
            order, series = self.order, self._remainder(op, ball, self.range(t))
        for k in range(order, -1, -1):
            value = self.between(*_ends(enclose([_coefficient(op, k)], {_T: ball})[0]))
            if rad == 0:  # keep rational coefficients exact, so that they can cancel
                value = self._number(substitute([_coefficient(op, k)], {_T: centre})[0])
            series = value + self.truncate(series * t)
        return series

    def _remainder(self, op: str, centre: arb, reach: Interval) -> Model:
        # The coefficient of t^(N+1) is the mean of op^(N+1)(c + s t) / (N+1)! over s in [0, 1],
        # with weight (N+1) (1 - s)^N. For s <= j/J the point lies in the first j of J pieces.
        top = self.order + 1
        ranges = []
        for end in reach:
            low, high, seen = fmpq(0), fmpq(0), None
            for j in range(_PIECES):
                with precision():
                    piece = centre + arb(end * j / _PIECES).union(arb(end * (j + 1) / _PIECES))
                ends = _ends(enclose([_coefficient(op, top)], {_T: piece})[0])
                seen = ends if seen is None else (min(seen[0], ends[0]), max(seen[1], ends[1]))
                weight = fmpq((_PIECES - j) ** top - (_PIECES - j - 1) ** top, _PIECES**top)
                low, high = low + weight * seen[0], high + weight * seen[1]
            ranges += [low, high]
        return self.between(min(ranges), max(ranges))


def root_above(square: Fraction) -> fmpq:
    """Return a short rational that is at least sqrt(square)."""
    scale = 2 ** (24 + max(0, square.denominator.bit_length() - square.numerator.bit_length()))
    return fmpq(math.isqrt(math.ceil(square * scale**2)) + 1, scale)
