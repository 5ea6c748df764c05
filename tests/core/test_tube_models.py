"""Tube models and sets hold the values that they claim, by an independent evaluation in mpmath."""

from fractions import Fraction
from functools import cache

import mpmath
import numpy as np
import pytest
from enclosures import DIGITS, EXPRESSIONS, XY, ends, exactly, model_range, parsed, seeded
from flint import arb_mat
from hypothesis import given
from hypothesis import strategies as st
from random_systems import precisely

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.tube_models import Tube
from roa_cert.core.arithmetic.tube_tape import enclose_on
from roa_cert.core.expressions.exact import precision
from roa_cert.core.model.angles import wrap
from roa_cert.core.ode.sets import Sets, gathered

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
SEEDS = st.integers(0, 2**32)
EXACT = np.frompyfunc(Fraction, 1, 1)
OTHERS = {
    "sign(x - y)*y + sign(x - y)": lambda x, y: mpmath.sign(x - y) * (y + 1),
    "tanh(20*x)*y + tanh(20*x)": lambda x, y: mpmath.tanh(20 * x) * (y + 1),
    "sinc_rad(3*x)*y": lambda x, y: mpmath.sinc(3 * x) * y,
    "sqrt(x^2 + y^2)": mpmath.hypot,
}


@cache
def program(root):
    def enclose(path, generators, box):
        hull = Sets(box, generators, box).hull()
        (model,) = enclose_on(Tube(Balls.around(path), generators, box, hull), [root], XY)
        names[:] = model.names
        return model.poly, model.slopes, model.error[0], model.values()

    names, quick = [], Balls.program(enclose)
    return lambda *tube: (*quick(*tube), names)


def random_tube(rng, size, travel):
    path = rng.uniform(-1, 1, (2, 4, 1)) * np.array([0.5, travel, travel**2, travel**3])[:, None]
    return path, size * rng.uniform(-1, 1, (2, 4, 1)), size * rng.uniform(0, 0.3, (2, 1))


def in_the_set(rng, flat, round):
    """Draw u near the edge: corners of the cube, and the sphere."""
    on_sphere = rng.normal(size=round)
    return np.r_[
        np.clip(rng.uniform(-3, 3, flat), -1, 1), on_sphere / np.linalg.norm(on_sphere) * 0.999999
    ]


def assert_encloses(root, function, tube, rng):
    """All is exact but the reference, which is good to nearly all of its digits."""
    *model, values, names = program(root)(*tube)
    (path, generators, box), checked = (EXACT(part[..., 0]) for part in tube), 0
    for t in EXACT([-1, 1, *rng.uniform(-1, 1, 4)]) if np.isfinite(model[2][0]) else ():
        d = generators @ EXACT(in_the_set(rng, 2, 2)) + box * EXACT(rng.choice([-1.0, 1.0], 2))
        with mpmath.workdps(DIGITS):
            state = path @ [t**k for k in range(4)] + d
            true = exactly(function(*(mpmath.mpf(x.numerator) / x.denominator for x in state)))
        for low, high in (model_range(*model, names, t, d), ends(values, 0)):
            assert low <= true <= high
        checked += 1
    return checked


@pytest.mark.parametrize("text", [*EXPRESSIONS, *OTHERS])
def test_a_tube_model_encloses_its_function(text):
    rng, checked = np.random.default_rng(0), 0
    for size in (1e-20, 1e-5, 0.01, 0.1, 0.3):  # at the first, the error is rounding alone
        for travel in (1e-20, 1e-4, 0.05, 0.2):
            tube = random_tube(rng, size, travel)
            checked += assert_encloses(parsed(text), reference(text), tube, rng)
    assert checked >= 36


def reference(text):
    return OTHERS.get(text) or (lambda x, y: precisely(text, x=x, y=y))


@seeded(60)
@given(SEEDS, st.sampled_from([1e-3, 0.1, 1.0]), st.floats(-20, 20))
def test_a_wrapped_angle_is_enclosed_across_its_seam(seed, size, angle):
    rng = np.random.default_rng(seed)
    tube = random_tube(rng, size, 0.3)
    tube[0][0, 0] = angle

    def wrapped(x, _):
        return x - 2 * mpmath.pi * mpmath.nint(x / (2 * mpmath.pi))

    assert assert_encloses(wrap(XY[0]), wrapped, tube, rng)


def test_the_error_is_of_second_order_in_the_size():
    rng, root = np.random.default_rng(1), parsed("sin(x)*exp(y)/(2 + x*y)")
    path, generators, box = random_tube(rng, 0.01, 1e-4)
    wide, narrow = (program(root)(path, generators / k, box / k)[2][0] for k in (1, 10))
    assert wide / narrow == pytest.approx(100, rel=0.1)


GATHER = Balls.program(lambda c, G, E, box: gathered(*map(Balls.around, (c, G, E)), box))


@seeded(60)
@given(SEEDS, st.sampled_from([0, 1e-12, 1e-3, 1]), st.sampled_from([1, 2, 3]))
def test_gathered_errors_reach_as_far_as_their_parts(seed, fresh, rank):
    """A convex set holds another if it reaches at least as far in every direction."""
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-8, 8, (3, 1))
    old = units * rng.normal(size=(3, rank)) @ rng.normal(size=(rank, 3))
    pushes, box = units * fresh * rng.normal(size=(3, 2)), units * fresh * rng.random((3, 1))
    G = np.hstack([units * rng.normal(size=(3, 1)), old])
    sets = GATHER(np.zeros((3, 1)), G[..., None], pushes[..., None], box)
    ways = (
        np.vstack([np.eye(3), rng.normal(size=(200, 3)), np.linalg.svd(old / units)[0].T]) / units.T
    )
    assert np.array_equal(sets.generators[:, 0, 0], G[:, 0])
    with precision():
        parts = reach(ways, old, np.hstack([pushes, np.diagflat(box)]))
        whole = reach(ways, sets.generators[:, 1:, 0], np.diagflat(sets.slack))
        assert all(part <= bound for part, bound in zip(parts, whole))
        assert all(bound <= 2.5 * part for part, bound in zip(parts[:3], whole))


def reach(ways, ellipsoid, segments):
    """The support function of their sum, in Arb."""
    curved, flat = (arb_mat(ways.tolist()) * arb_mat(m.tolist()) for m in (ellipsoid, segments))
    return [
        sum(x * x for x in a).nonnegative_part().sqrt() + sum(map(abs, b))
        for a, b in zip(curved.tolist(), flat.tolist())
    ]
