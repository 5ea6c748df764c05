"""Next to an equilibrium at which D's quadratic terms do not decide, or V has a kink.

Each w other than 0 with |w_i| <= rho^p_i is w_i = r^p_i s_i, with 0 < r <= rho and s on the surface
of the unit cube. Taylor's theorem turns each function into a polynomial, with an unknown number for
its remainder. A power of r then divides out of D exactly, and the rest has to be negative for all
such s and 0 <= r <= rho. A kink at 0 lets a power of r out, as |r a| = r |a|.
"""

from math import factorial, prod

from flint import arb

from .balls import KINKS, UNIT, Undefined, between, slope, taylor
from .conditions import Conditions
from .cover import Cover
from .exact import Algebra, is_zero
from .expressions import (
    ZERO,
    Expr,
    Program,
    call,
    derivative,
    dot,
    nodes,
    rebuilt,
    substitute,
    symbol,
)
from .reading import listed, whole
from .subdivision import exclude
from .verdict import Clock, Fails, NotCovered

R, A = symbol("r"), symbol("argument")


def check_near_origin(conditions: Conditions, cover: Cover, clock: Clock) -> list[float] | None:
    """Half-widths in w within which V falls, but at x*; or None if no such are found."""
    loop, size = conditions.loop, len(cover.w)
    if loop.period:
        raise NotCovered("with a period, V has to be smooth at x*")
    advice = cover.evidence.get("near_origin")
    advice = advice or {"weights": [1] * size, "halvings": 3, "order": 5, "kinked": False}
    weights = [whole(p, 1, 64) for p in listed(advice["weights"], "`weights`", size)]
    first, order = whole(advice["halvings"], 0, 200), whole(advice["order"], 1, 64)
    s = [symbol(f"s{i}") for i in range(size)]
    w = [R**p * a for p, a in zip(weights, s)]
    shift = {z: dot(row, w) for z, row in zip(loop.z, cover.T)}
    # With an enclosed x*, no identity shows that the motion vanishes there. But it does.
    motion = [f - f0 for f, f0 in zip(conditions.motion, loop.at_origin(conditions.motion))]
    motion = motion if loop.enclosed else conditions.motion
    falls = substitute([conditions.D], dict(zip(conditions.steps, motion)))
    zeros = [side * g for g in loop.constraints for side in (1, -1)]
    bad = substitute(conditions.inside + zeros + falls, shift)
    for halvings in (first, first + 2, first + 6):
        box = {R: (0.0, 2.0**-halvings)} | dict.fromkeys(s + loop.q, (-1.0, 1.0))
        try:
            scaled = [_divided(e)[1] for e in _polynomials(bad, box, order)]
            for a in s:
                for side in (-1.0, 1.0):
                    exclude("V does not fall", [], scaled, box | {a: (side, side)}, clock)
        except (Fails, NotCovered, Undefined):
            continue
        return [2.0 ** (-halvings * p) for p in weights]
    return None


def _divided(e: Expr) -> tuple[int, Expr]:
    """The greatest k, and the expression, with e = r^k times that."""
    algebra = Algebra([e])
    top, bottom = algebra.of[e]
    signs = [a for a in algebra.atoms.values() if a.op == "sign"]  # Each had best occur seldom.
    terms = algebra.collect(top, [R, *signs])
    k = min((powers[0] for powers in terms), default=0)
    rest = ZERO
    for (power, *powers), a in terms.items():
        rest += a * R ** (power - k) * prod(s**j for s, j in zip(signs, powers) if j)
    return k, rest / algebra.expression(bottom)


def _polynomials(roots: list[Expr], box: dict[Expr, tuple], order: int) -> list[Expr]:
    """The same values on the box, as polynomials in r, in kinks and in unknown remainders."""
    every = nodes(roots)
    balls = dict(zip(every, Program(every, [*box])([between(*ends) for ends in box.values()])))
    new: dict[Expr, Expr] = {}
    for e in every:
        new[e] = rebuilt(e, args := [new[a] for a in e.args])
        if len(args) != 1 or (e.op == "pow" and e.value.q == 1 and e.value >= 0):
            continue
        start, x = substitute(e.args, {R: ZERO})[0], balls[e.args[0]]
        if e.op in KINKS and not x.contains(0):
            new[e] = args[0] * int(slope(e.op, x).unique_fmpz())
            new[e] += (1 if x > 0 else -1) if e.op == "sign" else 0
        elif e.op in KINKS:
            k, rest = _divided(args[0])
            # A sign whose argument is 0 throughout may have any value.
            new[e] = Expr("ball", (), UNIT) if is_zero(rest) else call(e.op, rest)
            new[e] *= 1 if e.op == "sign" else R**k
        elif start is not e.args[0]:
            remainder: arb = taylor(e.op, x, order + 2, e.value)[-1]
            f, step = call(e.op, A, e.value), args[0] - start
            new[e] = Expr("ball", (), remainder) * step ** (order + 1)
            for k in range(order + 1):
                new[e] += substitute([f], {A: start})[0] * step**k / factorial(k)
                f = derivative(f, A)
    return [new[root] for root in roots]
