"""Exact rewritings of what only looks irregular at the equilibrium, such as sin(g)/g."""

from collections.abc import Mapping, Sequence

from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import over_common_denominator, rebuild, substitute
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.field import may_be_zero
from roa_cert.core.expressions.functions import SWITCHES, Guard, Guards
from roa_cert.core.expressions.polynomial import as_expression, in_atoms
from roa_cert.core.expressions.zeros import is_zero
from roa_cert.core.model.norms import with_norms

Point = Mapping[Expr, Expr]


def regular_at(roots: list[Expr], guards: Guards, point: Point) -> tuple[list[Expr], Guards]:
    return with_norms(*without_removable_poles(roots, guards, point), point)


def signs_in(roots: Sequence[Expr]) -> list[Expr]:
    """List the signs that the user wrote, inner ones first."""
    nodes = ex.in_order([root for root in roots if root.has_sign])
    return [e for e in nodes if e.op == "sign" and e.data in SWITCHES]


def with_switches(roots: Sequence[Expr], guards: Guards) -> Guards:
    """Add a guard for each sign in V: the region has to keep to one side of it."""
    signs = signs_in([*(guard.value for guard in guards), *roots])
    return guards | {Guard("switch", e.args[0]): None for e in signs}


def idle_signs(roots: Sequence[Expr], point: Point) -> dict[Expr, Expr]:
    """Map each sign that switches at `point` to 0, which is one of its values there."""
    idle: dict[Expr, Expr] = {}
    for e in signs_in(roots):
        if vanishes_at(substitute([e.args[0]], idle)[0], point):
            idle[e] = ex.ZERO
    return idle


def vanishes_at(e: Expr, point: Point) -> bool:
    try:
        return is_zero(substitute([e], point)[0])
    except ProblemError:  # a pole inside it
        return False


def with_factors(root: Expr, point: Point) -> Expr:
    """Write g(a) as g(0) + a times a smooth quotient, wherever a vanishes at `point`."""
    origin, new = dict.fromkeys(point, ex.ZERO), dict[Expr, Expr]()
    shifted = substitute([root], {x: x + value for x, value in point.items()})[0]
    for e in ex.in_order([shifted]):
        new[e] = rebuild(e, args := [new[arg] for arg in e.args])
        if e.op in ("sin", "cos", "exp", "log", "atan", "tanh") and e.variables:
            shift = int(e.op == "log")
            if vanishes_at(e.args[0] - shift, origin):
                a = args[0] - shift
                if e.op == "cos":
                    new[e] = 1 - (a * ex.apply("sin/0", a / 2)) ** 2 / 2
                elif e.op == "tanh":
                    new[e] = 2 * a * ex.apply("exp/0", 2 * a) / (ex.apply("exp", 2 * a) + 1)
                else:
                    new[e] = a * ex.apply(f"{e.op}/0", a) + int(e.op == "exp")
    return substitute([new[shifted]], {x: x - value for x, value in point.items()})[0]


def without_removable_poles(
    roots: list[Expr], guards: Guards, point: Point
) -> tuple[list[Expr], Guards]:
    """Cancel each denominator that vanishes at `point`; if one is left, change nothing.

    The result equals the roots wherever they are defined, and is their continuous extension.
    """
    poles = [g for g in guards if g.kind == "pole" and vanishes_at(g.value, point)]
    if not poles:
        return roots, guards
    new: dict[Expr, Expr] = {}
    has_pole: set[Expr] = set()
    for e in ex.in_order([*roots, *(guard.value for guard in guards)]):
        new[e] = rebuild(e, [new[arg] for arg in e.args])
        if has_pole.intersection(e.args) or (
            e.op == "recip" and vanishes_at(new[e.args[0]], point)
        ):
            if e.op not in ("sum", "mul", "recip"):
                return roots, guards
            if (cancelled := _cancelled(new[e], point)) is None:
                has_pole.add(e)
            else:
                new[e] = cancelled
    if has_pole.intersection([*roots, *(guard.value for guard in guards)]):
        return roots, guards
    kept: Guards = {}
    for guard in guards:
        factors = [value := new[guard.value]]
        if guard.kind == "pole" and vanishes_at(value, point):
            # An analytic denominator that is not always zero is zero only on a thin set.
            kinks = [
                e for e in ex.in_order([value]) if e.op in ("max", "sign", "sqrt") and e.variables
            ]
            top = over_common_denominator([with_factors(value, point)])[0]
            nearby = substitute([value], {x: x + at for x, at in point.items()})[0]
            if kinks or may_be_zero(nearby) or (found := in_atoms(top)) is None:
                return roots, guards
            factors = [as_expression(factor, found[1]) for factor, _ in found[0][0].factor()[1]]
            factors = [e for e in factors if e.variables and not vanishes_at(e, point)]
        kept |= {Guard(guard.kind, factor): None for factor in factors}
    return [new[root] for root in roots], kept


def _cancelled(e: Expr, point: Point) -> Expr | None:
    (top,), below = over_common_denominator([with_factors(e, point)])
    if (found := in_atoms([top, ex.product(below.items())])) is None:
        return None
    (numerator, denominator), atoms = found
    common = numerator.gcd(denominator)
    top, bottom = (as_expression(p / common, atoms) for p in (numerator, denominator))
    return None if vanishes_at(bottom, point) else top / bottom
