"""The graph's functions on tube models: a line or a Taylor polynomial, and a bound on the rest."""

import math
from functools import cache, reduce

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.squashing import chord_of_tanh
from roa_cert.core.arithmetic.tube_models import (
    Tube,
    TubeModel,
    added,
    bound,
    choose,
    convolve,
    dot,
    mix,
    number,
    rows,
    stretched,
)
from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import derivative
from roa_cert.core.expressions.exact import enclose
from roa_cert.core.expressions.expr import Expr

_X = ex.var("argument", 0)


def constants(values: list[Expr]) -> Balls:
    return Balls.column(enclose(values))


@cache
def _coefficients(op: str) -> list[Expr]:
    series = [ex.apply(op, _X)]
    for k in range(1, 5):
        series.append(derivative(series[-1:], _X)[0] / k)
    return series


def _series(op: str, known: dict[Expr, Balls]) -> list[Balls]:
    """Enclose the Taylor coefficients up to order 4. `known` holds the argument, and grows."""
    for e in ex.in_order(_coefficients(op), leaves=known):
        if e in known:
            continue
        if not e.variables:
            known[e] = constants([e])[0]
        elif e.op == "sum":
            scales = rows(constants([*map(ex.const, (e.data[0], *e.data[1]))]))
            known[e] = dot(*zip(scales, [number(1.0), *(known[arg] for arg in e.args)]))
        elif e.op == "mul":
            factors = (known[arg] for arg, power in zip(e.args, e.data) for _ in range(power))
            known[e] = reduce(Balls.__mul__, factors)
        else:
            known[e] = known[e.args[0]].function(e.op)
    return [known[e] for e in _coefficients(op)]


def along_line(tube: Tube, a: TubeModel, slope: Array, rest: Balls) -> TubeModel:
    """Enclose slope * a + rest, where `rest` may be any point of its ball at any time."""
    return mix(tube, number(slope)[None], [a]).plus(rest.centres(), a.attributed(rest.rad))


class Functions:
    """The smooth functions of one model, which share their work, as a sine and a cosine can."""

    def __init__(self, tube: Tube, a: TubeModel) -> None:
        self._tube, self._a = tube, a
        self._at_centre, self._throughout = {_X: a.poly[0]}, {_X: a.values()}

    def __call__(self, op: str) -> TubeModel:
        tube, a = self._tube, self._a
        if op == "tanh":
            chord = chord_of_tanh(self._throughout[_X])
            line = along_line(tube, a, chord.slope, chord.rest)
            self._throughout[ex.apply(op, _X)] = chord.values
        near, wide = _series(op, self._at_centre), _series(op, self._throughout)
        if op != "tanh":
            line = along_line(tube, a, 0.0 * a.width, wide[0])
        curve = _taylor(a, near, wide)
        return choose(curve.error[0] <= line.error[0], curve, line)


def _taylor(a: TubeModel, near: list[Balls], wide: list[Balls]) -> TubeModel:
    """With a = p(0) + s + r: g(a) = g(p) + g'(p) r + g''(.) r^2 / 2, and g(p) is expanded in s."""
    width, travel, size = a.width, a.travel, len(a.poly.mid)
    squared = bound((width, width))
    shift = number(wide[2].mid) * number(squared) * number(0.5)  # r^2 is not negative
    from_size = bound((added(bound((abs(wide[2].mid), 0.5)), wide[2].rad), squared))
    if size == 1:
        poly = (near[0] + shift)[None]
        return stretched(poly, (near[1][None], a), size=from_size, time=0.0 * width)
    s = Balls.stack([number(np.zeros((1, 1))), a.poly[1:]])
    square, lost = convolve(s, s)
    cube, more = convolve(square, s)
    poly = dot((near[1], s), (near[2], square), (near[3], cube))
    twice, second = near[2] + near[2], bound((travel, travel))
    # g'(p) is kept to first order in t.
    slope = Balls.stack([near[1][None], (twice * a.poly[1])[None]])
    bend = bound(
        (twice.sizes(), added(*rows(a.poly[2:].sizes()))), (bound((3.0, wide[3].sizes())), second)
    )
    from_time = bound(
        (near[2].sizes(), lost),
        (near[3].sizes(), bound((more, 1.0), (lost, travel))),
        (wide[4].sizes(), bound((second, second))),
        (bend, width),
    )
    return stretched(poly, (slope, a), size=from_size, time=from_time).plus(near[0] + shift)


def maximum(tube: Tube, a: TubeModel, b: TubeModel) -> TubeModel:
    """max(a, b) - k a - (1 - k) b is convex in a - b, and not negative if 0 <= k <= 1."""
    gap = mix(tube, number(np.array([[1.0], [-1.0]])), [a, b])
    low, high = gap.values().lower(), gap.values().upper()
    k = np.clip(high / (high - low), 0.0, 1.0)
    # Where a side is mostly error, as past a seam, the other side alone gives less than the chord.
    chord = k * a.error[0] + (1.0 - k) * (b.error[0] + 0.5 * high)
    only_a, only_b = a.error[0] - 0.5 * low, b.error[0] + 0.5 * high
    is_flat = (low < 0.0) & (high > 0.0) & (np.minimum(only_a, only_b) < chord)
    k = np.where(is_flat, only_a < only_b, k)
    share, other = number(k), number(1.0) - number(k)
    ends = (other * number(high)).upper(), (share * number(-low)).upper()
    is_plain = (high <= 0.0) | (low >= 0.0)
    half = np.where(is_plain, 0.0, bound((np.maximum(np.maximum(*ends), 0.0), 0.5)))
    weights = Balls.stack([share[None], other[None]])
    return mix(tube, weights, [a, b]).plus(number(half), gap.attributed(half))


def sign(tube: Tube, a: TubeModel) -> TubeModel:
    """At 0 the sign is all of [-1, 1] (Filippov). |sign(a) - k a| <= 1 while 0 <= k |a| <= 2."""
    values = a.values()
    known = (values.lower() > 0.0) * 1.0 - (values.upper() < 0.0)
    is_open = 1.0 - abs(known)
    # A slope lets a flow slide. At one instant it would only widen the range.
    slope = is_open * (1.5 if len(a.poly.mid) > 1 else 0.0) / values.sizes()
    return along_line(tube, a, slope, number(known, is_open))


def wrapped(tube: Tube, a: TubeModel) -> TubeModel:
    """Take whole turns off an angle. Where it may pass half a turn, it is any of [-pi, pi]."""
    turns = (a.poly[0].mid * (0.5 / math.pi) + 1.5 * 2.0**52) - 1.5 * 2.0**52
    moved = a.plus(-(constants([2 * ex.PI])[0] * number(turns)))
    is_clear = (moved.values().sizes() < math.pi) & (abs(turns) < 2.0**40)  # math.pi is below pi
    return choose(is_clear, moved, along_line(tube, a, 0.0 * turns, number(0.0 * turns, 3.1416)))


def or_else(tube: Tube, model: TubeModel, values: Balls) -> TubeModel:
    """Fall back on `values`, which hold the function too, where `model` is no better."""
    flat = tube.constant(values.centres())
    slopes = number(np.zeros((len(model.names), len(model.reach), 1)))
    error = np.stack([values.rad, values.rad, 0.0 * values.rad])
    other = TubeModel(flat.poly, model.names, slopes, flat.reach, error)
    return choose(model.error[0] < values.rad, model, other)
