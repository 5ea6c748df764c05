"""The compiled kernel against Arb, on every operation and over the whole range of doubles."""

import math
import operator
from functools import partial

import numpy as np
import pytest
from enclosures import seeded
from flint import arb, ctx
from hypothesis import given
from hypothesis import strategies as st

from roa_cert.core.arithmetic import elementary, kernel
from roa_cert.core.arithmetic.balls import Balls, Gather
from roa_cert.core.arithmetic.program import Program
from roa_cert.core.expressions.exact import ball_function, precision
from roa_cert.core.expressions.quotients import QUOTIENTS

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # overflow is part of the test

SEEDS = st.integers(0, 2**32)
# Where a function changes its formula or leaves its domain, and the ends of the doubles.
EDGES = [0, 5e-324, 2.0**-1022, 2.0**-1021, 2.0**-480, 0.25, 0.5, 0.5**0.5, 1, 2**0.5, 400, 700]
EDGES += [709, 709.78, 745, 2.0**1022, 1.7976931348623157e308]
EDGES += [k * math.pi / 4 for k in (1, 2, 3, 4, 6, 2**21 - 1, 2**21 + 1, 2**45 + 1, 2**52, 2**54)]


def drawn(rng, count):
    """Return balls of every size; a count that is no multiple of 16 leaves some lanes empty."""
    kinds = [
        rng.uniform(0, 4, count),
        2.0 ** rng.uniform(-60, 60, count),
        2.0 ** rng.uniform(-1074, 1023.9, count),
        rng.choice(EDGES, count) * (1 - rng.integers(0, 3, count) * 2.0**-53),
    ]
    mid = np.choose(rng.integers(0, 4, count), kinds) * rng.choice([-1, 1], count)
    radii = [0 * mid, abs(mid) * 2.0 ** rng.uniform(-55, 0, count), rng.permutation(abs(mid))]
    return Balls(mid, np.choose(rng.integers(0, 3, count), radii))


def points(rng, balls):
    """Return an exact point of each ball, most often an end."""
    places = rng.choice([-1, 1, -1, 1, 0, 0.375], balls.mid.shape)
    return np.frompyfunc(lambda m, r, t: arb(m) + arb(r) * t, 3, 1)(balls.mid, balls.rad, places)


def assert_encloses(balls, values):
    """Compare the middle and the radius, and the two bounds. Return the share that is known."""
    known = np.isfinite(balls.mid) & np.isfinite(balls.rad)
    low, high = balls.lower(), balls.upper()
    assert np.all((low == -np.inf) & (high == np.inf) | known)
    for index in zip(*np.nonzero(known)):
        value = values[index]
        assert abs(value - arb(balls.mid[index])) <= arb(balls.rad[index]), index
        assert arb(low[index]) <= value <= arb(high[index]), index
    return known.mean()


@pytest.fixture(autouse=True, scope="module")
def enough_bits_to_add_any_two_doubles():
    before, ctx.prec = ctx.prec, 2400
    yield
    ctx.prec = before


@pytest.mark.parametrize("op", [operator.add, operator.sub, operator.mul])
@seeded(5)
@given(SEEDS)
def test_arithmetic(op, seed):
    rng = np.random.default_rng(seed)
    a, b = drawn(rng, 501), drawn(rng, 501)
    assert assert_encloses(op(a, b), op(points(rng, a), points(rng, b))) > 0.5
    assert all(abs(x) <= arb(size) for x, size in zip(points(rng, a), a.sizes()))


@pytest.mark.parametrize("name", kernel.FUNCTIONS)
@seeded(4)
@given(SEEDS)
def test_functions(name, seed):
    rng = np.random.default_rng(seed)
    a = drawn(rng, 301)
    function = (lambda x: 1 / x) if name == "recip" else getattr(arb, name)
    assert assert_encloses(a.function(name), np.frompyfunc(function, 1, 1)(points(rng, a))) > 0.15


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_a_sine_stays_tight_in_every_quadrant_far_from_zero(name):
    x = np.outer([-1e5, -7.0, 7.0, 1e5], np.linspace(1, 2, 50)).ravel()
    found = Balls.around(x).function(name)
    assert_encloses(found, np.array([getattr(arb(v), name)() for v in x]))
    assert found.rad.max() < 1e-14


@pytest.mark.parametrize("name", QUOTIENTS)
@pytest.mark.parametrize("order", [0, 1, 4, 13])
def test_quotients(name, order):
    rng, op = np.random.default_rng(order), f"{name}/{order}"
    a = Balls.stack([drawn(rng, 40), Balls(rng.uniform(-0.9, 1, 40), rng.choice([0, 0.05], 40))])
    found, x = Program(lambda a: a.function(op))(a), points(rng, a)
    with precision(600):
        values = np.frompyfunc(partial(ball_function, op), 1, 1)(x)
    assert assert_encloses(found, values) > 0.5


@seeded(10)
@given(SEEDS, st.integers(1, 40), st.booleans())
def test_sums_and_products_of_many_rows(seed, rows, cancels):
    rng = np.random.default_rng(seed)
    a, b, c = (drawn(rng, rows * 19) for _ in range(3))
    if cancels:  # exact terms of one size, so that the radius is rounding error alone
        a, b, c = (Balls.around(rng.standard_normal(rows * 19)) for _ in range(3))
    a, b, c = (Balls(v.mid.reshape(rows, 19), v.rad.reshape(rows, 19)) for v in (a, b, c))
    x, y, z = (points(rng, v) for v in (a, b, c[:, :1]))
    targets, left, right = rng.integers(0, 3, rows), rng.permutation(rows), rng.permutation(rows)
    plan = Gather(targets, 4)

    def sums(terms):
        return np.array([terms[targets == k].sum(axis=0, initial=arb(0)) for k in range(4)])

    assert_encloses(a.gather(plan), sums(x))
    assert_encloses(a.products(b, left, right, plan), sums(x[left] * y[right]))
    assert_encloses(a.swept_products(b, left, right, plan), sums(abs(x[left] * y[right])))
    assert_encloses(c[:, :1].as_matrix(targets, left, (4, rows))(a), sums(z * x[left]))


def test_recorded_operations_on_numbers_agree_with_numpy_on_nan_and_infinity():
    def every(a, b):
        truths = [a < b, a <= b, a > b, a >= b, np.isfinite(a), ~(a < b) & (b > 0) | (a > 1)]
        numbers = [-a, abs(a), a + b, a - b, a * b, a / b, np.maximum(a, b), np.minimum(a, b)]
        return [*truths, *numbers, np.clip(a, 0, 1), np.where(a > 0, a, b), np.where(a < b, 2, b)]

    values = [math.nan, math.inf, -math.inf, 0.0, 5e-324, 1.0, -3.0, 1e308]
    a, b = (grid.ravel() for grid in np.meshgrid(values, values))
    for found, expected in zip(Program(every)(a, b), every(a, b), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("name", [*kernel.FUNCTIONS, "sin/1", "exp/0", "log/2", "atan/1"])
def test_no_function_makes_a_bound_out_of_an_unknown_ball(name):
    mid = np.array([math.nan, math.inf, -math.inf, 0.1, 0.1])
    found = Balls(mid, np.array([0, 0, 0, math.inf, math.nan])).function(name)
    assert np.all(found.upper() == math.inf) and np.all(found.lower() == -math.inf)


def test_the_split_constants_are_as_close_as_the_reduction_assumes():
    for (head, rest), exact in [
        (elementary.HALF_PI, arb.pi() / 2),
        (elementary.LOG_2, arb(2).log()),
    ]:
        assert abs(exact - head - rest) < arb(rest) * 2.0**-53
        assert (head * 2**32).is_integer() and head < 2


def test_a_program_refuses_a_branch_and_other_shapes():
    with pytest.raises(TypeError, match="must not branch"):
        Program(lambda a: a if a > 0 else -a)(np.ones(3))
    double = Program(lambda a: a + a)
    assert double(np.ones((2, 3))).tolist() == [[2] * 3] * 2
    with pytest.raises(ValueError, match="other shapes"):
        double(np.ones((3, 3)))
