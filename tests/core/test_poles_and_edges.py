"""Every function, in every arithmetic, against mpmath: its enclosure is right, or it is unbounded.

The intervals are points, narrow or very wide, and many hold or touch a pole or a domain's edge.
"""

import math
from fractions import Fraction
from functools import cache, partial

import mpmath
import numpy as np
import pytest
from enclosures import XY, ends, exactly, form_range, model_range, parsed
from flint import arb

from roa_cert.core.arithmetic import kernel
from roa_cert.core.arithmetic.arb_balls import ArbBalls
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.tape import Tape
from roa_cert.core.arithmetic.taylor import TaylorAlgebra
from roa_cert.core.arithmetic.timed_forms import TimedForms
from roa_cert.core.arithmetic.tube_models import Tube
from roa_cert.core.arithmetic.tube_tape import enclose_on
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import enclose, to_fmpq, to_fraction
from roa_cert.core.expressions.functions import FUNCTIONS
from roa_cert.core.expressions.quotients import QUOTIENTS
from roa_cert.core.model.edges import value_range

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
X = XY[0]
EDGES = [-1.0, 0.0, 1.0, math.pi / 2]
REFERENCE_ERROR = Fraction(1, 10**120)  # relative; Arb's 256 bits are 77 digits


def quotient(name, k, t):
    """Leibniz's rule for the k-th derivative of (g(t) - g(0)) / t."""
    with mpmath.workdps(160 if abs(t) > 1e-9 else 700):
        t = t or mpmath.mpf(10) ** -150
        g = {
            "sin": lambda: (mpmath.sin(t), mpmath.cos(t), -mpmath.sin(t)),
            "exp": lambda: (mpmath.exp(t) - 1, mpmath.exp(t), mpmath.exp(t)),
            "log": lambda: (mpmath.log(1 + t), 1 / (1 + t), -1 / (1 + t) ** 2),
            "atan": lambda: (mpmath.atan(t), 1 / (1 + t * t), -2 * t / (1 + t * t) ** 2),
        }[name]()
        return sum(math.perm(k, k - j) * g[j] / (-t) ** (k - j) / t for j in range(k + 1))


TEXTS = {
    **{f"{name}(x)": getattr(mpmath, name) for name in FUNCTIONS if hasattr(mpmath, name)},
    "1/x": lambda x: 1 / x,
    "abs(x)": abs,
    "clip(x, -1, 0.5)": lambda x: min(max(x, -1), 0.5),
    "sign(x)": mpmath.sign,
    "x^-2": lambda x: x**-2,
    "x^1.25": lambda x: x**1.25,
    "abs(x)^0.25": lambda x: abs(x) ** 0.25,
    "abs(x)^1.5": lambda x: abs(x) ** 1.5,
    "abs(x)^1.25": lambda x: abs(x) ** 1.25,
    "max(x, 0)^2.75": lambda x: max(x, 0 * x) ** 2.75,
    "tanh(1/x)": lambda x: mpmath.tanh(1 / x),
}
CASES = {text: (parsed(text), function) for text, function in TEXTS.items()} | {
    f"{name}/{k}": (ex.apply(f"{name}/{k}", X), partial(quotient, name, k))
    for name in QUOTIENTS
    for k in (0, 2)
}


def intervals():
    """Return the middles and the radii."""
    rng = np.random.default_rng(0)
    pairs = [(0.0, 0.0), (0.0, 2.0**-70), (0.0, 0.125), (0.0, 5.0), (3.0, 700.0), (-3.0, 1.0)]
    for edge in EDGES:
        pairs += [(edge, 0.0), (edge + 0.5, 0.5), (edge - 0.25, 0.25), (edge + 1, 1 - 2.0**-30)]
        pairs += [(edge + rng.uniform(-1, 1) * size, size) for size in (1e-12, 0.1, 2.5)]
    pairs += [(rng.uniform(-1, 1) * far, size) for far in (1, 1, 9) for size in (0, 1e-17, 0.03)]
    return np.array(pairs).T


MID, RAD = intervals()


@cache
def samples(name):
    """For each interval, list places d in [-1, 1] with the value there; None if it has none."""
    found = []
    for mid, rad in zip(map(Fraction, MID), map(Fraction, RAD)):
        near = [Fraction(edge) + Fraction(side, 2**90) for edge in EDGES for side in (-1, 0, 1)]
        places = [(x - mid) / rad for x in near if rad and abs(x - mid) <= rad]
        places += [-1, Fraction(-3, 8), 0, Fraction(5, 8), 1] if rad else [0]
        found.append([(d, value_at(name, mid + rad * d)) for d in places])
    return found


def value_at(name, x):
    with mpmath.workdps(160):
        try:
            value = CASES[name][1](mpmath.mpf(x.numerator) / x.denominator)
        except ZeroDivisionError:
            return None
        return None if value.imag or not mpmath.isfinite(value) else exactly(value.real)


# Each arithmetic gives a function of an interval's number k and a place d: two ends, or None.


def balls(kind, root):
    if root.args != (X,) or not (root.op in kernel.FUNCTIONS or "/" in root.op):
        return None
    found = kind.program(lambda a: a.function(root.op))(kind.around(MID, RAD))
    return lambda k, _: ends(found, k)


def exact(root):
    values = [enclose([root], {X: arb(mid, rad)})[0] for mid, rad in zip(MID, RAD)]
    return lambda k, _: ends(ArbBalls(values), k)


def forms(kind, root, is_away=None):
    (form,) = Tape([root], [X], kind)(MID[None], RAD[None], is_away=is_away)
    return lambda k, d: form_range(form, [d], k)


def squashed(kind, root):
    return forms(kind, root, np.ones(len(MID), dtype=bool)) if root.op == "tanh" else None


def timed_forms(root):
    """x runs with the time, and the form is for any time."""
    layout, tape = TimedForms(0), Tape([root], [X], Balls)
    at_any_time = Balls.program(lambda *box: layout.any_time(layout.packed(tape(*box), True)))
    found = at_any_time(MID[None], RAD[None])
    return lambda k, _: ends(found, (0, 0, k))


def models(root, is_moving):
    """x runs over its interval by its offset, or along the path."""

    def enclose_it(path, box):
        tube = Tube(Balls.around(path), 0.0 * box[None], box, box)
        (model,) = enclose_on(tube, [root], [X])
        names[:] = model.names
        return model.poly, model.slopes, model.error[0]

    names, path = [], np.array([[MID, RAD, 0 * MID, 0 * MID] if is_moving else [MID]])
    model = Balls.program(enclose_it)(path, RAD[None] * (not is_moving))
    if is_moving:
        return lambda k, d: model_range(*model, names, d, [0], k)
    return lambda k, d: model_range(*model, names, 0, [Fraction(RAD[k]) * d], k)


def taylor(root):
    @cache
    def terms(k):
        algebra = TaylorAlgebra([X], [(-to_fmpq(RAD[k]), to_fmpq(RAD[k]))], 2, [0])
        try:
            return algebra(substitute([root], {X: X + Fraction(MID[k])}))[0].terms()
        except NotProved:
            return None

    def at(k, d):
        if RAD[k] < 0.1 or terms(k) is None:  # models are slow, and have a test on small boxes
            return None
        parts = [
            (*map(to_fraction, c), (Fraction(RAD[k]) * d) ** i) for (i,), c in terms(k).items()
        ]
        mid, rad = sum(c * w for c, _, w in parts), sum(r * abs(w) for _, r, w in parts)
        return mid - rad, mid + rad

    return at


def on_a_face(root):
    sides = [(m - r, m + r) for m, r in zip(map(Fraction, MID), map(Fraction, RAD))]
    found = [value_range(root, {X: side}) for side in sides]
    return lambda k, _: found[k]


ARITHMETICS = {
    **{
        f"{way.__name__} in {kind.__name__}": partial(way, kind)
        for way in (balls, forms, squashed)
        for kind in (Balls, ArbBalls)
    },
    "exact": exact,
    "timed forms": timed_forms,
    "tube models at an instant": partial(models, is_moving=False),
    "tube models along a path": partial(models, is_moving=True),
    "Taylor models": taylor,
    "ranges on a face": on_a_face,
}


@pytest.mark.parametrize("arithmetic", ARITHMETICS)
def test_an_enclosure_is_right_or_unbounded(arithmetic):
    for name, (root, _) in CASES.items():
        if (enclosure := ARITHMETICS[arithmetic](root)) is None:
            continue
        bounded = set()
        for k, points in enumerate(samples(name)):
            for d, value in points:
                if (found := enclosure(k, d)) is None:
                    continue
                bounded.add(k)
                where = f"{name} at {MID[k]!r} + {RAD[k]!r} * {d}"
                if value is None:  # only the ranges are about the states where it has one
                    assert arithmetic == "ranges on a face", where
                else:
                    error = REFERENCE_ERROR * (1 + abs(value))
                    assert found[0] <= value + error and value - error <= found[1], where
        assert len(bounded) >= 4, name
