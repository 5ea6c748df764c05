"""Second-order forms: quadratics with ball coefficients that enclose a function on a box.

A box is centre + half * d with |d_i| <= 1; write d_0 = 1. A form encloses e if, at each d,

    e = sum over its terms (i, j) of  c_ij(d) d_i d_j,  with each c_ij(d) in its ball.

Every operation also keeps this invariant, on which the proof at the equilibrium rests: c_00 is
the value at the centre, and c_0j follows the chain rule there (with any slope of a kink).
A product of three or four d's keeps its two highest indices, and the others go into the ball.
States in which the problem is linear are given the highest indices, so they cost no accuracy.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from roa_cert.core.arithmetic.balls import Balls, Gather
from roa_cert.core.arrays import Array
from roa_cert.core.expressions import quotients

Term = tuple[int, int]
Terms = tuple[Term, ...]  # sorted, and (0, 0) is always there


@dataclass(frozen=True)
class Form:
    terms: Terms
    balls: Balls  # one row per term, one column per box

    @property
    def centre(self) -> Balls:
        return self.balls[:1]

    def spread(self) -> Array:
        """Bound |e - e(centre)| over the box."""
        return self.balls[1:].swept().total().upper()

    def times(self, factor: Balls) -> "Form":
        return Form(self.terms, self.balls * factor)

    def with_centre(self, value: Balls) -> "Form":
        return Form(self.terms, value.stack([value, self.balls[1:]]))

    def __neg__(self) -> "Form":
        return Form(self.terms, -self.balls)

    def __getitem__(self, boxes: Array) -> "Form":
        return Form(self.terms, self.balls[:, boxes])


def constant(value: Balls) -> Form:
    return Form(((0, 0),), value)


def highest_two(indices: Sequence[int]) -> Term:
    *_, i, j = sorted([0, 0, *indices])
    return i, j


@lru_cache(maxsize=4096)
def _sum_plan(parts: tuple[Terms, ...]) -> tuple[Terms, Gather]:
    terms = tuple(sorted(set().union(*parts)))
    row = {term: k for k, term in enumerate(terms)}
    return terms, Gather([row[term] for part in parts for term in part], len(terms))


def add(*forms: Form) -> Form:
    terms, plan = _sum_plan(tuple(form.terms for form in forms))
    return Form(terms, forms[0].balls.stack([form.balls for form in forms]).gather(plan))


def dense(matrix: Callable[[Balls], Balls], parts: Sequence[Form], count: int) -> list[Form]:
    """Multiply a vector of forms by a matrix of constants with `count` rows, in one operation."""
    terms, first = _sum_plan(tuple(part.terms for part in parts))[0], parts[0].balls
    zeros = Form(terms, (first[:1] * first.around(0.0))[np.zeros(len(terms), dtype=np.intp)])
    filled = (part if part.terms == terms else add(part, zeros) for part in parts)
    images = matrix(first.stack([part.balls[None] for part in filled]))
    return [Form(terms, images[k]) for k in range(count)]


Pairs = tuple[Array, Array, Gather]


@lru_cache(maxsize=1024)
def _product_plan(left: Terms, right: Terms) -> tuple[Terms, Pairs, Pairs]:
    a, b = (index.ravel() for index in np.indices((len(left), len(right))))
    factors = np.sort(np.hstack([np.array(left)[a], np.array(right)[b]]), axis=1)
    size = int(factors.max()) + 1
    keys, target = np.unique(factors[:, 2] * size + factors[:, 3], return_inverse=True)
    is_exact = factors[:, 1] == 0
    exact, swept = ((a[k], b[k], Gather(target[k], len(keys))) for k in (is_exact, ~is_exact))
    return tuple(divmod(key, size) for key in keys.tolist()), exact, swept


def multiply(a: Form, b: Form) -> Form:
    terms, (left, right, plan), swept = _product_plan(a.terms, b.terms)
    exact = a.balls.products(b.balls, left, right, plan)
    return Form(terms, exact + a.balls.swept_products(b.balls, *swept))


def power(a: Form, exponent: int) -> Form:
    if exponent == 1:
        return a
    half = power(a, exponent // 2)
    square = multiply(half, half)
    return multiply(square, a) if exponent % 2 else square


def compose(op: str, a: Form) -> Form:
    """Enclose op(a) as op(c) + op'(c) t + k t^2, with t = a - c and k in a ball (Taylor)."""
    spread = a.spread()
    value, slope, curvature = expansion(op, a.centre, spread)
    t = a.with_centre(value.around(np.zeros(spread.shape)))
    return add(t.times(slope), multiply(t, t).times(curvature)).with_centre(value)


def expansion(op: str, c: Balls, spread: Array) -> tuple[Balls, Balls, Balls]:
    """Return op(c), op'(c) and the k of `compose`, for |t| <= spread."""
    number = c.around
    one, half, reach = number(1.0), number(0.5), number(spread)
    low, high = (c - reach).lower(), (c + reach).upper()
    nearest = number(np.maximum(np.maximum(low, -high), 0))  # the least |a| on the box
    value = c.function(op)
    # `second` is op''(c)/2, and `third` is at least |op'''| on the box.
    match op:
        case "recip":
            # 1/(c + t) = 1/c - t/c^2 + t^2/(c^2 (c + t)), and 1/(c + t) is monotone off its pole.
            is_defined = (low > 0) | (high < 0)
            top = np.where(is_defined, number(low).reciprocal().upper(), np.inf)
            bottom = number(high).reciprocal().lower()
            return value, -(value * value), value * value * between(c, bottom, top)
        case "sin" | "cos":
            slope = c.function("cos") if op == "sin" else -c.function("sin")
            second = -(value * half)
            third = number(np.minimum((slope.swept() + reach).upper(), 1.0))
        case "exp":
            slope, second, third = value, value * half, number(high).function("exp")
        case "log":
            slope, edge = c.reciprocal(), number(np.where(low > 0, low, np.nan)).reciprocal()
            second, third = -(slope * slope * half), number(2.0) * edge * edge * edge
        case "sqrt":
            edge = number(np.where(low > 0, low, np.nan)).reciprocal()
            slope = half * value.reciprocal()
            second = -(slope * slope * slope)
            third = number(0.375) * edge * edge * edge.function("sqrt")
        case "atan":  # |atan'''| <= 2 (1 + a^2)^(-3/2)
            slope, edge = (one + c * c).reciprocal(), (one + nearest * nearest).reciprocal()
            second, third = -(c * slope * slope), number(2.0) * edge * edge.function("sqrt")
        case "asin":  # asin''' = (1 + 2 a^2) (1 - a^2)^(-5/2)
            farthest = np.maximum(-low, high)
            far = number(np.where(farthest < 1, farthest, np.nan))
            slope = (one - c * c).function("sqrt").reciprocal()
            edge = (one - far * far).reciprocal()
            second = half * c * slope * slope * slope
            third = (one + number(2.0) * far * far) * edge * edge * edge.function("sqrt")
        case "tanh":  # tanh''' = 2 (1 - tanh^2) (3 tanh^2 - 1)
            slope, inner = one - value * value, nearest.function("tanh")
            second, steepest = -(value * slope), (one - inner * inner).upper()
            third = number(np.minimum(4.0 * steepest, 2.0))
        case _:
            name, k = quotients.parts(op)
            slope, second = c.function(f"{name}/{k + 1}"), c.function(f"{name}/{k + 2}") * half
            third = (c + reach.swept()).function(f"{name}/{k + 3}")
    return value, slope, second + (third * reach * number(6.0).reciprocal()).swept()


def between(like: Balls, low: Array, high: Array) -> Balls:
    """Return balls, in the arithmetic of `like`, that hold the intervals [low, high]."""
    a, b, half = like.around(low), like.around(high), like.around(0.5)
    return (a + b) * half + ((b - a) * half).swept()


def maximum(a: Form, b: Form) -> Form:
    """Enclose max(a, b) as its centre value plus s (a - a0) + (1 - s) (b - b0)."""
    gap = add(a, -b)
    number, spread = gap.balls.around, gap.spread()
    # s is a secant slope of max(t, 0) from t0 = a0 - b0, over a distance of at most `spread`.
    ratio = gap.centre * number(spread + 2.0**-400).reciprocal()
    least, most = np.clip(ratio.lower(), 0, 1), np.clip((number(1.0) + ratio).upper(), 0, 1)
    share = between(ratio, least, most)
    middle = share.centres()
    mixed = add(a.times(middle), b.times(number(1.0) - middle), gap.times(share.radii().swept()))
    low = np.maximum(a.centre.lower(), b.centre.lower())
    high = np.maximum(a.centre.upper(), b.centre.upper())
    return mixed.with_centre(between(ratio, low, high))


def unit(a: Form, square: Form) -> Form:
    """Enclose a / sqrt(square), which is known to lie in [-1, 1] even where `square` vanishes."""
    smooth = multiply(a, compose("recip", compose("sqrt", square)))
    is_usable = (lower_bound(square) > 0) & (smooth.spread()[0] < 1)
    return _choose(is_usable, smooth, constant(a.balls.around(np.zeros((1, len(is_usable))), 1.0)))


def power_down_to_zero(smooth: Form, a: Form, p: Balls) -> Form:
    """Enclose a^p, for a >= 0 and p > 0. `smooth` does where `a` keeps clear of zero.

    Elsewhere a^p = c^p + s (a - c), with c = a(centre). The slope s is not negative. It is at most
    p high^(p-1) if p > 1, and at most c^(p-1) if not.
    """
    c, number = a.centre, a.balls.around
    above, high = (number(np.maximum(b.upper(), 2.0**-400)) for b in (c, c + number(a.spread())))
    value, peak, top = ((p * b.function("log")).function("exp") for b in (c, above, high))
    most = (p * top * high.reciprocal()).upper()
    most = np.where(p.lower() > 1, most, np.maximum((value * c.reciprocal()).upper(), most))
    value = c.where(c.lower() > 0, value, between(c, np.zeros(most.shape), peak.upper()))
    secant = a.times(between(c, np.zeros(most.shape), most)).with_centre(value)
    return _choose(np.isfinite(smooth.spread()[0]), smooth, secant)


def _choose(is_first: Array, first: Form, second: Form) -> Form:
    """Choose box by box. The terms of `second` are among those of `first`."""
    filled = add(
        Form(first.terms, first.balls.around(np.zeros((len(first.terms), len(is_first))))), second
    )
    return Form(first.terms, first.balls.where(is_first, first.balls, filled.balls))


def sign(a: Form) -> Form:
    """Enclose the sign, which may be anything in [-1, 1] on a box where a may vanish."""
    values = a.centre + a.balls.around(a.spread()).swept()
    known = (values.lower() > 0) * 1.0 - (values.upper() < 0)
    return constant(values.around(known, 1 - np.abs(known)))


@lru_cache(maxsize=1024)
def _bound_plan(terms: Terms) -> tuple[Array, Gather, Gather]:
    # Row 0 of each gather takes the terms that are not its own.
    size = max(j for _, j in terms) + 1
    mixed = np.array([k for k, (i, j) in enumerate(terms) if 0 < i < j], dtype=np.intp)
    linear = Gather([j if i == 0 else 0 for i, j in terms], size)
    return mixed, linear, Gather([j if i == j else 0 for i, j in terms], size)


def lower_bound(a: Form) -> Array:
    """Bound the form from below on each box, minimising b d_i + h d_i^2 exactly for each i."""
    mixed, linear, squares = _bound_plan(a.terms)
    number = a.balls.around
    b, h = a.balls.gather(linear)[1:].swept().upper(), a.balls.gather(squares)[1:].lower()
    inside = b < 2 * h
    at_end = (number(h) - number(b)).lower()
    at_vertex = (number(b) * number(b) * number(np.where(inside, -4 * h, 1)).reciprocal()).lower()
    least = number(np.where(inside, at_vertex, at_end))
    return (a.centre + least.total() + a.balls[mixed].swept().total()).lower()[0]
