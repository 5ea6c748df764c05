"""tanh over a range that may be wide, as it is for a unit of a network."""

from dataclasses import dataclass

import numpy as np

from roa_cert.core.arithmetic import forms
from roa_cert.core.arithmetic.balls import Balls, Gather
from roa_cert.core.arithmetic.forms import Form, between
from roa_cert.core.arrays import Array

Parabola = tuple[Balls, Balls, Balls]  # a value, a slope and a bend


@dataclass(frozen=True)
class Chord:
    """On the range, tanh(x) lies in `values`, and in slope * x + `rest`."""

    slope: Array
    rest: Balls
    values: Balls


def chord_of_tanh(x: Balls) -> Chord:
    """tanh(x) - k x is extreme at an end, or where tanh = y or -y, with y^2 = 1 - k."""
    number, low, high = x.around, x.lower(), x.upper()
    bottom, top = number(low).function("tanh"), number(high).function("tanh")
    lowest, highest = bottom.lower(), top.upper()
    k = np.clip((highest - lowest) / (high - low + 2.0**-400), 2.0**-40, 1 - 2.0**-40)
    one, slope = number(1.0), number(k)
    y = (one - slope).function("sqrt")
    place = ((one + y) * (one + y) * slope.reciprocal()).function("log") * number(0.5)
    peak = (y - slope * place).upper()
    ends = bottom - slope * number(low), top - slope * number(high)
    most = np.maximum(ends[0].upper(), ends[1].upper())
    least = np.minimum(ends[0].lower(), ends[1].lower())
    near, far = y.lower(), y.upper()
    most = np.where((highest < near) | (far < lowest), most, np.maximum(most, peak))
    least = np.where((highest < -far) | (-near < lowest), least, np.minimum(least, -peak))
    return Chord(k, between(one, least, most), between(one, lowest, highest))


def tanh(a: Form, may_blur: Array) -> Form:
    """Enclose tanh(a) as value + slope t + bend t^2, where t is `a` less its constant term.

    Where `may_blur`, the value takes up all the error. That is far tighter, but gives up the
    invariant of `forms`, and so it must not be used on a box that is centred on the equilibrium.
    """
    number, spread = a.balls.around, a.spread()
    pairs = zip(_blurred(a.centre, spread), forms.expansion("tanh", a.centre, spread))
    value, slope, bend = (a.balls.where(may_blur, *pair) for pair in pairs)
    # With t = L + Q, for the linear terms L, t^2 = L^2 + Q (L + t).
    linear = np.array([k for k, (i, j) in enumerate(a.terms) if i == 0 < j], dtype=np.intp)
    if not len(linear):
        return forms.compose("tanh", a)
    L, reach = a.balls[linear], number(spread).swept()
    factors = a.balls.stack([slope, slope + bend * (L.swept().total() + reach)])
    scaled = a.balls * factors[np.array([int(i > 0) for i, _ in a.terms])]
    i, j = np.triu_indices(len(linear))
    terms = tuple((a.terms[m][1], a.terms[n][1]) for m, n in zip(linear[i], linear[j]))
    weighted = a.balls.stack([L * bend, L * (bend + bend)])
    square = weighted.products(L, i + len(linear) * (i < j), j, Gather(range(len(i)), len(i)))
    return forms.add(Form(a.terms, scaled), Form(terms, square)).with_centre(value)


def _blurred(centre: Balls, spread: Array) -> Parabola:
    """Return Taylor's parabola, the chord, or the bare range, whichever has the least error.

    Taylor's polynomial about c, the centre's middle, is in s = t + e with |e| <= its radius. For
    |s| <= r, s^3 is within r^3/4 of 3 r^2 s/4, and |tanh''''| <= min(4.09, 8 (1 - tanh^2)).
    """
    number, c, t = centre.around, centre.centres(), centre.around(spread).swept()
    one, e = number(1.0), centre.radii().swept()
    r = number((t + e).upper())
    chord, value, square = chord_of_tanh(centre + t), c.function("tanh"), r * r
    slope = one - value * value
    least = number(np.maximum(np.maximum(chord.values.lower(), -chord.values.upper()), 0.0))
    bend = -(value * slope)
    # The coefficient of s^3, times 3 r^2/4.
    cubic = (number(2.0) - number(3.0) * slope) * slope * square * number(0.25)
    slope = slope + cubic
    fourth = number(np.minimum((number(0.334) * (one - least * least)).upper(), 0.171))
    rest = (cubic * r * number(0.334)).swept() + (fourth * square * square).swept()
    value = value + rest + e * (slope + bend * (t + t + e))
    k, zero = number(chord.slope), number(0.0)
    line = _tighter((chord.rest + k * centre, k, zero), (chord.values, zero, zero))
    return _tighter((value, slope, bend), line)


def _tighter(first: Parabola, second: Parabola) -> Parabola:
    """Any mean of the two is sound. One without a jump lets Arb repeat what doubles proved."""
    ratio = second[0].radii().upper() / (first[0].radii().upper() + 2.0**-400)
    share = first[0].around(np.clip(8.0 * ratio - 8.0, 0.0, 1.0))
    other = share.around(1.0) - share
    value, slope, bend = (share * a + other * b for a, b in zip(first, second))
    return value, slope, bend
