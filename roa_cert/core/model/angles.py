"""What a bound of [domain] on an angle means.

[domain] sees the angle's offset from x* wrapped into [-pi, pi]. So a bound within half a turn also
ends the domain half a turn away on the other side, where the angle comes round to it. If neither
bound is within half a turn, every angle is in the domain.
"""

from collections.abc import Sequence

from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.zeros import is_zero, sign_of


def _beyond_half_a_turn(bounds: Sequence[Expr | None], centre: Expr) -> list[int | None]:
    """Return the sign of how far each of the two bounds lies beyond half a turn, if it is known."""
    return [
        1 if bound is None else sign_of((bound - centre) * side - ex.PI)
        for side, bound in zip((-1, 1), bounds)
    ]


def hold_every_angle(bounds: Sequence[Expr | None], centre: Expr) -> bool:
    return all(sign in (0, 1) for sign in _beyond_half_a_turn(bounds, centre))


def implied_constraints(bounds: Sequence[Expr | None], centre: Expr, z: Expr) -> list[Expr]:
    """Return the state constraints at half a turn that the bounds imply, in the offset z."""
    if hold_every_angle(bounds, centre):
        return []
    signs = _beyond_half_a_turn(bounds, centre)
    return [z * side - ex.PI for side, sign in zip((-1, 1), signs) if sign not in (-1, 0)]


def wrap(angle: Expr) -> Expr:
    return ex.node("wrap", (angle,))


def with_wrapped(
    roots: list[Expr], angles: list[Expr], errors: dict[Expr, Expr] | None = None
) -> list[Expr]:
    """Wrap the angles, except under a sine or a cosine that a whole turn leaves as it is.

    With `errors`, it is the angle as it is measured that is within half a turn.
    """
    error = dict.fromkeys(angles, ex.ZERO) | (errors or {})
    mapping = {z: wrap(z + error[z]) - error[z] for z in angles}
    for e in ex.in_order(roots) if angles else ():
        if e.op in ("sin", "cos") and all(
            is_zero(substitute([e], {z: z + 2 * ex.PI})[0] - e) for z in angles
        ):
            mapping[e] = e
    return substitute(roots, mapping)
