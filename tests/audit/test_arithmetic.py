"""The second checker's parser and arithmetic, against mpmath and closed forms."""

from fractions import Fraction

import mpmath as mp
import pytest
from flint import arb, arb_mat, ctx, fmpq
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from roa_cert.audit.balls import UNIT, Undefined, enclose, taylor
from roa_cert.audit.exact import Algebra, is_zero
from roa_cert.audit.expressions import Program, derivative, difference, symbol
from roa_cert.audit.forms import Form, Space, inner
from roa_cert.audit.parser import parse
from roa_cert.audit.positivity import is_empty
from roa_cert.audit.verdict import Fails

X, Y = symbol("x"), symbol("y")
SMOOTH = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log")
NAMES = {name: getattr(mp, name) for name in (*SMOOTH, "sqrt", "sign")} | {"sinc_rad": mp.sinc}
seeded = settings(max_examples=250, derandomize=True, deadline=None)
eighths = st.integers(-16, 16).map(lambda k: k / 8)
shares = st.integers(-4, 4).map(lambda k: k / 4)
widths = st.sampled_from([2.0**-10, 2.0**-4, 0.25, 1.0])


def compound(part):
    return st.one_of(
        st.builds("({} {} {})".format, part, st.sampled_from("+-**/"), part),
        st.builds("{}({})".format, st.sampled_from([*NAMES, "abs"]), part),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), part, part),
        st.builds("({})**{}".format, part, st.sampled_from(["2", "3", "-2", "1.5"])),
    )


texts = st.recursive(
    st.sampled_from(["x", "y", "(x - y/2)", "(x*y + 0.5)"]), compound, max_leaves=5
)


@pytest.fixture(autouse=True)
def precision():
    with ctx.workprec(128), mp.workdps(70):
        yield


def read(text):
    return parse(text, {"x": X, "y": Y}.get)


def reference(text, x, y):
    return eval(text, NAMES | {"x": mp.mpf(x), "y": mp.mpf(y)})


def holds(ball, value):
    value = arb(mp.nstr(value, 60))
    return ball.is_finite() and (ball + UNIT * 1e-30 * (1 + abs(value))).contains(value)


@seeded
@given(texts, eighths, eighths, widths, shares, shares, st.booleans())
def test_a_form_holds_the_function(text, x, y, h, a, b, anchored):
    space, d = Space(2, anchored), arb_mat([[a], [b]])
    try:
        [form] = Program([read(text)], [X, Y])([space.affine(x, [h, 0]), space.affine(y, [h, h])])
        assume(abs(space.form(form).range) < 1e9)
    except Undefined:
        return
    value = reference(text, x + h * a, y + h * a + h * b)
    rest = (form.g.transpose() * d + d.transpose() * form.H * d)[0, 0]
    assert holds(form.c + rest, value) and holds(form.range, value)
    assert not anchored or holds(rest, value - reference(text, x, y))


@settings(seeded, max_examples=100)
@given(
    st.lists(eighths, min_size=4, max_size=4), st.permutations([1, 2, 3]), st.tuples(*[shares] * 3)
)
def test_a_sum_of_products(k, order, point):
    def factors(x, y, z):
        return [k[0] * x + y - z, x * z + k[1] * z], [
            x * y + k[2] * z * z - x * x,
            k[3] * y * y + x,
        ]

    space, d = Space(3), arb_mat(3, 1, point)
    form = inner(
        *factors(*(space.affine(0.5, [i == j for j in range(3)]) for i in range(3))), order
    )
    value = sum(a * b for a, b in zip(*factors(*(0.5 + a for a in point))))
    assert holds(
        form.c + (form.g.transpose() * d + d.transpose() * form.H * d)[0, 0], mp.mpf(value)
    )


@seeded
@given(texts, eighths, eighths)
def test_derivatives_and_differences(text, x, y):
    x, y, e, step = x + 1 / 64, y + 1 / 256, read(text), symbol("step")
    try:
        program = Program([e, derivative(e, X), difference(e, {X: step})], [X, Y, step])
        value, slope, change = program([arb(x), arb(y), arb(1 / 1024)])
    except Undefined:
        return
    assume(abs(value) < 1e9)
    assert holds(slope, mp.diff(lambda t: reference(text, t, y), x, h=mp.mpf(10) ** -25))
    assert holds(change, reference(text, x + 1 / 1024, y) - reference(text, x, y))


@seeded
@given(st.sampled_from([*SMOOTH, "sinc", 3, -1, -2, 0.5, -1.5]), eighths, widths, shares)
def test_taylor_coefficients(op, x, h, share):
    p = None if isinstance(op, str) else fmpq(*op.as_integer_ratio())
    try:
        found = taylor(op if p is None else "pow", x + UNIT * h, 6, p)
    except Undefined:
        return
    function = getattr(mp, op) if p is None else lambda t: t**op
    assert all(map(holds, found, mp.taylor(function, x + h * share, 5)))


@pytest.mark.parametrize(
    "op, p, x",
    [("log", None, 0.5), ("tan", None, 1.5), ("asin", None, 0.75), ("pow", fmpq(-2), 0.25)]
    + [("pow", fmpq(1, 2), 0.25), ("tan", None, -4.75), ("acos", None, -0.75)],
)
def test_a_ball_across_an_edge_is_refused(op, p, x):
    with pytest.raises(Undefined):
        enclose(op, x + UNIT / 2, p)


@pytest.mark.parametrize(
    "text, value",
    [("-2^2", -4), ("2^3^2", 512), ("2**-1*3", "3/2"), ("1 - 2 - 3", -4), ("8/4/2", 1)]
    + [("1.5e-3 + .5", "1003/2000"), ("clip(5, -1, 2)", 2), ("min(3, 1, 2) + max(1, 7)", 8)],
)
def test_the_grammar(text, value):
    assert is_zero(read(text) - fmpq(*Fraction(value).as_integer_ratio()))


@pytest.mark.parametrize("text", ["", "2x", "x +", "(x", "x)", "sin(x, y)", "z", "__import__(x)"])
def test_other_text_is_refused(text):
    with pytest.raises(Fails):
        read(text)


@pytest.mark.parametrize(
    "left, right",
    [
        ("sin(x + 2*pi)", "sin(x)"),
        ("cos(pi - x)", "-cos(x)"),
        ("sin(x + pi/3)", "sin(x)/2 + sqrt(3)*cos(x)/2"),
        ("cos(5*pi/4)", "-1/sqrt(2)"),
        ("sin(x)^2", "1 - cos(-x)^2"),
        ("tan(x + pi)", "tan(x)"),
        ("sqrt(12)", "2*sqrt(3)"),
        ("(8/27)^(2/3)", "4/9"),
        ("sin(asin(0.9))", "0.9"),
        ("x*sign(x)", "abs(x)"),
        ("(x^2 - 1)/(x - 1)", "x + 1"),
    ],
)
def test_identities(left, right):
    assert is_zero(read(left) - read(right))
    assert not is_zero(read(left) + read(right))
    assert not is_zero(read(left) - read(right) + read("1e-60"))


@pytest.mark.parametrize("text", ["sqrt(x^2) - x", "asin(sin(x)) - x", "sin(x + pi) - sin(x)"])
def test_near_identities(text):
    assert not is_zero(read(text))


@pytest.mark.parametrize("k", range(-24, 25))
def test_the_addition_theorem_keeps_the_value(k):
    e = read(f"sin({k}*pi/12 - x) + 3*cos({k}*pi/12 - x)")
    algebra = Algebra([e])
    [value] = Program([algebra.expression(algebra.of[e][0])], [X])([arb(1)])
    assert holds(value, mp.sin(k * mp.pi / 12 - 1) + 3 * mp.cos(k * mp.pi / 12 - 1))


@settings(seeded, max_examples=80)
@given(st.lists(st.lists(eighths, min_size=6, max_size=6), min_size=1, max_size=3), shares, shares)
def test_a_set_with_a_point_is_not_empty(rows, a, b):
    space, d, forms = Space(2), arb_mat([[a], [b]]), []
    for row in rows:  # Each is 0 at d, but only with the upper ends of its coefficients.
        g, H = arb_mat(2, 1, row[:2]), arb_mat(2, 2, row[2:])
        c = -(g.transpose() * d + d.transpose() * H * d)[0, 0] - (abs(a) + abs(a * b)) / 4
        g[0, 0] += UNIT / 4
        H[0, 1] += UNIT / 4
        forms.append(Form(space, c, g, H))
    assert not is_empty(forms)


@pytest.mark.parametrize("distance, empty", [(0.7072, True), (0.7071, False)])
def test_a_disc_and_a_half_plane(distance, empty):
    x, y = Space(2).affine(0, [1, 0]), Space(2).affine(0, [0, 1])
    assert is_empty([0.25 - x * x - y * y, x + y - distance]) == empty
