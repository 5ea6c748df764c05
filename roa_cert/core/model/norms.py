"""Square roots of sums of squares that vanish at the equilibrium, as in quadratic drag.

Such a norm is Lipschitz although its root has no slope there. With S = sum of a_i^2, it is
written as the sum of a_i * unit(a_i, S), where unit(a, S) = a / sqrt(S) lies in [-1, 1]. The
derivative of that sum is right with each unit held constant.
"""

from collections.abc import Mapping

from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import FAILURES, Guard, Guards, root_of_square
from roa_cert.core.expressions.zeros import is_zero
from roa_cert.core.model.powers import with_powers
from roa_cert.core.model.system import System


def with_norms(
    roots: list[Expr], guards: Guards, point: Mapping[Expr, Expr]
) -> tuple[list[Expr], Guards]:
    """Rewrite each norm that is zero at `point`, and each such power, and drop their guards."""
    roots, guards = _with_units(roots, guards, point)
    nodes = ex.in_order([*roots, *(g.value for g in guards)])
    bases = {g.value for g in guards if g.kind == "root"} - _edges_of_asin(nodes)
    if not (bases := {base for base in bases if base.variables and _vanishes(base, point)}):
        return roots, guards
    # A base may have been simplified where its guard was not.
    bases |= {found[0] for found in map(ex.as_power, nodes) if found and _vanishes(found[0], point)}
    return with_powers(roots, guards, {base for base in bases if base.variables})


def _edges_of_asin(nodes: list[Expr]) -> set[Expr]:
    """asin has the same kind of guard as a root, and no slope at its edge."""
    return {1 + e.args[0] * side for e in nodes if e.op == "asin" for side in (-1, 1)}


def _with_units(
    roots: list[Expr], guards: Guards, point: Mapping[Expr, Expr]
) -> tuple[list[Expr], Guards]:
    nodes = ex.in_order([*roots, *(g.value for g in guards)])
    # A power that is written with a logarithm still needs its guard.
    edges = _edges_of_asin(nodes) | {e.args[0] for e in nodes if e.op == "log"}
    guard_of = {
        ex.apply("sqrt", g.value): g for g in guards if g.kind == "root" and g.value not in edges
    }
    norms: dict[Expr, Expr] = {}
    for e in ex.in_order(guard_of):  # inner roots first, though a law's guards follow the plant's
        if e in guard_of:
            S = substitute([guard_of[e].value], norms)[0]
            if (parts := _parts(S)) and _vanishes(S, point):
                units = [ex.node("unit", (a, S), (a.key + S.key).hex()) for a in parts]
                norms[e] = ex.dot(parts, units)
    dropped = {guard_of[e] for e in norms}
    kept = [guard for guard in guards if guard not in dropped]
    values = substitute([guard.value for guard in kept], norms)
    return substitute(roots, norms), {Guard(g.kind, value): None for g, value in zip(kept, values)}


def _parts(S: Expr) -> list[Expr]:
    offset, terms = ex.terms(S)
    parts = [root for c, term in terms if (root := root_of_square(term * c)) is not None]
    return parts if offset == 0 and len(parts) == len(terms) else []


def _vanishes(S: Expr, point: Mapping[Expr, Expr]) -> bool:
    try:
        return is_zero(substitute([S], point)[0])
    except ProblemError:  # a pole inside, which its own guard reports
        return False


def require_centred_norms(system: System) -> None:
    """The proofs at the equilibrium need each unit to be multiplied by an exact zero there."""
    nodes = ex.in_order([*system.f, *(guard.value for guard in system.guards)])
    if not all(map(is_zero, system.at_origin([e.args[0] for e in nodes if e.op == "unit"]))):
        raise ProblemError(f"next to the equilibrium, {FAILURES['root']}; give it exactly")
