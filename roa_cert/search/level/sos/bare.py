"""The Taylor polynomial of a system, without its remainder. It is not the plant."""

import numpy as np
from flint import fmpq

from roa_cert.core.arithmetic.taylor import TaylorAlgebra
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import over_common_denominator
from roa_cert.core.expressions.functions import Guard
from roa_cert.core.expressions.polynomial import as_expression, coefficients
from roa_cert.core.model.loop import Equations
from roa_cert.core.model.system import System
from roa_cert.numerics.evaluate import at_nominal, evaluator
from roa_cert.search.level.structure import Structure

_TINY = fmpq(1, 2**60)


def truncated(system: System, structure: Structure, order: int) -> System:
    """Cut f's numerators and denominator off above `order` in the states inside functions."""
    numerators, below = over_common_denominator(system.f)
    roots = [*numerators, ex.product(below.items())]
    nodes = [e for e in ex.in_order(roots) if e.variables]
    inside = set(ex.in_order(e for e in nodes if e.args and e.op not in ("sum", "mul", "max")))
    kept = [e for e in nodes if (e.op == "max" or e in system.q) and e not in inside]
    variables = [*system.z, *kept]
    box = [(-_TINY, _TINY)] * len(variables)
    algebra = TaylorAlgebra(variables, box, order, structure.order[: structure.graded])
    terms = (coefficients(model.mid).items() for model in algebra(roots))
    low = ({m: value for m, value in p if algebra.degree(m) <= order} for p in terms)
    *N, D = (as_expression(algebra.ring.from_dict(p), variables) for p in low)
    at_origin = evaluator(system, [D])(at_nominal(system, np.zeros(system.n)))
    guards = (Guard("pole", D if at_origin[0] > 0 else -D),) if D.variables else ()
    return system.with_dynamics(Equations(tuple(top / D for top in N), guards))
