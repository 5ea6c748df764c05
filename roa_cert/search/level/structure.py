"""Sorts the states by how they enter the dynamics."""

from dataclasses import dataclass
from fractions import Fraction

from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import jacobian, rebuild
from roa_cert.core.model.system import System
from roa_cert.core.rules.lyapunov.units import states_in


@dataclass(frozen=True)
class Structure:
    """Between its kinks, f is linear in the last states of `order`."""

    order: tuple[int, ...]
    graded: int  # the first so many appear inside sin, exp and the like
    nonlinear: int  # the first so many, which include those, are the ones that f is not linear in
    partners: frozenset[frozenset[int]]  # each of those with the ones it multiplies, by position


def structure_of(system: System) -> Structure:
    roots = [*system.f, *system.squares]
    smooth: dict[ex.Expr, ex.Expr] = {}
    for e in ex.in_order(roots):
        args = [smooth[arg] for arg in e.args]
        # A kink is replaced by a blend that has the terms of both its sides.
        smooth[e] = args[0] + args[1] * Fraction(7, 19) if e.op == "max" else rebuild(e, args)
    f = [smooth[e] for e in roots]

    functions = [e for e in ex.in_order(f) if e.args and e.op not in ("sum", "mul", "recip")]
    graded = sorted(states_in(functions))
    slopes = system.slopes if f == list(system.f) else jacobian(f, system.z)
    partners = [states_in(list(column)) for column in zip(*slopes)]
    chosen = [*graded, *(i for i in range(system.n) if i in partners[i] and i not in graded)]
    while True:  # of two states that multiply each other, one is enough
        left = {i: len(partners[i].difference(chosen)) for i in range(system.n) if i not in chosen}
        if not any(left.values()):
            break
        chosen.append(max(left, key=left.__getitem__))
    order = (*chosen, *left)
    groups = frozenset(frozenset(map(order.index, partners[i] | {i})) for i in chosen)
    return Structure(order, len(graded), len(chosen), groups)
