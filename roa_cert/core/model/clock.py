"""The time t, and what expressions come to once the last time that they name has passed."""

import math
from collections.abc import Sequence

from flint import arb

from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import derivative, rebuild, substitute
from roa_cert.core.expressions.exact import enclose, round_up
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.zeros import sign_of

TIME, PHASE_TIME = ex.variables("T", 2)  # the second counts from the end of the last `until`


def uses_time(roots: Sequence[Expr]) -> bool:
    return any(TIME.data in e.variables for e in roots)


def crossing(gap: Expr, clock: Expr = TIME) -> tuple[Expr, int] | None:
    """If the gap is k (clock - T), where T depends on ranges at most, return T and k's sign."""
    if clock.data not in gap.variables or any(
        v != clock.data and v[0] != "q" for v in gap.variables
    ):
        return None
    slope = derivative([gap], clock)[0]
    if slope.variables or gap.has_sign or not (side := sign_of(slope)):
        return None
    return -substitute([gap], {clock: ex.ZERO})[0] / slope, side


def latest(time: Expr) -> float:
    """Bound a time that may depend on ranges."""
    return round_up(enclose([time], {ex.var(*v): arb(0, 1) for v in time.variables})[0])


def eventually(roots: Sequence[Expr]) -> tuple[list[Expr], float]:
    """Decide each branch and kink that time alone crosses. That holds after the time returned."""
    new, after = dict[Expr, Expr](), -math.inf
    for e in ex.in_order(roots) if uses_time(roots) else ():
        new[e] = rebuild(e, args := [new[arg] for arg in e.args])
        if e.op in ("max", "sign") and (
            found := crossing(args[0] - args[1] if args[1:] else args[0])
        ):
            new[e] = ex.const(found[1]) if e.op == "sign" else args[found[1] < 0]
            after = max(after, latest(found[0]))
    return [new.get(root, root) for root in roots], after
