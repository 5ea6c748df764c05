"""The second checker's integrator, against closed forms and accurate simulation."""

import itertools
import math

import numpy as np
import pytest
from flint import arb, arb_mat, ctx
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

from roa_cert.audit.balls import Undefined
from roa_cert.audit.expressions import Program, symbol
from roa_cert.audit.flowpipes import Flowpipe
from roa_cert.audit.forms import Space
from roa_cert.audit.hold import Dynamics, Hold
from roa_cert.audit.loop import Loop
from roa_cert.audit.models import Basis
from roa_cert.audit.parser import parse
from roa_cert.audit.sets import reduced

seeded = settings(derandomize=True, deadline=None, database=None)


@pytest.fixture(autouse=True, scope="module")
def precision():
    with ctx.workprec(128):
        yield


def loop(dynamics, **tables):
    return Loop({"states": list(dynamics), "dynamics": dynamics, "lyapunov": {"P": "1"}, **tables})


def flowpipe(loop, box, time, tolerance=1e-4):
    box = [(arb(low), arb(high)) for low, high in box]
    pipe = Flowpipe(Dynamics(loop), box, [1.0] * loop.n, tolerance)
    while float(pipe.time) < time - 1e-12:
        pipe.take(pipe.next_step(time - float(pipe.time)))
    return pipe.set


def value(coefficients, d):
    pairs = itertools.combinations_with_replacement(d, 2)
    return sum(c * m for c, m in zip(coefficients, [1, *d, *(a * b for a, b in pairs)]))


def floats(columns):
    return np.array([[float(a) for a in column] for column in columns]).T


def in_zonotope(generators, point, slack=1e-9):
    columns = np.hstack([generators, slack * np.eye(len(point))])
    size = abs(columns).sum(axis=1)
    rows = {"A_eq": columns / size[:, None], "b_eq": point / size}
    return linprog(np.zeros(columns.shape[1]), bounds=(-1, 1), **rows).success


def holds(end, d, state):
    """Is the state in the set's slice for the start d?"""
    centre = np.array([float(value(row, d)) for row in end.shape])
    return in_zonotope(floats(end.errors), np.array(state) - centre)


def simulate(f, x, time):
    return solve_ivp(lambda t, x: f(t, *x), (0, time), x, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]


FUNCTIONS = {
    "a*b": lambda a, b: a * b,
    "a^2*b^3": lambda a, b: a**2 * b**3,
    "sin(3*a)*exp(b)": lambda a, b: math.sin(3 * a) * math.exp(b),
    "a/(5 + b)": lambda a, b: a / (5 + b),
    "sqrt(5 + a)*tanh(b)": lambda a, b: math.sqrt(5 + a) * math.tanh(b),
    "log(5 + a) + atan(b)": lambda a, b: math.log(5 + a) + math.atan(b),
    "abs(a)*max(b, 0)": lambda a, b: abs(a) * max(b, 0),
    "sign(a) + b": lambda a, b: np.sign(a) + b,
}


@settings(seeded, max_examples=150)
@given(st.sampled_from(list(FUNCTIONS)), st.integers(0, 10**6), st.sampled_from([0.02, 0.15]))
def test_a_model_encloses_the_function_of_its_arguments(text, seed, size):
    rng = np.random.default_rng(seed)
    generators = rng.uniform(-0.5, 0.5, (1, 2))
    basis = Basis(2, arb_mat(generators.tolist()))
    time = basis.lift(arb(1))
    time.terms[0] = time.terms[0].left_shift(1)
    rows = rng.uniform(-size, size, (2, 2, basis.size))
    rows[:, 0, 0] = rng.uniform(-0.5, 0.5, 2)
    models = [basis.model([*map(arb, a)]) + time * basis.model([*map(arb, b)]) for a, b in rows]
    names = {"a": symbol("a"), "b": symbol("b")}
    result = Program([parse(text, names.get)], list(names.values()))(models)[0]
    for t, corner in itertools.product((0, 0.4, 1), itertools.product((-1, 1), repeat=3)):
        d, v = (corner[0], corner[1] * rng.choice([0.3, 1])), corner[2] * abs(generators).sum()
        given = [value(row, d) + row[-1] * v for row in rows[:, 0] + t * rows[:, 1]]
        terms, true = result.at(arb(t)), FUNCTIONS[text](*given)
        assert (value(terms, d) + terms[-1] * v + arb(0, 1e-14)).contains(arb(float(true)))
        assert (result.range + arb(0, 1e-14)).contains(arb(float(true)))


@settings(seeded, max_examples=20)
@given(st.integers(0, 10**6))
def test_fewer_generators_hold_the_zonotope(seed):
    rng = np.random.default_rng(seed)
    before = rng.normal(size=(3, 12)) * [[1], [100], [0.01]]
    columns = reduced([[*map(arb, column)] for column in before.T], 3, [1, 100, 0.01])
    after, vertex = floats(columns), before @ np.sign(rng.normal(size=3) @ before)
    assert after.shape == (3, 6)
    assert in_zonotope(after, vertex)


def test_the_error_is_of_third_order_in_the_width():
    errors = []
    for half in (0.1, 0.05):
        end = flowpipe(loop({"x": "-x + x^2"}), [(0.5 - half, 0.5 + half)], 1.0, 1e-7)
        for d in (-1, 0, 0.5, 1):
            x = 0.5 + half * d
            assert holds(end, [d], [x / (x + (1 - x) * math.e)])
        errors.append(end.sizes()[0])
    assert 0 < errors[1] < errors[0] / 6 < 1e-3


def test_errors_do_not_wrap_as_the_set_turns():
    end = flowpipe(loop({"x": "y", "y": "-x"}), [(0.9, 1.1), (-0.1, 0.1)], 10 * math.pi)
    assert holds(end, [1, -1], [1.1, -0.1])
    assert end.sizes()[0] < 0.01


@settings(seeded, max_examples=10)
@given(st.integers(0, 10**6))
def test_a_flowpipe_holds_simulated_motions(seed):
    rng = np.random.default_rng(seed)
    a, b, limit, x, y = np.round(rng.uniform([0.5, -0.3, 0.5, -1, -1], [2, 0.3, 1.5, 1, 1]), 2)
    plant = loop(
        {"x": f"y + {b}*x*y", "y": f"{a}*p*sin(x) + u + d*cos(x)"},
        inputs=["u"],
        parameters={"p": {"min": "0.95", "max": "1.05"}},
        disturbances={"d": ["-0.02", "0.02"]},
        controller={"gain": ["3", "2"], "limits": {"u": [f"-{limit}", f"{limit}"]}},
    )
    end = flowpipe(plant, [(x - 0.05, x + 0.05), (y - 0.05, y + 0.05), (-1, 1)], 0.7, 1e-3)
    assert end.sizes()[0] < 0.1
    for d in rng.choice([-1, 1], (4, 3)):
        push, rate = rng.choice([-0.02, 0.02]), rng.choice([0, 9])

        def f(t, x, y, p=1 + 0.05 * d[2], push=push, rate=rate):
            u = min(max(-3 * x - 2 * y, -limit), limit)
            return y + b * x * y, a * p * math.sin(x) + u + push * math.cos(rate * t) * math.cos(x)

        assert holds(end, d, simulate(f, [x + 0.05 * d[0], y + 0.05 * d[1]], 0.7))


@pytest.mark.parametrize("period", [{}, {"period": "0.25"}])
def test_the_worst_signals_are_held_and_little_more(period):
    tables = {"disturbances": {"d": ["-0.1", "0.1"]}, "inputs": ["u"]}
    controller = {"gain": "1", "noise": {"x": "0.1"}, **period}
    end = flowpipe(loop({"x": "u + d"}, controller=controller, **tables), [(0, 0)], 2.0)
    worst = 0.2 * (1 - (0.75**8 if period else math.exp(-2)))
    assert worst <= end.sizes()[0] < (1.1 if period else 1.5) * worst


def test_a_motion_that_sticks_is_held():
    end = flowpipe(loop({"x": "-sign(x)"}), [(0.1, 0.12)], 0.15, 1e-2)
    assert holds(end, [-1], [0]) and holds(end, [1], [0])


def test_both_sides_of_a_seam_are_held():
    plant = loop({"x": "u"}, inputs=["u"], angles=["x"], controller={"gain": "1"})
    end = flowpipe(plant, [(math.pi - 0.01, math.pi + 0.01)], 0.1)
    near = (math.pi - 0.01) * math.exp(-0.1)
    assert holds(end, [-1], [near]) and holds(end, [1], [2 * math.pi - near])


@pytest.mark.parametrize("rate", ["x^2", "1/(2 - x) - 1/2", "sqrt(2 - x) - sqrt(2) + 3*x"])
def test_no_flowpipe_outlives_its_motion(rate):
    with pytest.raises(Undefined):
        flowpipe(loop({"x": rate}), [(1, 1.01)], 2.0, 1e-2)


def at(form, d):
    column = arb_mat([[a] for a in d])
    return form.c + (column.transpose() * (form.g + form.H * column))[0, 0] + arb(0, 1e-12)


@pytest.mark.parametrize("anchored", [False, True])
@pytest.mark.parametrize("delay", [0, 0.03, 0.1, 0.13])
def test_a_period_holds_the_delayed_loop(delay, anchored):
    controller = {"gain": "3", "period": "0.1", "limits": {"u": ["-0.2", "1"]}, "delay": f"{delay}"}
    plant = loop({"x": "sin(x) + u + abs(x)/4"}, inputs=["u"], controller=controller)
    m, centre = len(plant.z), 0 if anchored else -0.2
    space = Space(m, anchored)
    change, tubes = Hold(plant).advance(
        [space.affine(centre, r) for r in 0.1 * np.eye(m)], [], anchored
    )
    assert not anchored or all(form.c.is_zero() for form in change)
    for d in itertools.product((-1, 1e-3, 1), repeat=m):
        z = centre + 0.1 * np.array(d)
        queue, x = [*z[1:], min(max(-3 * z[0], -0.2), 1)], z[:1]
        first = delay - 0.1 * (m - 2) if delay else 0.1
        for u, time in zip(queue, (first, 0.1 - first)):
            x = simulate(lambda t, x, u=u: [math.sin(x) + u + abs(x) / 4], x, time)
            assert any(at(tube[0], d).contains(arb(x[0])) for tube in tubes)
        for form, true in zip(change, np.array([*x, *queue[1:]]) - z):
            assert at(form, d).contains(arb(true))
        assert anchored or at(change[0], d).rad() < 1e-4


@pytest.mark.parametrize("mean", [-1, -0.5, 0, 0.9])
def test_a_disturbance_may_come_early_or_late_in_a_period(mean):
    tables = {"inputs": ["u"], "disturbances": {"d": ["-1", "1"]}}
    plant = loop({"x": "y", "y": "u + d"}, controller={"law": {"u": "0"}, "period": "1"}, **tables)
    space = Space(1)
    zero = space.constant(arb(0))
    change, _ = Hold(plant).advance([zero, zero], [space.constant(arb(mean))], False)
    spread = (1 - mean**2) / 4  # Of x(1), between all of the push coming first and coming last.
    assert at(change[0], [0]).contains(arb(mean / 2, spread))
    assert change[0].c.rad() < 2.1 * spread + 1e-6
    assert at(change[1], [0]).contains(arb(mean)) and change[1].c.rad() < 1e-6
