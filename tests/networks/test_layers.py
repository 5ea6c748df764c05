"""Forms of dense layers, and of tanh over wide ranges, hold the values that mpmath gives."""

import itertools
from fractions import Fraction
from functools import cache

import mpmath
import numpy as np
import pytest
from enclosures import XY, ends, exactly, form_range, holds, parsed, seeded
from hypothesis import given
from hypothesis import strategies as st

from roa_cert.core.arithmetic.arb_balls import ArbBalls
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.squashing import chord_of_tanh
from roa_cert.core.arithmetic.tape import Tape
from roa_cert.core.expressions.calculus import derivative
from roa_cert.core.model.network import network_laws
from roa_cert.core.model.scope import Scope
from roa_cert.numerics.evaluate import Evaluator

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
KINDS = pytest.mark.parametrize("kind", [Balls, ArbBalls])
SIZES = st.sampled_from([0, 1e-9, 1e-3, 0.03, 0.3, 1, 5, 100]) | st.floats(0, 2)
_RNG = np.random.default_rng(0)
WEIGHTS = [_RNG.integers(-24, 24, shape) / 16 for shape in ((4, 3), (4, 5), (1, 5))]
WEIGHTS[0][0, 0] = 0  # so that the forms of a layer differ in their terms


def network(x, y):
    values = [x, y]
    for matrix in WEIGHTS:
        values = [mpmath.tanh(mpmath.fdot(row.tolist(), [*values, 1])) for row in matrix]
    return values[0]


def network_law():
    tables = [np.char.mod("%.4f", matrix) for matrix in WEIGHTS]
    layers = [
        {"weights": t[:, :-1].tolist(), "bias": t[:, -1].tolist(), "activation": "tanh(a)"}
        for t in tables
    ]
    return network_laws(layers, None, Scope({"states": ["x", "y"], "inputs": ["u"]}), {})[0]


CASES = {
    "network": (network_law(), network),
    "unit": (parsed("tanh(x)"), lambda x, y: mpmath.tanh(x)),
    "bent": (parsed("tanh(x*y + y^2)"), lambda x, y: mpmath.tanh(x * y + y * y)),
    "nested": (parsed("tanh(3*tanh(x) + y)"), lambda x, y: mpmath.tanh(3 * mpmath.tanh(x) + y)),
}


@cache
def tape(name, kind):
    return Tape([CASES[name][0]], XY, kind)


def form_on(name, kind, centre, half, is_away):
    box = (np.array(part, dtype=float)[:, None] for part in (centre, half))
    return tape(name, kind)(*box, is_away=np.array([is_away]))[0]


@KINDS
@pytest.mark.parametrize("name", CASES)
@seeded(25)
@given(st.tuples(*[st.floats(-3, 3)] * 2), st.tuples(SIZES, SIZES), st.booleans())
def test_a_form_encloses_its_function(kind, name, centre, half, is_away):
    form = form_on(name, kind, centre, half, is_away)
    for d in itertools.product([-1, -0.5, 0.125, 0.5, 1], [-1, 0, 1]):
        with mpmath.workdps(120):
            point = (mpmath.mpf(c) + mpmath.mpf(h) * t for c, h, t in zip(centre, half, d))
            value = exactly(CASES[name][1](*point))
        low, high = form_range(form, d)
        assert low - Fraction(1, 10**110) <= value <= high + Fraction(1, 10**110)


@KINDS
def test_at_the_equilibrium_the_value_and_the_slopes_stay_sharp(kind):
    form = form_on("network", kind, (0, 0), (0.5, 0.5), False)
    for term, order in (((0, 0), (0, 0)), ((0, 1), (1, 0)), ((0, 2), (0, 1))):
        expected = float(mpmath.diff(network, (0, 0), order)) * 0.5 ** sum(order)
        assert ends(form.balls, (form.terms.index(term), 0)) == pytest.approx([expected] * 2)


def test_elsewhere_the_error_is_of_third_order_and_never_beyond_the_range():
    def width(half):
        low, high = form_range(form_on("network", Balls, (0.3, 0.1), (half, half), True), (1, 1))
        return float(high - low)

    assert width(0.002) / width(0.001) == pytest.approx(8, rel=0.05)
    assert width(1000) <= 2


@KINDS
@seeded(60)
@given(st.floats(-8, 8) | st.floats(-500, 500), SIZES)
def test_a_chord_encloses_tanh(kind, middle, radius):
    chord = chord_of_tanh(kind.around([middle], radius))
    for share in np.linspace(-1, 1, 21):
        with mpmath.workdps(150):
            x = mpmath.mpf(middle) + mpmath.mpf(radius) * share
            value, rest = mpmath.tanh(x), mpmath.tanh(x) - x * chord.slope[0]
            assert holds(chord.values, 0, exactly(value)) and holds(chord.rest, 0, exactly(rest))


@pytest.mark.parametrize("leak", [0, 0.25, -2])
def test_the_slope_of_a_wide_relu_network_is_that_of_backpropagation(leak):
    rng = np.random.default_rng(0)
    matrices = [rng.integers(1, 99, shape) - 49.5 for shape in ((40, 2), (3, 40), (1, 3))]
    layers = [{"weights": m.astype(str).tolist()} for m in matrices]
    layers[:2] = [layer | {"activation": f"max(a, {leak}*a)"} for layer in layers[:2]]
    law = network_laws(layers, None, Scope({"states": ["x", "y"], "inputs": ["u"]}), {})
    slope = Evaluator(derivative(law, XY[0]), XY)
    for x in rng.normal(size=(10, 2)):
        values, rates = x, np.array([1.0, 0.0])
        for matrix in matrices[:2]:
            gains = np.where(matrix @ values > 0, 1, leak)
            values, rates = gains * (matrix @ values), gains * (matrix @ rates)
        assert slope(x) == pytest.approx(matrices[2] @ rates, abs=1e-6)
