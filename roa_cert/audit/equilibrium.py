"""Encloses a zero of f that no text can spell.

**Theorem (Krawczyk).** Let J hold all slopes of f on the box X, and let m be a point of X. If
m - C f(m) + (I - C J)(X - m) lies in the interior of X for some matrix C, then f has exactly one
zero in X. (Neumaier, Interval Methods for Systems of Equations, theorem 5.1.8.)
"""

from flint import arb, arb_mat, ctx

from .balls import UNIT, Undefined
from .expressions import Expr, Program, derivative
from .verdict import Fails, NotCovered


def enclose_zero(
    f: list[Expr], x: list[Expr], written: list[Expr], radius: float | None
) -> list[arb]:
    """Tight balls about the one zero within 2^-50 |x_i| + 8 radius of what is written.

    With no radius, it is any zero that Newton's method finds from there.
    """
    n = len(x)
    with ctx.workprec(1280):  # This is finer than any radius that a double can state.
        value = Program(f, x)
        jacobian = Program([derivative(a, b) for a in f for b in x], x)
        stated = [
            e.ball() + UNIT * (abs(e.ball()) * 2.0**-50 + 8 * arb(radius or 0)) for e in written
        ]
        m = arb_mat(n, 1, [e.ball() for e in written]).mid()

        def holds_one_zero(size: arb) -> bool:
            box = arb_mat(n, 1, [UNIT * size] * n)
            J = arb_mat(n, n, jacobian((m + box).entries()))
            image = (C**0 - C * J) * box - C * arb_mat(n, 1, value(m.entries()))
            return all(abs(a) < size for a in image.entries())

        try:
            for _ in range(10):
                C = arb_mat(n, n, jacobian(m.entries())).mid().inv().mid()
                m = (m - C * arb_mat(n, 1, value(m.entries()))).mid()
            tight = arb(2) ** -1100
            wide = max((a - b).abs_upper() for a, b in zip(stated, m.entries())).max(tight) * 2
            found = holds_one_zero(tight) and (radius is None or holds_one_zero(wide))
        except (ZeroDivisionError, Undefined):
            found = False
        if not found:
            raise NotCovered("Krawczyk's test does not isolate the equilibrium")
        zero = [a + UNIT * tight for a in m.entries()]
        near = [a.contains(b) or radius == 0 and b.contains(a) for a, b in zip(stated, zero)]
        if radius is not None and not all(near):
            raise Fails("the equilibrium is not within the stated radius of what is written")
    return zero
