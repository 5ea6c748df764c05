"""That no motion from K crosses a face of [domain], when x* lies on one.

**Theorem (Nagumo).** A box is invariant under a flow that is Lipschitz on its faces, and nowhere
points outwards there. (Blanchini and Miani, Set-Theoretic Methods in Control, theorem 4.7.) A map
has to land behind each face from all of K.

The outward rate is often 0, and no enclosure shows that. So it is factored exactly, and factors
whose sign is known within [domain] are left out. The rest has to be negative.
"""

from contextlib import suppress
from math import prod

from flint import arb

from .balls import Undefined
from .conditions import SIDES, Conditions
from .cover import Cover
from .exact import Algebra, is_zero, sign_of
from .expressions import ONE, ZERO, Expr, derivative, number, substitute
from .subdivision import Counterexample, exclude
from .verdict import Clock, Fails, NotCovered


def check_faces(conditions: Conditions, cover: Cover, clock: Clock) -> None:
    loop = conditions.loop
    if conditions.faces and loop.period:
        raise NotCovered("with a period, x* must not lie on a face of [domain]")
    reach = [sum(abs(arb(t)) for t in row) for row in cover.T]
    box = {z: (-a, a) for z, a in zip(loop.z, reach)} | dict.fromkeys(loop.q, (-1, 1))
    for i, side, bound in conditions.faces:
        on_face = {} if loop.discrete else {loop.z[i]: bound}
        outward = conditions.outward(i, side, bound)
        # Adding this 0 asks for f to be defined, and for a flow's slopes to be bounded.
        slopes = [derivative(f, z) for f in loop.closed for z in loop.z if not loop.discrete]
        defined = sum((ZERO * e for e in slopes + loop.closed), ZERO)
        defined, *inside = substitute([defined, conditions.c - loop.V, *conditions.inside], on_face)
        inside = [e for e in inside if not is_zero(e)]
        inside += substitute([k * g for g in loop.constraints for k in (1, -1)], on_face)
        with suppress(Fails):
            exclude("K touches the face", inside, [ONE], box, clock)
            continue
        what = f"a motion crosses the {SIDES[side]} bound of {loop.states[i]}"
        try:
            for e in sufficient(outward, conditions):
                exclude(what, inside, [e + defined], box, clock)
        except (Fails, Undefined):
            try:
                exclude(what, inside, [outward - 1e-12], box, clock)
            except (Fails, Undefined) as error:
                if isinstance(error, Counterexample) and loop.quadratic is not None:
                    raise
            raise NotCovered(f"it is not ruled out that {what}") from None


def sufficient(e: Expr, conditions: Conditions) -> list[Expr]:
    """Expressions such that e <= 0 within [domain] wherever they all are negative."""
    z, algebra = conditions.loop.z, Algebra([e, *conditions.inside])
    top, bottom = algebra.of[e]
    if not top:
        return [-ONE]
    content, factors = top.factor()
    rest = algebra.one * content
    for factor, count in factors:
        distances = [a for a, b in (algebra.of[a] for a in conditions.inside) if b == 1]
        same = [
            a
            for a in distances
            if a / a.leading_coefficient() * factor.leading_coefficient() == factor
        ]
        if count % 2 and same:
            rest *= factor.leading_coefficient() / same[0].leading_coefficient()
        elif count % 2:
            rest *= factor
    # If the rest is 0 at x* and each monomial has a known sign, their coefficients are enough.
    signs = {i: -side for i, side, bound in conditions.faces if sign_of(bound) == 0}
    terms, bottom = algebra.collect(rest, z), algebra.expression(bottom)
    known = [prod(signs.get(i, 0) for i, k in enumerate(powers) if k % 2) for powers in terms]
    if all(known) and all(map(any, terms)):
        return [number(side) * a * bottom for side, a in zip(known, terms.values())]
    return [algebra.expression(rest) * bottom]
