"""Which value reaches which argument of a user's function."""

import functools
import itertools

import numpy as np
import pytest

import roa_cert as rc
from roa_cert.reading.adapters import user_function
from roa_cert.reading.adapters.binding import Binding

PLANE = {"states": ["a", "b"], "inputs": ["q"], "controller": {"law": {"q": "-b"}}}
AT = [0.5, 0.25]


def tank(q, h):
    return h - 3 * q


def tank_problem(f):
    return rc.from_function(f, states=["h"], inputs=["q"], controller={"law": {"q": "-h"}})


def passes_on(f):
    return functools.wraps(f)(lambda *args: f(*args))


@functools.wraps(tank)
def reorders(h, q):
    return tank(q, h)


@pytest.mark.parametrize(
    "f",
    [
        tank,
        passes_on(tank),
        passes_on(lambda q, h, k=3: h - k * q),
        reorders,
        functools.wraps(tank)(lambda x, u: tank(u, x)),
        lambda q, level: level - 3 * q,
        lambda flow, h: h - 3 * flow,
        lambda q, h, /: [h[0] - 3 * q[0]],
        lambda *, q, h: h - 3 * q,
        lambda k=3, q=0.0, h=0.0: h - k * q,
        lambda *, k=3, q=1.0, h=1.0: h - k * q,
        lambda q, t, h: h - 3 * q,
        lambda q, *rest: rest[0] - 3 * q,
        functools.partial(lambda q, k, h: h - k * q, k=3),
    ],
)
def test_an_unstable_tank_is_not_read_as_a_stable_one(f):
    problem = tank_problem(f)
    assert problem.f([0.5]) == pytest.approx([2.0])
    assert rc.certify(problem, "radial").status == "refuted"


def test_an_input_is_not_handed_to_an_earlier_argument_with_a_default():
    def plant(x, d=0.0, u=0.0):
        return [x[1], -x[0] - x[1] + d - 3 * u]

    problem = rc.from_function(plant, ["x1", "x2"], inputs=["u"], controller={"law": {"u": "-x2"}})
    assert problem.f(AT) == pytest.approx([0.25, 0])


@pytest.mark.parametrize("order", [*itertools.permutations("abqk")], ids="".join)
@pytest.mark.parametrize("form", ["{}, {}, {}, {}", "{}, m=1, {}=0, *, {}=0, {}"])
def test_every_order_of_named_arguments_gives_the_same_model(order, form):
    f = eval(f"lambda {form.format(*order)}: [b, -k*a + 3*q]")
    problem = rc.from_function(f, parameters={"k": 2}, **PLANE)
    assert problem.f(AT) == pytest.approx([0.25, -1.75])


@pytest.mark.parametrize(
    "f",
    [
        lambda x, w, v: [x[1], v - 3 * w],
        lambda w, x, v=0: [x[1], v - 3 * w],
        lambda x, u: [x[1], u[0] - 3 * u[1]],
        lambda x, u, w=0: [x[1], u[0] - 3 * w],
        lambda b, a, u: [b, u[0] - 3 * u[1]],
    ],
)
def test_several_inputs(f):
    law = {"law": {"v": "-a", "w": "b"}}
    problem = rc.from_function(f, ["a", "b"], inputs=["v", "w"], controller=law)
    assert problem.f(AT) == pytest.approx([0.25, -1.25])


@pytest.mark.parametrize(
    "law",
    [lambda b: -2 * b, lambda b, a: -2 * b, lambda x, b=0: -b - x[1], lambda k=2, b=0: -k * b],
)
@pytest.mark.parametrize("V", [lambda b, a: a**2 + 3 * b**2, lambda x, *, b=0: x @ x + 2 * b**2])
def test_the_law_and_V_take_states_by_name(law, V):
    tables = PLANE | {"controller": law, "lyapunov": V}
    problem = rc.from_function(lambda x, u: [x[1], u[0] - x[0]], **tables)
    assert problem.f(AT) == pytest.approx([0.25, -1])
    assert problem.exact_P == [[1, 0], [0, 3]]


@pytest.mark.parametrize(
    ("f", "states", "name"),
    [
        (lambda x, u: [x[1], u[0] - x[0]], ["x", "v"], "u"),
        (lambda x, u: [x[1], u[0] - x[0]], ["u", "w"], "elevator"),
        (lambda t, x, u: [x[1], u[0] - x[0]], ["a", "b"], "t"),
        (lambda t, x, u: [x[1], u[0] - x[0]], ["t", "c"], "u"),
        (lambda t, y, u: [y[1], u[0] - y[0]], ["x", "y"], "F"),
        (lambda q, tau: [q[1], tau[0] - q[0]], ["q", "w"], "tau"),
        (lambda u, I: [u[1], I - u[0]], ["a", "b"], "I"),
        (lambda x, force=0.0, m=1.0: [x[1], force / m - x[0]], ["a", "b"], "F"),
    ],
)
def test_an_array_may_bear_the_name_of_a_member(f, states, name):
    problem = rc.from_function(
        f, states, inputs=[name], controller={"gain": [0, 1]}, lyapunov=lambda x: np.sum(x**2)
    )
    assert problem.f(AT) == pytest.approx([0.25, -0.75])
    assert problem.exact_P == [[1, 0], [0, 1]]


TWO_INPUTS = {"inputs": ["q", "r"], "controller": {"law": ["-b", "a"]}}


@pytest.mark.parametrize(
    ("f", "changes", "rate"),
    [
        (lambda a, b: [b, -a], {}, -0.5),
        (lambda a, b, m=2: [b, -a / m], {}, -0.25),
        (lambda a, b, q: [b, q - a], TWO_INPUTS, -0.75),
        (lambda a, b, p: [b, -p["k"] * a], {"parameters": {"k": 3}}, -1.5),
    ],
)
def test_a_plant_may_take_no_argument_for_an_input(f, changes, rate):
    assert rc.from_function(f, **PLANE | changes).f(AT) == pytest.approx([0.25, rate])


@pytest.mark.parametrize(
    ("f", "changes"),
    [
        (lambda u, x: [u[1], x[0] - u[0]], {}),
        (lambda q, tau: [q[1], tau[0] - q[0]], {}),
        (lambda q, b: [q[1], b - q[0]], {}),
        (lambda state, b: [state[1], b[0] - state[0]], {}),
        (lambda u, f: [u[1], f[0] - u[0]], {"inputs": ["u"], "controller": {"law": "-b"}}),
        (lambda x, q: [x[1], q[0] - x[0]], {"controller": lambda q: -q[1]}),
        (functools.wraps(lambda a, q: 0)(lambda s, i: [s[1], i[0] - s[0]]), {}),
        (lambda x, q: [x[1], q[0] - x[0]], {"lyapunov": lambda a: np.sum(a**2)}),
        (lambda u, t: [u[1], -u[1] - u[0]], {"inputs": None, "controller": None}),
    ],
)
def test_the_order_counts_where_the_names_cannot_be_meant(f, changes):
    assert rc.from_function(f, **PLANE | changes).f(AT) == pytest.approx([0.25, -0.75])


@pytest.mark.parametrize(
    ("f", "changes"),
    [
        (lambda x, u, b=3: [x[1], u[0] - b * x[0]], {}),
        (lambda x, force, *, q=3: [x[1], force[0] - q * x[0]], {}),
        (lambda x, u: [x[1], u[0] - x[0]], {"controller": lambda x, q=5: -q * x[1]}),
    ],
)
def test_beside_its_array_a_constant_may_bear_a_members_name(f, changes):
    problem = rc.from_function(f, **PLANE | changes)
    assert problem.f(AT) == pytest.approx([0.25, -1.75])
    assert any("keeps its default" in note for note in problem.notes)


def test_a_name_is_matched_as_python_spells_it():
    problem = rc.from_function(
        lambda d=0, μ=0, h=0: h - 3 * μ + d, ["h"], inputs=["µ"], controller={"gain": 1}
    )
    assert problem.f([0.5]) == pytest.approx([2.0])


@pytest.mark.parametrize(
    ("f", "changes", "reason"),
    [
        (functools.wraps(tank)(lambda y, z: tank(z, y)), {}, "a decorator calls the argument 'q'"),
        (lambda u, x: u - x, {}, "unclear whether the argument 'x'"),
        (lambda x, d=0.0, u=0.0: [x[1], d - u], {}, "unclear whether 'd' or 'u'"),
        (lambda state, b: b - state, {}, "unclear whether the argument 'b'"),
        (lambda b, q: np.array([1, -1]) * b + q, {}, "one value or the whole array"),
        (lambda b, q: [b, q], {}, "no argument for 'a'"),
        (lambda a, b, force=0: [b, force - a], {}, "no argument for the inputs"),
        (lambda x, q: q - x, {"controller": lambda b: -np.sum(b)}, "one value or the whole array"),
        (lambda x, q: q - x, {"controller": lambda b: -np.sort(np.ravel(b))[0]}, "branches"),
        (lambda x, q: q - x, {"controller": lambda x, q=0: q - x[0]}, "depend on an input"),
        (lambda x, q: q - x, {"lyapunov": lambda x, q=0: x @ x + q**2}, "depend on an input"),
    ],
)
def test_a_binding_in_doubt_is_refused(f, changes, reason):
    with pytest.raises(rc.ProblemError, match=reason):
        rc.from_function(f, **PLANE | changes)


@pytest.mark.parametrize("f", [tank, lambda x, u: x - 3 * u, lambda flow, h: h - 3 * flow])
def test_the_comparison_on_floats_catches_a_wrong_binding(f, monkeypatch):
    bind = user_function.bind
    monkeypatch.setattr(user_function, "bind", lambda *a: Binding(bind(*a).positional[::-1], {}))
    with pytest.raises(rc.ProblemError, match="its trace gives"):
        tank_problem(f)
